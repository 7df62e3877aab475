"""Break points: the zones around jumps, and the sides that they leave."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learnrmpc._checks import Array, as_count, as_number
from learnrmpc.errors import InputError
from learnrmpc.learning.inputs import Indices, check_magnitude
from learnrmpc.limits import MAX_SIDES, check_limit

NO_SIDE = -1  # in place of a side's index, for what touches a zone

Zones = tuple[tuple[float, float], ...]  # along one feature: closed intervals, in increasing order


@dataclass(frozen=True)
class Stretch:
    """A part of one feature's axis: a closed zone, or the open interval between two zones."""

    low: float
    high: float
    is_zone: bool

    def touches(self, other: Stretch) -> bool:
        """Whether the two are the same, or a zone and an interval next to it."""
        if self.is_zone == other.is_zone:
            return self == other
        return self.low == other.high or self.high == other.low


@dataclass(frozen=True)
class Region:
    """One stretch for each feature."""

    stretches: tuple[Stretch, ...]

    @property
    def is_side(self) -> bool:
        """Whether it lies in no zone."""
        return not any(stretch.is_zone for stretch in self.stretches)

    def touches(self, other: Region) -> bool:
        """Whether the stretches touch along every feature."""
        return all(map(Stretch.touches, self.stretches, other.stretches))


@dataclass(frozen=True)
class Breaks:
    """The zones of each feature, and the (column, position, half_width) that they came from."""

    zones: tuple[Zones, ...]
    given: tuple[tuple[int, float, float], ...]

    @classmethod
    def parse(cls, breaks: Any, n_features: int) -> Breaks:
        """From the user's list of (column, position, half_width)."""
        given = _as_triples(breaks)
        last_column = max((column for column, _, _ in given), default=-1)
        if last_column >= n_features:
            raise InputError(
                f"breaks names column {last_column}, but X has only {n_features}. "
                "Count the columns of X from 0, not the states."
            )
        zones = tuple(_zones_along(column, given) for column in range(n_features))
        sides = math.prod(len(along) + 1 for along in zones)
        check_limit("The number of sides that breaks leaves", sides, MAX_SIDES, "Use fewer break points.")
        return cls(zones, tuple(given))

    def sides(self) -> list[Region]:
        """The regions that lie in no zone. Each has a model of its own."""
        between_zones = [
            [stretch for stretch in self._stretches(column) if not stretch.is_zone]
            for column in range(len(self.zones))
        ]
        return [Region(stretches) for stretches in itertools.product(*between_zones)]

    def beside(self, region: Region) -> list[Region]:
        """The sides that touch a region. For a side, that is itself alone."""
        return [side for side in self.sides() if side.touches(region)]

    def split(self, X: Array) -> Iterator[tuple[Region, Any]]:
        """Each region that holds some of the points, with an index for them."""
        if not self.given:
            yield self.sides()[0], slice(None)
            return
        stretches = [self._stretches(column) for column in range(len(self.zones))]
        places = [self._locate(column, values) for column, values in enumerate(X.T)]
        keys = np.ravel_multi_index(places, [len(along) for along in stretches])
        for key, first in zip(*np.unique(keys, return_index=True), strict=True):
            own = (along[place[first]] for along, place in zip(stretches, places, strict=True))
            yield Region(tuple(own)), np.flatnonzero(keys == key)

    def side_of(self, X: Array) -> Indices:
        """The index in `sides()` of each point's side, or `NO_SIDE` in a zone."""
        sides = self.sides()
        result = np.full(len(X), NO_SIDE)
        for region, rows in self.split(X):
            if region.is_side:
                result[rows] = sides.index(region)
        return result

    def side_of_boxes(self, lower: Array, upper: Array) -> Indices:
        """The same for boxes, which must lie on a side as a whole."""
        side = self.side_of(lower)
        return np.where(side == self.side_of(upper), side, NO_SIDE)

    def nearest_side(self, X: Array) -> Indices:
        """The index of each point's side. In a zone it is the side that the point leans to."""
        places = [
            np.searchsorted([(low + high) / 2 for low, high in along], values, side="right")
            for along, values in zip(self.zones, X.T, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(places, [len(along) + 1 for along in self.zones]))

    def reach(self, side: Region, axes: Sequence[Array]) -> list[Indices]:
        """For each axis, the indices of the nodes on this side or in a zone next to it."""
        result = []
        for column, (own, axis) in enumerate(zip(side.stretches, axes, strict=True)):
            touching = np.array([stretch.touches(own) for stretch in self._stretches(column)])
            result.append(np.flatnonzero(touching[self._locate(column, axis)]))
        return result

    def _stretches(self, column: int) -> list[Stretch]:
        """Those of one feature, in increasing order."""
        stretches = []
        start = -math.inf
        for low, high in self.zones[column]:
            stretches.append(Stretch(start, low, is_zone=False))
            stretches.append(Stretch(low, high, is_zone=True))
            start = high
        return [*stretches, Stretch(start, math.inf, is_zone=False)]

    def _locate(self, column: int, values: Array) -> Indices:
        """The index of each value's stretch: the number of zones entered, plus the number left."""
        low, high = np.reshape(self.zones[column], (-1, 2)).T
        return np.searchsorted(low, values, side="right") + np.searchsorted(high, values, side="left")


def _as_triples(breaks: Any) -> list[tuple[int, float, float]]:
    try:
        triples = [] if breaks is None else [(column, at, half) for column, at, half in breaks]
    except (TypeError, ValueError):
        raise InputError(
            f"breaks must be a list of (column, position, half_width), such as [(0, 0.0, 0.01)]; "
            f"not {breaks!r}."
        ) from None
    given = sorted(
        (
            as_count("A column in breaks", column, minimum=0),
            as_number("A position in breaks", at),
            as_number("A half-width in breaks", half, minimum=0),
        )
        for column, at, half in triples
    )
    check_magnitude("breaks", np.array([triple[1:] for triple in given]))
    return given


def _zones_along(column: int, given: list[tuple[int, float, float]]) -> Zones:
    zones = tuple((at - half, at + half) for own, at, half in given if own == column)
    if any(end >= start for (_, end), (start, _) in itertools.pairwise(zones)):
        raise InputError("Two zones in breaks overlap or touch. Merge them into one.")
    return zones
