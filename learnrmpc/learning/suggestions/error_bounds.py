"""`sensor_noise`, `process_noise` and `unmodelled`: proposals, and whether the log refutes the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.suggestions.curves import CLEARLY_LIKELIER, three_digits
from learnrmpc.learning.suggestions.fit import fit_model
from learnrmpc.learning.suggestions.model_fit import LoggedPath, ModelFit
from learnrmpc.learning.suggestions.split import ROOM, ErrorSplit, split_error
from learnrmpc.plant import Plant

SENSOR_NOISE = "sensor_noise"
PROCESS_NOISE = "process_noise"
Source = str | int  # one of those two, or a term for its `unmodelled`

_NEGLIGIBLE = 1e-4  # of an output's range: less sensor noise is the rounding of the log
_ROUNDING = 1e-13  # of a state's size: less process noise is the rounding of the arithmetic
_ROUNDING_ROOM = 100.0  # in place of ROOM, for process noise that stays below
_COSTS_NOTHING = 1e-6  # this share of a state's limits
_EDGE_SAMPLES = 150
_EDGE_CREST = 2.0  # the bound over the root mean square: 1.7 if uniform, and above 2.5 if normal
_EDGE_ROOM = 1.25  # in place of ROOM
_BETTER_FIT = 1.05  # how much less another fit than ours might leave


@dataclass(frozen=True, eq=False)
class ErrorBounds:
    """A value for each source of error, where None is an absent one, and which of the user's are refuted."""

    sensor_noise: Polytope | None
    process_noise: Polytope | None
    unmodelled: tuple[float, ...]
    refuted: set[Source]


def _box(half_widths: Array, own: Polytope | None = None) -> Polytope | None:
    """A box about 0, which also holds the user's `own` set."""
    corner = np.array([three_digits(each) for each in half_widths])
    if own is None:
        return Polytope.box(-corner, corner) if corner.any() else None
    lower, upper = own.bounds()
    return Polytope.box(np.minimum(lower, -corner), np.maximum(upper, corner))


def _half_widths(region: Polytope) -> Array:
    return np.ptp(region.bounds(), axis=0) / 2


def _ranges(outputs: Array) -> Array:
    return np.nanmax(outputs, axis=0) - np.nanmin(outputs, axis=0)


def _half_count(outputs: Array) -> Array:
    """Half the smallest step between two readings of each output, which an encoder's error reaches."""
    steps = [np.diff(np.unique(column[np.isfinite(column)])) for column in outputs.T]
    return np.array([each.min() / 2 if len(each) else 0.0 for each in steps])


def shows_sensor_noise(fit: ModelFit) -> bool:
    """Whether measured states are clearly noisy. In doubt, the scatter acts on the plant."""
    if not _needs_sensors(fit):
        return False
    if fit.model.ode or not fit.model.step:
        return True
    # d's motion within a step looks like a sensor's error to a model that holds d.
    moving = fit_model(replace(fit.model, ode=True), fit.log, fit.terms)
    return moving.cost > fit.cost or _needs_sensors(moving)


def _needs_sensors(fit: ModelFit) -> bool:
    q = len(fit.model.C)
    present = fit.sources
    present[:q] = fit.sizes[:q] < _NEGLIGIBLE * _ranges(fit.log.outputs)
    without = fit.contrasts.whitening(fit.contrasts.likeliest(fit.residuals, present), fit.whitening.weights)
    return without.cost(fit.residuals) > fit.whitening.cost(fit.residuals) + 2 * CLEARLY_LIKELIER


def _refutes_sensors(fit: ModelFit, stated: Array) -> bool:
    """Whether their usual scatter alone exceeds the bounds. Rare peaks may be real motion."""
    given = (fit.residuals, fit.sizes, fit.whitening.weights)
    return any(
        fit.sizes[i] > bound
        and fit.contrasts.plausible(*given, i, bound) > bound + _NEGLIGIBLE * fit.sizes[i]
        for i, bound in enumerate(stated)
    )


def _has_edge(fit: ModelFit, path: LoggedPath, j: int, bound: float) -> bool:
    """Whether many independent errors crowd against the bound. The rest of the log will hardly pass it."""
    pushes = path.smoothed.pushes[path.clear[:, j], j]
    quick = fit.sizes[len(fit.model.C) + j]
    return not fit.sensors and len(pushes) >= _EDGE_SAMPLES and bound < _EDGE_CREST * quick


def _as_pushes(fit: ModelFit, columns: Array, region: Polytope | None) -> Array:
    """How much of each push an error within `region` can stand for, if it enters through these columns."""
    if region is None:
        return np.zeros(fit.pushes.shape[1])
    return np.abs(np.linalg.pinv(fit.pushes) @ columns) @ np.abs(region.bounds()).max(axis=0)


def _process_with_room(plant: Plant, path: LoggedPath, needed: Array) -> Array:
    """A log's rounding grows with its numbers, so it gets much more room, which costs nothing."""
    widths = np.ptp(plant.states.bounds(), axis=0)
    negligible = _COSTS_NOTHING * np.where(np.isfinite(widths), widths, _ranges(path.states))
    return np.maximum(ROOM * needed, np.minimum(_ROUNDING_ROOM * needed, negligible))


def _sensors(
    fit: ModelFit, path: LoggedPath, plant: Plant, interpolation: Array
) -> tuple[Polytope | None, ErrorSplit]:
    """A set for the sensors' errors, which is the plant's own if that can be true, and the split for it."""
    own = plant.sensor_noise
    if own is not None and not _refutes_sensors(fit, _half_widths(own)):
        return own, split_error(fit, sensor_noise=_half_widths(own), path=path)
    split = split_error(fit, path=path)
    if not fit.sensors:
        return None, split
    return _box(
        ROOM * np.maximum.reduce([split.sensors, _half_count(fit.log.outputs), interpolation]), own
    ), split


def propose_bounds(
    fit: ModelFit,
    path: LoggedPath,
    plant: Plant,
    allowed: Mapping[int, float],
    interpolation: Array,
    room: float = ROOM,
) -> ErrorBounds:
    """Bounds that explain the log, with room for the next one. The plant's own stay unless they are refuted.

    `allowed` is what the labels may err by, for the terms whose `unmodelled` the user wrote. It is refuted
    only if no fit stays within it while the other sources do their worst. `room` is for `unmodelled`.
    """
    p = len(fit.terms)
    sensor_noise, split = _sensors(fit, path, plant, interpolation)
    refuted: set[Source] = set()
    if plant.sensor_noise is not None and sensor_noise is not plant.sensor_noise:
        refuted.add(SENSOR_NOISE)
    by_inputs = _as_pushes(fit, plant.B, plant.input_error)
    by_others = by_inputs + _as_pushes(fit, np.eye(plant.n_states), plant.process_noise)
    least = split
    if (allowed or plant.process_noise is not None) and sensor_noise not in (None, plant.sensor_noise):
        assert sensor_noise is not None
        least = split_error(fit, sensor_noise=_half_widths(sensor_noise), path=path)

    unmodelled = []
    for j, needed in enumerate(split.terms):
        own_room = min(room, _EDGE_ROOM) if _has_edge(fit, path, j, needed) else room
        # What the input's error can explain needs no second bound. It keeps its room, in case it was d.
        unmodelled.append(three_digits(own_room * needed - min(by_inputs[j], needed)))
        if j in allowed and least.least_terms[j] > _BETTER_FIT * (allowed[j] + by_others[j]):
            refuted.add(j)

    rounding = _ROUNDING * np.abs(path.states).max(axis=0)
    needed = np.where(split.process > rounding, split.process, 0)
    process_noise = plant.process_noise
    is_beyond = ((least.process - rounding)[fit.noisy_states] > by_others[p:]).any()
    if process_noise is None or is_beyond:
        refuted |= set() if process_noise is None else {PROCESS_NOISE}
        process_noise = _box(_process_with_room(plant, path, needed), process_noise)
    return ErrorBounds(sensor_noise, process_noise, tuple(unmodelled), refuted)
