"""One term's labels from windows of several lengths, put in the order of the log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from learnrmpc._checks import Array, frozen
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.labels.steps import Steps, streaks
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.labels.weights import label_window
from learnrmpc.learning.labels.window import Window, largest_terms, rounding_allowance
from learnrmpc.plant import Plant

_CHUNK = 256  # labels that are written at once, so that their indices stay in the cache
_NEGLIGIBLE_WEIGHT = 1e-9  # an entry of h below this is moved from the label into its error


class _Series(NamedTuple):
    """The labels from the windows of one length."""

    length: int
    h: Array
    error: float
    starts: Indices
    values: Array


def assemble_labels(
    plant: Plant,
    steps: Steps,
    term: int,
    lengths: tuple[int, ...],
    estimates: dict[int, tuple[Array, Array]],
    ranges: Array,
) -> WindowLabels:
    """A label for each window that fits. `estimates` holds each feature's values and radii by row."""
    points = np.empty((len(steps.rows), len(estimates)))
    radii = np.empty_like(points)
    located = steps.usable.copy()
    for column, (feature_values, feature_radii) in enumerate(estimates.values()):
        points[:, column] = feature_values
        radii[:, column] = feature_radii
        located &= np.isfinite(feature_radii)

    located_ahead = streaks(located)
    term_sizes = largest_terms(plant, steps, ranges)
    series = []
    for length in lengths:
        window = label_window(plant, term, length)
        if window is not None:
            series.append(_series(plant, steps, term, window, term_sizes, located_ahead >= length))

    starts = np.concatenate([each.starts for each in series])
    order = np.argsort(starts, kind="stable")
    counts = [len(each.starts) for each in series]
    return WindowLabels(
        features=tuple(estimates),
        points=frozen(points[located]),
        radii=frozen(radii[located]),
        weights=_weight_matrix(series, order, located),
        values=frozen(np.concatenate([each.values for each in series])[order]),
        errors=frozen(np.repeat([each.error for each in series], counts)[order]),
        rows=steps.rows[starts[order]],
        lengths=np.repeat([each.length for each in series], counts)[order],
        ranges=ranges,
        term=term,
        plant=plant,
    )


def _series(plant: Plant, steps: Steps, term: int, window: Window, term_sizes: Array, fits: Mask) -> _Series:
    h = window.terms[:, term]
    h = np.where(np.abs(h) > _NEGLIGIBLE_WEIGHT, h, 0.0)
    stray = window.terms.copy()
    stray[:, term] -= h
    rounding = rounding_allowance(plant, window, steps, term_sizes) + (np.abs(stray) @ term_sizes).sum()

    low, high = window.noise_range(plant)
    starts, values = window.apply(steps)
    kept = fits[starts]
    centred = values[kept] - (low + high) / 2
    return _Series(window.length, h, (high - low) / 2 + rounding, starts[kept], centred)


def _weight_matrix(series: list[_Series], order: Indices, located: Mask) -> csr_array:
    """One row for each label, in `order`, and one column for each located step."""
    counts = [len(each.starts) for each in series]
    widths = np.repeat([np.count_nonzero(each.h) for each in series], counts)
    index_type = np.int32 if widths.sum() + len(located) < np.iinfo(np.int32).max else np.int64
    pointers = np.append(0, np.cumsum(widths[order])).astype(index_type)
    first_entries = np.empty(len(order), dtype=np.intp)
    first_entries[order] = pointers[:-1]

    point_of_row = np.cumsum(located) - 1
    data = np.empty(pointers[-1])
    columns = np.empty(pointers[-1], dtype=index_type)
    for each, first in zip(series, np.split(first_entries, np.cumsum(counts)[:-1]), strict=True):
        offsets = np.flatnonzero(each.h)
        for begin in range(0, len(first), _CHUNK):
            chunk = slice(begin, begin + _CHUNK)
            entries = first[chunk, None] + np.arange(len(offsets))
            data[entries] = each.h[offsets]
            columns[entries] = point_of_row[each.starts[chunk], None] + offsets
    return csr_array((frozen(data), columns, pointers), shape=(len(order), np.count_nonzero(located)))
