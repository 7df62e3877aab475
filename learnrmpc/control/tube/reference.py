"""From rows of wished states to a goal: the inputs that follow them, and values for the states left free.

Each row has a steady input, which would hold it. Where the rows are a path that the model can
follow within U, the inputs that do so replace the steady ones.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, null_space

from learnrmpc._checks import Array
from learnrmpc.control.regulator import root
from learnrmpc.control.tube.binding import Struct
from learnrmpc.control.tube.gains import cancellation, cancelling
from learnrmpc.control.tube.goal import Costs, Mask
from learnrmpc.control.tube.model import TubeModel
from learnrmpc.geometry.lp import unit_rows
from learnrmpc.plant import spectral_radius

_TIE_BREAK = 1e-6  # the weight that settles what the wishes leave open
_SMOOTHING = 1e-4  # the weight of the input's third difference beside R, at the closed loop's own frequency
_PASSES = 3  # m depends on what is being worked out, unless its features are all given
_KEPT = 32
_SINGULAR = 1e-11


class Trackers:
    """Both completions are linear in (wishes, m, 1). The runtime applies their maps, in `goal.h`."""

    def __init__(self, model: TubeModel, costs: Costs) -> None:
        self._model = model
        self._costs = costs
        self._regulator = regulator = model.regulator
        self._plant = plant = model.plant
        # All that pushes the plant beside its input: m, a constant, and v.
        self._pushes = np.column_stack([plant.G, model.constant, model.E])
        self._M = np.hstack([cancellation(model), cancelling(regulator, self._pushes[:, plant.n_terms :])])
        self._given = plant.n_states + plant.n_terms + 1
        self._root_Q = root(regulator.Q + np.diag(np.diag(regulator.Q) == 0) * self._weight_of_ignored())
        self._size = np.abs(self._root_Q * regulator.state_scale).max()
        self._kept: dict[bytes, Struct] = {}

    def fields(self) -> dict[str, object]:
        """Those of `lr_data`."""
        plant = self._plant
        # A wish beyond a limit pulls hard enough from one size away, and keeps the QP well scaled.
        states = np.column_stack(plant.states.bounds()) + self._regulator.state_scale[:, None] * [-1, 1]
        return {
            "holding": self.tracker(np.ones((1, plant.n_states), dtype=bool)).fields,
            "wish_range": np.vstack([states, np.column_stack(plant.inputs.bounds())]),
        }

    def tracker(self, wished: Mask) -> Struct:
        """The `lr_tracker` for a reference with this pattern of wishes, which is kept for the next."""
        key = wished.tobytes()
        tracker = self._kept.get(key)
        if tracker is None:
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            tracker = self._kept[key] = Struct("lr_tracker", self._tracker_fields(wished))
        return tracker

    def _tracker_fields(self, wished: Mask) -> dict[str, object]:
        n = self._plant.n_states
        patterns, of_row = np.unique(wished, axis=0, return_inverse=True)
        steady = np.array([self._steady_map(pattern) for pattern in patterns])[of_row.ravel()]
        steady, by_measured = np.split(steady, [self._given], axis=2)
        features = {feature for term in self._model.W.terms for feature in term.features}
        is_given = all(feature < n and wished[:, feature].all() for feature in features)
        return {
            "rows": len(wished),
            "passes": 1 if is_given else _PASSES,
            "is_wished": wished,
            "steady": steady,
            "moving": self._moving_map(wished, steady) if len(wished) > 1 else None,
            "by_measured": by_measured[-1],
            "last_weight": self._costs.last_weight(wished[min(self._regulator.N, len(wished) - 1)]),
        }

    def _steady_map(self, wished: Mask) -> Array:
        """From (wishes, m, 1, v) to the nearest equilibrium. Free states may drift, as at a set speed."""
        plant = self._plant
        n, m = plant.B.shape
        state_scale = self._regulator.state_scale
        scale = np.concatenate([state_scale, self._regulator.input_scale])
        change = (plant.A - np.eye(n)) * state_scale / state_scale[:, None]
        drifts = null_space(np.vstack([unit_rows(change, np.zeros(n))[0], np.eye(n)[wished]]), _SINGULAR)
        balanced = null_space(drifts.T).T / state_scale if drifts.size else np.diag(1 / state_scale)
        balance = balanced @ np.hstack([plant.A - np.eye(n), plant.B]) * scale
        sizes = np.linalg.norm(balance, axis=1, keepdims=True) + np.finfo(float).tiny
        # In scaled (x, u), the equilibria are particular·m + free·θ.
        particular = -np.linalg.pinv(balance / sizes, _SINGULAR) @ (balanced @ self._pushes / sizes)
        free = null_space(balance / sizes, _SINGULAR) if len(balance) else np.eye(n + m)
        on_states = np.vstack([self._root_Q * wished / self._size, np.diag(_TIE_BREAK / state_scale)])
        weight = block_diag(on_states * state_scale, _TIE_BREAK / 10 * np.eye(m))
        aim = block_diag(np.diag(1 / state_scale), self._M / scale[n:, None])
        offset = np.hstack([np.zeros((n + m, n)), particular])
        return scale[:, None] * (offset + free @ np.linalg.lstsq(weight @ free, weight @ (aim - offset))[0])

    def _moving_map(self, wished: Mask, steady_maps: Array) -> Array:
        """From all (wishes, m, 1) to the rows of (x, u) less the steady ones, by least squares."""
        plant = self._plant
        regulator = self._regulator
        count, n = wished.shape
        m = plant.n_inputs
        scale = np.concatenate([regulator.state_scale, regulator.input_scale])
        unknowns = n + count * m
        sizes = [n, count * m, count * self._given]
        start, offsets, given = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        offsets, given = (part.reshape(count, -1, sum(sizes)) for part in (offsets, given))
        wishes, pushes = np.split(given, [n], axis=1)
        steady = steady_maps @ given
        rows = np.zeros_like(steady)
        x = scale[:n, None] * start
        for k in range(count):  # under K, so that an unstable plant stays well scaled
            u = regulator.K @ x + scale[n:, None] * offsets[k]
            rows[k] = np.vstack([x, u])
            x = plant.A @ x + plant.B @ u + self._pushes[:, : self._given - n] @ pushes[k]

        frequency = spectral_radius(plant.A + plant.B @ regulator.K - np.eye(n))
        roughness = np.diff(rows[:, n:] - self._M[:, : self._given - n] @ pushes, 3, axis=0)
        residuals = [
            (self._root_Q * wished[:, None]) @ (rows[:, :n] - wishes) / self._size,
            _SMOOTHING / frequency**3 * root(regulator.R) @ roughness / self._size,
            _TIE_BREAK * (rows - steady) / scale[:, None],
        ]
        stacked = np.vstack([part.reshape(-1, sum(sizes)) for part in residuals])
        best = np.linalg.lstsq(stacked[:, :unknowns], -stacked[:, unknowns:])[0]
        flat = (rows - steady).reshape(-1, sum(sizes))
        return flat[:, :unknowns] @ best + flat[:, unknowns:]

    def _weight_of_ignored(self) -> Array:
        """A small weight for each state, for use where Q has none, so that a wish for it still counts."""
        scale = self._regulator.state_scale
        largest = (np.diag(self._regulator.Q) * scale**2).max() or 1.0
        return _TIE_BREAK * largest / scale**2
