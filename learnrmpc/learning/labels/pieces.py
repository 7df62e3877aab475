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
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, held_forms
from learnrmpc.sets.ode import measured_change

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


class Noise(NamedTuple):
    """A signal that is only known to stay in `region`: w, the input's error, or an ODE's v(t) − v(0)."""

    region: Polytope
    held: Array  # its effect on the next state, if it is held over the step
    moving: Array | None  # for an ODE, its effect on ẋ


def state_noises(plant: Plant) -> list[Noise]:
    """All that moves the state besides the logged signals and d."""
    ode = plant.continuous
    identity = np.eye(plant.n_states)
    noises = []
    if plant.process_noise is not None:
        moving = None if ode is None or plant.step is None else identity / plant.step
        noises.append(Noise(plant.process_noise, identity, moving))
    if plant.input_error is not None:
        noises.append(Noise(plant.input_error, plant.B, None if ode is None else ode.B))
    if ode is not None and plant.E is not None:
        noises.append(Noise(Polytope.box(*measured_change(plant)), plant.E, ode.E))
    return noises


def moving_noise(plant: Plant) -> tuple[Array, Array, Array]:
    """(columns, middle, half): an ODE's `state_noises` add columns @ (middle ± half) to ẋ."""
    noises = [noise for noise in state_noises(plant) if noise.moving is not None]
    columns = np.hstack([np.empty((plant.n_states, 0)), *(np.asarray(noise.moving) for noise in noises)])
    least, most = np.hstack([np.empty((2, 0)), *(noise.region.bounds() for noise in noises)])
    return columns, (least + most) / 2, (most - least) / 2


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
