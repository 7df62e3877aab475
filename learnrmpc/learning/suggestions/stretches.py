"""The likelihood of a log, cut into stretches that each have their own start.

A stretch's stacked outputs are Y = O x₀ + T (drive + G d + F e) + n. The first readings that determine x₀ are
its anchors. Each later reading, less what the anchors and the drive predict, is a contrast:

    N (Y − T drive) = N T G d + N T F e + N n              N O = 0

Each source of error has its own size: a sensor, or a push along a column of F, which is quick or drifts. With
the contrasts' covariance L Lᵀ, the rows of L⁻¹ N are errors of prediction with variance 1. None looks ahead,
so a short stretch is the beginning of a long one, and feedback in the log does not bias a fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.optimize import brentq
from scipy.sparse import csr_array

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.suggestions.linear_model import Sampled

DRIFT = 0.9  # the correlation of a drifting push from one step to the next
CHANCE = 4.0  # in −2 ln likelihood: two standard errors

_LENGTH = 16  # steps of a stretch, or twice the number of states if that is more
_INDEPENDENT = 1e-8  # the share of a row of O that makes it an anchor
_SMALLEST = 1e-5  # of the largest size that a source could have
_ROUNDING = 1e-13  # of the outputs that enter a contrast
_ODD = 3.0  # times the usual residual: a stretch beyond this is weighted down to it
_ITERATIONS = 40
_SETTLED = 0.5  # the slope of ln likelihood along any size's logarithm


@dataclass(frozen=True, eq=False)
class Stretches:
    """Runs of neighbouring steps. A short one repeats its last step to fill its row."""

    steps: Indices
    lengths: Indices

    @classmethod
    def among(cls, steps: Indices, n_states: int) -> Stretches:
        """Cut some steps, which are in order, into stretches."""
        length = max(_LENGTH, 2 * n_states)
        index = np.arange(len(steps))
        run_start = np.maximum.accumulate(np.where(np.diff(steps, prepend=-2) > 1, index, 0))
        firsts = np.flatnonzero((index - run_start) % length == 0)
        lengths = np.diff(firsts, append=len(steps))
        return cls(steps[firsts, None] + np.minimum(np.arange(length), lengths[:, None] - 1), lengths)


def _anchors(O: Array) -> Mask:
    """The first rows that span all rows."""
    rows = O / np.maximum(np.abs(O).max(axis=0), np.finfo(float).tiny)
    chosen = np.zeros(len(O), dtype=bool)
    basis = np.empty((0, O.shape[1]))
    for i, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        rest -= basis.T @ (basis @ rest)
        if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(row):
            chosen[i] = True
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
        if len(basis) == O.shape[1]:
            break
    return chosen


def responses(A: Array, C: Array, length: int) -> tuple[Array, Array]:
    """O, and T with the shape (readings, steps, states)."""
    powers = [C]
    for _ in range(length):
        powers.append(powers[-1] @ A)
    O = np.vstack(powers)
    T = np.zeros((len(O), length, len(A)))
    for step in range(length):
        unseen = (step + 1) * len(C)
        T[unseen:, step] = O[:-unseen]
    return O, T


class Contrasts:
    """Those of some stretches, under one model.

    The sources are the sensors, then quick pushes by the terms and on `noisy_states`, then the terms' drifts.
    """

    def __init__(
        self,
        sampled: Sampled,
        C: Array,
        noisy_states: list[int],
        stretches: Stretches,
        outputs: Array,
        anchors: Mask | None = None,
    ) -> None:
        length = stretches.steps.shape[1]
        q = len(C)
        O, T = responses(sampled.A, C, length)
        self.anchors = _anchors(O) if anchors is None else anchors
        scaled = O / np.maximum(np.abs(O[self.anchors]).max(axis=0), np.finfo(float).tiny)
        N = np.eye(len(O))[~self.anchors]
        N[:, self.anchors] = -scaled[~self.anchors] @ np.linalg.pinv(scaled[self.anchors])
        self.on_states = np.tensordot(N, T, 1)
        self.logged = np.flatnonzero(~self.anchors) // q <= stretches.lengths[:, None]

        readings = outputs[np.column_stack([stretches.steps[:, 0], stretches.steps + 1])].reshape(-1, len(O))
        self._free = readings @ N.T
        self._rounding = _ROUNDING * np.abs(N) @ np.abs(readings).max(axis=0)

        by_terms = list(np.moveaxis(self.on_states @ sampled.G, 2, 0))
        drift = cholesky(toeplitz(DRIFT ** np.arange(length)), lower=True)
        sources = [N[:, i::q] for i in range(q)] + by_terms
        sources += [self.on_states[:, :, state] for state in noisy_states]
        sources += [each @ drift for each in by_terms]
        self._sources = np.hstack(sources)
        self._owner = np.repeat(np.arange(len(sources)), [each.shape[1] for each in sources])

    def effect(self, pushes: Array) -> Array:
        """Of what is added to the state in each step of each stretch."""
        return pushes.reshape(len(pushes), -1) @ self.on_states.reshape(len(self.on_states), -1).T

    def left_by(self, pushes: Array) -> Array:
        """The contrasts, less that effect."""
        return self._free - self.effect(pushes)

    def whitening(self, sizes: Array, weights: Array) -> Whitening:
        """For sources of these sizes, and a weight for each stretch."""
        factor = np.asarray(np.linalg.qr((self._sources * sizes[self._owner]).T, mode="r")).T
        inverse = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
        return Whitening(self, inverse, weights)

    def weights(self, residuals: Array, sizes: Array) -> Array:
        """One for each stretch, so that a few odd ones, as of a saturation or a knock, decide nothing."""
        inverse = self.whitening(sizes, np.empty(0)).inverse
        return _weights(self.logged * (residuals @ inverse.T), self.logged)

    def likeliest(self, residuals: Array, present: Mask) -> Array:
        """The sizes of the sources that are `present`."""
        counts = self.logged.sum(axis=0)
        common = counts >= counts[0] / 2
        rms = np.sqrt((self.logged * residuals**2).sum(axis=0)[common] / counts[common])
        rms = np.maximum(rms, self._rounding[common]) + np.finfo(float).tiny ** 0.25
        reach = np.sqrt(self._by_source(self._sources[common] ** 2))
        gains = (reach / rms[:, None]).max(axis=0)
        present = present & (gains > 0)
        largest = present / np.where(present, gains, 1)

        sizes = largest / 2
        weights = np.ones(len(residuals))
        for _ in range(_ITERATIONS):
            inverse = self.whitening(sizes, weights).inverse
            errors = self.logged * (residuals @ inverse.T)
            weights = _weights(errors, self.logged)
            # At the likeliest sizes, each source's share of the errors is as large as expected.
            shares = inverse @ self._sources
            found = self._by_source((((weights[:, None] * errors) @ shares) ** 2).sum(axis=0))
            expected = self._by_source(counts @ shares**2)
            if np.abs(sizes**2 * (found - expected)).max() < _SETTLED:
                break
            sizes = np.maximum(sizes * np.sqrt(found / np.where(present, expected, 1)), _SMALLEST * largest)
        return sizes

    def plausible(self, residuals: Array, sizes: Array, weights: Array, source: int, wanted: float) -> float:
        """The size nearest to `wanted` that the log does not rule out for one source."""

        def cost(size: float) -> float:
            trial = sizes.copy()
            trial[source] = size
            return self.whitening(trial, weights).cost(residuals)

        return _as_far_as(cost, sizes[source], max(wanted, _SMALLEST * sizes[source]))

    def _by_source(self, columns: Array) -> Array:
        return np.add.reduceat(columns, np.flatnonzero(np.diff(self._owner, prepend=-1)), axis=-1)


def _as_far_as(cost: Callable[[float], float], best: float, wanted: float) -> float:
    limit = cost(best) + CHANCE
    if cost(wanted) <= limit:
        return wanted
    return math.exp(
        brentq(lambda log: cost(math.exp(log)) - limit, math.log(best), math.log(wanted), xtol=0.01)
    )


def _weights(errors: Array, logged: Mask) -> Array:
    counts = logged.sum(axis=1)
    rms = np.sqrt((errors**2).sum(axis=1) / np.maximum(counts, 1))
    # Stretches at rest have no residual, so it is the larger ones that say what is usual.
    limit = _ODD * np.quantile(rms[counts > 0], 0.75)
    return limit / np.maximum(rms, limit) if limit else np.ones(len(rms))


@dataclass(frozen=True, eq=False)
class Whitening:
    """L⁻¹, and the weight of each stretch."""

    contrasts: Contrasts
    inverse: Array
    weights: Array

    def __call__(self, residuals: Array) -> Array:
        """The errors of prediction of all stretches, in one row."""
        return (self.weights[:, None] * (residuals @ self.inverse.T))[self.contrasts.logged]

    @property
    def log_scale(self) -> float:
        """The mean logarithm of the predictions' standard deviations."""
        counts = self.contrasts.logged.sum(axis=0)
        return -float(counts @ np.log(np.abs(np.diag(self.inverse))) / counts.sum())

    def cost(self, residuals: Array) -> float:
        """−2 ln likelihood. A stretch that is weighted down has that much more noise."""
        counts = self.contrasts.logged.sum(axis=1)
        spread = 2 * (counts.sum() * self.log_scale - counts @ np.log(self.weights))
        return float(np.sum(self(residuals) ** 2) + spread)

    def on_load(self, pieces: Array) -> csr_array:
        """The weights of the errors on a load at each piece of each step. `pieces` are its columns of G."""
        block = self.inverse @ (self.contrasts.on_states @ pieces.T).reshape(len(self.inverse), -1)
        stretch, row = np.nonzero(self.contrasts.logged)
        width = block.shape[1]
        columns = width * stretch[:, None] + np.arange(width)
        values = self.weights[stretch, None] * block[row]
        shape = (len(row), width * len(self.weights))
        return csr_array((values.ravel(), columns.ravel(), width * np.arange(len(row) + 1)), shape=shape)
