"""A weighted sum of the outputs over a few steps, and what it measures.

For any weights g_0 … g_ℓ, let λ_ℓ+1 = 0 and λ_i = Aᵀ λ_i+1 + Cᵀ g_i. The model then gives

    Σ g_iᵀ y_i − Σ λ_i+1ᵀ drive_i  =  λ_0ᵀ x_0 + Σ h_iᵀ d_i + Σ λ_i+1ᵀ w_i + Σ g_iᵀ n_i,     h_i = Gᵀ λ_i+1

The left side is known. Good weights make λ_0 vanish, up to rounding, so that the unknown state drops out.
To estimate entry j of x_c, take the j-th unit vector off λ_c, which adds that entry to the right side.

For an ODE, h_iᵀ d_i becomes ∫ η(s)ᵀ d(s) ds over the step, with η(s) = Gᵀ e^(Aᵀ (h − s)) λ_i+1 in the
continuous matrices, and likewise for w. The input's error, and an ODE's v(t) − v(0), count as parts of w.

The leftover λ_0 multiplies a state that nobody measured. So the state gets a bound of its own, from the
window's stacked outputs: O x_0 = Y − T_w (drive + W) − T_d D − N.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array, frozen
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.labels.pieces import Areas, moving_noise, state_noises, step_areas
from learnrmpc.learning.labels.prepared import Indices
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.plant import Plant, output_matrix

_as_decimals: Callable[[Array], Any] = np.frompyfunc(decimal.Decimal, 1, 1)

RANK_TOLERANCE = 1e-12  # relative to the largest singular value
_CANCELLED = 1e-13  # a sum this small beside its terms is zero but for rounding
_BALANCING_ROUNDS = 100

ROUNDING = 1e-12  # relative to the terms of a sum: thousands of times what one operation loses
_CONTRACTION = 0.25  # ‖I − Z O‖ below this bounds the state by ‖Z O x‖ / (1 − 0.25)
_STATE_MARGIN = 2.0  # in place of 1 / (1 − 0.25), which leaves room for the rounding in O and Z


class StateEntry(NamedTuple):
    """One entry of the state, at one step of a window."""

    state: int
    step: int


@dataclass(frozen=True, eq=False)
class TermRanges:
    """Where each term lies: `middle` ± `half`, of shape (rows, pieces, p), or (1, 1, p) all over the log.

    `sizes` bound the magnitude of each.
    """

    middle: Array
    half: Array
    sizes: Array

    @classmethod
    def constant(cls, plant: Plant, steps: Steps, ranges: Array) -> TermRanges:
        """From the least and the most of each term. If they are infinite, the states must be exact."""
        sizes = _largest_terms(plant, steps, ranges)
        low, high = np.clip(ranges.T, -sizes, sizes)
        return cls((low + high)[None, None] / 2, (high - low)[None, None] / 2, sizes)

    @cached_property
    def spreads(self) -> tuple[float, ...]:
        """The usual half-width of each term's range, for which windows are chosen."""
        return tuple(np.median(self.half, axis=(0, 1)).tolist())


@dataclass(frozen=True, eq=False)
class Window:
    """The weights of the identity above.

    Attributes
    ----------
    outputs : ndarray of shape (length + 1, q)
        g, on the outputs and so on the sensor noise.
    process : ndarray of shape (length, n)
        λ_1 … λ_ℓ, on the drive and on the process noise.
    terms : ndarray of shape (length, p)
        h, on the unknown terms.
    leftover : ndarray of shape (n,)
        λ_0, on the first state.
    pieces : Areas of shape (length, pieces, p)
        η over each piece of a step. Without `ode` this is h.
    moving_noise : Areas of shape (length, pieces, signals), or None
        The same for the columns of an ODE's `moving_noise`.
    """

    outputs: Array
    process: Array
    terms: Array
    leftover: Array
    pieces: Areas
    moving_noise: Areas | None

    @classmethod
    def from_weights(cls, plant: Plant, g: Array, estimated: StateEntry | None = None) -> Window:
        """Derive λ and h from g in exact arithmetic, so that the leftover is the true one."""
        A, C, G = (_as_decimals(matrix) for matrix in (plant.A, output_matrix(plant), plant.G))
        with decimal.localcontext(decimal.Context(prec=decimal.MAX_PREC)):
            adjoint = _as_decimals(g) @ C
            if estimated is not None:
                adjoint[estimated.step, estimated.state] -= 1
            for i in reversed(range(len(g) - 1)):
                adjoint[i] += adjoint[i + 1] @ A
            h = adjoint[1:] @ G
        g, process, h, leftover = (frozen(exact.astype(float)) for exact in (g, adjoint[1:], h, adjoint[0]))
        if plant.continuous is None:
            return cls(g, process, h, leftover, Areas(h[:, None], np.zeros_like(h[:, None])), None)
        pieces = step_areas(plant, process, plant.continuous.G)
        return cls(g, process, h, leftover, pieces, step_areas(plant, process, moving_noise(plant)[0]))

    @property
    def length(self) -> int:
        """The number of steps."""
        return len(self.process)

    def apply(self, steps: Steps) -> tuple[Indices, Array]:
        """Each row at which the window fits, and the identity's left side from there."""
        starts = steps.starts(self.length)
        values = np.zeros(len(starts))
        if len(starts) == 0:
            return starts, values
        for signals, weights in ((steps.outputs, self.outputs), (steps.drive, -self.process)):
            for signal, taps in zip(signals.T, weights.T, strict=True):
                if taps.any():
                    values += np.correlate(signal, taps)[starts]
        return starts, values

    def noise_range(self, plant: Plant) -> tuple[float, float]:
        """The least and the most that the sensor's noise and the `state_noises` together can add."""
        sensor_low, sensor_high = _range_of_sum(plant.sensor_noise, self.outputs)
        process_low, process_high = self._process_range(plant)
        return sensor_low + process_low, sensor_high + process_high

    def added(self, plant: Plant, ranges: TermRanges, starts: Indices) -> tuple[Array, Array]:
        """The middle and the half-width of what the noises and the terms can add, from each of these rows."""
        low, high = self.noise_range(plant)
        middle = weighted_sums(ranges.middle, self.pieces.net, starts)
        half = weighted_sums(ranges.half, self.pieces.absolute, starts)
        return middle + (low + high) / 2, half + (high - low) / 2

    def _process_range(self, plant: Plant) -> tuple[float, float]:
        if self.moving_noise is None:
            ranges = [_range_of_sum(noise.region, self.process @ noise.held) for noise in state_noises(plant)]
            return sum(low for low, _ in ranges), sum(high for _, high in ranges)
        _, middles, halves = moving_noise(plant)
        middle = float((self.moving_noise.net @ middles).sum())
        half = float((self.moving_noise.absolute @ halves).sum())
        return middle - half, middle + half


def weighted_sums(signals: Array, weights: Array, starts: Indices) -> Array:
    """Σ weights[i] · signals[start + i] for each start. Signals of one row are the same in all rows."""
    if len(signals) == 1 or len(starts) == 0:
        return np.full(len(starts), np.sum(weights * signals[0]))
    sums = np.zeros(len(starts))
    for piece, term in zip(*np.nonzero(weights.any(axis=0)), strict=True):
        sums += np.correlate(signals[:, piece, term], weights[:, piece, term])[starts]
    return sums


def _range_of_sum(noise: Polytope | None, weights: Array) -> tuple[float, float]:
    """The range of Σ weights[i] · v_i, with each v_i anywhere in `noise`."""
    if noise is None or len(weights) == 0:
        return 0.0, 0.0
    return -float(noise.support(-weights).sum()), float(noise.support(weights).sum())


class Responses:
    """The matrices of Y = O x_0 + T_w (drive + W) + T_d D + N, for the stacked signals of a window.

    Each is kept transposed, so that its product with the stacked weights g gives their weights on a signal.

    Attributes
    ----------
    state : ndarray of shape (n, N)
        Oᵀ, where N = (length + 1) q.
    process : ndarray of shape (length, n, N)
        T_wᵀ, step by step.
    terms : ndarray of shape (length, p, N)
        T_dᵀ, step by step.
    """

    def __init__(self, plant: Plant, length: int) -> None:
        self.length = length
        self.n_outputs = plant.n_outputs
        powers = [output_matrix(plant)]
        for _ in range(length):
            powers.append(_product(powers[-1], plant.A))
        self.state = np.vstack(powers).T
        self.process = self._delayed_copies(self.state)
        self.terms = self._delayed_copies(_product(plant.G.T, self.state))

    def output_scales(self) -> Array:
        """A size for each stacked output, in which its responses are like the other outputs'.

        Rows and columns are scaled in turn, so the result follows the units of the outputs and is
        free of those of the states and the terms.
        """
        rows = np.vstack([self.state, *self.terms[:1]])
        sizes = np.abs(rows).reshape(len(rows), -1, self.n_outputs).max(axis=1)
        sizes = sizes[sizes.any(axis=1)]
        scales = np.ones(self.n_outputs)
        for _ in range(_BALANCING_ROUNDS):
            shares = sizes / scales
            shares /= shares.sum(axis=1, keepdims=True)
            scales *= shares.sum(axis=0) * self.n_outputs / len(shares)
        return np.tile(scales, self.length + 1)

    def _delayed_copies(self, response: Array) -> Array:
        """What enters in step i is seen as a first state would be, i + 1 steps later."""
        copies = np.zeros((self.length, *response.shape))
        for i in range(self.length):
            unseen = (i + 1) * self.n_outputs
            copies[i, :, unseen:] = response[:, :-unseen]
        return copies


def _product(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where it cancels, so that no scaling can blow up the rounding."""
    product = left @ right
    return np.where(np.abs(product) <= _CANCELLED * (np.abs(left) @ np.abs(right)), 0.0, product)


def rounding_allowance(plant: Plant, window: Window, steps: Steps, term_sizes: Array) -> float:
    """A bound on the leftover's share and on the rounding of the sums, anywhere in the log.

    `term_sizes` bound the magnitude of each unknown term.
    """
    output_sizes = steps.output_sizes + _sizes(plant.sensor_noise, plant.n_outputs)
    of_noises, on_terms = _largest_effects(plant)
    entering = steps.drive_sizes + of_noises + on_terms @ term_sizes
    sums = (np.abs(window.outputs) @ output_sizes).sum() + (np.abs(window.process) @ entering).sum()

    left = window.leftover != 0
    states = _state_sizes(plant, window.length, output_sizes, entering)
    if np.isinf(states[left]).any():
        raise CertificationError(
            "The outputs do not show the whole state, and the state limits leave it unbounded, so the "
            "rounding in the labels has no bound. Give every state finite limits, however wide."
        )
    return float(ROUNDING * sums + np.abs(window.leftover[left]) @ states[left])


def _largest_terms(plant: Plant, steps: Steps, ranges: Array) -> Array:
    """A bound on the magnitude of each term. If `ranges` give none, the states must be measured exactly."""
    if np.isfinite(ranges).all():
        return np.abs(ranges).max(axis=1)
    # G d = x⁺ − A x − drive − w
    pushes = steps.output_sizes + np.abs(plant.A) @ steps.output_sizes + steps.drive_sizes
    pushes += _largest_effects(plant)[0]
    scales = np.where(pushes > 0, pushes, 1.0)
    G = plant.G / scales[:, None]
    column_scales = np.abs(G).max(axis=0)
    return _STATE_MARGIN * np.abs(np.linalg.pinv(G / column_scales)) @ (pushes / scales) / column_scales


def _largest_effects(plant: Plant) -> tuple[Array, Array]:
    """The most that the noises, and a unit of each term, add to the next state."""
    identity = np.eye(plant.n_states)
    if plant.continuous is None:
        pushes = (np.abs(held) @ _sizes(region, region.dim) for region, held, _ in state_noises(plant))
        return sum(pushes, np.zeros(plant.n_states)), np.abs(plant.G)
    effects = step_areas(plant, identity, identity).absolute.sum(axis=1)
    columns, middle, half = moving_noise(plant)
    return effects @ np.abs(columns) @ (np.abs(middle) + half), effects @ np.abs(plant.continuous.G)


def _state_sizes(plant: Plant, length: int, output_sizes: Array, entering: Array) -> Array:
    """A bound on each entry of the first state of any window. What the outputs miss must lie in X."""
    responses = Responses(plant, length)
    free_motion = np.tile(output_sizes, length + 1) + (entering @ np.abs(responses.process)).sum(axis=0)
    row_scales = np.where(free_motion > 0, free_motion, responses.output_scales())
    seen = responses.state.any(axis=1)
    O = responses.state[seen].T / row_scales[:, None]
    column_scales = np.abs(O).max(axis=0)
    O = O / column_scales
    Z = np.linalg.pinv(O, RANK_TOLERANCE)
    shown = _STATE_MARGIN * np.linalg.norm(Z, np.inf) / column_scales

    sizes = _sizes(plant.states, plant.n_states)
    if np.linalg.norm(np.eye(len(Z)) - Z @ O, np.inf) <= _CONTRACTION:
        sizes[seen] = shown
    else:
        sizes[seen] += shown
    return sizes


def _sizes(region: Polytope | None, dim: int) -> Array:
    return np.zeros(dim) if region is None else np.abs(region.bounds()).max(axis=0)
