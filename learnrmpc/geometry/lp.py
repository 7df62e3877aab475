"""Linear programs over one polytope, on a reused HiGHS model."""

from __future__ import annotations

from typing import NamedTuple

import highspy
import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError

EPS = float(np.finfo(float).eps)
_REACH = 2.0  # a set of half-width 1 lies within this of each of its points
_DRIFTED = 1e-13  # a residual of the dual solution that is worth correcting
_STATUS = highspy.HighsModelStatus
_DUAL_SIMPLEX = 1  # values of HiGHS's option simplex_strategy
_PRIMAL_SIMPLEX = 4
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",  # it would discard the basis, and confuse empty with unbounded
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}


class Optimum(NamedTuple):
    """`value` is +inf for an unbounded LP and −inf for an empty one; the arrays are then zero."""

    value: float
    point: Array
    duals: Array


class LinearProgram:
    """max cᵀx subject to A x ≤ b, for many c. The caller scales the set to a size near 1."""

    def __init__(self, A: Array, b: Array) -> None:
        n = A.shape[1]
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
        self._columns = np.arange(n, dtype=np.int32)
        self.A = np.empty((0, n))
        self.b = np.empty(0)
        self.add(A, b)

    def add(self, A: Array, b: Array) -> None:
        """Append rows."""
        rows, columns = np.nonzero(A)
        starts = np.searchsorted(rows, np.arange(len(b))).astype(np.int32)
        lower = np.full(len(b), -np.inf)
        self._highs.addRows(len(b), lower, b, len(rows), starts, columns.astype(np.int32), A[rows, columns])
        self.A = np.concatenate([self.A, A])
        self.b = np.concatenate([self.b, b])

    def set_bound(self, row: int, bound: float) -> None:
        """Change one entry of b."""
        self.b[row] = bound
        self._highs.changeRowBounds(row, -np.inf, bound)

    def maximize(self, c: Array) -> Optimum:
        """The optimum, with a value from the dual solution, so that the solver's tolerance errs upward.

        For any y ≥ 0 and any x in the set, cᵀx ≤ yᵀb + (c − Aᵀy)ᵀx.
        """
        size = float(np.abs(c).max()) or 1.0
        c = c / size
        self._highs.changeColsCost(len(c), self._columns, -c)
        status = self._run()
        if status != _STATUS.kOptimal:
            value = np.inf if status == _STATUS.kUnbounded else -np.inf
            return Optimum(value, np.zeros_like(c), np.zeros_like(self.b))
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)
        y = np.maximum(-np.array(solution.row_dual), 0.0)
        used = np.flatnonzero(y)
        A = self.A[used]
        b = self.b[used]
        reach = np.maximum(np.abs(x), _REACH)
        value = _dual_bound(c, A, b, y[used], reach)
        residual = c - y[used] @ A
        if np.abs(residual).max() > _DRIFTED:  # over many solves, HiGHS's factors lose digits
            refined = np.maximum(y[used] + np.linalg.lstsq(A.T, residual)[0], 0.0)
            value = min(value, _dual_bound(c, A, b, refined, reach))
        return Optimum(size * value, x, y)

    def _run(self) -> highspy.HighsModelStatus:
        # A stale basis can stall one simplex method; the other then starts from scratch.
        for strategy in (_PRIMAL_SIMPLEX, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            self._highs.setOptionValue("simplex_strategy", strategy)
            self._highs.run()
            status = self._highs.getModelStatus()
            if status in (_STATUS.kOptimal, _STATUS.kUnbounded, _STATUS.kInfeasible):
                return status
            self._highs.clearSolver()
        raise CertificationError(
            f"A linear program ended with '{self._highs.modelStatusToString(status)}'. "
            "Choose units in which the sets have similar sizes along all axes."
        )


def _dual_bound(c: Array, A: Array, b: Array, y: Array, reach: Array) -> float:
    """A bound on cᵀx for A x ≤ b and |x| ≤ `reach`, from any y ≥ 0."""
    # At a sharp tip y is huge, and so is the rounding of these sums.
    rounding = len(y) * EPS * (y @ (np.abs(b) + np.abs(A) @ reach))
    return float(y @ b + np.abs(c - y @ A) @ reach + rounding)


def unit_rows(A: Array, b: Array) -> tuple[Array, Array]:
    """The same inequalities with normals of length 1. Zero rows keep the sign of b."""
    peak = np.abs(A).max(axis=1, initial=0.0)
    zero = peak == 0
    peak[zero] = 1.0
    length = peak * np.where(zero, 1.0, np.linalg.norm(A / peak[:, None], axis=1))
    return A / length[:, None], np.where(zero, np.sign(b), b / length)


def least_violation(A: Array, b: Array) -> Optimum:
    """Maximise t ≤ 1 subject to A x + t ≤ b. The largest dual marks the row most to blame."""
    rows = np.block([[A, np.ones((len(b), 1))], [np.zeros((1, A.shape[1])), np.ones((1, 1))]])
    best = LinearProgram(rows, np.append(b, 1.0)).maximize(rows[-1])
    return Optimum(best.value, best.point[:-1], best.duals[:-1])
