"""How large R-sub-Gaussian noise can get, except with probability δ."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array

Values = Array | float


def noise_radius(samples: int, noise: Values, delta: Values) -> Array:
    """R √(N + 2√(N l) + 2l) with l = ln(1/δ): a bound on the norm of the noise vector."""
    l = -np.log(delta)
    return noise * np.sqrt(samples + 2 * np.sqrt(samples * l) + 2 * l)


def noise_tail(count: int, noise: Values, delta: Values) -> Array:
    """R √(2 ln(2M/δ)): a bound on M variables at once."""
    return noise * np.sqrt(2 * (np.log(2 * count) - np.log(delta)))


def running_tail(t: Array, noise: float, delta: float) -> Array:
    """R √(2 ln(π²t²/3δ)): a bound on the t-th variable, for t = 1, 2, … at once.

    The t-th gets the share 6/π²t² of δ, and these shares add up to 1.
    """
    return noise * np.sqrt(2 * (2 * np.log(np.pi * t) - np.log(3 * delta)))
