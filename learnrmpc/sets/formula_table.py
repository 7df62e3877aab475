"""A table that holds a formula between its nodes too.

If f's slope along axis i stays within an interval of width g_i over a cell of widths w_i, then f is within
Σ w_i g_i / 4 of the interpolant of its corners. At a jump or an infinite slope, f's range over the cell is
used instead. Cells are halved where that gains most. docs/method-ode.md has the proof.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_FEATURES, check_limit
from learnrmpc.plant import Plant, box_around
from learnrmpc.sets.formula import Formula, parse_formula, symbols
from learnrmpc.sets.intervals import Interval, Jet, apply, as_jet

_FIRST_CELLS = 8  # on each side of 0
_NODES = 20_000  # at most
_SLACK = 5e-4  # that an axis may add to each side, as a share of the formula's range
_THINNEST = 2.0**-16  # cell, as a share of its axis
_ROUNDING = 1e-14  # of the bound and of an interpolation, as a share of the largest value


class Tabulated(NamedTuple):
    """The arguments of a `Term`."""

    features: list[int]
    axes: list[Array]
    lower: Array
    upper: Array


def tabulate_formula(plant: Plant, text: str, half_width: float, names: Sequence[str]) -> Tabulated:
    """The formula ± `half_width`, over the box around X × U."""
    entries = symbols(plant.n_states, plant.n_inputs)
    formula = parse_formula(text, names, plant.n_states, plant.n_inputs)
    index = {name: j for listed in (names, entries) for j, name in enumerate(listed)}
    features = sorted({index[name] for name in formula.variables})
    check_limit(
        f"The number of states and inputs in {text!r}",
        len(features),
        MAX_FEATURES,
        "Give its parts their own columns of G.",
    )
    applied = _exact_box(plant.inputs) + box_around(plant.input_error, plant.n_inputs)
    limits = np.hstack([_exact_box(plant.states), applied]).T
    axes = [_first_nodes(text, entries[j], *limits[j]) for j in features]
    places = {name: features.index(index[name]) for name in formula.variables}

    grid = _Grid(formula, places, axes)
    while (finer := grid.finer_axes()) is not None:
        grid = _Grid(formula, places, finer)
    lower, upper = grid.bounds()
    rounding = _ROUNDING * (max(np.abs(lower).max(), np.abs(upper).max()) + half_width)
    return Tabulated(features, grid.axes, lower - half_width - rounding, upper + half_width + rounding)


def _exact_box(region: Polytope) -> Array:
    """Bounds from an LP round outward, to where √x is undefined. So the rows on one axis count exactly."""
    on_one_axis = np.count_nonzero(region.A, axis=1) == 1
    lower, upper = Polytope(region.A[on_one_axis], region.b[on_one_axis]).bounds()
    return np.clip(region.bounds(), lower, upper)


def _first_nodes(text: str, name: str, lower: float, upper: float) -> Array:
    if not 0 < upper - lower < np.inf:
        raise InputError(
            f"{text!r} depends on {name}, whose limits are [{lower:g}, {upper:g}]. A table needs a lower "
            "limit, and an upper one above it."
        )
    zero = np.clip(0.0, lower, upper)  # where most kinks and jumps are
    return np.unique([np.linspace(end, zero, _FIRST_CELLS + 1) for end in (lower, upper)])


class _Grid:
    """A formula's enclosures at the nodes and over the cells of a grid. `places` has each variable's axis."""

    def __init__(self, formula: Formula, places: dict[str, int], axes: list[Array]) -> None:
        self._formula = formula
        self._places = places
        self.axes = axes
        self._refuse_undefined(axes, ~np.isfinite(formula(self._named(np.ix_(*axes)))), "is undefined at", "")
        self._nodes = self._enclose(axes, axes).value
        self._cells, slope = self._enclose([axis[:-1] for axis in axes], [axis[1:] for axis in axes])
        self._widths = np.ix_(*map(np.diff, axes))
        # For each axis, how far the formula can be from its chords along that axis.
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(slope.upper - slope.lower, nan=np.inf, posinf=np.inf)
        self._bends = [width * spread[j] / 4 for j, width in enumerate(self._widths)]
        self._half_range = (self._cells.upper - self._cells.lower) / 2

    def _named(self, per_axis: Sequence[object]) -> dict[str, object]:
        return {name: per_axis[j] for name, j in self._places.items()}

    def _enclose(self, lower: list[Array], upper: list[Array]) -> Jet:
        count = len(lower)
        units = np.eye(count).reshape(count, count, *[1] * count)
        sides = zip(np.ix_(*lower), np.ix_(*upper), units, strict=True)
        boxes = [Jet(Interval(low, high), Interval(unit, unit)) for low, high, unit in sides]
        return as_jet(self._formula.evaluate(self._named(boxes), apply))

    def finer_axes(self) -> list[Array] | None:
        """The axes with the slackest cells halved, or None if the grid is fine enough or may not grow."""
        slack = np.nan_to_num(self._half_range, nan=np.inf)
        finite = self._nodes.upper[np.isfinite(self._nodes.upper)] if self.axes else np.zeros(1)
        enough = _SLACK * np.ptp(finite) + _ROUNDING * np.abs(finite).max() if finite.size else 0.0
        candidates = []
        for j, axis in enumerate(self.axes):
            others = tuple(i for i in range(len(self.axes)) if i != j)
            share = math.prod(self._widths[i] / np.ptp(self.axes[i]) for i in others)
            excess = np.where(np.isinf(slack), np.inf, np.minimum(self._bends[j], slack))
            mean = (excess * share).sum(axis=others)
            middles = (axis[:-1] + axis[1:]) / 2
            divisible = (
                (np.diff(axis) > _THINNEST * np.ptp(axis)) & (axis[:-1] < middles) & (middles < axis[1:])
            )
            candidates += [(mean[k], j, middles[k]) for k in np.flatnonzero(divisible & (mean > enough))]

        candidates.sort(reverse=True)
        nodes = [list(axis) for axis in self.axes]
        for gain, j, middle in candidates:
            size = math.prod(len(axis) + (i == j) for i, axis in enumerate(nodes))
            if gain < candidates[0][0] / 4 or size > _NODES:  # halving leaves a quarter of a bend
                break
            nodes[j].append(middle)
        has_grown = sum(map(len, nodes)) > sum(map(len, self.axes))
        return [np.sort(axis) for axis in nodes] if has_grown else None

    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper) at the nodes, as each cell around a node needs them."""
        self._refuse_undefined(
            self.axes,
            np.isnan(self._half_range),
            "cannot be shown to be defined and finite near",
            " If a root's argument only touches 0 there, write sqrt(max(…, 0)).",
        )
        bend = sum(self._bends)
        is_smooth = bend <= self._half_range
        lower = np.array(self._nodes.lower)
        upper = np.array(self._nodes.upper)
        for corner in itertools.product([slice(None, -1), slice(1, None)], repeat=len(self.axes)):
            low, high = (np.asarray(side)[corner] for side in self._nodes)
            lower[corner] = np.minimum(lower[corner], np.where(is_smooth, low - bend, self._cells.lower))
            upper[corner] = np.maximum(upper[corner], np.where(is_smooth, high + bend, self._cells.upper))
        return lower, upper

    def _refuse_undefined(self, axes: list[Array], undefined: Array, verdict: str, remedy: str) -> None:
        if not np.any(undefined):
            return
        index = np.unravel_index(np.argmax(undefined), np.shape(undefined))
        point = ", ".join(f"{name} = {axes[j][index[j]]:.6g}" for name, j in self._places.items())
        raise InputError(
            f"{self._formula.text!r} {verdict} {point or 'any state'}, in the box around the limits. "
            f"Narrow the limits, or change the formula there.{remedy}"
        )
