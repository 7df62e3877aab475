"""A quick Gaussian-process fit to labels that each measure a weighted sum of one unknown term.

With f = Σ_m θ_m φ_m in an orthonormal basis of the kernel's space, the labels are y = Φ θ + e. The kernel
maximises the likelihood for θ ~ N(0, variance · I) and e ~ N(0, ridge · variance · I).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from learnrmpc._checks import Array
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.suggestions.curves import KernelShape, SidedBasis

Indices = NDArray[np.intp]

_CELLS = 64  # over which a subset is spread
_CENTRES_PER_FEATURE = 120  # of the basis on one side of the breaks, at most
_BASIS_TOLERANCE = 1e-10  # of the kernel's variance, which the basis may leave out
_RIDGES = np.logspace(-9, 1, 51)
_SHORTEST_SCALE = 0.015  # of a feature's spread
_SPACINGS = 1.5  # below this many spacings of the samples, noise would pass for signal
_COARSE_SCALES = 8
_BLOCK = 10_000  # points evaluated at once


@dataclass(frozen=True, eq=False)
class WindowSums:
    """values[t] ≈ Σ_i weights[t, i] · f(points[i]), from the window that starts at step starts[t]."""

    points: Array
    weights: csr_array
    values: Array
    starts: Indices

    def __len__(self) -> int:
        return len(self.values)

    def take(self, chosen: Indices) -> WindowSums:
        """Some of the sums, with only the points that they need."""
        weights = self.weights[chosen]
        needed = np.unique(weights.indices)
        return WindowSums(self.points[needed], weights[:, needed], self.values[chosen], self.starts[chosen])

    def centres(self) -> Array:
        """The point that each sum is mostly about."""
        sizes = abs(self.weights)
        return (sizes @ self.points) / sizes.sum(axis=1)[:, None]


def spread_out(points: Array, count: int) -> Indices:
    """Up to `count` of the points, taken in turn from the cells of a grid, so that rare places count too."""
    # Drawn at random, since a fixed stride can lock on to a periodic log.
    order = np.random.default_rng(0).permutation(len(points))
    if len(points) <= count or not points.shape[1]:
        return np.sort(order[:count])
    per_axis = round(_CELLS ** (1 / points.shape[1]))
    spread = np.ptp(points, axis=0)
    unit = (points[order] - points.min(axis=0)) / np.where(spread > 0, spread, 1)
    cells = np.minimum(unit * per_axis, per_axis - 1).astype(int) @ per_axis ** np.arange(points.shape[1])
    by_cell = np.argsort(cells, kind="stable")
    turn = np.empty(len(points), dtype=int)
    turn[by_cell] = np.arange(len(points)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return np.sort(order[np.argsort(turn, kind="stable")[:count]])


@dataclass(frozen=True, eq=False)
class Smoother:
    """A tuned kernel, and the ridge regression that it gives on some weighted sums."""

    basis: SidedBasis
    variance: float
    ridge: float
    design: Array  # Φ
    cost: float  # −2 ln likelihood

    def coefficients(self, values: Array) -> Array:
        """θ, for one column of labels or several."""
        return np.asarray(np.linalg.solve(self._precision(), self.design.T @ values))

    def _precision(self) -> Array:
        return self.design.T @ self.design + self.ridge * np.eye(self.basis.size)

    def freedom(self) -> float:
        """How many parameters the fit has, in effect."""
        return float(np.trace(self.coefficients(self.design)))

    def remainder(self, values: Array) -> Array:
        """What the fit leaves of one column of labels or several."""
        return values - self.design @ self.coefficients(values)

    def predict(self, values: Array, points: Array) -> Array:
        """The fit to these labels, at any points."""
        theta = self.coefficients(values)
        blocks = range(0, len(points), _BLOCK)
        return np.concatenate([self.basis(points[start : start + _BLOCK]) @ theta for start in blocks])

    def deviation(self, points: Array) -> Array:
        """The fit's standard deviation at some points. It grows to √variance far from the samples."""
        phi = self.basis(points)
        learned = self.ridge * np.einsum("ij,ji->i", phi, np.linalg.solve(self._precision(), phi.T))
        beyond_basis = np.maximum(1 - (phi**2).sum(axis=1), 0)
        return np.sqrt(self.variance * (learned + beyond_basis))

    def norm(self, values: Array) -> float:
        """The fit's norm on the side where it is largest, for the kernel of variance 1."""
        theta = self.coefficients(values)
        return max(float(np.linalg.norm(theta[columns])) for columns in self.basis.columns())


def _most_likely(basis: SidedBasis, sums: WindowSums) -> Smoother:
    """The best ridge and variance for one basis. One decomposition serves every ridge."""
    design = sums.weights @ basis(sums.points)
    n = len(sums)
    U, singular, _ = np.linalg.svd(design, full_matrices=False)
    inside = U.T @ sums.values
    outside = np.sum((sums.values - U @ inside) ** 2)
    spectrum = singular**2 + _RIDGES[:, None]
    variances = ((inside**2 / spectrum).sum(axis=1) + outside / _RIDGES) / n
    log_determinants = np.log(spectrum).sum(axis=1) + (n - len(singular)) * np.log(_RIDGES)
    costs = n * np.log(variances) + log_determinants
    best = costs.argmin()
    return Smoother(basis, float(variances[best]), float(_RIDGES[best]), design, float(costs[best]))


def three_digits(value: float) -> float:
    """So that what is printed is exactly what is proposed."""
    return float(f"{value:.3g}")


def tune(
    sums: WindowSums, zones: Breaks, smoothness: float, length_scale: tuple[float, ...] | None = None
) -> Smoother:
    """The most likely kernel for sums that are not all zero, at features that all vary."""
    n_features = sums.points.shape[1]
    side_of_point = zones.side_of(sums.points)
    candidates = {}
    for side in np.unique(side_of_point).tolist():
        points = sums.points[side_of_point == side]
        candidates[side] = points[spread_out(points, _CENTRES_PER_FEATURE * n_features)]

    def trial(scales: Array) -> Smoother:
        shape = KernelShape(smoothness, tuple(three_digits(scale) for scale in scales))
        return _most_likely(SidedBasis(shape, zones, candidates), sums)

    if length_scale is not None:
        return _most_likely(SidedBasis(KernelShape(smoothness, length_scale), zones, candidates), sums)

    # The data cannot vouch for a length scale beyond their own spread.
    longest = np.ptp(sums.points, axis=0)
    unit = sums.centres() / longest
    spacing = np.median(KDTree(unit).query(unit, k=2)[0][:, 1])
    shortest_share = np.clip(_SPACINGS * spacing, _SHORTEST_SCALE, 1)
    shares = np.geomspace(shortest_share, 1, _COARSE_SCALES)
    best = min((trial(share * longest) for share in shares), key=lambda smoother: smoother.cost)

    # A pattern search along each feature, with ever smaller steps.
    coarse_step = shares[1] / shares[0]
    for step in (coarse_step**2, coarse_step, coarse_step**0.5, coarse_step**0.25)[2 * (n_features == 1) :]:
        for column in range(n_features):
            for factor in (step, 1 / step):
                scales = np.array(best.basis.shape.length_scale)
                scales[column] *= factor
                scales = np.clip(scales, shortest_share * longest, longest)
                best = min(best, trial(scales), key=lambda smoother: smoother.cost)
    return best
