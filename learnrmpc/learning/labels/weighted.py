"""Labels that each measure a weighted sum of one term, and whether a table of that term explains them."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import csr_array

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant
from learnrmpc.sets.term import Term

_CHUNK = 500_000  # points that are interpolated at once


class LogOfLabels(Protocol):
    """What labels keep of their log."""

    def take(self, chosen: NDArray[np.intp]) -> LogOfLabels: ...


@dataclass(frozen=True, eq=False)
class WindowLabels:
    """The labels of one unknown term d, from windows of a log:

        values[t] = Σ_i weights[t, i] · d_i + e_t,      |e_t| ≤ errors[t]

    where d_i is the term's value at a step whose features lie within points[i] ± radii[i]. For an ODE, it
    is a mean over a piece of a step, throughout which they do. The term's known part is left out.

    Attributes
    ----------
    features : tuple of int
        The entries of (x, u) that the columns of `points` hold.
    points, radii : ndarray of shape (P, features)
        The estimated features, and bounds on their errors.
    weights : sparse array of shape (N, P)
    values : ndarray of shape (N,)
    errors : ndarray of shape (N,)
        What sensor noise, process noise and rounding can add, the doubt in the known part, and for an
        ODE the terms' changes within a step. `unmodelled` is not in it.
    rows : ndarray of shape (N,)
        The row of the log at which each window starts.
    lengths : ndarray of shape (N,)
        The steps in each window.
    ranges : ndarray of shape (p, 2)
        The range of each of the plant's terms, `unmodelled` included, on which `radii` rest.
        With exact states and no `ode` nothing does, and they are infinite.
    term : int
        The column of G that the labels are for.
    plant : Plant or None
        The plant whose model and noise bounds `values` and `errors` rest on.
    known : tuple of Term or None
        The known part of each of the plant's terms.
    """

    features: tuple[int, ...]
    points: Array
    radii: Array
    weights: csr_array
    values: Array
    errors: Array
    rows: NDArray[np.intp]
    lengths: NDArray[np.intp]
    ranges: Array
    term: int = 0
    plant: Plant | None = None
    known: tuple[Term | None, ...] = ()
    # `dataclasses.replace` drops it, so that no later pass undoes an edit.
    origin: LogOfLabels | None = field(default=None, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def absolute_weights(self) -> csr_array:
        """|weights|. They are mostly positive, and then this takes no memory."""
        return abs(self.weights) if (self.weights.data < 0).any() else self.weights

    @property
    def centres(self) -> Array:
        """Where each label sits, of shape (N, features): the mean of its points, weighted by |weights|."""
        sizes = self.absolute_weights
        return sizes @ self.points / sizes.sum(axis=1)[:, None]

    @property
    def gains(self) -> Array:
        """The 2-norm of each label's weights, by which it scales independent noise on d."""
        return np.sqrt(self.weights.power(2).sum(axis=1))

    def take(self, chosen: ArrayLike) -> WindowLabels:
        """The labels that a mask or a list of indices picks. The points stay as they are."""
        picked = np.arange(len(self))[np.asarray(chosen)] if np.size(chosen) else np.empty(0, np.intp)
        taken = replace(
            self,
            weights=self.weights[picked],
            values=self.values[picked],
            errors=self.errors[picked],
            rows=self.rows[picked],
            lengths=self.lengths[picked],
        )
        return taken.made_by(None if self.origin is None else self.origin.take(picked))

    def made_by(self, origin: LogOfLabels | None) -> WindowLabels:
        """The same labels, with the log from which later passes make them again."""
        labels = copy.copy(self)
        vars(labels)["origin"] = origin
        return labels


class TermBounds(Protocol):
    """One term's bounds on a grid, interpolated multilinearly."""

    @property
    def features(self) -> tuple[int, ...]: ...
    @property
    def axes(self) -> tuple[Array, ...]: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...


def explained_range(labels: WindowLabels, table: TermBounds) -> tuple[Array, Array]:
    """The least and the most of Σ h_i d_i, for each d_i in the table over the box of its features.

    Both are NaN for a window with a box that leaves the table, since it bounds nothing there.
    """
    if not set(table.features) <= set(labels.features):
        raise InputError(f"The table has the features {table.features}, but the labels {labels.features}.")
    columns = [labels.features.index(feature) for feature in table.features]
    points = labels.points[:, columns]
    radii = labels.radii[:, columns]
    least, most = range_over_boxes(table, points - radii, points + radii)
    middle = labels.weights @ ((least + most) / 2)
    half_width = labels.absolute_weights @ ((most - least) / 2)
    return middle - half_width, middle + half_width


def excess(labels: WindowLabels, table: TermBounds) -> Array:
    """How far each label lies beyond what the table and its own error explain. Above 0, it refutes them."""
    low, high = explained_range(labels, table)
    return np.maximum(low - labels.values, labels.values - high) - labels.errors


def range_over_boxes(table: TermBounds, low: Array, high: Array) -> tuple[Array, Array]:
    """The least and the most of a table over each box, or NaN for a box that leaves it."""
    if not table.axes:
        return np.full(len(low), table.lower.item()), np.full(len(low), table.upper.item())
    if len(table.axes) == 1:
        (axis,) = table.axes
        least = _least_along(axis, table.lower, low[:, 0], high[:, 0])
        return least, -_least_along(axis, -table.upper, low[:, 0], high[:, 0])
    inside = np.ones(len(low), dtype=bool)
    first_nodes = np.empty(low.shape, dtype=np.intp)
    counts = np.empty(low.shape, dtype=np.intp)
    for j, axis in enumerate(table.axes):
        inside &= (low[:, j] >= axis[0]) & (high[:, j] <= axis[-1])
        first_nodes[:, j] = np.searchsorted(axis, low[:, j], side="right") - 1
        spanned = np.searchsorted(axis, high[:, j]) - first_nodes[:, j] + 1
        counts[:, j] = np.where(low[:, j] == high[:, j], 1, spanned)

    least = np.full(len(low), np.nan)
    most = np.full(len(low), np.nan)
    bounds = RegularGridInterpolator(table.axes, np.stack([table.lower, table.upper], axis=-1))
    boxes = np.flatnonzero(inside)
    chunk_of_box = np.cumsum(counts[boxes].prod(axis=1)) // _CHUNK
    for chunk in np.split(boxes, np.flatnonzero(np.diff(chunk_of_box)) + 1) if len(boxes) else []:
        # A multilinear table has its extremes over a box at the nodes, once they are clipped to the box.
        sizes = counts[chunk].prod(axis=1)
        offsets = np.cumsum(sizes) - sizes
        box = np.repeat(chunk, sizes)
        rank = np.arange(len(box)) - np.repeat(offsets, sizes)
        corners = np.empty((len(box), len(table.axes)))
        for j, axis in enumerate(table.axes):
            rank, node = np.divmod(rank, counts[box, j])
            corners[:, j] = np.clip(axis[first_nodes[box, j] + node], low[box, j], high[box, j])
        values = bounds(corners)
        least[chunk] = np.minimum.reduceat(values[:, 0], offsets)
        most[chunk] = np.maximum.reduceat(values[:, 1], offsets)
    return least, most


def _least_along(axis: Array, values: Array, low: Array, high: Array) -> Array:
    """The same for one feature, where an interval may span thousands of nodes."""
    at_ends = np.minimum(*(np.interp(end, axis, values, left=np.nan, right=np.nan) for end in (low, high)))
    spans = np.searchsorted(axis, np.column_stack([low, high])).clip(max=len(axis) - 1)
    # reduceat gives each span at the even places, and the gaps between the spans at the odd ones.
    at_nodes = np.minimum.reduceat(values, spans.ravel())[::2]
    return np.where(spans[:, 0] < spans[:, 1], np.minimum(at_ends, at_nodes), at_ends)
