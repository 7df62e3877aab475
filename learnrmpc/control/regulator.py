"""What every controller derives from the plant, the cost and the gain."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_lyapunov

from learnrmpc._checks import Array, frozen
from learnrmpc.errors import InfeasibleError, InputError
from learnrmpc.geometry.polytope import describe_row
from learnrmpc.limits import MAX_QP_ENTRIES, check_limit, check_model_size
from learnrmpc.plant import Plant, as_gain, as_weight, lqr
from learnrmpc.sets.allowance import plant_scales, row_scales
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term
from learnrmpc.sets.tightening import as_horizon

_LOOSE = 1e5  # a limit this many steps wide has an allowance η that can matter


class Regulator:
    """The cost (Q, R, P), the feedback K and the horizon N.

    The rows of X and then of U form one list of limits: `bounds`, of size `row_scale`. The sizes count
    d only after `sized_for`, which every design must call.
    """

    def __init__(
        self, plant: Plant, Q: ArrayLike, R: ArrayLike, horizon: int, gain: ArrayLike | None
    ) -> None:
        check_model_size(plant.n_states, plant.n_inputs, plant.n_terms, plant.n_outputs)
        X = plant.states
        U = plant.inputs
        self.plant = plant
        self.n_state_limits = len(X.b)
        self.N = as_horizon(horizon)
        self.bounds = np.concatenate([X.b, U.b])
        if not len(self.bounds):
            raise InputError("The plant's states and inputs have no constraint at all. Use lqr instead.")
        _refuse_fixed_inputs(plant)
        entries = self.N**2 * (len(self.bounds) + plant.n_states) * (plant.n_inputs + plant.n_terms)
        check_limit("The size of the QP for this horizon", entries, MAX_QP_ENTRIES, "Shorten the horizon.")
        self.Q = as_weight("Q", Q, plant.n_states, definite=False)
        self.R = as_weight("R", R, plant.n_inputs, definite=True)
        if gain is None:
            K, P = lqr(plant, self.Q, self.R)
        else:
            K = as_gain(plant, gain)
            P = solve_discrete_lyapunov((plant.A + plant.B @ K).T, self.Q + K.T @ self.R @ K)
        self.K = frozen(K)
        self.P: Array = P
        self.A_K = plant.A + plant.B @ K
        self._find_sizes(())

    def sized_for(self, W: DisturbanceSets, plant: Plant | None = None) -> Regulator:
        """A copy whose sizes count what d does to the states that have no limits.

        `plant` is one from `updated_model`, which has the same matrices, and so the same gain.
        """
        sized = copy.copy(self)
        if plant is not None:
            sized.plant = plant
            sized.bounds = np.concatenate([plant.states.b, plant.inputs.b])
        sized._find_sizes(W.terms)
        return sized

    def _find_sizes(self, terms: tuple[Term, ...]) -> None:
        self.state_scale, self.input_scale = plant_scales(self.plant, terms)
        self.row_scale = np.concatenate(row_scales(self.plant, terms))

    def rows_at(self, x: Array, u: Array) -> Array:
        """The left-hand sides of all limits."""
        return np.concatenate([self.plant.states.A @ x, self.plant.inputs.A @ u])

    def describe(self, row: int) -> str:
        """One of the limits, for a message."""
        X = self.plant.states
        U = self.plant.inputs
        if row < self.n_state_limits:
            return "the state constraint " + describe_row(X.A[row], X.b[row], "x")
        row -= self.n_state_limits
        return "the input constraint " + describe_row(U.A[row], U.b[row], "u")

    def most_broken(self, x: Array) -> str:
        """The state limit that x breaks most, for a message."""
        X = self.plant.states
        excess = (X.A @ x - X.b) / self.row_scale[: self.n_state_limits]
        return self.describe(int(excess.argmax()))

    def loose_limit(self) -> str:
        """A sentence for a message, if a limit is so wide that its allowance η may be what ran out."""
        plant = self.plant
        size = self.state_scale
        move = np.abs(plant.A - np.diag(np.diag(plant.A))) @ size + np.abs(plant.B) @ self.input_scale
        is_limited = np.isfinite(plant.states.bounds()).any(axis=0)
        loose = np.flatnonzero(is_limited & (size > _LOOSE * move) & (move > 0))
        if not len(loose):
            return ""
        j = loose[0]
        return (
            f" The limits on x[{j}] are {size[j] / move[j]:.0e} steps wide, and the allowance for rounding "
            "grows with them: write inf for no limit."
        )


def root(weight: Array) -> Array:
    """L with LᵀL = weight, which may be singular or badly scaled."""
    size = np.sqrt(np.abs(np.diag(weight)))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(weight / np.outer(size, size))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * size


def _refuse_fixed_inputs(plant: Plant) -> None:
    lower, upper = plant.inputs.bounds()
    for j in np.flatnonzero(lower >= upper):
        raise InfeasibleError(
            f"The limits of u[{j}] are both {upper[j]:g}, so no controller can move it. If it is a known "
            "load, make it a measured disturbance: move its column from B to E, and give its range as "
            "measured_disturbances."
        )
