"""Vertices to facets and back. Neither way loses a part of the set.

Hull algorithms lose facets on badly scaled or flat input. So each set is first made round inside its
affine hull, which is the smallest point, line, plane and so on that holds it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.exact import exact_vertices
from learnrmpc.geometry.frame import RESOLUTION, Frame
from learnrmpc.geometry.hull import REMEDY, hull_facets, qhull
from learnrmpc.geometry.lp import EPS, unit_rows

_FLAT = 1e-8  # a set this thin, relative to its bounding box, has no interior
_ACROSS_HULL = 10 * _FLAT  # a row with less than this along the affine hull only pins the set to it
_STRAY = 100 * _FLAT  # how far a computed vertex may lie outside the set
_MISSED = 1e-9  # the share of the set's size by which it may reach beyond the hull of its vertices
_TWINS = _MISSED / 4  # vertices this near can always be merged
_WINDOW = 100  # the half-width of the part of an unbounded set that is looked at, in its frame
_DOT_ROUNDING = 4 * EPS  # of each addition in a·x, as a share of |a|·|x|
_CANCELLED = 64 * EPS  # a sum this small, relative to its two parts, is zero


@dataclass(frozen=True)
class _PrincipalAxes:
    """The directions of a cloud of points, after it is centred and each coordinate divided by `scale`."""

    centre: Array
    scale: Array
    wide: Array  # rows: the directions along which the points spread
    spread: Array  # how far, along each of those
    flat: Array  # rows: the other directions

    @classmethod
    def of(cls, points: Array) -> _PrincipalAxes:
        centre = points.mean(axis=0)
        scale = np.maximum(np.ptp(points, axis=0), RESOLUTION * np.abs(centre))
        scale[scale == 0] = 1.0
        scaled = (points - centre) / scale
        axes = np.linalg.svd(scaled, full_matrices=len(points) < len(centre)).Vh
        spread = np.ptp(scaled @ axes.T, axis=0)
        is_wide = spread > _FLAT
        return cls(centre, scale, axes[is_wide], spread[is_wide], axes[~is_wide])

    @property
    def rounding_map(self) -> Array:
        """The matrix that gives the centred cloud a width of 1 along each of its wide directions."""
        return self.wide / self.spread[:, None] / self.scale

    def make_round(self, points: Array) -> Array:
        return (points - self.centre) @ self.rounding_map.T


def facets(points: Array) -> tuple[Array, Array]:
    """(A, b) of the convex hull. Every given point satisfies A x ≤ b in floating point."""
    axes = _PrincipalAxes.of(points)
    normals, _ = hull_facets(axes.make_round(points))
    pins = axes.flat / axes.scale
    A = np.vstack([normals @ axes.rounding_map, pins, -pins])
    A, _ = unit_rows(A, np.zeros(len(A)))
    additions = np.count_nonzero(A, axis=1) - 1
    rounding = _DOT_ROUNDING * additions * (np.abs(A) @ np.abs(points).max(axis=0))
    return A, (points @ A.T).max(axis=0) + rounding


def extreme_points(points: Array) -> Array:
    """The points that are vertices of the hull; counter-clockwise or clockwise in the plane."""
    cloud = _PrincipalAxes.of(points).make_round(points)
    if cloud.shape[1] == 0:
        return points[[0]]
    if cloud.shape[1] == 1:
        return points[[cloud.argmin(), cloud.argmax()]]
    return points[qhull(cloud).vertices]


def vertices(A: Array, b: Array, frame: Frame) -> Array:
    """The vertices of the bounded set A x ≤ b, whose frame is given.

    Floats can lose half of a needle. So their answer counts only if the set's supports confirm it, and
    exact arithmetic decides otherwise.
    """
    with suppress(CertificationError):
        proposal = _vertices_by_polar(frame)
        for distance in (_FLAT, _TWINS):
            points = _without_twins(proposal, distance)
            if (points @ frame.A.T <= frame.b + _STRAY).all() and _hull_holds_set(points, frame):
                return frame.centre + frame.scale * points
    found = exact_vertices(A, b, frame.centre, _WINDOW * frame.scale)
    points = (found - frame.centre) / frame.scale
    if not len(points):  # the rows leave a gap within rounding error, which the frame's have closed
        points = exact_vertices(
            frame.A, frame.b, 0 * frame.centre, np.full(len(frame.centre), float(_WINDOW))
        )
    if not len(points):
        raise CertificationError(f"The set is too thin to tell whether it is empty. {REMEDY}")
    return frame.centre + frame.scale * _without_twins(points, _TWINS)


def _hull_holds_set(points: Array, frame: Frame) -> bool:
    """Whether each point of the set is within about `_MISSED` of the hull of `points`; all in the frame.

    Beside a sharp tip, a point can be near every facet and far from the hull. So the set must fit into
    the hull when that is scaled by 1 + `_MISSED` about its middle, and be as flat where the hull is flat.
    """
    middle = points.mean(axis=0)
    offsets = points - middle
    axes = np.linalg.svd(offsets, full_matrices=len(points) < len(middle)).Vh
    spread = np.ptp(offsets @ axes.T, axis=0)
    is_wide = spread > _MISSED
    to_round = axes[is_wide] / spread[is_wide, None]
    normals, heights = hull_facets(offsets @ to_round.T)
    rows = np.vstack([normals @ to_round, axes[~is_wide], -axes[~is_wide]])
    allowed = np.concatenate([(1 + _MISSED) * heights, np.full(len(rows) - len(heights), _MISSED)])
    program = frame.program()
    return all(
        -np.inf < program.maximize(row).value - row @ middle <= most
        for row, most in zip(rows, allowed, strict=True)
    )


def _without_twins(points: Array, distance: float) -> Array:
    """Rounding splits a vertex at which many facets meet into a tiny cluster. Keep one of each."""
    is_kept = np.ones(len(points), dtype=bool)
    for first, second in sorted(KDTree(points).query_pairs(distance)):
        is_kept[second] &= not is_kept[first]
    return points[is_kept]


def _vertices_by_polar(frame: Frame) -> Array:
    """A proposal for the vertices, in the frame.

    Seen from a point inside, the set is {y : (a_i / room_i)·y ≤ 1}. Its vertices are then the facets of
    the hull of the points a_i / room_i, which is called its polar.
    """
    inside, chords = affine_hull(frame)
    points = inside[None]
    if len(chords):
        along_hull = frame.A @ np.linalg.qr(chords.T).Q
        cuts = np.linalg.norm(along_hull, axis=1) > _ACROSS_HULL
        room = frame.b[cuts] - frame.A[cuts] @ inside
        if not (len(room) and room.min() > 0):
            raise CertificationError(f"The set is too thin for its vertices to be found. {REMEDY}")
        normals, offsets = hull_facets(frame.A[cuts] @ chords.T / room[:, None])
        points = inside + normals / offsets[:, None] @ chords
    return points


def affine_hull(frame: Frame) -> tuple[Array, Array]:
    """A point in the relative interior, and chords that span the set; both in the frame.

    The chords make the set round. For an unbounded set they describe a bounded part of it.
    """
    n = len(frame.centre)
    program = frame.program()
    origin = program.maximize(np.zeros(n)).point
    program.add(np.vstack([np.eye(n), -np.eye(n)]), np.concatenate([origin, -origin]) + _WINDOW)
    ends = []
    chords = []
    explored = np.zeros((1, n))
    for _ in range(n):
        direction = null_space(explored)[:, 0]
        high = program.maximize(direction).point
        low = program.maximize(-direction).point
        ends += [high, low]
        chord = high - low
        if direction @ chord > _FLAT:
            chords.append(chord)
            direction = chord / np.linalg.norm(chord)
        explored = np.vstack([explored, direction])
    return np.mean(ends, axis=0), np.reshape(chords, (-1, n))


def volume(points: Array) -> float:
    """The volume of the hull."""
    axes = _PrincipalAxes.of(points)
    if len(axes.flat):
        return 0.0
    cloud = axes.make_round(points)
    size = qhull(cloud).volume if cloud.shape[1] > 1 else np.ptp(cloud)
    return float(size * axes.spread.prod() * axes.scale.prod())


def eliminate_last(A: Array, b: Array) -> tuple[Array, Array]:
    """One Fourier–Motzkin step, which projects unbounded sets too.

    Each row that bounds the last coordinate from above is added to each that bounds it from below.
    """
    rows = np.column_stack([A[:, :-1], b])
    last = A[:, -1]
    above = rows[last > 0] / last[last > 0, None]
    below = rows[last < 0] / -last[last < 0, None]
    sums = above[:, None] + below[None]
    # What is left of a cancellation would tilt a facet and bound the set far away.
    sums[np.abs(sums) <= _CANCELLED * (np.abs(above)[:, None] + np.abs(below)[None])] = 0.0
    rows = np.vstack([rows[last == 0], sums.reshape(-1, rows.shape[1])])
    return rows[:, :-1], rows[:, -1]
