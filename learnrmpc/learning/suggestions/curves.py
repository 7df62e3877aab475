"""A quick Gaussian-process fit to labels that each measure a weighted sum of one unknown term.

With f = Σ_m θ_m φ_m in an orthonormal basis of the kernel's space, the labels are y = Φ θ + e. The kernel
maximises the likelihood for θ ~ N(0, variance · I) and e ~ N(0, ridge · variance · I).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import RBF, Kernel, Matern

from learnrmpc._checks import Array
from learnrmpc.learning.breaks import Breaks

Indices = NDArray[np.intp]

FEWEST_SAMPLES = 10
CLEARLY_LIKELIER = 10.0  # in −2 ln likelihood, so 150 times

_CELLS = 64  # over which a subset is spread
_CENTRES_PER_FEATURE = 120  # of the basis on one side of the breaks, at most
_BASIS_TOLERANCE = 1e-10  # of the kernel's variance, which the basis may leave out
_RIDGES = np.logspace(-9, 1, 501)
_SHORTEST_SCALE = 0.015  # of a feature's spread
_SPACINGS = 1.5  # below this many spacings of the samples, noise would pass for signal
_SCALE_TOLERANCE = 0.03  # relative
_MOST_CHANGES = 24
_SLOPE_STEP = 1e-3  # of a length scale
_NO_VARIANCE = 1e-200  # stands for labels that are all 0
_BLOCK = 10_000  # points evaluated at once


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """values[t] ≈ Σ_i weights[t, i] · f(points[i]), with independent errors of one size."""

    points: Array
    weights: csr_array
    values: Array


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


@dataclass(frozen=True)
class KernelShape:
    """A Matérn kernel of variance 1, which is the squared exponential for infinite smoothness."""

    smoothness: float
    length_scale: tuple[float, ...]

    def kernel(self) -> Kernel:
        """The same for scikit-learn."""
        scales = np.array(self.length_scale)
        return RBF(scales) if math.isinf(self.smoothness) else Matern(scales, nu=self.smoothness)


class SidedBasis:
    """Orthonormal functions that span the kernel at some points. Each side of the breaks has its own."""

    def __init__(self, shape: KernelShape, zones: Breaks, candidates: dict[int, Array]) -> None:
        self.shape = shape
        self.zones = zones
        self._kernel = shape.kernel()
        self._sides: dict[int, tuple[Array, Array, slice]] = {}
        self.size = 0
        for side, points in candidates.items():
            factor, pivots, rank, _ = dpstrf(self._kernel(points), tol=_BASIS_TOLERANCE, lower=True)
            columns = slice(self.size, self.size + rank)
            self._sides[side] = (points[pivots[:rank] - 1], factor[:rank, :rank], columns)
            self.size += rank

    def __call__(self, points: Array) -> Array:
        """One row for each point. It is zero in the zones, and on a side that had no candidates."""
        values = np.zeros((len(points), self.size))
        side_of_point = self.zones.side_of(points)
        for side, (centres, factor, columns) in self._sides.items():
            here = side_of_point == side
            if here.any():
                cross = self._kernel(centres, points[here])
                values[here, columns] = solve_triangular(factor, cross, lower=True, check_finite=False).T
        return values

    def columns(self) -> list[slice]:
        """The columns of each side."""
        return [columns for _, _, columns in self._sides.values()]


@dataclass(frozen=True, eq=False)
class Curve:
    """A tuned kernel, and the ridge regression that it gives on some weighted sums."""

    sums: WeightedSums
    basis: SidedBasis
    variance: float
    ridge: float
    cost: float  # −2 ln likelihood
    coefficients: Array  # θ
    axes: Array  # the right singular vectors of Φ, in rows
    singular: Array

    def __call__(self, points: Array) -> Array:
        """The fit at rows of features. It is 0 in the zones, and on a side with no samples."""
        if not self.points.any():  # a constant, which was fitted at the one point 0
            return np.full(len(points), self.coefficients[0])
        blocks = range(0, len(points), _BLOCK)
        return np.concatenate([self.basis(points[i : i + _BLOCK]) @ self.coefficients for i in blocks])

    def beside(self, points: Array) -> Array:
        """The fit at features along the last axis of any array."""
        return self(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    @property
    def points(self) -> Array:
        """The features of the samples."""
        return self.sums.points

    @property
    def length_scale(self) -> tuple[float, ...]:
        """One for each feature."""
        return self.basis.shape.length_scale

    @cached_property
    def at_samples(self) -> Array:
        """The fit at `points`."""
        return self(self.points)

    @property
    def span(self) -> float:
        """The range of the fit over its samples."""
        return float(np.ptp(self.at_samples))

    @property
    def scatter(self) -> float:
        """The standard deviation of the sums' errors."""
        return math.sqrt(self.ridge * self.variance)

    @property
    def norm(self) -> float:
        """The fit's norm on the side where it is largest, for the kernel of variance 1."""
        return max(float(np.linalg.norm(self.coefficients[columns])) for columns in self.basis.columns())

    def deviation(self, points: Array) -> Array:
        """The fit's standard deviation at some points. It grows to √variance far from the samples."""
        learned = (self.basis(points) @ self.axes.T) ** 2 @ (
            self.singular**2 / (self.singular**2 + self.ridge)
        )
        return np.sqrt(self.variance * np.maximum(1 - learned, 0))

    def changes(self, points: Array) -> Array:
        """The functions that the samples determine, each of the usual size, along the last axis."""
        count = np.clip(np.count_nonzero(self.singular**2 > self.ridge), 1, _MOST_CHANGES)
        values = self.basis(points.reshape(-1, points.shape[-1])) @ self.axes[:count].T
        return math.sqrt(self.variance) * values.reshape(*points.shape[:-1], count)

    def gradients(self) -> Array:
        """One row for each of `points`."""
        side_of = self.basis.zones.side_of
        slopes = []
        for shift in np.diag(_SLOPE_STEP * np.array(self.length_scale)):
            same_side = side_of(self.points + shift) == side_of(self.points)
            slopes.append(same_side * (self(self.points + shift) - self.at_samples) / shift.sum())
        return np.column_stack(slopes)


def _most_likely(basis: SidedBasis, sums: WeightedSums) -> Curve:
    """The best ridge and variance for one basis. One decomposition serves every ridge."""
    n = len(sums.values)
    # The triangle of [Φ y] has all that matters of them, in few rows.
    both = np.column_stack([sums.weights @ basis(sums.points), sums.values])
    triangle = np.asarray(np.linalg.qr(both, mode="r"))
    U, singular, axes = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    inside = U.T @ triangle[:, -1]
    outside = np.sum((triangle[:, -1] - U @ inside) ** 2)
    spectrum = singular**2 + _RIDGES[:, None]
    variances = np.maximum(((inside**2 / spectrum).sum(axis=1) + outside / _RIDGES) / n, _NO_VARIANCE)
    log_determinants = np.log(spectrum).sum(axis=1) + (n - len(singular)) * np.log(_RIDGES)
    costs = n * np.log(variances) + log_determinants
    best = costs.argmin()
    theta = axes.T @ (singular * inside / spectrum[best])
    return Curve(
        sums, basis, float(variances[best]), float(_RIDGES[best]), costs[best], theta, axes, singular
    )


def three_digits(value: float) -> float:
    """So that what is printed is exactly what is proposed."""
    return float(f"{value:.3g}")


def _along(trial: Callable[[Array], Curve], scales: tuple[float, ...], column: int, ends: Array) -> Curve:
    """The most likely curve with one length scale between two ends."""

    def at(log_scale: float) -> Curve:
        return trial(np.where(np.arange(len(scales)) == column, math.exp(log_scale), scales))

    options = {"xatol": _SCALE_TOLERANCE}
    return at(minimize_scalar(lambda each: at(each).cost, bounds=np.log(ends), options=options).x)


def tune(
    sums: WeightedSums,
    zones: Breaks,
    smoothness: float,
    length_scale: tuple[float, ...] | None = None,
    errors: Array | float = 0.0,
) -> Curve:
    """The most likely kernel, at features that all vary and are known to within `errors`."""
    n_features = sums.points.shape[1]
    side_of_point = zones.side_of(sums.points)
    candidates = {}
    for side in np.unique(side_of_point).tolist():
        points = sums.points[side_of_point == side]
        candidates[side] = points[spread_out(points, _CENTRES_PER_FEATURE * n_features)]
    if length_scale is not None:
        return _most_likely(SidedBasis(KernelShape(smoothness, length_scale), zones, candidates), sums)

    # The data cannot vouch for a length scale beyond their own spread. Below their spacing or their
    # features' errors, noise would pass for signal.
    longest = np.ptp(sums.points, axis=0)
    unit = sums.points[:: math.ceil(len(sums.points) / len(sums.values))] / longest
    spacing = np.median(KDTree(unit).query(unit, k=2)[0][:, 1])
    shortest = np.clip(_SPACINGS * np.maximum(spacing, errors / longest), _SHORTEST_SCALE, 1) * longest

    @cache
    def fitted(scales: tuple[float, ...]) -> Curve:
        return _most_likely(SidedBasis(KernelShape(smoothness, scales), zones, candidates), sums)

    def trial(scales: Array) -> Curve:
        return fitted(tuple(map(three_digits, np.clip(scales, shortest, longest))))

    flattest = best = trial(longest)
    for halvings in range(1, math.ceil(math.log2((longest / shortest).max())) + 1):
        best = min(best, trial(longest / 2**halvings), key=lambda curve: curve.cost)
    for column in [0] if n_features == 1 else 2 * list(range(n_features)):
        # With several features, one may matter far less than the others.
        ends = np.array([shortest[column], longest[column]])
        if n_features == 1:
            ends = np.clip(best.length_scale[0] * np.array([0.5, 2]), *ends)
        best = min(best, _along(trial, best.length_scale, column, ends), key=lambda curve: curve.cost)
    return best if best.cost < flattest.cost - CLEARLY_LIKELIER else flattest
