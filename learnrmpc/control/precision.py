"""Telling the rounding of single-precision readings from a disturbance outside W."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.geometry.lp import least_violation
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets

_SINGLE = float(np.finfo(np.float32).eps)
_ROUNDINGS = 4  # to allow for in each number, as d and a simulation in single precision round too
_TINY = 1e-30  # stands in for a rounding error of zero


def rounding_warning(plant: Plant, W: DisturbanceSets, x: Array, u: Array, x_next: Array) -> str | None:
    """For a step of exact states that W does not explain: the warning, if single precision does.

    `u` is the input that acted. The text is the same at every step, so that Python shows it once.
    """
    readings = np.concatenate([x, x_next])
    with np.errstate(over="ignore"):
        if not np.array_equal(readings.astype(np.float32), readings):
            return None
    u = np.clip(u, *plant.inputs.bounds())
    lower, upper = W.interval(np.clip(x, *plant.states.bounds()), u if W.depends_on_inputs else None)
    missed = x_next - plant.A @ x - plant.B @ u - plant.G @ (lower + upper) / 2
    sizes = np.abs(x_next) + np.abs(plant.A) @ np.abs(x) + np.abs(plant.B) @ np.abs(u)
    rounding = _ROUNDINGS * _SINGLE * (sizes + np.abs(plant.G) @ np.maximum(-lower, upper)) + _TINY
    if not _can_explain(missed, plant.G * (upper - lower) / 2, plant.process_noise, rounding):
        return None
    return (
        "The readings are in single precision (float32), and their rounding alone explains a step that "
        "the model does not. A plant with no sensor_noise takes its states as exact, so the guarantee does "
        "not cover this. Pass float64 readings that were never rounded, or give the plant a sensor_noise "
        f"of at least {_SINGLE:.2g} times each state's largest value."
    )


def _can_explain(missed: Array, pushes: Array, noise: Polytope | None, rounding: Array) -> bool:
    """Whether missed − pushes·t is within `rounding` of the rows of `noise`, for some t in the unit box."""
    noise = noise or Polytope.box(0 * missed, 0 * missed)
    slack = np.abs(noise.A) @ rounding
    rows = -noise.A @ pushes
    room = noise.b + slack - noise.A @ missed
    if (room + np.abs(rows).sum(axis=1) < 0).any():  # most real breaches, which need no LP
        return False
    size = np.abs(rows).sum(axis=1) + slack
    box = np.vstack([np.eye(pushes.shape[1]), -np.eye(pushes.shape[1])])
    best = least_violation(np.vstack([rows / size[:, None], box]), np.append(room / size, np.ones(len(box))))
    return best.value >= 0
