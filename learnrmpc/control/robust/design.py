"""The sets of `RobustMPC`: Z_k for one W, and the terminal set for one equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array, frozen
from learnrmpc.control.equilibria import TARGET_MARGIN, nearest_equilibrium
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.robust.condensed import Condensed
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.geometry.lp import EPS
from learnrmpc.plant import Plant
from learnrmpc.sets.allowance import ETA
from learnrmpc.sets.cells import interval_support, term_ranges
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.invariant import InvariantRows, decay_steps, invariant_rows
from learnrmpc.sets.tightening import matrix_powers, push_besides_terms, tightened_sets

_SETTLED = 1e-5  # the share of a deviation that is left after `RobustSets.settling` steps
_RESIDUAL_SHARE = 0.25  # of η, for an equilibrium's error. A solver may use a half, and rounding the rest


class Equilibrium(NamedTuple):
    """A state and the input that holds the model there."""

    x: Array
    u: Array


class RobustSets:
    """Z_k for one W, and the equilibria and terminal sets that go with it.

    Attributes
    ----------
    regulator : Regulator
        With the sizes for this W, on which the allowances and `maps` rest.
    drift : ndarray
        The constant part of W, which plans predict: z⁺ = A z + B v + drift.
    tightening : tuple of Stage
    bounds : ndarray
        The right-hand sides of Z_k, with a row for each stage and a column for each limit.
    limit_rows : ndarray
        The left-hand sides of all limits as rows on the state, under u = K x.
    settling : int
        Enough steps to estimate an infinite sum. Estimates guide searches, and certify nothing.
    """

    def __init__(
        self, regulator: Regulator, W: DisturbanceSets, grid: Sequence[int] | None, drift: Array
    ) -> None:
        plant = regulator.plant
        self.W = W
        self.regulator = regulator
        self.maps = Condensed(regulator)
        self._d_lower, self._d_upper = term_ranges(plant, W)
        self.drift = frozen(drift)
        self.tightening = tightened_sets(plant, W, regulator.K, regulator.N, grid, self.drift)
        self.bounds = np.array([np.concatenate([Z.states.b, Z.inputs.b]) for Z in self.tightening])
        self._check_not_empty()
        self.limit_rows = np.vstack([plant.states.A, plant.inputs.A @ regulator.K])
        self.settling = decay_steps(regulator.A_K, regulator.state_scale, _SETTLED)
        self._decay = np.linalg.matrix_power(regulator.A_K, regulator.N)
        later_rows = matrix_powers(self.limit_rows, regulator.A_K, self.settling)
        later_pushes = self._terminal_push(later_rows.reshape(-1, plant.n_states))
        # An estimate of what is left for an equilibrium.
        self._room = self.bounds[-1] - later_pushes.reshape(self.settling, -1).sum(axis=0)

    def equilibrium(self, target: Array | None) -> Equilibrium:
        """The equilibrium nearest to `target` that leaves a margin. With no target and no drift, 0."""
        regulator = self.regulator
        plant = regulator.plant
        origin = Equilibrium(np.zeros(plant.n_states), np.zeros(plant.n_inputs))
        if target is None and not self.drift.any():
            return origin
        bounds = self._room - TARGET_MARGIN * regulator.row_scale
        wanted = origin.x if target is None else target
        found = nearest_equilibrium(regulator, wanted, bounds, plant.A, self.drift)
        if found is None:
            used = (regulator.bounds - bounds) / regulator.row_scale
            raise self._no_design(int(used.argmax()), "no equilibrium has a terminal set")
        return Equilibrium(*found)

    def terminal_rows(self, rest: Equilibrium) -> InvariantRows:
        """The largest set of e = z − x_s inside Z_N that is invariant for e⁺ = A_K e + A_Kᴺ (w − drift)."""
        regulator = self.regulator
        used = regulator.rows_at(rest.x, rest.u)
        room = (self._room - used) / regulator.row_scale
        rows = None
        if (room > 0).all():
            rows = invariant_rows(
                regulator.A_K,
                self.limit_rows,
                self.bounds[-1] - used,
                support=self._terminal_push,
                eta=ETA * regulator.row_scale,
                scale=regulator.state_scale,
            )
        if rows is None:
            raise self._no_design(
                int(room.argmin()),
                f"the terminal set around x = {rest.x.tolist()} is empty (pass target to use another point)",
            )
        self._check_residual(rest, rows)
        return rows

    def _terminal_push(self, rows: Array) -> Array:
        """The support of A_Kᴺ w, for w in the hull of 0 and all W(x) − drift."""
        plant = self.regulator.plant
        directions = rows @ self._decay
        of_terms = interval_support(directions @ plant.G, self._d_lower, self._d_upper)
        return np.maximum(of_terms + push_besides_terms(plant, directions, self.drift), 0)

    def _check_residual(self, rest: Equilibrium, terminal: InvariantRows) -> None:
        """Refuse an equilibrium whose error, one more disturbance, does not fit into its share of η."""
        regulator = self.regulator
        A = regulator.plant.A
        B = regulator.plant.B
        residual = A @ rest.x + B @ rest.u + self.drift - rest.x
        # Each step subtracts x_s from a state that is as large, which rounds again.
        rounding = EPS * (np.abs(A) @ np.abs(rest.x) + np.abs(B) @ np.abs(rest.u) + np.abs(rest.x))
        error = np.abs(residual) + rounding
        responses = matrix_powers(self.limit_rows, regulator.A_K, regulator.N)
        # The residual acts at every stage of a plan, so its effects add up along it.
        accumulated = np.abs(np.cumsum(responses @ residual, axis=0))
        on_stages = np.maximum(np.abs(responses) @ error, accumulated)
        on_terminal = np.abs(terminal.A @ self._decay) @ error
        allowed = _RESIDUAL_SHARE * ETA * regulator.row_scale
        if not ((on_stages <= allowed).all() and (on_terminal <= allowed[terminal.source]).all()):
            raise CertificationError(
                f"The equilibrium x = {rest.x.tolist()} is so far from the origin that rounding errors could "
                "break a constraint. Choose a nearer target, or measure the states from an origin near it."
            )

    def _check_not_empty(self) -> None:
        last = self.tightening[-1]
        if not (last.states.is_empty() or last.inputs.is_empty()):
            return  # the sets are nested
        state_rows = len(last.states.b)
        for k, Z in enumerate(self.tightening):
            used = (self.regulator.bounds - self.bounds[k]) / self.regulator.row_scale
            if Z.inputs.is_empty():
                raise self._no_design(state_rows + int(used[state_rows:].argmax()), f"Z[{k}].inputs is empty")
            if Z.states.is_empty():
                raise self._no_design(int(used[:state_rows].argmax()), f"Z[{k}].states is empty")

    def _no_design(self, row: int, symptom: str) -> InfeasibleError:
        sides = zip(self._d_lower, self._d_upper, strict=True)
        ranges = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in sides)
        return InfeasibleError(
            f"RobustMPC has no design: {self.regulator.describe(row)} ran out, so {symptom}. "
            f"It must reject every d in {ranges}. Use TubeMPC, which compensates the learned mean; or narrow "
            "W (more samples, a sharper bound), relax that constraint, or shift weight between Q and R."
            + self.regulator.loose_limit()
        )


def constant_part(plant: Plant, W: DisturbanceSets) -> Array:
    """The middle of each term, and of each entry of the process noise, that can never be 0."""
    drift = plant.G @ _middle_unless_zero_fits(*term_ranges(plant, W))
    if plant.process_noise is not None:
        drift += _middle_unless_zero_fits(*plant.process_noise.bounds())
    return drift


def _middle_unless_zero_fits(lower: Array, upper: Array) -> Array:
    return np.where((lower <= 0) & (upper >= 0), 0.0, (lower + upper) / 2)
