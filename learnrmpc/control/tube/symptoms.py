"""Runs that are safe but not what the user wants: a stall short of the target, and chatter across a jump."""

from __future__ import annotations

import math

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.design import TubeDesign
from learnrmpc.control.tube.model import TubeModel
from learnrmpc.plant import spectral_radius
from learnrmpc.sets.disturbance import feature_name

_LOOK_EVERY = 30  # steps, at least
_TIME_CONSTANTS = 3  # of the closed loop, that a plant must stand still for
_FAR = 0.02  # of a state's size, beyond twice the tube at rest
_STILL = 0.002  # of the distance that is left, beyond the tube at rest
_BIG_SWING = 0.1  # of an input's half-range
_CHATTER = 5  # swings back and forth within `_LOOK_EVERY` steps
_STEEP = 0.25  # of the steepest cell's slope


class Symptoms:
    """The signals since the last look, and what has been said."""

    def __init__(self, model: TubeModel) -> None:
        self._rows = np.zeros((_LOOK_EVERY, model.signals.size))
        self._planned = model.signals.planned
        self._noted = 0
        self._still_for = 0
        self._parked_at: Array | None = None  # where the stillness began, in sizes of X
        self._stalled_at: TubeDesign | None = None
        self._was_chattering = False
        self._told_of_chatter = False

    def __copy__(self) -> Symptoms:
        other = object.__new__(Symptoms)
        vars(other).update(vars(self), _rows=self._rows.copy())
        return other

    def note(self, planned: Array, design: TubeDesign, has_target: bool) -> str | None:
        """Note one step's (x̂, past, u). Now and then look at the last ones, and say what is wrong."""
        rows = self._rows
        rows[self._noted, self._planned] = planned
        self._noted = (self._noted + 1) % _LOOK_EVERY
        if self._noted:
            return None
        self._parked_at = _parking_place(rows, design, self._parked_at) if has_target else None
        self._still_for = 0 if self._parked_at is None else self._still_for + len(rows)
        chatter = None if self._told_of_chatter else _chatter(rows, design.policy.model)
        was_chattering = self._was_chattering
        self._was_chattering = chatter is not None
        if self._still_for and self._stalled_at is not design and self._still_for >= _patience(design):
            self._stalled_at = design
            return _stall(rows[-1], design)
        if chatter is not None and was_chattering:  # a transient may swing too, but not for this long
            self._told_of_chatter = True
            return chatter
        return None


def _patience(design: TubeDesign) -> float:
    radius = max(spectral_radius(design.rest.tail.linear.Phi), 0.1)
    return design.policy.model.regulator.N - _TIME_CONSTANTS / math.log(radius)


def _parking_place(rows: Array, design: TubeDesign, before: Array | None) -> Array | None:
    """Where the plant has stood still since the look that gave `before`; None if it moves or has arrived."""
    model = design.policy.model
    scale = model.regulator.state_scale
    lower, upper = design.rest.tail.reach[: len(scale)].T
    tube = (upper - lower) / scale
    states = rows[:, model.signals.estimate] / scale
    # Anywhere between where it can rest and where it aims is as good as it gets.
    ends = np.sort([design.rest.x, design.aim[: len(scale)]], axis=0) / scale
    distance = np.abs(states - np.clip(states, *ends)).min(axis=0)
    is_far = distance > tube + _FAR
    if not is_far.any():
        return None
    # Two halves of the stretch have the same mean if the plant is going nowhere, even if it trembles.
    early, late = (half.mean(axis=0) for half in np.array_split(states, 2))
    still = np.minimum(tube, _FAR) / 2 + _STILL * distance.max()
    # With a very short step, a plant on its way seems still within each look.
    place = early if before is None else before
    is_parked = (np.abs(late - place) <= still)[is_far].all()
    return place if is_parked else None


def _stall(values: Array, design: TubeDesign) -> str:
    x = values[design.policy.model.signals.estimate]
    return (
        f"The controller has stalled at x = {np.round(x, 4).tolist()}, short of its target "
        f"{np.round(design.rest.x, 4).tolist()}. Every constraint still holds. The search is local, and each "
        "plan must end where the plant can rest. Lengthen the horizon so that it spans the stretch in "
        "between, lead the way with a reference, narrow W there, or allow larger inputs."
    )


def _chatter(rows: Array, model: TubeModel) -> str | None:
    signals = model.signals
    swings = np.diff(rows[:, signals.input], axis=0) / model.regulator.input_scale
    if max(map(_reversals, swings.T)) < _CHATTER:
        return None
    weight = 1 / model.regulator.state_scale[:, None]
    strongest_push = np.abs(weight * model.plant.B * model.regulator.input_scale).max()
    means = model.with_means(rows)[:, signals.mean]
    for t, given in enumerate(model.W.terms):
        features = rows[:, [feature["signal"] for feature in model.terms[t]["feature"]]]
        push = np.abs(weight * model.plant.G)[:, t].max() / strongest_push
        if not given.features or _reversals(push * np.diff(means[:, t])) < _CHATTER:
            continue
        i, low, high = _steepest_stretch(given.axes, (given.lower + given.upper) / 2, features)
        stride = np.abs(np.diff(features[:, i])).max()
        if high - low > stride:
            continue
        name = feature_name(model.plant, given.features[i])
        share = np.ptp(rows[:, signals.input] / model.regulator.input_scale, axis=0).max() / 2
        return (
            f"The input chatters over {share:.0%} "
            f"of its range, because {name} keeps crossing the zone from {low:.4g} to {high:.4g}, over which "
            f"d[{t}] jumps. Every constraint still holds. Widen that zone beyond the "
            f"{stride:.3g} by which {name} changes in a step, or "
            "use a shorter step."
        )
    return None


def _reversals(changes: Array) -> int:
    signs = np.sign(changes[np.abs(changes) > _BIG_SWING])
    return int((signs[1:] != signs[:-1]).sum())


def _steepest_stretch(axes: tuple[Array, ...], mean: Array, visited: Array) -> tuple[int, float, float]:
    """The feature along which m changes most among the visited cells, and the ends of its steep cells."""
    nodes = [
        slice(max(np.searchsorted(axis, low, "right") - 1, 0), np.searchsorted(axis, high) + 1)
        for axis, low, high in zip(axes, visited.min(axis=0), visited.max(axis=0), strict=True)
    ]
    block = mean[tuple(nodes)]
    i = int(np.argmax([np.ptp(block, axis=i).max() for i in range(len(axes))]))
    axis = axes[i][nodes[i]]
    rises = np.abs(np.diff(np.moveaxis(block, i, 0), axis=0)).reshape(len(axis) - 1, -1).max(axis=1)
    slopes = rises / np.diff(axis)
    steep = np.flatnonzero(slopes >= _STEEP * slopes.max())
    return i, float(axis[steep[0]]), float(axis[steep[-1] + 1])
