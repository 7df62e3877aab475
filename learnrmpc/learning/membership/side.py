"""The membership bound for one function: that of one side of the breaks.

The basis is chosen for the labels. It may depend on the data, since any basis is valid.

In a large grid, a search at every node would take minutes. So only some nodes get one, the anchors. Their
intervals hold f, so they can serve as labels for the nodes between them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array, eye_array, kron

from learnrmpc._checks import Array
from learnrmpc.learning.band import Interval
from learnrmpc.learning.grids import grid_points
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.membership.certificate import BLOCK_ENTRIES, LabelRows, Targets, points_in_use
from learnrmpc.learning.membership.conflict import Feasibility, FeasibilitySearch
from learnrmpc.learning.membership.label_set import LabelSet
from learnrmpc.learning.membership.program import LabelConstraints, cells_of, largest_in_cells, tightest
from learnrmpc.learning.membership.ridge import RidgeWeights
from learnrmpc.learning.membership.search import Search
from learnrmpc.learning.posterior.basis import Basis
from learnrmpc.learning.progress import Progress, between, part_of, reported, silent
from learnrmpc.learning.settings import Settings

CELLS = 256  # into which the labels are sorted, so that the working set draws on all parts of the log
FINE_CELLS = 8192  # of a long log, the two tightest labels of each such cell are kept,
SAMPLE = 4096  # and this many from all along it, for the mean
MAX_CHECKS = 10  # rounds of testing a function on the labels that were not kept
CHECK_TOLERANCE = 0.01  # of a label's error bound
QUERY_BLOCK = 4096  # points that are searched together
SEARCHED = 0.8  # the share of the work that is done once the searches are

DEFAULT_RANK = 500
CANDIDATES = 2048  # points among which the basis is chosen, at most
# The aim for B·p(x) at the labels, as a share of a typical error bound. With one feature precision is cheap;
# with more, each digit multiplies the size of the basis.
REMAINDER_SHARES = (1e-4, 3e-3, 1e-2)

MAX_ANCHORS = {1: 1200, 2: 1200, 3: 512}  # by the number of features. A search in three costs far more
RIDGE_FACTOR = 100.0  # times (half-width / B)², for the λ of an anchor. Smooth corrections cost least
LEAST_GAIN = 0.01  # of the width. A correction that cannot gain more is not worked out


class Side:
    """Bounds from some of the labels, at least one: those whose indices are `own`.

    `errors` holds the whole bound on each label's error, and `ridges` its λ.
    Of a long log only the labels that matter are put into the basis, since any subset is valid.
    """

    def __init__(
        self, settings: Settings, labels: LabelSet, own: Indices, errors: Array, ridges: Array
    ) -> None:
        self.settings = settings
        self.labels = labels
        self.own = own
        self.errors = errors
        self.in_use = np.flatnonzero(labels.sizes.T @ np.bincount(own, minlength=len(labels)))  # points
        self.basis = basis_for(settings, labels.points[self.in_use], errors[own])
        self.kept = own
        if len(own) > 2 * FINE_CELLS:
            sample = own[:: len(own) // SAMPLE]
            residuals = self._residuals(RidgeWeights(self._rows(sample), ridges[sample]).theta)
            self.kept = np.union1d(sample, own[tightest(self._fine_cells, residuals, errors[own])])
        self.constraints = self._constraints(self.kept)
        self.ridge = RidgeWeights(self.constraints.rows, ridges[self.kept])
        self._ridge_cells = self.constraints.cells
        self._feasibility: Feasibility | None = None

    @property
    def rank(self) -> int:
        return self.basis.size

    def feasibility(self, progress: Progress = silent) -> Feasibility:
        """Whether a function fits all of this side's labels. Its indices count within `kept`.

        A label that the function of the kept ones breaks is kept too, and the search starts again.
        """
        if self._feasibility is None:
            found = FeasibilitySearch(self.constraints, self.ridge.theta, progress).feasibility()
            for _ in range(MAX_CHECKS):
                broken = self._broken(found)
                if not len(broken):
                    break
                self.kept = np.union1d(self.kept, broken)
                self.constraints = self._constraints(self.kept)
                found = FeasibilitySearch(self.constraints, self.ridge.theta, progress).feasibility()
            self._feasibility = found
        return self._feasibility

    def prediction(self, X: Array, *, std: bool) -> Array:
        """Rows μ and, if asked for, σ of the ridge regression."""
        result = np.empty((2 if std else 1, len(X)))
        for block in blocks(len(X), self.rank, BLOCK_ENTRIES):
            targets = Targets.at(self.basis, X[block])
            result[0, block] = self.ridge.mean(targets)
            if std:
                result[1, block] = self.ridge.std(targets)
        return result

    def interval(self, X: Array, progress: Progress = silent) -> Interval:
        """The bounds at each point, from a search of its own."""
        points, inverse = np.unique(X, axis=0, return_inverse=True)
        searched = self._searched(points, between(progress, 0.0, SEARCHED))
        lower, upper = self._narrowed(points, searched, between(progress, SEARCHED, 1.0))
        return lower[inverse.ravel()], upper[inverse.ravel()]

    def table(self, axes: Sequence[Array], progress: Progress = silent) -> Interval:
        """The bounds at the nodes of a grid."""
        nodes = grid_points(axes)
        coarse = anchor_axes(axes)
        anchors = grid_points(coarse)
        if len(anchors) == len(nodes):
            return self.interval(nodes, progress)
        at_anchors = self.interval(anchors, between(progress, 0.0, SEARCHED))
        rest = between(progress, SEARCHED, 1.0)
        at_nodes = between_anchors(self.settings, coarse, at_anchors, axes, part_of(rest, 0, 2))
        return self._narrowed(nodes, at_nodes, part_of(rest, 1, 2))

    def _rows(self, chosen: Indices) -> LabelRows:
        points, weights = points_in_use(self.labels.points, self.labels.weights[chosen])
        values = self.labels.values[chosen]
        s = self.settings
        return LabelRows(
            self.basis, points, weights, values, self.errors[chosen], s.rkhs_bound, s.kernel_error
        )

    def _constraints(self, chosen: Indices) -> LabelConstraints:
        return LabelConstraints(self._rows(chosen), cells_of(self.labels.centres[chosen], CELLS))

    @cached_property
    def _fine_cells(self) -> Indices:
        return cells_of(self.labels.centres[self.own], FINE_CELLS)

    def _residuals(self, theta: Array) -> Array:
        """Each of this side's labels less what the function φᵀθ gives for it."""
        points = self.labels.points
        f = np.zeros(len(points))
        for block in blocks(len(self.in_use), self.rank):
            used = self.in_use[block]
            f[used] = self.basis.function(theta, points[used])
        return (self.labels.values - self.labels.weights @ f)[self.own]

    def _broken(self, found: Feasibility) -> Indices:
        """In each fine cell, the worst of the labels that were not kept and that the function breaks."""
        if len(self.kept) == len(self.own) or found.theta is None or found.factor > 1:
            return self.own[:0]
        hidden = np.median(self.constraints.limits - self.constraints.rows.errors)
        excess = np.abs(self._residuals(found.theta)) - (1 + CHECK_TOLERANCE) * self.errors[self.own] - hidden
        excess[np.searchsorted(self.own, self.kept)] = 0.0
        broken = np.flatnonzero(excess > 0)
        return self.own[broken[largest_in_cells(self._fine_cells[broken], excess[broken])]]

    def _searched(self, points: Array, progress: Progress) -> Interval:
        lower = np.zeros(len(points))
        upper = np.zeros(len(points))
        if self.settings.rkhs_bound == 0:
            return lower, upper
        working_set = self.feasibility().working_set
        parts = np.array_split(_snake_order(points), math.ceil(len(points) / QUERY_BLOCK))
        for number, part in enumerate(parts):
            targets = Targets.at(self.basis, points[part])
            search = Search(self.constraints, working_set, targets, part_of(progress, number, len(parts)))
            lower[part], upper[part] = search.run()
        return lower, upper

    def _narrowed(self, points: Array, interval: Interval, progress: Progress) -> Interval:
        """The interval, cut with what the ridge's weights give."""
        lower, upper = interval
        for block in reported(blocks(len(points), 1, QUERY_BLOCK), progress):
            targets = Targets.at(self.basis, points[block])
            so_far = (lower[block], upper[block])
            lower[block], upper[block] = self.ridge.narrowed(so_far, targets, self._ridge_cells)
        return lower, upper


def _snake_order(points: Array) -> Indices:
    """An order in which each point lies near the one before: along strips, there and back again."""
    per_feature = math.ceil(len(points) ** (1 / points.shape[1]))
    strips = np.zeros(len(points), dtype=np.intp)
    for column in points.T[:-1]:
        values, place = np.unique(column, return_inverse=True)
        strips = per_feature * strips + place * per_feature // len(values)
    _, strips = np.unique(strips, return_inverse=True)
    return np.lexsort((np.where(strips % 2, -points[:, -1], points[:, -1]), strips))


def basis_for(settings: Settings, points: Array, errors: Array) -> Basis:
    """A basis that misses little of labels at these points, beside their error bounds."""
    share = REMAINDER_SHARES[min(settings.n_features, len(REMAINDER_SHARES)) - 1]
    remainder = share * float(np.median(errors)) / (settings.rkhs_bound or 1.0)
    return Basis(settings.kernel, _candidates(settings, points), remainder**2, settings.rank or DEFAULT_RANK)


def _candidates(settings: Settings, points: Array) -> Array:
    if settings.domain is not None and len(points) > DEFAULT_RANK:
        lower, upper = np.array(settings.domain)
        inside = np.all((lower <= points) & (points <= upper), axis=1)
        points = points[inside] if inside.any() else points
    if len(points) <= CANDIDATES:
        return points
    _, first_in_cell = np.unique(cells_of(points, CANDIDATES), return_index=True)
    # A log that follows a curve visits few cells, so the rest comes from all along it.
    along = np.linspace(0, len(points) - 1, CANDIDATES - len(first_in_cell)).astype(np.intp)
    return points[np.union1d(first_in_cell, along)]


def anchor_axes(axes: Sequence[Array]) -> list[Array]:
    """Some nodes of each axis, with its ends, that make a grid of at most `MAX_ANCHORS`."""
    counts = [len(axis) for axis in axes]
    while math.prod(counts) > MAX_ANCHORS[len(axes)]:
        # The axis whose anchors are densest among its nodes gives one up.
        density = [(count - 2) / len(axis) for count, axis in zip(counts, axes, strict=True)]
        counts[density.index(max(density))] -= 1
    picks = [np.linspace(0, len(axis) - 1, count) for count, axis in zip(counts, axes, strict=True)]
    return [axis[np.round(pick).astype(np.intp)] for axis, pick in zip(axes, picks, strict=True)]


def between_anchors(
    settings: Settings,
    coarse: Sequence[Array],
    at_anchors: Interval,
    axes: Sequence[Array],
    progress: Progress = silent,
) -> Interval:
    """Bounds at all nodes, from the weights of linear interpolation and the ridge's for what those miss."""
    anchors = grid_points(coarse)
    lower, upper = at_anchors
    middle = (lower + upper) / 2
    errors = np.nextafter(np.maximum(upper - middle, middle - lower), np.inf)
    basis = basis_for(settings, anchors, errors)
    B = settings.rkhs_bound
    rows = LabelRows(
        basis, anchors, eye_array(len(anchors), format="csr"), middle, errors, B, settings.kernel_error
    )
    ridges = RIDGE_FACTOR * (errors / (B or 1.0)) ** 2 + basis.jitter * basis.variance
    ridge = RidgeWeights(rows, ridges)

    nodes = grid_points(axes)
    interpolation = csr_array(functools.reduce(kron, map(_interpolation_matrix, coarse, axes)))
    lower = np.empty(len(nodes))
    upper = np.empty(len(nodes))
    for block in reported(blocks(len(nodes), len(anchors), BLOCK_ENTRIES), progress):
        targets = Targets.at(basis, nodes[block])
        linear = interpolation[block]
        low, high = rows.interval(linear, targets)
        missed = targets.phi - linear @ rows.phi
        beyond_basis = targets.remainder + linear @ rows.remainders
        most_to_gain = B * (np.hypot(np.linalg.norm(missed, axis=1), beyond_basis) - beyond_basis)
        index = np.flatnonzero(most_to_gain > LEAST_GAIN * (high - low))
        corrected = rows.interval(linear[index] + ridge.weights(missed[index]), targets[index])
        low[index] = np.fmax(low[index], corrected[0])
        high[index] = np.fmin(high[index], corrected[1])
        lower[block] = low
        upper[block] = high
    return lower, upper


def _interpolation_matrix(coarse: Array, fine: Array) -> csr_array:
    """The weights of linear interpolation, with a row for each fine node."""
    if len(coarse) == 1:
        return csr_array(np.ones((1, 1)))
    return BSpline.design_matrix(fine, np.pad(coarse, 1, mode="edge"), k=1)
