"""The vertices of A x ≤ b in whole numbers, with no rounding. It is slow, and serves where floats fail.

This is the double description method: start from a simplex around the set, and cut it with one row after
another. Each cut drops the vertices beyond the row, and adds one on each edge that crosses it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from operator import mul
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.hull import REMEDY

_MOST_COMPARISONS = 30_000_000  # of vertices with one another; a few seconds


class _Corner(NamedTuple):
    point: list[int]  # (w x, w) for some w > 0
    rows: int  # a bit for each row on which it lies


def exact_vertices(A: Array, b: Array, centre: Array, reach: Array) -> Array:
    """The nearest floats to the vertices of a set within `centre` ± `reach`. No rows if it is empty."""
    n = A.shape[1]
    corners = _simplex_around(centre, reach)
    budget = _MOST_COMPARISONS
    for index, row in enumerate(np.column_stack([A, -b]).tolist()):
        corners, budget = _cut(corners, _whole(map(Fraction, row)), 1 << (n + 1 + index), budget)
    if any(corner.rows % 2 ** (n + 1) for corner in corners):
        raise CertificationError(f"The set reaches beyond the bounds that were found for it. {REMEDY}")
    return np.reshape([[entry / point[-1] for entry in point[:-1]] for point, _ in corners], (-1, n))


def _simplex_around(centre: Array, reach: Array) -> list[_Corner]:
    """Its facets are the rows 0 … n. Corner i lies on all of them but row i."""
    n = len(centre)
    lowest = [Fraction(middle) - Fraction(radius) for middle, radius in zip(centre, reach, strict=True)]
    corners = []
    for i in range(n + 1):
        point = [low + (2 * n * Fraction(reach[j]) if j == i else 0) for j, low in enumerate(lowest)]
        corners.append(_Corner(_whole([*point, Fraction(1)]), 2 ** (n + 1) - 1 - 2**i))
    return corners


def _cut(corners: list[_Corner], row: list[int], bit: int, budget: int) -> tuple[list[_Corner], int]:
    """The vertices after the cut row·point ≤ 0, and what is left of the budget of comparisons."""
    heights = [(sum(map(mul, row, corner.point)), corner) for corner in corners]
    inside = [(height, corner) for height, corner in heights if height < 0]
    kept = [corner for _, corner in inside]
    kept += [_Corner(corner.point, corner.rows | bit) for height, corner in heights if height == 0]
    rows_of_an_edge = len(row) - 2
    for above, outer in (pair for pair in heights if pair[0] > 0):
        budget -= len(inside)
        for below, inner in inside:
            shared = outer.rows & inner.rows
            if shared.bit_count() < rows_of_an_edge:
                continue
            budget -= len(corners)
            if budget < 0:
                raise CertificationError(f"The set is too thin or too fine to list its vertices. {REMEDY}")
            # Two vertices span an edge if no third lies on all the rows that they share.
            if sum(corner.rows & shared == shared for corner in corners) == 2:
                point = [above * p - below * q for p, q in zip(inner.point, outer.point, strict=True)]
                divisor = math.gcd(*point)
                kept.append(_Corner([entry // divisor for entry in point], shared | bit))
    return kept, budget


def _whole(numbers: Iterable[Fraction]) -> list[int]:
    """The numbers times their common denominator."""
    fractions = list(numbers)
    denominator = math.lcm(*(number.denominator for number in fractions))
    return [int(number * denominator) for number in fractions]
