"""The weights of the cost. Safety never depends on them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from learnrmpc._checks import Array
from learnrmpc.control.tube.gains import Linear, with_past
from learnrmpc.control.tube.loop import ClosedLoop
from learnrmpc.riccati import solve_riccati

Mask = NDArray[np.bool_]

_FREE_STATE_WEIGHT = 1e-6  # the share of its weight that a state with no wish keeps after the horizon
_FILTER_WEIGHT = 1e4  # of a filter's wanted input, beside the cost, which then only breaks ties


class Costs:
    """‖x − x_ref‖²_Q + ‖u − u_ref‖²_R at each stage, and at the last the cost of all that follows."""

    def __init__(self, loop: ClosedLoop, linear: Linear) -> None:
        self._regulator = regulator = loop.model.regulator
        self._signals = signals = loop.signals
        self._gains = loop.gains
        self._linear = with_past(regulator.plant, linear)
        K = loop.gains.K
        self._scale = scale = signals.scale[signals.known]  # in scaled states, whatever the units
        sizes = np.outer(scale, scale)
        closed = (self._linear.A + self._linear.B @ K) * scale / scale[:, None]
        each_step = (self._on_known(regulator.Q) + K.T @ regulator.R @ K) * sizes
        self._P = solve_discrete_lyapunov(closed.T, each_step) / sizes

    def fields(self) -> dict[str, object]:
        """Those of `lr_data`."""
        R = self._regulator.R
        B = self._linear.B
        stage_weight = np.pad(self._on_known(self._regulator.Q), (0, len(R)))
        stage_weight[-len(R) :, -len(R) :] = R
        largest = (np.diag(self._P) * self._scale**2).max() or 1.0
        return {
            "stage_weight": stage_weight,
            "motion_weight": self._P + np.diag(_FREE_STATE_WEIGHT * largest / self._scale**2),
            "filter_weight": _FILTER_WEIGHT * float(np.linalg.eigvalsh(R + B.T @ self._P @ B).max()),
        }

    def pressing_weight(self, slopes: Array) -> Array:
        """The weight of the input's departure from the policy, where m has these slopes along (x, u)."""
        n = self._regulator.plant.n_states
        departure = np.hstack([-self._gains.K, np.eye(len(self._gains.K))])
        departure[:, :n] -= self._gains.M @ slopes[:, :n]
        return departure.T @ self._regulator.R @ departure

    def last_weight(self, wished: Mask) -> Array:
        """The weight of the cost after the horizon, if only the `wished` states count."""
        if wished.all():
            return self._P
        Q = self._regulator.Q
        Q = self._on_known(Q * np.outer(wished, wished) + _FREE_STATE_WEIGHT * np.diag(np.diag(Q)))
        try:
            return solve_riccati(*self._linear, Q, self._regulator.R)
        except ValueError:  # Q ignores a mode that only a user's gain moves
            return Q

    def _on_known(self, Q: Array) -> Array:
        return np.pad(Q, (0, self._signals.n_known - len(Q)))
