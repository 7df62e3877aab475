"""The labels of each term from windows of several lengths, and the same labels again in a later pass.

The features' boxes rest on a range for each term. A table that holds a term gives a narrower range over each
box, and that gives smaller boxes. The windows and their weights stay the same in every pass.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from learnrmpc._checks import Array, frozen
from learnrmpc.learning.labels.checks import check_boxes, check_parity, check_range
from learnrmpc.learning.labels.estimates import Boxes, feature_boxes
from learnrmpc.learning.labels.pieces import Areas, pieces_per_step
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.labels.steps import Steps, streaks
from learnrmpc.learning.labels.weighted import WindowLabels, range_over_boxes
from learnrmpc.learning.labels.weights import label_window
from learnrmpc.learning.labels.window import TermRanges, Window, rounding_allowance, weighted_sums
from learnrmpc.plant import Plant, has_exact_states
from learnrmpc.sets.term import Term

_CHUNK = 256  # labels that are written at once, so that their indices stay in the cache
_NEGLIGIBLE_WEIGHT = 1e-9  # an entry of h below this is moved from the label into its error
_DENSE_PIECES = 250_000  # in a longer log, windows start less often, though they still overlap by half
_KNOWN_PASSES = 2  # that the known parts alone are worth, before anything is learned

Tables = Sequence[Term | None]  # one for each column of G


class _Series(NamedTuple):
    """The labels from the windows of one length."""

    window: Window
    h: Array  # of shape (length, pieces)
    starts: Indices


@dataclass(frozen=True, eq=False)
class Labeller:
    """A log in one pass, with what is known by then of the terms and the features at each step.

    `ranges` hold the terms less their `known` parts, all over the log.
    """

    plant: Plant
    steps: Steps
    features: Sequence[tuple[int, ...]]
    lengths: tuple[int, ...]
    ranges: Array
    known: tuple[Term | None, ...]
    bounds: TermRanges  # of the whole terms
    spreads: tuple[float, ...]  # those of the first pass, for which the labels' windows are chosen
    boxes: dict[int, Boxes] = field(default_factory=dict)

    @classmethod
    def first_pass(
        cls,
        plant: Plant,
        steps: Steps,
        features: Sequence[tuple[int, ...]],
        lengths: tuple[int, ...],
        ranges: Array,
        known: Tables,
        *,
        check: bool,
    ) -> Labeller:
        """From the ranges and the known parts alone. Steps beyond a known part's table become gaps."""
        bounds = TermRanges.constant(plant, steps, ranges + [_hull(part) for part in known])
        start = cls(plant, steps, features, lengths, ranges, tuple(known), bounds, bounds.spreads)
        if any(known) and start.rests_on_ranges:
            trial = start._narrowed_by_known(check=False)
            inside = [~np.isnan(trial._over_boxes(part)[0]).any(axis=1) for part in known if part]
            start = replace(start, steps=steps.only(np.all(inside, axis=0)))
        return start._narrowed_by_known(check=check)

    def _narrowed_by_known(self, *, check: bool) -> Labeller:
        labeller = self._within(self.bounds, check=check)
        for _ in range(_KNOWN_PASSES if any(self.known) else 0):
            labeller = labeller.next_pass([None] * self.plant.n_terms, check=check)
        return replace(labeller, spreads=labeller.bounds.spreads)

    @property
    def rests_on_ranges(self) -> bool:
        """Whether narrower ranges can change anything."""
        return self.plant.ode or not has_exact_states(self.plant)

    def next_pass(self, tables: Tables, *, check: bool) -> Labeller:
        """With each term, less its known part, also within its table wherever a box lies in that."""
        if not self.rests_on_ranges:
            return self
        shape = (len(self.steps.rows), pieces_per_step(self.plant), self.plant.n_terms)
        low = np.empty(shape)
        high = np.empty(shape)
        for term, (table, part) in enumerate(zip(tables, self.known, strict=True)):
            rest = self._range(table, self.ranges[term])
            known = self._range(part, _hull(part))
            low[..., term] = rest[0] + known[0]
            high[..., term] = rest[1] + known[1]
        return self._within(TermRanges((low + high) / 2, (high - low) / 2, self.bounds.sizes), check=check)

    def labels(self, term: int, *, check: bool) -> WindowLabels:
        """A label for each window that fits, or in a long log for enough of them."""
        located = self.steps.usable.copy()
        for feature in self.features[term]:
            located &= ~np.isnan(self.boxes[feature].low).any(axis=1)
        part = self.known[term]
        if part is not None:
            located &= ~np.isnan(self._over_boxes(part)[0]).any(axis=1)

        series = self._series(term, located)
        order = _in_order(series)
        counts = [len(each.starts) for each in series]
        labels = WindowLabels(
            features=self.features[term],
            **self._points(term, located),
            weights=_weight_matrix(series, order, located),
            **self._values(term, series, order),
            rows=self.steps.rows[np.concatenate([each.starts for each in series])[order]],
            lengths=np.repeat([each.window.length for each in series], counts)[order],
            ranges=self.ranges,
            term=term,
            plant=self.plant,
            known=self.known,
        )
        if check:
            check_range(labels)
        return labels.made_by(Origin(self, located))

    def again(self, labels: WindowLabels, origin: Origin) -> WindowLabels:
        """The same windows as in an earlier pass, with this one's boxes and bounds."""
        series = self._series(labels.term, origin.located)
        order = _in_order(series)[origin.picked]
        changes = self._points(labels.term, origin.located) | self._values(labels.term, series, order)
        return replace(labels, **changes).made_by(replace(origin, labeller=self))

    def _within(self, bounds: TermRanges, *, check: bool) -> Labeller:
        """The labeller for terms that keep to `bounds`. Each box lies within that of the last pass."""
        wanted = set().union(*self.features, *(part.features for part in self.known if part))
        boxes = feature_boxes(self.plant, self.steps, sorted(wanted), bounds)
        boxes |= {feature: boxes[feature].cut(earlier) for feature, earlier in self.boxes.items()}
        # Only an ODE's checks depend on the ranges.
        if check and (self.plant.ode or not self.boxes):
            check_parity(self.plant, self.steps, self.lengths, bounds)
        for feature, (low, high) in boxes.items():
            if check:
                check_boxes(self.plant, self.steps, feature, low - high)
            crossed = low > high
            earlier = self.boxes.get(feature, Boxes(high, low))
            boxes[feature] = Boxes(np.where(crossed, earlier.low, low), np.where(crossed, earlier.high, high))
        return replace(self, bounds=bounds, boxes=boxes)

    def _over_boxes(self, table: Term) -> tuple[Array, Array]:
        """A table's range over each piece's box, of shape (rows, pieces). NaN where that leaves the table."""
        shape = (len(self.steps.rows), pieces_per_step(self.plant))
        low, high = np.empty((2, shape[0] * shape[1], len(table.features)))
        for column, feature in enumerate(table.features):
            low[:, column] = self.boxes[feature].low.ravel()
            high[:, column] = self.boxes[feature].high.ravel()
        least, most = range_over_boxes(table, low, high)
        return least.reshape(shape), most.reshape(shape)

    def _range(self, table: Term | None, anywhere: Array) -> tuple[Array, Array]:
        """The same, cut to the range that holds anywhere, which also stands in for what is not known."""
        if table is None or not set(table.features) <= set(self.boxes):
            return anywhere[0], anywhere[1]
        least, most = self._over_boxes(table)
        return np.fmax(least, anywhere[0]).clip(*anywhere), np.fmin(most, anywhere[1]).clip(*anywhere)

    def _series(self, term: int, located: Mask) -> list[_Series]:
        located_ahead = streaks(located)
        wanted_stride = math.ceil(len(located) * pieces_per_step(self.plant) / _DENSE_PIECES)
        series = []
        for length in self.lengths:
            window = label_window(self.plant, term, length, self.spreads if self.plant.ode else ())
            if window is not None:
                h = window.pieces.net[..., term]
                h = np.where(np.abs(h) > _NEGLIGIBLE_WEIGHT, h, 0.0)
                stride = max(min(wanted_stride, length // 2), 1)
                series.append(_Series(window, h, np.flatnonzero(located_ahead >= length)[::stride]))
        return series

    def _points(self, term: int, located: Mask) -> dict[str, Any]:
        count = np.count_nonzero(located) * pieces_per_step(self.plant)
        points = np.empty((count, len(self.features[term])))
        radii = np.empty_like(points)
        for column, feature in enumerate(self.features[term]):
            low, high = (end[located].ravel() for end in self.boxes[feature])
            points[:, column] = (low + high) / 2
            radii[:, column] = (high - low) / 2
        return {"points": frozen(points), "radii": frozen(radii)}

    def _values(self, term: int, series: list[_Series], order: Indices) -> dict[str, Any]:
        """Each window's left side, less the middle of all in it that is not h on the unknown part."""
        part = self.known[term]
        known = None if part is None else np.nan_to_num(self._over_boxes(part))[..., None]
        values = []
        errors = []
        for window, h, starts in series:
            others = window.pieces.net.copy()
            others[..., term] -= h
            rest = replace(window, pieces=Areas(others, window.pieces.opposite))
            bias, error = rest.added(self.plant, self.bounds, starts)
            if known is not None:
                bias += weighted_sums((known[0] + known[1]) / 2, h[..., None], starts)
                error += weighted_sums((known[1] - known[0]) / 2, np.abs(h[..., None]), starts)
            fitting, left_sides = window.apply(self.steps)
            values.append(left_sides[np.searchsorted(fitting, starts)] - bias)
            errors.append(error + rounding_allowance(self.plant, window, self.steps, self.bounds.sizes))
        return {
            "values": frozen(np.concatenate(values)[order]),
            "errors": frozen(np.concatenate(errors)[order]),
        }


@dataclass(frozen=True, eq=False)
class Origin:
    """Where one term's labels come from: the steps that have its points, and which of its windows."""

    labeller: Labeller
    located: Mask
    picked: Indices | slice = field(default_factory=lambda: slice(None))

    def take(self, chosen: Indices) -> Origin:
        """That of some of the labels."""
        return replace(self, picked=chosen if isinstance(self.picked, slice) else self.picked[chosen])


def can_be_made_again(labels: WindowLabels) -> bool:
    """Whether `next_pass` can change the labels."""
    return isinstance(labels.origin, Origin) and labels.origin.labeller.rests_on_ranges


def next_pass(batches: Sequence[WindowLabels], tables: Tables, *, check: bool = True) -> list[WindowLabels]:
    """The same labels, with the smaller radii and errors that hold if each term keeps to its table.

    The tables are for the terms less their known parts, with `unmodelled`. Labels that do not come from a
    log, or that were edited, stay as they are. Without `check`, a log that refutes a table is not refused.
    """
    labellers: dict[Labeller, Labeller] = {}
    result = []
    for labels in batches:
        origin = labels.origin
        if not isinstance(origin, Origin) or not can_be_made_again(labels):
            result.append(labels)
            continue
        if origin.labeller not in labellers:
            labellers[origin.labeller] = origin.labeller.next_pass(tables, check=check)
        result.append(labellers[origin.labeller].again(labels, origin))
    return result


def _hull(part: Term | None) -> Array:
    return np.zeros(2) if part is None else np.array([part.lower.min(), part.upper.max()])


def _in_order(series: list[_Series]) -> Indices:
    return np.argsort(np.concatenate([each.starts for each in series]), kind="stable")


def _weight_matrix(series: list[_Series], order: Indices, located: Mask) -> csr_array:
    """One row for each label, in `order`, and one column for each piece of each located step."""
    pieces = series[0].h.shape[1]
    counts = [len(each.starts) for each in series]
    widths = np.repeat([np.count_nonzero(each.h) for each in series], counts)
    index_type = np.int32 if widths.sum() + pieces * len(located) < np.iinfo(np.int32).max else np.int64
    pointers = np.append(0, np.cumsum(widths[order])).astype(index_type)
    first_entries = np.empty(len(order), dtype=np.intp)
    first_entries[order] = pointers[:-1]

    point_of_row = pieces * (np.cumsum(located) - 1)
    data = np.empty(pointers[-1])
    columns = np.empty(pointers[-1], dtype=index_type)
    for each, first in zip(series, np.split(first_entries, np.cumsum(counts)[:-1]), strict=True):
        offsets = np.flatnonzero(each.h)
        for begin in range(0, len(first), _CHUNK):
            chunk = slice(begin, begin + _CHUNK)
            entries = first[chunk, None] + np.arange(len(offsets))
            data[entries] = each.h.ravel()[offsets]
            columns[entries] = point_of_row[each.starts[chunk], None] + offsets
    return csr_array(
        (frozen(data), columns, pointers), shape=(len(order), pieces * np.count_nonzero(located))
    )
