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
from learnrmpc.learning.membership.program import LabelConstraints, cells_of, tightest
from learnrmpc.learning.membership.ridge import RidgeWeights
from learnrmpc.learning.membership.search import Search
from learnrmpc.learning.posterior.basis import Basis
from learnrmpc.learning.progress import Progress, part_of, silent
from learnrmpc.learning.settings import Settings
from learnrmpc.limits import MAX_MEMBERSHIP_ENTRIES, check_limit

CELLS = 256  # into which the labels are sorted, so that the working set draws on all parts of the log
FINE_CELLS = 8192  # the searches in a long log take only the two tightest labels of each
QUERY_BLOCK = 4096  # points that are searched together

DEFAULT_RANK = 500
CANDIDATES = 2048  # points among which the basis is chosen, at most
# The aim for B·p(x) at the labels, as a share of a typical error bound. With one feature precision is cheap;
# with more, each digit multiplies the size of the basis.
REMAINDER_SHARES = (1e-4, 3e-3, 1e-2)

MAX_ANCHORS = {1: 1200, 2: 1200, 3: 512}  # by the number of features. A search in three costs far more
RIDGE_FACTOR = 100.0  # times (half-width / B)², for the λ of an anchor. Smooth corrections cost least
LEAST_GAIN = 0.01  # of the width. A correction that cannot gain more is not worked out


class Side:
    """Bounds from labels y = weights · f(points) + e with |e| ≤ errors, of which there is at least one.

    `ridges` holds each label's λ, for the mean and the ridge's weights.
    """

    def __init__(
        self,
        settings: Settings,
        points: Array,
        weights: csr_array,
        values: Array,
        errors: Array,
        ridges: Array,
    ) -> None:
        points, weights = points_in_use(points, weights)
        self.settings = settings
        self.rows = rows_for(settings, points, weights, values, errors)
        self.ridge = RidgeWeights(self.rows, ridges)
        self.centres = abs(weights) @ points / self.rows.masses[:, None]
        self.constraints = LabelConstraints(self.rows, cells_of(self.centres, CELLS))

    @property
    def rank(self) -> int:
        return self.rows.basis.size

    @cached_property
    def feasibility(self) -> Feasibility:
        return FeasibilitySearch(self.constraints, self.ridge).feasibility()

    def prediction(self, X: Array, *, std: bool) -> Array:
        """Rows μ and, if asked for, σ of the ridge regression."""
        result = np.empty((2 if std else 1, len(X)))
        for block in blocks(len(X), self.rank, BLOCK_ENTRIES):
            targets = Targets.at(self.rows.basis, X[block])
            result[0, block] = self.ridge.mean(targets)
            if std:
                result[1, block] = self.ridge.std(targets)
        return result

    def interval(self, X: Array, progress: Progress = silent) -> Interval:
        """The bounds at each point, from a search of its own."""
        points, inverse = np.unique(X, axis=0, return_inverse=True)
        lower, upper = self._narrowed(points, self._searched(points, progress))
        return lower[inverse.ravel()], upper[inverse.ravel()]

    def table(self, axes: Sequence[Array], progress: Progress = silent) -> Interval:
        """The bounds at the nodes of a grid."""
        nodes = grid_points(axes)
        coarse = anchor_axes(axes)
        anchors = grid_points(coarse)
        at_anchors = self.interval(anchors, progress)
        if len(anchors) == len(nodes):
            return at_anchors
        return self._narrowed(nodes, between_anchors(self.settings, coarse, at_anchors, axes))

    def _searched(self, points: Array, progress: Progress) -> Interval:
        lower = np.zeros(len(points))
        upper = np.zeros(len(points))
        if self.settings.rkhs_bound == 0:
            return lower, upper
        constraints, working_set = self._shortlist
        parts = np.array_split(_snake_order(points), math.ceil(len(points) / QUERY_BLOCK))
        for number, part in enumerate(parts):
            search = Search(constraints, working_set, Targets.at(self.rows.basis, points[part]))
            lower[part], upper[part] = search.run(part_of(progress, number, len(parts)))
        return lower, upper

    def _narrowed(self, points: Array, interval: Interval) -> Interval:
        """The interval, cut with what the ridge's weights give."""
        lower, upper = interval
        for block in blocks(len(points), self.rank, BLOCK_ENTRIES):
            targets = Targets.at(self.rows.basis, points[block])
            so_far = (lower[block], upper[block])
            lower[block], upper[block] = self.ridge.narrowed(so_far, targets, self.constraints.cells)
        return lower, upper

    @cached_property
    def _shortlist(self) -> tuple[LabelConstraints, Indices]:
        """The labels that the searches draw on, and those among them to start with."""
        working_set = self.feasibility.working_set
        if len(self.rows) <= 2 * FINE_CELLS:
            return self.constraints, working_set
        cells = cells_of(self.centres, FINE_CELLS)
        chosen = np.union1d(working_set, tightest(cells, self.ridge.residuals(), self.constraints.limits))
        return self.constraints.take(chosen), np.searchsorted(chosen, working_set)


def _snake_order(points: Array) -> Indices:
    """An order in which each point lies near the one before: along strips, there and back again."""
    per_feature = math.ceil(len(points) ** (1 / points.shape[1]))
    strips = np.zeros(len(points), dtype=np.intp)
    for column in points.T[:-1]:
        values, place = np.unique(column, return_inverse=True)
        strips = per_feature * strips + place * per_feature // len(values)
    _, strips = np.unique(strips, return_inverse=True)
    return np.lexsort((np.where(strips % 2, -points[:, -1], points[:, -1]), strips))


def rows_for(
    settings: Settings, points: Array, weights: csr_array, values: Array, errors: Array
) -> LabelRows:
    """The labels y = weights · f(points) + e with |e| ≤ errors."""
    B = settings.rkhs_bound
    share = REMAINDER_SHARES[min(settings.n_features, len(REMAINDER_SHARES)) - 1]
    remainder = share * float(np.median(errors)) / (B or 1.0)
    basis = Basis(settings.kernel, _candidates(settings, points), remainder**2, settings.rank or DEFAULT_RANK)
    check_limit(
        "The number of labels times the size of the basis",
        len(values) * basis.size,
        MAX_MEMBERSHIP_ENTRIES,
        "Use a part of the labels, or lower rank.",
    )
    return LabelRows(basis, points, weights, values, errors, B, settings.kernel_error)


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
    settings: Settings, coarse: Sequence[Array], at_anchors: Interval, axes: Sequence[Array]
) -> Interval:
    """Bounds at all nodes, from the weights of linear interpolation and the ridge's for what those miss."""
    anchors = grid_points(coarse)
    lower, upper = at_anchors
    middle = (lower + upper) / 2
    errors = np.nextafter(np.maximum(upper - middle, middle - lower), np.inf)
    rows = rows_for(settings, anchors, eye_array(len(anchors), format="csr"), middle, errors)
    basis = rows.basis
    B = settings.rkhs_bound
    ridges = RIDGE_FACTOR * (errors / (B or 1.0)) ** 2 + basis.jitter * basis.variance
    ridge = RidgeWeights(rows, ridges)

    nodes = grid_points(axes)
    interpolation = csr_array(functools.reduce(kron, map(_interpolation_matrix, coarse, axes)))
    lower = np.empty(len(nodes))
    upper = np.empty(len(nodes))
    for block in blocks(len(nodes), len(anchors), BLOCK_ENTRIES):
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
