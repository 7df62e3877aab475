"""Within a step of an ODE, which is cut into a few pieces of equal length.

What enters a time t before the step ends reaches the next state through e^(A t). So a window weighs each
signal by a function of the form k(t) = left · e^(A t) · right, and the state itself moves by such functions.
A discrete plant is the case of one piece, over which everything is held.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.plant import Plant, held_forms

PIECES = 4  # in a step. More give smaller boxes for the features, and cost time and memory in proportion
_CELLS_PER_RATE = 16  # of the grid on which a piece's change of sign is bounded, for each unit of ‖A‖ t
_CELLS = (32, 2048)  # the fewest and the most


class Areas(NamedTuple):
    """Of a weight k(t) over a piece: ∫ k, and a bound on the area on the other side of 0."""

    net: Array
    opposite: Array

    @property
    def absolute(self) -> Array:
        """A bound on ∫ |k|."""
        return np.abs(self.net) + 2 * self.opposite

    @property
    def above(self) -> Array:
        """A bound on the area above 0."""
        return np.maximum(self.net, 0) + self.opposite

    @property
    def below(self) -> Array:
        """A bound on the area below 0."""
        return np.maximum(-self.net, 0) + self.opposite


def pieces_per_step(plant: Plant) -> int:
    """How many points of `WindowLabels` a step has."""
    return PIECES if plant.ode else 1


def piece_length(plant: Plant) -> float:
    """The duration of a piece of an ODE's step."""
    assert plant.step is not None
    return plant.step / PIECES


def piece_columns(plant: Plant) -> Array:
    """What a d that is held over one piece adds to the next state, of shape (pieces, n, p). They sum to G."""
    if plant.continuous is None:
        return plant.G[None]
    transition, last = held_forms(plant.continuous.A, plant.continuous.G, piece_length(plant))
    return np.array([np.linalg.matrix_power(transition, later) @ last for later in reversed(range(PIECES))])


def step_areas(plant: Plant, left: Array, right: Array) -> Areas:
    """Of left · e^(A (h − s)) · right over the pieces of a step, of shape (rows, pieces, columns)."""
    assert plant.continuous is not None
    A = plant.continuous.A
    transition = expm(A * piece_length(plant))
    rows = np.stack([left @ np.linalg.matrix_power(transition, k) for k in reversed(range(PIECES))], axis=1)
    found = areas(A, piece_length(plant), rows.reshape(-1, len(A)), right)
    return Areas(*(each.reshape(len(left), PIECES, right.shape[1]) for each in found))


def areas(A: Array, duration: float, left: Array, right: Array) -> Areas:
    """Of each entry of k(t) = left · e^(A t) · right, for t from 0 to `duration`.

    In a cell of length τ, k is within τ²/8 · max |k″| of its chord. The part of that band on the other side
    of 0 is convex in t, so the trapezoid rule bounds its area from above.
    """
    net = left @ held_forms(A, right, duration)[1]
    rate = np.linalg.norm(matrix_balance(A, permute=False)[0], 1)
    cells = int(np.clip(math.ceil(_CELLS_PER_RATE * rate * duration), *_CELLS))
    tau = duration / cells
    transition = expm(A * tau)
    # |e^(A t)| ≤ e^(M τ) for t ≤ τ, where M is |A| without the decay on its diagonal.
    M = np.abs(A)
    np.fill_diagonal(M, np.maximum(np.diag(A), 0))
    side = np.where(net < 0, -1.0, 1.0)

    opposite = np.zeros_like(net)
    row = left
    with np.errstate(all="ignore"):
        curvature = A @ A
        reach = expm(M * tau) @ np.abs(right)
        for _ in range(cells):
            sag = tau**2 / 8 * np.abs(row @ curvature) @ reach
            following = row @ transition
            for end in (row, following):
                opposite += tau / 2 * np.maximum(sag - side * (end @ right), 0)
            row = following
    if not np.isfinite(opposite).all():
        raise CertificationError(
            "The plant's own motion is so fast beside its step that nothing bounds it between two samples. "
            "Use a shorter step, or leave the fastest modes out of the model."
        )
    return Areas(net, opposite)
