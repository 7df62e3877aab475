"""One table for all terms, over all their features. `W.features`, `.axes`, `.lower` and `.upper` show it.

The sum of two terms is taken on such a table too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from learnrmpc._checks import Array, Immutable, frozen
from learnrmpc.errors import InputError
from learnrmpc.limits import MAX_FEATURES
from learnrmpc.sets.regrid import regrid
from learnrmpc.sets.term import Term

SHARED_NODES = 100_000  # the default budget, since the exact table has the product of the terms' nodes


class SharedGrid(Immutable):
    """The features and nodes of the shared table, which cost little to work out.

    Attributes
    ----------
    features : tuple of int
        In the order in which the terms name them.
    axes : tuple of ndarray
        Along each feature, the nodes of all terms, over the range that they all cover.
    is_exact : bool
        False if nodes had to be left out, or one term's table reaches further than another's.
    """

    features: tuple[int, ...]
    axes: tuple[Array, ...]
    is_exact: bool

    def __init__(self, terms: Sequence[Term], max_nodes: int) -> None:
        by_feature = _axes_by_feature(terms)
        merged = [_merge(axes) for axes in by_feature.values()]
        largest = max(term.lower.size for term in terms)
        axes = _thin(merged, max(max_nodes, largest))
        is_exact = all(
            np.isin(own, axis).all()
            for owns, axis in zip(by_feature.values(), axes, strict=True)
            for own in owns
        )
        vars(self).update(features=tuple(by_feature), axes=tuple(map(frozen, axes)), is_exact=is_exact)

    def tabulate(self, terms: Sequence[Term]) -> tuple[Array, Array]:
        """(lower, upper), of shape (*nodes, p). They enclose every term's table."""
        shape = (*map(len, self.axes), len(terms))
        lower = np.empty(shape)
        upper = np.empty(shape)
        for column, term in enumerate(terms):
            places = [self.features.index(feature) for feature in term.features]
            moved = regrid(term, [self.axes[place] for place in places])
            lower[..., column] = self._spread(moved.lower, places)
            upper[..., column] = self._spread(moved.upper, places)
        return frozen(lower), frozen(upper)

    def _spread(self, table: Array, places: list[int]) -> Array:
        """The table with its axes at `places`, and length 1 along the features that it ignores."""
        ignored = len(self.features) - len(places)
        padded = table.reshape((*table.shape, *[1] * ignored))
        return np.moveaxis(padded, range(len(places)), places)


def add_terms(first: Term, second: Term) -> Term:
    """A table that holds the sum of two terms, over the features of both and the range that both cover."""
    terms = (first, second)
    by_feature = _axes_by_feature(terms)
    if len(by_feature) > MAX_FEATURES:
        raise InputError(
            f"The two parts of a term depend on {len(by_feature)} features in all, and one table holds "
            f"{MAX_FEATURES}. Give each part its own column of G."
        )
    if any(len(_merge(axes)) < 2 for axes in by_feature.values()):
        raise InputError("The tables of the two parts of a term do not overlap. Let both cover the limits.")
    grid = SharedGrid(terms, SHARED_NODES)
    lower, upper = (side.sum(axis=-1) for side in grid.tabulate(terms))
    return Term(grid.features, grid.axes, np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf))


def obstacle_to_sharing(terms: Sequence[Term], n_states: int) -> str | None:
    """Why these terms have no shared table, or None if they have one."""
    by_feature = _axes_by_feature(terms)
    if any(feature >= n_states for feature in by_feature):
        return "a term depends on an input"
    if len(by_feature) > MAX_FEATURES:
        return f"its terms depend on {len(by_feature)} states in all, and one table holds {MAX_FEATURES}"
    for feature, axes in by_feature.items():
        if len(_merge(axes)) < 2:
            return f"its terms' tables do not overlap along x[{feature}]"
    return None


def _axes_by_feature(terms: Sequence[Term]) -> dict[int, list[Array]]:
    by_feature: dict[int, list[Array]] = {}
    for term in terms:
        for feature, axis in zip(term.features, term.axes, strict=True):
            by_feature.setdefault(feature, []).append(axis)
    return by_feature


def _merge(axes: list[Array]) -> Array:
    """The nodes of all these axes, within the range that they all cover."""
    nodes = np.unique(np.concatenate(axes))
    start = max(axis[0] for axis in axes)
    end = min(axis[-1] for axis in axes)
    return nodes[(nodes >= start) & (nodes <= end)]


def _thin(axes: list[Array], max_nodes: int) -> list[Array]:
    """The axes, with the longest cut to one length so that their grid has at most `max_nodes`."""
    longest = max(map(len, axes), default=0)
    while longest > 2 and math.prod(min(len(axis), longest) for axis in axes) > max_nodes:
        longest -= 1
    # Even steps through the nodes keep them dense where the terms needed them.
    kept = [np.linspace(0, len(axis) - 1, min(len(axis), longest)).round().astype(int) for axis in axes]
    return [axis[indices] for axis, indices in zip(axes, kept, strict=True)]
