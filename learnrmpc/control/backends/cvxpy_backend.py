"""A parametrised cvxpy problem, solved by Clarabel."""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np

from learnrmpc._checks import Array

# cvxpy's default, OSQP at 1e-5, would fail the check of every active constraint.
_SETTINGS = {
    "tol_feas": 1e-11,
    "tol_gap_abs": 1e-16,
    "tol_gap_rel": 1e-13,
    "reduced_tol_feas": 1e-9,
    "reduced_tol_gap_abs": 1e-9,
    "reduced_tol_gap_rel": 1e-9,
    "equilibrate_enable": False,  # the rows are scaled already, and rescaling them makes it stall
}


class CvxpyBackend:
    """min ‖y‖² subject to A y ≤ b, as the DPP problem `problem`."""

    skips_trivial = False  # so that `problem` always shows the last step

    def __init__(self, A: Array) -> None:
        self._A = A
        self._y = cp.Variable(A.shape[1], name="y")
        self._b = cp.Parameter(len(A), name="b")
        rows = [A @ self._y <= self._b] if len(A) else []
        self.problem = cp.Problem(cp.Minimize(cp.sum_squares(self._y)), rows)

    def solve(self, b: Array) -> Array | None:
        y = self._solve(b)
        if (b >= 0).all():
            return np.zeros(self._A.shape[1])  # which is exact, whatever the solver says
        return y

    def forget(self) -> None:
        """Clarabel is an interior-point solver, and starts afresh each time."""

    def _solve(self, b: Array) -> Array | None:
        self._b.value = b
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self.problem.solve(solver=cp.CLARABEL, enforce_dpp=True, **_SETTINGS)
        except cp.SolverError:
            return None
        # "Inaccurate" still meets the reduced tolerances. Other statuses can fill in values that do not.
        return self._y.value if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else None

    def __reduce__(self) -> tuple[type[CvxpyBackend], tuple[Array]]:
        return CvxpyBackend, (self._A,)  # the solver's cache cannot be copied
