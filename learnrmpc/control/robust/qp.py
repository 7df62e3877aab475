"""The QP of `RobustMPC` for one W and one equilibrium, written once for all solvers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_vector, frozen, has_gaps
from learnrmpc.control.backends import Backend
from learnrmpc.control.plan import Plan
from learnrmpc.control.robust.constraints import AffineMap, first_input, plan_rows, stack, state_room
from learnrmpc.control.robust.design import RobustSets
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.lp import least_violation
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.sets.allowance import ETA

Solution = tuple[Array, Array]  # y, and the input that it stands for

_TOLERANCE = ETA / 2  # by which a solution may exceed a row, in the size of that row's limit
_MOVABLE = 1e-5  # rows that y affects less than this are checked, but would only upset a solver


class RobustQP:
    """min ‖y‖² subject to A y ≤ b(x), with its solver. Every y that it returns has passed the check."""

    def __init__(self, sets: RobustSets, target: Array | None, backend: Callable[[Array], Backend]) -> None:
        self._regulator = regulator = sets.regulator
        self._maps = maps = sets.maps
        self.sets = sets
        self.W = sets.W
        self.target = target
        self.rest = sets.equilibrium(target)
        terminal = sets.terminal_rows(self.rest)
        self.terminal_set = Polytope(terminal.A, terminal.b + terminal.A @ self.rest.x)
        self.rows = plan_rows(regulator, maps, sets.bounds, self.rest, terminal)

        movable = np.linalg.norm(self.rows.room.on_solution, axis=1) > _MOVABLE
        self.solver_room = self.rows.room.select(movable)
        self.input_map = first_input(maps, self.rest)
        self.backend = backend(-self.solver_room.on_solution)

        # A step costs little more than its calls to numpy, so one product serves all four blocks.
        blocks = [self.solver_room, self.rows.room.select(~movable), state_room(regulator), self.input_map]
        self._all = stack(*blocks)
        solver_end, plan_end, state_end, _ = np.cumsum([len(block.offset) for block in blocks]).tolist()
        self._for_solver = slice(solver_end)
        self._state_room = slice(plan_end, state_end)
        self._room = slice(state_end)
        self._input = slice(state_end, None)
        self._zero = frozen(np.zeros(self._all.on_solution.shape[1]))

    def solve(self, x: Array) -> Solution | None:
        """The best plan from x, or None if x is outside X or no solution passes the check."""
        at_zero = self._all.on_state.dot(x)
        at_zero += self._all.offset
        room = at_zero[self._room]
        if self.backend.skips_trivial and room[room.argmin()] >= 0:
            return self._zero, at_zero[self._input]
        if min(at_zero[self._state_room].tolist(), default=0) < 0:
            return None
        y = self.backend.solve(at_zero[self._for_solver])
        return None if y is None else self._check_rows(at_zero, y)

    def check(self, x: Array, y: Array) -> Solution | None:
        """The plan y from x, if x is in X and y meets the rows."""
        at_zero = self._all.without_solution(x)
        return self._check_rows(at_zero, y) if (at_zero[self._state_room] >= 0).all() else None

    def _check_rows(self, at_zero: Array, y: Array) -> Solution | None:
        values = self._all.on_solution.dot(y)
        values += at_zero
        room = values[self._room]
        # argmin finds a NaN first, and a NaN fails the comparison.
        return (y, values[self._input]) if room[room.argmin()] >= -_TOLERANCE else None

    def shift(self, x_before: Array, y_before: Array, x: Array) -> Array:
        """The plan of the step before, one step on from the new state x. It is not checked."""
        return self._maps.shift(x_before - self.rest.x, y_before, x - self.rest.x)

    def plan(self, x: Array, solution: Solution, *, stored: bool, certified: bool) -> Plan:
        """The path that a solution stands for."""
        y, u = solution
        start = np.concatenate([x - self.rest.x, y])
        states = self._maps.states @ start + self.rest.x
        inputs = self._maps.inputs @ start + self.rest.u
        states[0] = x
        inputs[0] = u
        root_of_cost = self._maps.cost_root @ start
        cost = float(root_of_cost @ root_of_cost)
        return Plan(
            u,
            states,
            inputs,
            cost,
            stored,
            self.rest.x.copy(),
            certified=certified,
            estimate=x.copy(),
            _find_tightening=partial(tuple, self.sets.tightening),
        )

    def blame(self, x: Array) -> str:
        """Why there is no solution at a state in X."""
        room = self.rows.room
        best = least_violation(-room.on_solution, room.without_solution(x))
        if best.value > 0:
            return "the solver failed on a feasible problem (try the other backend)"
        row = int(best.duals.argmax())
        limit = self._regulator.describe(self.rows.limit[row])
        stage = self.rows.stage[row]
        if stage == self._regulator.N:
            return f"no plan reaches the terminal set, where {limit} limits it"
        return f"no plan keeps {limit}, tightened for stage {stage}"


class ParametricQP:
    """`RobustMPC`'s QP, min ‖y‖² subject to A y ≤ b, for use with another solver. It never changes.

    At each step solve it for `b = parameter(x)`, and apply `input(x, y)`. If the answer fails `accepts`,
    take `shifted` instead. The guarantee rests on that check and that fallback, and on no solver.

    Attributes
    ----------
    A : ndarray
    parameter_map, input_map, room_map : AffineMap
        The same maps as arrays, for code in another language. Each gives
        `on_state @ x + on_solution @ y + offset`. They are b, the input, and the room left in each row.
    tolerance : float
        A solution is accepted if x is in X and no entry of the room is below `-tolerance`.
        The room and b are measured in the size of each constraint.
    """

    tolerance = _TOLERANCE

    def __init__(self, qp: RobustQP) -> None:
        room = qp.solver_room
        self._qp = qp
        self.A = frozen(-room.on_solution)
        self.parameter_map = AffineMap(room.on_state, np.zeros_like(self.A), room.offset)
        self.input_map = qp.input_map
        self.room_map = qp.rows.room

    def parameter(self, x: ArrayLike) -> Array:
        """b at the state x: the value for the parameter "b" of `RobustMPC.problem`."""
        return self.parameter_map.without_solution(self._as_state("x", x))

    def accepts(self, x: ArrayLike, y: ArrayLike | None) -> bool:
        """Whether y is a safe plan from x. None or NaN, as from a solver that failed, is not."""
        return self._check(x, y) is not None

    def input(self, x: ArrayLike, y: ArrayLike | None) -> Array:
        """The input for the solution y at the state x. A y that fails `accepts` is a `CertificationError`."""
        solution = self._check(x, y)
        if solution is None:
            raise CertificationError(
                f"y is no safe plan: it is missing, it exceeds a row by more than {self.tolerance:g}, or x "
                "is outside the plant's states. Subtract the solver's tolerance from b, or use shifted()."
            )
        return solution[1]

    def shifted(self, x_before: ArrayLike, y_before: ArrayLike, x: ArrayLike) -> Array:
        """The accepted plan of the step before, one step on. It is accepted if the plant obeyed W."""
        y = as_vector("y_before", y_before, self.A.shape[1])
        return self._qp.shift(self._as_state("x_before", x_before), y, self._as_state("x", x))

    def _as_state(self, name: str, x: ArrayLike) -> Array:
        return as_vector(name, x, len(self._qp.rest.x))

    def _check(self, x: ArrayLike, y: ArrayLike | None) -> Solution | None:
        state = self._as_state("x", x)
        if y is None or has_gaps(y):
            return None
        return self._qp.check(state, as_vector("y", y, self.A.shape[1]))
