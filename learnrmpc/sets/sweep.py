"""The extremes of a table over a window that moves with the point, as a table on the same nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.sets.term import extreme_of_spans, interpolate, locate


class Reach(NamedTuple):
    """How far a window extends to each side along one axis: a number, or one for each node, interpolated."""

    back: Array | float
    ahead: Array | float


def swept_ceiling(table: Array, axes: Sequence[Array], reaches: Sequence[Reach]) -> Array:
    """Values whose interpolant at any z is at least the table's over [z − back, z + ahead], within its range.

    Between its neighbours on the other axes a table is a weighted mean of them, so one axis at a time
    is enough.
    """
    for j, (axis, reach) in enumerate(zip(axes, reaches, strict=True)):
        if np.any(reach.back) or np.any(reach.ahead):
            table = np.moveaxis(_sweep_first_axis(np.moveaxis(table, j, 0), axis, reach), 0, j)
    return table


def _sweep_first_axis(table: Array, axis: Array, reach: Reach) -> Array:
    # The edges are widened until they rise with z, so that each node enters and leaves the window once.
    start = np.minimum.accumulate((axis - reach.back)[::-1])[::-1]
    end = np.maximum.accumulate(axis + reach.ahead)
    first = np.searchsorted(axis, start, side="left")
    last = np.searchsorted(axis, end, side="right") - 1
    at_nodes = extreme_of_spans(np.maximum, table, first, last, 0)
    for edge in (start, end):
        at_nodes = np.maximum(at_nodes, interpolate(table, [locate(axis, np.clip(edge, axis[0], axis[-1]))]))

    # Within a cell the window's maximum is convex, except where a node enters or leaves the window.
    places = np.concatenate([np.interp(axis, edge, axis) for edge in (start, end)])
    inside = (places > axis[0]) & (places < axis[-1])
    needed = np.concatenate([table, table])[inside]
    cell, share = locate(axis, places[inside])
    line = interpolate(at_nodes, [(cell, share)])

    # Each cell's line moves toward the cell's highest value, just far enough to clear those places.
    highest = np.maximum(at_nodes[:-1], at_nodes[1:])
    np.maximum.at(highest, cell, needed)
    shortfall = np.divide(needed - line, highest[cell] - line, out=np.zeros_like(line), where=needed > line)
    move = np.zeros_like(highest)
    np.maximum.at(move, cell, shortfall)
    raised = at_nodes.copy()
    for ends in (slice(None, -1), slice(1, None)):
        raised[ends] = np.maximum(raised[ends], at_nodes[ends] + move * (highest - at_nodes[ends]))
    return raised
