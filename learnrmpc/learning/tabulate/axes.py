"""Where the nodes of a table go."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.band import Band
from learnrmpc.learning.breaks import Zones
from learnrmpc.learning.grids import spread_points
from learnrmpc.learning.progress import Progress, part_of, silent

DEFAULT_NODES = 50_000
MARGIN_SHARE = 0.05  # of the narrowest half-width
WIDTH_FLOOR = 1e-3  # of B √k(x,x); without it, noise-free data always ask for the largest table
PROBES = 512  # points at which the narrowest half-width is looked for
# Along each of one, two or three features. Even an affine f gets some cells: its band is curved, and
# ranges are looked up by whole cells.
FEWEST_CELLS = {1: 64, 2: 32, 3: 16}
CELL_COUNTS = 400  # that are tried, in even ratios up to `max_nodes`
EDGE_GAP = 1e-3  # of a cell, between a zone and the node just outside it
WHOLE_CELLS = 1 - 1e-12  # keeps rounding from adding a cell


def choose_axes(
    band: Band, lower: Array, upper: Array, extra_width: float, max_nodes: int, progress: Progress = silent
) -> list[Array]:
    """Axes over a box on which the margin is a small share of the half-width, if `max_nodes` allows.

    `extra_width` is added to the table later, so a coarser one will do.
    """
    margin = MARGIN_SHARE * (_narrowest_width(band, lower, upper, progress) + extra_width)
    cells = _cells_needed(band, upper - lower, margin, max_nodes)
    return _axes_within_limit(lower, upper, cells, band.breaks.zones, max_nodes)


def _narrowest_width(band: Band, lower: Array, upper: Array, progress: Progress) -> float:
    """About the least half-width in the box, with the part of the margin that no grid removes."""
    settings = band.settings
    probes = spread_points(lower, upper, PROBES)
    amplitude = band.amplitude(probes)
    sides = band.breaks.sides()
    widths = [
        band.narrowest_width(side, probes, WIDTH_FLOOR * amplitude, part_of(progress, number, len(sides)))
        for number, side in enumerate(sides)
    ]
    widths.append(float(amplitude.min()))
    if band.prior is not None:
        widths.append((band.prior[1] - band.prior[0]) / 2)
    return min(widths) + settings.rkhs_bound * math.sqrt(settings.kernel_error)


def _cells_needed(band: Band, lengths: Array, margin: float, max_nodes: int) -> Array:
    """The cells along each feature that keep to an equal share of this margin."""
    n_features = len(lengths)
    fewest = FEWEST_CELLS[n_features]
    options = np.ceil(np.geomspace(fewest, max(max_nodes, fewest), CELL_COUNTS))
    cells = np.empty(n_features)
    for j, direction in enumerate(np.eye(n_features)):
        h = np.outer(lengths[j] / options, direction)
        enough = band.margin(h, kernel_error=False) <= margin / n_features
        cells[j] = options[enough][0] if enough.any() else options[-1]
    return cells


def _axes_within_limit(
    lower: Array, upper: Array, cells: Array, zones: Sequence[Zones], max_nodes: int
) -> list[Array]:
    """Axes with that many cells, or evenly fewer if `max_nodes` demands it, and nodes for the zones."""
    while True:
        axes = [_axis(*along) for along in zip(lower, upper, cells, zones, strict=True)]
        size = math.prod(map(len, axes))
        if size <= max_nodes:
            return axes
        if np.all(cells == 1):
            raise InputError(f"max_nodes is {max_nodes}, but the coarsest table has {size} nodes. Raise it.")
        shrink = (max_nodes / size) ** (1 / len(cells))
        cells = np.maximum(np.floor(cells * shrink), 1)


def _axis(low: float, high: float, cells: float, zones: Zones) -> Array:
    # A zone's hull is over all of it, so the axis grows until it cuts none.
    for start, end in zones:
        if start <= high and end >= low:
            low = min(low, start)
            high = max(high, end)
    knots = np.unique(np.clip([low, high, *np.ravel(zones)], low, high))
    counts = np.ceil(np.diff(knots) / (high - low) * cells * WHOLE_CELLS).astype(int)
    pieces = zip(itertools.pairwise(knots), counts, strict=True)
    nodes = [np.linspace(start, end, count + 1) for (start, end), count in pieces]
    step = (high - low) / cells  # of the grown axis, or a very wide zone would ask for countless nodes
    just_outside = np.reshape(zones, (-1, 2)) + EDGE_GAP * step * np.array([-1, 1])
    return np.unique(np.concatenate([*nodes, np.clip(just_outside.ravel(), low, high)]))
