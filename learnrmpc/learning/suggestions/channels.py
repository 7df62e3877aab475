"""What the tuning part shows of each disturbance, through windows of several lengths.

A channel is an unknown term, or the process noise on one state. There are as many channels as outputs, so
together they explain any log, and each can be looked at with the others cancelled.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.inputs import with_a_column
from learnrmpc.learning.labels.estimates import estimate_feature
from learnrmpc.learning.labels.prepared import PreparedLog
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weighted import range_over_boxes
from learnrmpc.learning.labels.weights import label_window, noisy_lengths, shortest_length
from learnrmpc.learning.labels.window import Window
from learnrmpc.learning.suggestions.kernel import FEWEST_SAMPLES
from learnrmpc.learning.suggestions.linear_model import TuningError
from learnrmpc.learning.suggestions.model import WrittenModel, changed_plant
from learnrmpc.learning.suggestions.noise import Probe
from learnrmpc.learning.suggestions.regression import Indices, Smoother, WindowSums, spread_out, tune
from learnrmpc.plant import Plant
from learnrmpc.sets.term import Term

Estimates = dict[int, tuple[Array, Array]]  # by entry of (x, u): its value at each step, and its error

_ENOUGH_WINDOWS = 100  # below this, even windows that overlap are worth fitting
_FITTED_PER_FEATURE = 500  # windows; the residuals of all the others count too
_NOISY = 0.85  # a residual that falls to this share of what averaging leaves is mostly sensor noise
_TERM_RESOLUTION = 1e-3  # of a term's range: no fit is trusted further, however clean the log
_DROWNED = 0.05  # of a term's range
_NO_WORSE = 1.05  # a fit is always a little better on its own windows
_SLOPE_STEP = 1e-3  # of a length scale
_ROUNDING = 1e-13  # of the outputs that enter a window
_NOISE_GROWTH = 2.0  # that cancelling the process noise may cost a term's labels


@dataclass(frozen=True)
class TermSetup:
    """What is known of a term before the tuning. All that is fitted is for what `known` leaves.

    A term with no features is fitted as a function at one point, whatever `zones` and `length_scale` say.
    """

    features: tuple[int, ...]
    zones: Breaks
    smoothness: float
    length_scale: tuple[float, ...] | None = None
    known: Term | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """All windows of one length, and what the fit leaves of them."""

    window: Window
    starts: Indices  # steps of the log
    residuals: Array
    sums: WindowSums | None = None  # for a term

    @property
    def rms(self) -> float:
        """The residuals' root mean square."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def alternation(self) -> float:
        """Minus the correlation of neighbouring residuals. Noise that was differenced gives at least 1/2."""
        products = (self.residuals[1:] * self.residuals[:-1])[np.diff(self.starts) == 1]
        return -float(products.mean()) / self.rms**2 if len(products) and self.rms else 0.0


@dataclass(frozen=True, eq=False)
class TermFit:
    """A term's fit, to some windows of the working length."""

    smoother: Smoother
    sums: WindowSums
    driven_state: Array  # its weighted sum over each window, which a wrong damping would multiply

    def __call__(self, points: Array) -> Array:
        return self.smoother.predict(self.sums.values, points)

    @property
    def length_scale(self) -> tuple[float, ...]:
        """One for each feature."""
        return self.smoother.basis.shape.length_scale

    @property
    def span(self) -> float:
        """The range of the fit over its samples."""
        return float(np.ptp(self(self.sums.points)))

    def gradients(self) -> Array:
        """One row for each of the sums' points."""
        points = self.sums.points
        side_of = self.smoother.basis.zones.side_of
        slopes = []
        for shift in np.diag(_SLOPE_STEP * np.array(self.length_scale)):
            same_side = side_of(points + shift) == side_of(points)
            slopes.append(same_side * (self(points + shift) - self(points)) / shift.sum())
        return np.column_stack(slopes)


@dataclass(frozen=True, eq=False)
class Channel:
    """One unknown term, or the process noise on one state."""

    series: dict[int, Series]  # by length, the shortest first
    working_length: int  # the shortest that sensor noise does not dominate
    resolution: float  # residuals below this mean nothing
    fit: TermFit | None = None
    known: Array | None = None  # for each start of a working window, what the known part adds to it

    @property
    def shortest(self) -> Series:
        """The windows that blur least."""
        return self.series[min(self.series)]

    @property
    def working(self) -> Series:
        """The windows that say most about the plant."""
        return self.series[self.working_length]

    @property
    def is_drowned(self) -> bool:
        """Whether sensor noise dominates even the longest windows, and blurs a fair share of the term."""
        is_longest = len(self.series) > 1 and self.working_length == max(self.series)
        return is_longest and self.fit is not None and self.working.rms > _DROWNED * self.fit.span > 0

    def probes(self) -> list[Probe]:
        """One for each length, the shortest first."""
        of_fit = (self.fit.smoother.freedom(), self.fit.span) if self.fit else ()
        return [
            Probe(series.window.outputs, series.window.terms, series.residuals, *of_fit)
            for series in self.series.values()
        ]


def _with_process_channels(plant: Plant, states: Sequence[int]) -> Plant:
    G = np.hstack([plant.G, np.eye(plant.n_states)[:, list(states)]])
    return changed_plant(plant, G=G, process_noise=None, sensor_noise=None)


def _shortest_window(plant: Plant, channel: int) -> Window | None:
    windows = (label_window(plant, channel, length) for length in range(1, plant.n_states + 1))
    return next((window for window in windows if window is not None), None)


def process_states(model: WrittenModel) -> list[int]:
    """The states whose process noise explains the part of the outputs that no term does."""
    plant = model.plant
    driven = model.driven_states()
    others = [state for state in range(plant.n_states) if state not in driven]
    if plant.n_outputs >= plant.n_states:
        return others
    chosen: list[int] = []
    for _ in range(plant.n_outputs - plant.n_terms):
        costs = {}
        depths = {}
        for state in set(others) - set(chosen):
            trial = _with_process_channels(plant, [*chosen, state])
            found = [_shortest_window(trial, channel) for channel in range(trial.n_terms)]
            windows = [window for window in found if window is not None]
            if len(windows) == len(found):
                costs[state] = sum(np.abs(window.outputs).sum() for window in windows[: plant.n_terms])
                depths[state] = windows[-1].length
        if not costs:
            break
        # Noise on a velocity also explains errors in the position, but not the other way round.
        cheap = [state for state in sorted(costs) if costs[state] <= _NOISE_GROWTH * min(costs.values())]
        chosen.append(max(cheap, key=depths.__getitem__))
    return chosen


def _working_length(series: dict[int, Series], resolution: float) -> int:
    for short, long in itertools.pairwise(series):
        averaging = np.linalg.norm(series[long].window.terms) / np.linalg.norm(series[short].window.terms)
        kept = _NOISY * max(float(averaging), math.sqrt(short / long))
        if max(series[long].rms, resolution) > kept * series[short].rms:
            return short
    return max(series)


def _sums(
    window: Window, channel: int, steps: Steps, points: Array, sides: Indices, known: Array
) -> WindowSums:
    """The windows whose steps all lie on one side of the breaks. `sides` is −1 where a step lies on none."""
    starts, values = window.apply(steps)
    covered = starts[:, None] + np.arange(window.length)
    kept = (sides[starts] >= 0) & (sides[covered] == sides[starts, None]).all(axis=1)
    covered = covered[kept]
    h = np.tile(window.terms[:, channel], len(covered))
    pointers = window.length * np.arange(len(covered) + 1)
    weights = csr_array((h, covered.ravel(), pointers), shape=(len(covered), len(points)))
    return WindowSums(points, weights, values[kept] - weights @ known, starts[kept])


def _fit(sums: WindowSums, length: int, term: TermSetup, driven_state: Array) -> TermFit:
    # Windows that mostly overlap would count the same noise many times.
    stride = max(min(length // 2, len(sums) // _ENOUGH_WINDOWS), 1)
    picks = stride * spread_out(sums.centres()[::stride], _FITTED_PER_FEATURE * sums.points.shape[1])
    fitted = sums.take(picks)
    if term.features and not np.ptp(fitted.points, axis=0).all():
        raise TuningError("has a feature that never changes there")
    if not fitted.values.any():
        raise TuningError("is exactly zero there")
    smoother = tune(fitted, term.zones, term.smoothness, term.length_scale)
    return TermFit(smoother, fitted, sums.weights[picks] @ driven_state)


def _columns(estimates: Estimates, features: tuple[int, ...], rows: int) -> tuple[Array, Array]:
    """The values and the radii of some features, side by side."""
    both = np.reshape([estimates[feature] for feature in features], (len(features), 2, rows))
    return both[:, 0].T.copy(), both[:, 1].T.copy()


def _term_channel(
    channel: int, term: TermSetup, windows: dict[int, Window], steps: Steps, estimates: Estimates, driven: int
) -> Channel:
    if not term.features:
        term = replace(term, zones=Breaks.parse(None, 1), length_scale=(1.0,))
    points, radii = map(with_a_column, _columns(estimates, term.features, len(steps.rows)))
    known = np.zeros(len(points))
    if term.known is not None:
        where = _columns(estimates, term.known.features, len(points))[0]
        known = np.mean(range_over_boxes(term.known, where, where), axis=0)  # NaN beyond its table
    located = np.isfinite(radii).all(axis=1) & np.isfinite(known)
    known[~located] = 0
    points[~located] = 0
    radii[~located] = 0
    sides = term.zones.side_of(points - radii)
    sides[~located | (sides != term.zones.side_of(points + radii))] = -1
    found = {
        length: _sums(window, channel, steps, points, sides, known) for length, window in windows.items()
    }
    usable = {length: sums for length, sums in found.items() if len(sums) >= FEWEST_SAMPLES}
    if not usable:
        most = max(map(len, found.values()))
        raise TuningError(f"has {most} samples there outside any break zones, but needs {FEWEST_SAMPLES}")
    driven_state = np.nan_to_num(estimates[driven][0]) if driven in estimates else np.zeros(len(points))

    def fitted_at(length: int) -> Channel:
        fit = _fit(usable[length], length, term, driven_state)
        fitted = fit(points)
        series = {
            each: Series(windows[each], sums.starts, sums.values - sums.weights @ fitted, sums)
            for each, sums in usable.items()
        }
        in_windows = np.correlate(known, windows[length].terms[:, channel])
        return Channel(series, length, _TERM_RESOLUTION * (fit.span + np.ptp(known)), fit, in_windows)

    best = fitted_at(min(usable))
    for length in list(usable)[1:]:
        if _working_length(best.series, best.resolution) < length:
            break
        trial = fitted_at(length)
        # Long windows are blind to fine detail, so a fit to them may make some up. The shorter ones show it.
        if trial.series[best.working_length].rms > _NO_WORSE * best.working.rms:
            break
        best = trial
    return best


def _process_channel(windows: dict[int, Window], steps: Steps) -> Channel:
    series = {length: Series(window, *window.apply(steps)) for length, window in windows.items()}
    first = min(series)
    series = {
        length: each
        for length, each in series.items()
        if length == first or len(each.starts) >= FEWEST_SAMPLES
    }
    sizes = np.nanmax(np.abs(steps.outputs), axis=0)
    resolution = _ROUNDING * float(np.abs(windows[first].outputs).sum(axis=0) @ sizes)
    return Channel(series, _working_length(series, resolution), resolution)


@dataclass(frozen=True, eq=False)
class LogView:
    """The channels that a log shows through one model: the terms first, then the process noise."""

    model: WrittenModel
    log: PreparedLog
    terms: Sequence[TermSetup]
    process_states: list[int]
    channels: list[Channel]


def _estimate_features(
    plant: Plant, windows: list[dict[int, Window]], steps: Steps, features: set[int], optional: set[int]
) -> Estimates:
    """The best estimate weighs the sensor noise against the channels' ranges, for which rough values do."""
    ranges = []
    noises = []
    for own in windows:
        labels = [values for window in own.values() if len(values := window.apply(steps)[1]) > 1]
        ranges.append((labels[-1].min(), labels[-1].max()))
        # At worst, all that changes from one label to the next is one sensor's noise.
        gains = np.abs(own[min(own)].outputs).sum(axis=0)
        noises.append(np.diff(labels[0]).std() / np.where(gains > 0, gains, np.nan))
    if plant.C is not None:
        noise = np.nan_to_num(np.fmin.reduce(noises))
        plant = changed_plant(plant, sensor_noise=Polytope.box(-noise, noise))
    estimates = {feature: estimate_feature(plant, steps, feature, np.array(ranges)) for feature in features}
    for state in optional - features:
        with contextlib.suppress(InputError):  # the outputs do not determine it
            estimates[state] = estimate_feature(plant, steps, state, np.array(ranges))
    return estimates


def observe(
    model: WrittenModel, log: PreparedLog, terms: Sequence[TermSetup], states: list[int], at_least: int = 1
) -> LogView:
    """Fit each term, and find the residuals of all channels in windows of `at_least` steps.

    `states` is from `process_states`.
    """
    plant = _with_process_channels(model.plant, states)
    steps = Steps(plant, model.seen_by(log))
    shortest = shortest_length(plant)
    if (count := len(steps.starts(shortest))) < FEWEST_SAMPLES:
        raise TuningError(f"has {count} samples there, but needs {FEWEST_SAMPLES}")
    windows = []
    for channel in range(plant.n_terms):
        lengths = [length for length in noisy_lengths(plant) if length >= at_least]
        found = {length: label_window(plant, channel, length) for length in lengths}
        windows.append({length: window for length, window in found.items() if window is not None})

    driven = model.driven_states()
    features = {feature for term in terms for feature in term.features}
    features |= {feature for term in terms if term.known for feature in term.known.features}
    estimates = _estimate_features(plant, windows, steps, features, set(driven))
    channels = []
    for j, term in enumerate(terms):
        try:
            channels.append(_term_channel(j, term, windows[j], steps, estimates, driven[j]))
        except TuningError as error:
            raise TuningError(str(error), j) from None
    channels += [_process_channel(each, steps) for each in windows[len(terms) :]]
    return LogView(model, log, terms, states, channels)
