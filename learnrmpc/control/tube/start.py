"""What is known at the start of a run: the arguments that say it, and what a reading adds."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from learnrmpc._checks import Array, as_vector, frozen
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.resting import resting_input
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope, is_box
from learnrmpc.plant import Plant, output_matrix
from learnrmpc.sets.allowance import ETA

UNSEEN = 1e-10  # a singular value below this, in scaled states, counts as zero
_RESIDUE = 1e-13  # an entry of I − F C below this, in scaled states, is what rounding leaves of 0


def as_initial_input(plant: Plant, given: ArrayLike | None) -> Array:
    """The input before the run."""
    if given is None:
        return frozen(resting_input(plant))
    u = as_vector("initial_input", given, plant.n_inputs)
    if u not in plant.inputs:
        raise InputError(f"initial_input = {u.tolist()} is outside the plant's inputs, where W says nothing.")
    return frozen(u)


def scaled_outputs(regulator: Regulator) -> Array:
    """C, with the states and the outputs in their own sizes."""
    C = output_matrix(regulator.plant) * regulator.state_scale
    return C / np.abs(C).sum(axis=1, keepdims=True)


def unmeasured_states(regulator: Regulator) -> list[int]:
    """The states that one measurement does not bound."""
    _, values, right = np.linalg.svd(scaled_outputs(regulator))
    unseen = right[(values > UNSEEN).sum() :]
    return np.flatnonzero(np.abs(unseen).max(axis=0, initial=0) > UNSEEN).tolist()


def check_initial_states(regulator: Regulator, given: Polytope | None) -> None:
    """Refuse a set that is malformed, or that leaves a state unbounded which the sensor does not bound."""
    n = regulator.plant.n_states
    if given is not None and (not isinstance(given, Polytope) or given.dim != n or given.is_empty()):
        raise InputError(f"initial_states must be a non-empty Polytope in {n} dimensions, not {given!r}.")
    unmeasured = unmeasured_states(regulator)
    if not unmeasured:
        return
    names = ", ".join(f"x[{j}]" for j in unmeasured)
    if given is None:
        raise InputError(
            f"C does not measure {names}, so pass initial_states: a Polytope that holds x at the first call "
            "of a run. For a plant that starts at rest, a narrow box around zero speed will do."
        )
    C = regulator.plant.C
    assert C is not None
    # The cut with any measurement is unbounded in the same directions as this one.
    cone = Polytope(np.vstack([given.A, C, -C]), np.ones(len(given.b) + 2 * len(C)))
    if not np.isfinite(cone.bounds()).all():
        raise InputError(f"initial_states must bound {names}, which C does not measure.")


def lies_within(inner: Polytope, outer: Polytope) -> bool:
    """Whether one set is part of the other."""
    return not len(outer.b) or bool((inner.support(outer.A) <= outer.b).all())


def cuts_fields(regulator: Regulator, prior: Polytope) -> dict[str, Any]:
    """The `lr_cuts` that bound each state by a reading, for x in `prior`.

    For any row F,  x_i = F y − F n + (e_i − F C) x.  The last two lie in ranges that need no reading.
    """
    plant = regulator.plant
    C = output_matrix(plant)
    scale = regulator.state_scale
    sensor = plant.sensor_noise or Polytope.box(np.zeros(len(C)), np.zeros(len(C)))
    gains = [_gains_for(i, C, scale, prior, sensor) for i in range(plant.n_states)]
    states = np.repeat(np.arange(plant.n_states), list(map(len, gains)))
    F = np.vstack(gains)
    rest = np.eye(plant.n_states)[states] - F @ C
    rest[np.abs(rest) * scale < _RESIDUE * scale[states, None]] = 0.0
    slack = np.abs(F) @ np.abs(C) @ (ETA * scale)
    upper = prior.support(rest) + sensor.support(-F) + slack
    lower = -prior.support(-rest) - sensor.support(F) - slack
    useful = np.isfinite(lower) | np.isfinite(upper)
    ranges = np.column_stack([lower, upper])
    return {"count": int(useful.sum()), "state": states[useful], "gain": F[useful], "range": ranges[useful]}


def _gains_for(i: int, C: Array, scale: Array, prior: Polytope, sensor: Polytope) -> Array:
    """Rows F that suit state i: none of the reading, each output alone, and those that LPs find.

    With one output and a box as `prior`, the first two kinds give the exact range for every reading.
    """
    gains = [np.zeros(len(C)), *(np.eye(len(C))[j] / C[j, i] for j in np.flatnonzero(C[:, i]))]
    is_separate = (np.count_nonzero(C, axis=0) <= 1).all()
    if is_separate and is_box(prior) and is_box(sensor):
        return np.array(gains)
    gains.append(scale[i] * np.linalg.pinv(C * scale)[i])

    # The multipliers of the range of x_i, for the readings at the middle and the faces of `prior`.
    rows = np.vstack([prior.A, -sensor.A @ C]) * scale
    sizes = np.abs(rows).sum(axis=1) + np.finfo(float).tiny
    lower, upper = prior.bounds()
    middle = np.clip(0.0, lower, upper)
    is_bounded = np.isfinite(upper - lower)
    middle[is_bounded] = (lower + upper)[is_bounded] / 2
    toward_faces = np.diag(np.where(is_bounded, (upper - lower) / 2, 0.0))
    for x in np.unique(np.vstack([middle, middle + toward_faces, middle - toward_faces]), axis=0):
        bounds = np.concatenate([prior.b, sensor.b - sensor.A @ C @ x])
        for sign in (1, -1):
            found = linprog(
                sign * np.eye(len(x))[i], rows / sizes[:, None], bounds / sizes, bounds=(None, None)
            )
            if found.success:
                multipliers = (found.ineqlin.marginals / sizes)[len(prior.b) :]
                gains.append(-sign * scale[i] * multipliers @ sensor.A)
    return np.unique(gains, axis=0)
