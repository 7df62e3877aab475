"""The dual active-set solver DAQP, warm-started from step to step."""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np

from learnrmpc._checks import Array

_NO_BOUND = -1e30  # DAQP's minus infinity
_TOLERANCE = 1e-10  # on a row; a hundredth of the allowance η


class DaqpBackend:
    """min ‖y‖² subject to A y ≤ b. b must be contiguous and writable."""

    skips_trivial = True

    def __init__(self, A: Array) -> None:
        self._A = np.array(A, order="C")
        self._model: Any = None

    def solve(self, b: Array) -> Array | None:
        if self._model is not None and self._model.update(None, None, None, b) >= 0:
            y, _, status, _ = self._model.solve()
            if status > 0:
                return y
        # A failure can leave a working set that misleads the next solve, so start from nothing.
        self._model = None
        rows, columns = self._A.shape
        model = daqp.Model()
        model.settings = {"primal_tol": _TOLERANCE}
        lower = np.full(rows, _NO_BOUND)
        sense = np.zeros(rows, np.intc)
        if model.setup(np.eye(columns), np.zeros(columns), self._A, b, lower, sense)[0] < 0:
            return None
        y, _, status, _ = model.solve()
        if status <= 0:
            return None
        self._model = model
        return y

    def forget(self) -> None:
        self._model = None

    def __reduce__(self) -> tuple[type[DaqpBackend], tuple[Array]]:
        return DaqpBackend, (self._A,)  # the solver's workspace cannot be copied
