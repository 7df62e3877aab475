"""`offset_free`: moving the goal by an estimate of the constant load that m misses.

The estimate is the running mean of the innovation. It does not integrate the distance from the
goal, so it cannot wind up at a limit. It changes the cost alone, and so cannot cost safety.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from learnrmpc.control.equilibria import metric
from learnrmpc.control.tube.tail import LinearLoop
from learnrmpc.plant import output_matrix, spectral_radius

_SLOWEST = 0.01  # the least and the most weight of a new innovation in the mean
_FASTEST = 0.2


def load_fields(linear: LinearLoop) -> dict[str, object]:
    """Those of `lr_data`. A mean innovation adds a constant to each x̂⁺, and shows a constant error x − x̂."""
    loop = linear.loop
    model = loop.model
    plant = model.plant
    n = plant.n_states
    state_scale = model.regulator.state_scale
    L = loop.gains.L
    rate = float(np.clip(1 - spectral_radius(linear.Phi), _SLOWEST, _FASTEST))

    # At rest, e = A e + G load − L innovation, and C e is what the correction leaves of the innovation.
    error = np.zeros_like(L)
    if loop.signals.has_observer:
        C = output_matrix(plant)
        output_scale = np.abs(C) @ state_scale
        weight = 1 / np.concatenate([state_scale, output_scale])[:, None]
        loads = plant.G / (np.abs(plant.G / state_scale[:, None]).max(axis=0) + np.finfo(float).tiny)
        system = np.block([[(plant.A - np.eye(n)) * state_scale, loads], [C * state_scale, 0 * C @ loads]])
        shown = np.vstack([L, np.eye(len(C)) - C @ L])
        error = state_scale[:, None] * np.linalg.lstsq(weight * system, weight * shown)[0][:n]

    # The move of (x̂, u) that balances a constant, and puts the true state nearest to where x̂ was wanted.
    scale = np.concatenate([state_scale, model.regulator.input_scale])
    balance = np.hstack([plant.A - np.eye(n), plant.B]) * scale / state_scale[:, None]
    particular = -scale[:, None] * np.linalg.pinv(balance) / state_scale
    free = scale[:, None] * null_space(balance)
    distance = metric(model.regulator)
    nearest = -free @ np.linalg.pinv(distance @ free[:n]) @ distance
    move_by_constant = particular + nearest @ particular[:n]
    return {
        "load_rate": rate,
        "move_by_constant": move_by_constant,
        "move_by_load": move_by_constant @ L + nearest @ error,
    }
