"""What makes the errors large or hides the plant: glitches, jumps and a noisy sensor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.prepared import Mask
from learnrmpc.learning.suggestions.curves import CLEARLY_LIKELIER, tune
from learnrmpc.learning.suggestions.fit import refit
from learnrmpc.learning.suggestions.linear_model import Load
from learnrmpc.learning.suggestions.model_fit import LoggedPath, ModelFit
from learnrmpc.learning.suggestions.split import sensor_gains, usual_errors

LONGEST_WINDOW = 16  # of the labels, as a rule

_BULK = 0.97  # the share of the errors that sets their usual size
_OUTLIER = 4.0  # times that size, which is 8.7 standard deviations of normal noise
_STANDS_OUT = 2.0  # times the largest other error; less is only the tail of the noise
_SMEAR = 0.25  # of a glitch's peak: the smoothing spreads it over its neighbours
_BUNCHED = 0.15  # of a feature's range, within which half of the largest errors must lie
_ZONE = 0.03  # of a feature's range: the half-width of a trial zone
_JUST_OUTSIDE = 1.001  # half-widths
_SHARP = 0.08  # of a feature's range: a shorter length scale is suspect
_HEIGHT = 2.5  # a jump must be this many times the scatter and the change beside it,
_VISIBLE = 0.1  # and this share of the term's range
_DROWNED = 0.25  # of a term's range


@dataclass(frozen=True)
class Glitch:
    """A stretch of the log, by its first and last row, whose errors are far beyond the rest."""

    first: int
    last: int
    times_the_rest: float


@dataclass(frozen=True)
class Jump:
    """A place along one of a term's features at which a break would shrink the errors."""

    column: int
    position: float
    half_width: float

    def within(self, term: Load) -> Load:
        """The term with a break here."""
        return replace(term, breaks=[*term.breaks, (self.column, self.position, self.half_width)])


def oddness(fit: ModelFit, path: LoggedPath, usual: Mask | slice = slice(None)) -> Array:
    """The largest error at each step of a path, as a multiple of its source's large ones at `usual` steps."""
    p = len(fit.terms)
    smoothed = path.smoothed
    errors = [smoothed.pushes[:, :p] * path.clear]
    if fit.sensors:
        errors.append(smoothed.misreadings[path.chain.starts] * path.clear.all(axis=1, keepdims=True))
    sizes = np.abs(np.hstack(errors))
    sensors, pushes, _ = usual_errors(fit)
    least = np.append(pushes[:p], sensors if fit.sensors else [])
    return (sizes / np.maximum(np.quantile(sizes[usual], _BULK, axis=0), least)).max(axis=1)


def find_glitches(fit: ModelFit, path: LoggedPath) -> list[Glitch]:
    """In the order of the log."""
    sizes = oddness(fit, path)
    steps = path.chain.steps
    outliers = np.flatnonzero(sizes > _OUTLIER)
    if not len(outliers):
        return []
    rest = np.delete(sizes, outliers).max(initial=1.0)
    glitches = []
    for group in np.split(outliers, np.flatnonzero(np.diff(steps[outliers]) > len(fit.model.A) + 1) + 1):
        peak = sizes[group].max()
        core = steps[group[sizes[group] >= _SMEAR * peak]]
        glitches.append(Glitch(int(core[0]), int(core[-1]) + 1, peak / rest))
    return [glitch for glitch in glitches if glitch.times_the_rest > _STANDS_OUT]


def _break_helps(fit: ModelFit, j: int, jump: Jump) -> bool:
    """Whether the two sides of a trial break are fitted more easily, and really end at different heights."""
    terms = list(fit.terms)
    terms[j] = replace(jump.within(terms[j]), length_scale=None)
    try:
        broken = refit(replace(fit, terms=terms), rounds=1).loads[j]
    except InputError:  # it touches a zone that is there already, or leaves too few samples
        return False
    offsets = broken.points[:, jump.column] - jump.position
    if np.ptp(np.sign(offsets)) < 2:
        return False

    # The change across the zone, and over as much again on each side of it.
    places = np.tile(broken.points[np.abs(offsets).argmin()], (4, 1))
    places[:, jump.column] = jump.position + _JUST_OUTSIDE * jump.half_width * np.array([-3, -1, 1, 3])
    below, height, above = np.abs(np.diff(broken(places)))
    doubt = max(broken.scatter / np.sqrt(LONGEST_WINDOW), *broken.deviation(places))
    if height < _HEIGHT * max(doubt, below, above) or height < _VISIBLE * broken.span:
        return False
    whole = tune(broken.sums, fit.terms[j].zones, terms[j].smoothness, errors=fit.feature_errors(j))
    return broken.cost < whole.cost - CLEARLY_LIKELIER


def find_jump(fit: ModelFit, j: int) -> Jump | None:
    """A jump shows as a fit that is very sharp, or as large errors that bunch in one place."""
    term = fit.terms[j]
    load = fit.loads[j]
    path = fit.path
    clear = path.clear[:, j]
    sizes = np.abs(path.smoothed.pushes[clear, j])
    centres = term.at(path.points[clear]).mean(axis=1)
    worst = centres[sizes >= np.quantile(sizes, _BULK)]
    for column, spread in enumerate(np.ptp(centres, axis=0)[: len(term.features)]):
        places = []
        if load.length_scale[column] < _SHARP * spread:
            places.append(load.points[np.abs(load.gradients()[:, column]).argmax(), column])
        low, middle, high = np.quantile(worst[:, column], [0.25, 0.5, 0.75])
        if high - low < _BUNCHED * spread:
            places.append(middle)
        half_width = _ZONE * spread
        # Friction jumps at rest.
        for place in dict.fromkeys(0.0 if abs(place) < half_width else float(place) for place in places):
            if _break_helps(fit, j, jump := Jump(column, place, half_width)):
                return jump
    return None


def is_drowned(fit: ModelFit, j: int) -> bool:
    """Whether the log shows that a term varies, but sensor noise blurs much of that even in long windows."""
    load = fit.loads[j]
    if not fit.sensors or load.span <= 2 * _HEIGHT * np.median(load.deviation(load.points)):
        return False
    sensors, pushes, _ = usual_errors(fit)
    return bool(sensor_gains(fit, LONGEST_WINDOW)[j] @ sensors > max(_DROWNED * load.span, pushes[j]))
