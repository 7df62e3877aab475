"""Bounds on one unknown term, as a table over that term's own features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, Immutable, as_array, as_count, as_number, as_vector, frozen
from learnrmpc.errors import InputError
from learnrmpc.limits import MAX_FEATURES, MAX_NODES, check_limit
from learnrmpc.plant import Plant, check_plant
from learnrmpc.sets.formula_table import tabulate_formula


class Term(Immutable):
    """Lower and upper bounds on one entry of d, at the nodes of a grid. It never changes.

    The tables are interpolated multilinearly, and must bound the term between the nodes too.

    Parameters
    ----------
    features : sequence of int
        The entries of (x, u) that the term depends on, at most three. With n states, feature
        n + j is input j. A term with no features has the same bounds everywhere.
    axes : sequence of array_like
        Increasing nodes, one array per feature.
    lower, upper : array_like
        Of shape (*nodes).
    """

    features: tuple[int, ...]
    axes: tuple[Array, ...]
    lower: Array
    upper: Array

    def __init__(
        self, features: Sequence[int], axes: Sequence[ArrayLike], lower: ArrayLike, upper: ArrayLike
    ) -> None:
        features = as_indices(features)
        nodes = as_axes(axes, len(features))
        shape = tuple(len(axis) for axis in nodes)
        low = _as_table("lower", lower, shape)
        high = _as_table("upper", upper, shape)
        check_order(low, high)
        vars(self).update(features=features, axes=nodes, lower=low, upper=high)

    @classmethod
    def from_formula(
        cls, plant: Plant, text: str, half_width: float = 0, *, names: Sequence[str] = ()
    ) -> Term:
        """A table that provably holds a formula ± `half_width`, over the box around the plant's limits.

        Parameters
        ----------
        plant : Plant
        text : str
            Such as ``"-0.4 * sqrt(x[0])"``, in at most three of the `x[i]` and `u[j]`. It may have numbers,
            pi, + - * / ^, and sin, cos, tan, atan, tanh, exp, log, sqrt, abs, sign, min and max. It is
            never run as Python.
        half_width : float
            How far the true term may be from the formula.
        names : sequence of str, optional
            Other names for the states, and then for the inputs.

        Raises
        ------
        InputError
            If the formula is undefined or infinite somewhere in that box.
        """
        check_plant(plant)
        half_width = as_number("half_width", half_width, minimum=0)
        count = plant.n_states + plant.n_inputs
        if isinstance(names, str) or len(names) > count or not all(isinstance(name, str) for name in names):
            raise InputError(f"names must be a list of up to {count} names, for the states and the inputs.")
        return cls(*tabulate_formula(plant, text, half_width, names))

    def __repr__(self) -> str:
        return f"<Term over features {list(self.features)}, {describe_nodes(self.axes)} nodes>"


def as_indices(features: Sequence[int]) -> tuple[int, ...]:
    """Distinct indices, at most `MAX_FEATURES` of them."""
    given = np.atleast_1d(np.array(features, object))
    indices = tuple(as_count("features", index, minimum=0) for index in given)
    if len(set(indices)) != len(indices):
        raise InputError(f"features must be distinct, not {features}.")
    check_limit("The number of features", len(indices), MAX_FEATURES, "Cover the rest with unmodelled.")
    return indices


def as_axes(axes: Sequence[ArrayLike], count: int) -> tuple[Array, ...]:
    """`count` read-only arrays of increasing nodes, whose grid is within the limit."""
    if not hasattr(axes, "__len__") or len(axes) != count:
        raise InputError(f"axes must be a list of {count} array(s) of nodes, one per feature.")
    nodes = tuple(frozen(as_vector(f"axes[{j}]", axis)) for j, axis in enumerate(axes))
    if any(len(axis) < 2 or (np.diff(axis) <= 0).any() for axis in nodes):
        raise InputError("Each of axes must be strictly increasing, with at least two nodes.")
    check_limit("The number of nodes in axes", math.prod(map(len, nodes)), MAX_NODES, "Use fewer nodes.")
    return nodes


def check_order(lower: Array, upper: Array) -> None:
    """Refuse bounds that cross."""
    if (lower > upper).any():
        raise InputError(f"lower exceeds upper at index {np.argwhere(lower > upper)[0].tolist()}.")


def describe_nodes(axes: Sequence[Array]) -> str:
    """The size of a grid, such as 40x25."""
    return "x".join(str(len(axis)) for axis in axes) or "no"


def _as_table(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    table = as_array(name, value)
    if table.shape not in (shape, (*shape, 1)):
        raise InputError(f"{name} must have shape {shape}, one value for each node, but has {table.shape}.")
    return frozen(table.reshape(shape))


def locate(axis: Array, values: Array) -> tuple[Any, Array]:
    """The cell of `axis` that holds each value, and how far through that cell it lies, from 0 to 1."""
    cell = np.clip(np.searchsorted(axis, values, side="right") - 1, 0, len(axis) - 2)
    return cell, (values - axis[cell]) / (axis[cell + 1] - axis[cell])


def blend(left: Array, right: Array, share: Array) -> Array:
    """(1 − share)·left + share·right, in a form that is exact at both ends and where left = right."""
    rise = right - left
    return np.where(share < 0.5, left + share * rise, right - (1 - share) * rise)


def interpolate(table: Array, places: Sequence[tuple[Any, Array]], corner: tuple[Any, ...] = ()) -> Array:
    """The table at some points, given `locate` of them along each leading axis. Later axes are kept."""
    if len(corner) == len(places):
        return table[corner]
    cell, share = places[len(corner)]
    left = interpolate(table, places, (*corner, cell))
    right = interpolate(table, places, (*corner, cell + 1))
    return blend(left, right, share.reshape(-1, *[1] * (left.ndim - 1)))


def cell_ranges(term: Term, edges: Sequence[Array]) -> tuple[Array, Array]:
    """Bounds on a term over each cell of a grid, from the nodes of all table cells that the cell touches.

    `edges` has the grid's edges along each of the term's features.
    """
    lower = term.lower
    upper = term.upper
    for j, (axis, edge) in enumerate(zip(term.axes, edges, strict=True)):
        first = np.clip(np.searchsorted(axis, edge[:-1], side="right") - 1, 0, len(axis) - 1)
        last = np.clip(np.searchsorted(axis, edge[1:], side="left"), first, len(axis) - 1)
        lower = extreme_of_spans(np.minimum, lower, first, last, j)
        upper = extreme_of_spans(np.maximum, upper, first, last, j)
    return lower, upper


def extreme_of_spans(extreme: np.ufunc, table: Array, first: Any, last: Any, axis: int) -> Array:
    """The extreme over the nodes first … last, both included, for each such pair."""
    spans = np.column_stack([first, last]).ravel()
    # reduceat gives [first, last) at the even places, and the gaps between the spans at the odd ones.
    before_last = extreme.reduceat(table, spans, axis=axis).take(np.arange(0, len(spans), 2), axis=axis)
    return extreme(before_last, table.take(last, axis=axis))
