"""From a band to tables whose multilinear interpolants enclose f everywhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.learning.band import CONTRADICTION, Band
from learnrmpc.learning.grids import grid_points
from learnrmpc.learning.progress import Progress, part_of, silent
from learnrmpc.learning.rounding import rounding


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on f of shape (*nodes), and the largest margin in them."""

    lower: Array
    upper: Array
    margin: float


def tabulate(band: Band, axes: Sequence[Array], progress: Progress = silent) -> Enclosure:
    """The tables on axes from `choose_axes`. A node's bounds are clipped first, and then widened."""
    if not axes:  # a term with no features has one value, and nothing between nodes
        origin = np.zeros((1, 1))
        low, high = band.clipped(origin, band.interval(origin))
        return Enclosure(low[0], high[0], 0.0)
    shape = tuple(map(len, axes))
    lower = np.full(shape, np.inf)
    upper = np.full(shape, -np.inf)
    largest_margin = 0.0
    sides = band.breaks.sides()
    for number, side in enumerate(sides):
        reach = band.breaks.reach(side, axes)
        own_axes = [axis[index] for axis, index in zip(axes, reach, strict=True)]
        own_shape = tuple(map(len, own_axes))
        if 0 in own_shape:
            continue
        margin = band.margin(grid_points([_largest_adjacent_cells(axis) for axis in own_axes]))
        at_nodes = band.side_table(side, own_axes, part_of(progress, number, len(sides)))
        low, high = band.clipped(grid_points(own_axes), at_nodes)
        if band.lipschitz is not None:
            _check_slopes(band.lipschitz, own_axes, low.reshape(own_shape), high.reshape(own_shape))
        block = np.ix_(*reach)
        lower[block] = np.minimum(lower[block], (low - margin).reshape(own_shape))
        upper[block] = np.maximum(upper[block], (high + margin).reshape(own_shape))
        largest_margin = max(largest_margin, float(margin.max()))
    _spread_hulls(band, axes, lower, upper)
    return Enclosure(lower, upper, largest_margin)


def _check_slopes(lipschitz: float, axes: Sequence[Array], lower: Array, upper: Array) -> None:
    """Refuse a Lipschitz constant that one side's bounds at two nodes along an axis rule out."""
    for j, axis in enumerate(axes):
        low = np.moveaxis(lower, j, -1)
        high = np.moveaxis(upper, j, -1)
        rise = lipschitz * (axis - axis[0])
        allowance = rounding(0) * (
            lipschitz * np.abs(axis).max() + max(np.abs(low).max(), np.abs(high).max())
        )
        for floor, ceiling in ((low, high), (-high, -low)):  # a rise, and then a fall
            reachable = np.minimum.accumulate(ceiling - rise, axis=-1) + rise
            excess = floor - reachable
            if excess.max() > allowance:
                place = axis[np.argmax(excess) % len(axis)]
                raise CertificationError(
                    f"{CONTRADICTION}before column {j} of X reaches {place:.4g}, f changes by "
                    f"{excess.max():.3g} more than lipschitz = {lipschitz:g} allows. Raise lipschitz, or "
                    "name a jump in breaks."
                )


def _largest_adjacent_cells(axis: Array) -> Array:
    sizes = np.pad(np.diff(axis), 1)
    return np.maximum(sizes[:-1], sizes[1:])


def _spread_hulls(band: Band, axes: Sequence[Array], lower: Array, upper: Array) -> None:
    """Give every node of a zone the hull across that zone, so the interpolant cannot ramp over the jump."""
    for j, (axis, zones) in enumerate(zip(axes, band.breaks.zones, strict=True)):
        for start, end in zones:
            inside = (start <= axis) & (axis <= end)
            if inside.any():
                zone = (slice(None),) * j + (inside,)
                lower[zone] = lower[zone].min(axis=j, keepdims=True)
                upper[zone] = upper[zone].max(axis=j, keepdims=True)
