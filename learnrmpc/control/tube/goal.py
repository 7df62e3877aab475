"""What a plan should come close to, and at what cost. Safety never depends on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_lyapunov

from learnrmpc._checks import Array
from learnrmpc.control.regulator import root
from learnrmpc.control.tube.gains import Linear, with_past
from learnrmpc.control.tube.loop import ClosedLoop
from learnrmpc.riccati import solve_riccati

Mask = NDArray[np.bool_]

_DISCOUNT = 0.3  # from stage to stage, in `pressing_toward`
_LEAST_URGENCY = 0.05
_FREE_STATE_WEIGHT = 1e-6  # the share of its weight that a state with no wish keeps after the horizon


class Goal(NamedTuple):
    """The cost of a path of signals is Σ_k ‖weights_k (path_k − wanted_k)‖², over the stages 0 … N."""

    wanted: Array
    weights: Array
    drift: Array  # what the nominal model adds to each next ξ, for a load that m misses

    def residuals(self, path: Array) -> Array:
        """The vector whose squared length is the cost."""
        return (self.weights @ (path - self.wanted)[:, : self.weights.shape[2], None]).ravel()

    def cost(self, path: Array) -> float:
        residuals = self.residuals(path)
        return float(residuals.dot(residuals))


class Costs:
    """‖x − x_ref‖²_Q + ‖u − u_ref‖²_R at each stage, and at the last the cost of all that follows."""

    def __init__(self, loop: ClosedLoop, linear: Linear) -> None:
        self._regulator = regulator = loop.model.regulator
        self._signals = signals = loop.signals
        self._linear = with_past(regulator.plant, linear)
        n = regulator.plant.n_states
        m = regulator.plant.n_inputs
        known = signals.known.stop
        self._weights = np.zeros((regulator.N + 1, max(known, n + m), signals.visible.stop))
        self._weights[:-1, :n, signals.estimate] = root(regulator.Q)
        self._weights[:-1, n : n + m, signals.input] = root(regulator.R)
        self._gains = loop.gains
        K = loop.gains.K
        scale = signals.scale[signals.known]  # in scaled states, whatever the units
        closed = (self._linear.A + self._linear.B @ K) * scale / scale[:, None]
        each_step = (self._on_known(regulator.Q) + K.T @ regulator.R @ K) * np.outer(scale, scale)
        self._weights[-1, :known, :known] = root(solve_discrete_lyapunov(closed.T, each_step)) / scale
        self._no_drift = np.zeros(signals.state.stop)
        self._last_weights: dict[bytes, Array] = {}

    def resting_at(self, values: Array) -> Goal:
        """The goal of staying at one vector of signals."""
        return Goal(np.broadcast_to(values, (len(self._weights), len(values))), self._weights, self._no_drift)

    def pressing_toward(self, values: Array, slopes: Array) -> Goal:
        """The goal of staying where the input cannot hold the plant for ever. `slopes` are m's there.

        Each plan must then retreat in its later stages, and the usual cost would have it start at once.
        This one prices the departure from the policy, most at the first stage, so the retreat stays ahead.
        """
        signals = self._signals
        departure = signals.pick(signals.input) - self._gains.K @ signals.pick(signals.known)
        departure -= self._gains.M @ slopes[:, signals.estimate] @ signals.pick(signals.estimate)
        urgency = np.maximum(_DISCOUNT ** np.arange(len(self._weights)), _LEAST_URGENCY)
        weights = urgency[:, None, None] * (root(self._regulator.R) @ departure[:, signals.visible])
        weights[-1] = 0.0
        return self.resting_at(values)._replace(weights=weights)

    def following(self, wanted: Array, wished: Mask) -> Goal:
        """The goal of following a path. Only the states that are `wished` at a stage count there."""
        if wished.all():
            return Goal(wanted, self._weights, self._no_drift)
        weights = self._weights.copy()
        weights[:-1, :, self._signals.estimate] *= wished[:-1, None]
        if not wished[-1].all():
            known = self._signals.known.stop
            weights[-1, :known, :known] = self._last_weight(wished[-1])
        return Goal(wanted, weights, self._no_drift)

    def _last_weight(self, wished: Mask) -> Array:
        """The root of the least cost that follows, if only these states count."""
        key = wished.tobytes()
        if key not in self._last_weights:
            Q = self._regulator.Q
            Q = Q * np.outer(wished, wished) + _FREE_STATE_WEIGHT * np.diag(np.diag(Q))
            try:
                weight = root(solve_riccati(*self._linear, self._on_known(Q), self._regulator.R))
            except ValueError:  # Q ignores a mode that only a user's gain moves
                weight = root(self._on_known(Q))
            self._last_weights[key] = weight
        return self._last_weights[key]

    def _on_known(self, Q: Array) -> Array:
        return np.pad(Q, (0, self._signals.known.stop - len(Q)))
