"""Immutable polyhedra A x ≤ b and their algebra."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_array, as_matrix, as_number, as_vector, frozen
from learnrmpc.errors import InputError
from learnrmpc.geometry.frame import Frame, fit_frame, needed_rows
from learnrmpc.geometry.lp import EPS

_TOUCHING = 4 * EPS  # a box's sides that cross by this share of their size still touch
_IMPLIED = 1e-10  # a row that cuts off less than this share of the set's size is dropped
_INVERTIBLE = 1e4  # the largest condition number of a matrix whose inverse maps the rows accurately
_TINY = 1e-300  # stands in for a width of zero


def box_support(directions: Array, lower: Array, upper: Array) -> Array:
    """max dᵀx over boxes, with 0·∞ = 0. Leading axes broadcast; the last is summed."""
    corner = np.where(directions > 0, upper, np.where(directions < 0, lower, 0.0))
    return (directions * corner).sum(axis=-1)


class Polytope:
    """The set {x : A x ≤ b}. It may be empty, flat or unbounded, and never changes.

    `P & Q` is the intersection, `P + Q` the Minkowski sum, `P - Q` the Pontryagin difference and
    `M @ P` the image under a matrix. A vector in place of `Q` shifts the set; `2 * P` scales it.

    Examples
    --------
    >>> square = Polytope.box([-1, -1], [1, 1])
    >>> (square - 0.5 * square).volume()
    1.0
    """

    __array_ufunc__ = None  # so that numpy leaves `M @ P` to this class

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self._b = frozen(as_vector("b", b))
        self._A = frozen(as_matrix("A", A, rows=len(self._b)))
        if not self.dim:
            raise InputError("A must have at least one column.")

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """The box lower ≤ x ≤ upper. Infinite sides are left open; crossed ones make it empty."""
        low = as_vector("lower", lower, infinite=True)
        high = as_vector("upper", upper, len(low), infinite=True)
        if np.isposinf(low).any() or np.isneginf(high).any():
            raise InputError("lower must be below +inf, and upper above -inf.")
        identity = np.eye(len(low))
        A = np.vstack([identity, 0.0 - identity])  # a plain minus would print its zeros as −0
        b = np.concatenate([high, 0.0 - low])
        return cls(A[np.isfinite(b)], b[np.isfinite(b)])

    @classmethod
    def from_vertices(cls, V: ArrayLike) -> Polytope:
        """The convex hull of the rows of `V`."""
        from learnrmpc.geometry import conversion

        points = as_array("V", V)
        if points.ndim != 2 or not points.shape[1]:
            raise InputError(f"V must have one row per point, but has shape {points.shape}.")
        return cls(*conversion.facets(points)) if len(points) else _empty(points.shape[1])

    @property
    def A(self) -> Array:
        """The normals, one per row, as given."""
        return self._A

    @property
    def b(self) -> Array:
        """The right-hand sides, as given."""
        return self._b

    @property
    def dim(self) -> int:
        """The dimension of the surrounding space."""
        return self._A.shape[1]

    def contains(self, x: ArrayLike, *, tolerance: float = 0.0) -> Any:
        """Whether A x ≤ b, for one point or for each row. `tolerance` is a distance from each facet."""
        points = self._points("x", x)
        slack = as_number("tolerance", tolerance, minimum=0) * np.linalg.norm(self._A, axis=1)
        inside = (points @ self._A.T <= self._b + slack).all(axis=-1)
        return inside if points.ndim == 2 else bool(inside)

    def is_empty(self) -> bool:
        """Whether no point satisfies the rows. A gap within rounding error counts as no gap."""
        if self._box is not None:
            lower, upper = self._box
            rounding = _TOUCHING * np.minimum(np.abs(lower), np.abs(upper))
            return bool((lower - upper > rounding).any())
        return self._frame is None

    def support(self, direction: ArrayLike) -> Any:
        """max dᵀx over the set, for one direction or for each row: +inf if unbounded, −inf if empty."""
        given = self._points("direction", direction)
        directions = np.atleast_2d(given)
        if self.is_empty():
            values = np.full(len(directions), -np.inf)
        elif self._box is not None:
            values = box_support(directions, *self._box)
        else:
            values = self._solid_frame().support(directions)
        return values if given.ndim == 2 else float(values[0])

    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper) of the bounding box; (+inf, −inf) for an empty set."""
        lower = 0.0 - self._extent[self.dim :]
        upper = self._extent[: self.dim].copy()
        return lower, upper

    def vertices(self) -> Array:
        """One row per vertex, counter-clockwise in the plane. An unbounded set is an error.

        The hull of the result holds the set, to about 1e-9 of its size. That is checked against `support`.
        A set that fails the check is worked out exactly, or is a `CertificationError` if it is too large.
        """
        from learnrmpc.geometry import conversion

        if self.is_empty():
            return np.empty((0, self.dim))
        if not self._is_bounded():
            raise InputError("An unbounded set is not the hull of its vertices. Intersect it with a box.")
        if self._box is not None:
            sides = [np.unique(pair) for pair in zip(*self._box, strict=True)]
            points = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, self.dim)
        else:
            points = conversion.vertices(self._A, self._b, self._solid_frame())
        return _counter_clockwise(points) if self.dim == 2 else points

    def volume(self) -> float:
        """The volume: 0 for an empty or flat set, otherwise inf for an unbounded one."""
        from learnrmpc.geometry import conversion

        if self.is_empty():
            return 0.0
        if self._box is not None:
            lower, upper = self._box
            widths = upper - lower
            return float(widths.prod()) if (widths > 0).all() else 0.0
        if self._is_bounded():
            return conversion.volume(self.vertices())
        _, chords = conversion.affine_hull(self._solid_frame())
        return np.inf if len(chords) == self.dim else 0.0

    def reduce(self) -> Polytope:
        """The same set without the rows that others imply, to 1e-10 of its size."""
        if self.is_empty():
            return _empty(self.dim)
        kept = needed_rows(self._solid_frame(), _IMPLIED)
        return Polytope(self._A[kept], self._b[kept])

    def __and__(self, other: Polytope) -> Polytope:
        """The intersection {x : x ∈ P and x ∈ Q}. It has the rows of both; `reduce` drops the idle ones.

        Examples
        --------
        >>> Polytope.box([0], [2]) & Polytope.box([1], [5])
        Polytope.box([1.0], [2.0])
        """
        self._check_operand(other)
        return Polytope(np.vstack([self._A, other.A]), np.concatenate([self._b, other.b]))

    def __add__(self, other: Polytope | ArrayLike) -> Polytope:
        """The Minkowski sum {p + q : p ∈ P, q ∈ Q}: where a point of P can be after a disturbance from Q.

        A vector in place of Q shifts the set. Unless both are boxes, the sum of two sets goes through their
        vertices, which suits a few dimensions only.

        Examples
        --------
        >>> Polytope.box([0], [2]) + Polytope.box([-1], [0.5])
        Polytope.box([-1.0], [2.5])
        >>> Polytope.box([0], [2]) + [1]
        Polytope.box([1.0], [3.0])
        """
        if not isinstance(other, Polytope):
            return Polytope(self._A, self._b + self._A @ as_vector("the shift", other, self.dim))
        self._check_operand(other)
        if self.is_empty() or other.is_empty():
            return _empty(self.dim)
        if self._box is not None and other._box is not None:
            lower, upper = np.add(self._box, other._box)
            return Polytope.box(lower, upper)
        if self._is_bounded() and other._is_bounded():
            sums = self.vertices()[:, None] + other.vertices()
            return Polytope.from_vertices(sums.reshape(-1, self.dim))
        # The sum is the shadow of {(y, q) : y − q ∈ P, q ∈ Q}.
        A = np.block([[self._A, -self._A], [np.zeros_like(other.A), other.A]])
        return Polytope(A, np.concatenate([self._b, other.b]))._shadow(self.dim)

    __radd__ = __add__

    def __sub__(self, other: Polytope | ArrayLike) -> Polytope:
        """The Pontryagin difference {x : x + q ∈ P for all q ∈ Q}: what no disturbance from Q pushes out.

        Each row aᵀx ≤ b of P becomes aᵀx ≤ b − max aᵀq. This undoes a sum, but a sum may not undo it:
        (P − Q) + Q can be smaller than P. A vector in place of Q shifts the set back.

        Examples
        --------
        >>> Polytope.box([0], [2]) - Polytope.box([-1], [0.5])
        Polytope.box([1.0], [1.5])
        """
        if not isinstance(other, Polytope):
            return self + -as_vector("the shift", other, self.dim)
        self._check_operand(other)
        b = self._b - other.support(self._A)
        if np.isneginf(b).any():  # Q is unbounded along a row
            return _empty(self.dim)
        return Polytope(self._A[np.isfinite(b)], b[np.isfinite(b)])

    def __mul__(self, factor: float) -> Polytope:
        """The set {factor · x : x ∈ P}, scaled about the origin. A negative factor also mirrors it.

        Examples
        --------
        >>> -2 * Polytope.box([1], [3])
        Polytope.box([-6.0], [-2.0])
        """
        factor = as_number("the factor", factor)
        if factor == 0:
            return np.zeros((self.dim, self.dim)) @ self
        return Polytope(np.sign(factor) * self._A, abs(factor) * self._b)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: ArrayLike) -> Polytope:
        """The image {M x : x ∈ P}, for any matrix M with a column for each dimension of P.

        Examples
        --------
        >>> np.array([[1, 2]]) @ Polytope.box([-1, -1], [1, 1])
        Polytope.box([-3.0], [3.0])
        """
        M = as_matrix("M", matrix, columns=self.dim)
        if self.is_empty():
            return _empty(len(M))
        if M.shape[0] == M.shape[1] and np.linalg.cond(M) < _INVERTIBLE:
            # y = M x is in the image if A M⁻¹ y ≤ b.
            return Polytope(np.linalg.solve(M.T, self._A.T).T, self._b)
        if len(M) == 1:
            return Polytope.box(-self.support(-M), self.support(M))
        if self._is_bounded():
            return Polytope.from_vertices(self.vertices() @ M.T)
        # The image is the shadow of {(y, x) : y = M x, x ∈ P}.
        graph = np.hstack([np.eye(len(M)), -M])
        own_rows = np.hstack([np.zeros((len(self._b), len(M))), self._A])
        A = np.vstack([graph, -graph, own_rows])
        b = np.concatenate([np.zeros(2 * len(M)), self._b])
        return Polytope(A, b)._shadow(len(M))

    def __contains__(self, x: ArrayLike) -> bool:
        """Whether A x ≤ b, with no tolerance.

        Examples
        --------
        >>> [2] in Polytope.box([0], [2])
        True
        """
        return bool(self.contains(as_vector("x", x, self.dim)))

    def __reduce__(self) -> tuple[type[Polytope], tuple[Array, Array]]:
        return Polytope, (self._A, self._b)  # so that copies are read-only too

    def __repr__(self) -> str:
        if self._box is not None and not self.is_empty():
            lower, upper = (side + 0.0 for side in self._box)  # adding 0 turns −0 into 0
            return f"Polytope.box({lower.tolist()}, {upper.tolist()})"
        return f"<Polytope with {len(self._b)} rows in {self.dim} dimensions>"

    @cached_property
    def _box(self) -> tuple[Array, Array] | None:
        """(lower, upper) if every row bounds one axis. Boxes need no solver."""
        rows, axes = np.nonzero(self._A)
        if not np.array_equal(rows, np.arange(len(self._b))):
            return None
        slope = self._A[rows, axes]
        intercepts = self._b / slope
        lower = np.full(self.dim, -np.inf)
        upper = np.full(self.dim, np.inf)
        np.maximum.at(lower, axes[slope < 0], intercepts[slope < 0])
        np.minimum.at(upper, axes[slope > 0], intercepts[slope > 0])
        return lower, upper

    @cached_property
    def _frame(self) -> Frame | None:
        return fit_frame(self._A, self._b)

    def _solid_frame(self) -> Frame:
        assert self._frame is not None, "callers handle the empty set"
        return self._frame

    @cached_property
    def _extent(self) -> Array:
        """The support along each axis, and then along each negated axis."""
        return np.asarray(self.support(np.vstack([np.eye(self.dim), -np.eye(self.dim)])))

    def _is_bounded(self) -> bool:
        return bool((self._extent < np.inf).all())

    def _shadow(self, dim: int) -> Polytope:
        """The projection onto the first `dim` axes."""
        from learnrmpc.geometry import conversion

        shadow = self
        while shadow.dim > dim:
            shadow = Polytope(*conversion.eliminate_last(shadow.A, shadow.b)).reduce()
        return shadow

    def _points(self, name: str, value: ArrayLike) -> Array:
        points = as_array(name, value)
        if points.ndim == 2 and points.shape[1] == self.dim:
            return points
        return as_vector(name, points, self.dim)

    def _check_operand(self, other: object) -> None:
        if not isinstance(other, Polytope) or other.dim != self.dim:
            raise InputError(f"The other operand must be a Polytope in {self.dim} dimensions, not {other!r}.")


def _empty(dim: int) -> Polytope:
    return Polytope.box(np.ones(dim), -np.ones(dim))


def _counter_clockwise(points: Array) -> Array:
    offsets = (points - points.mean(axis=0)) / np.maximum(np.ptp(points, axis=0), _TINY)
    return points[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]


def is_box(polytope: Polytope) -> bool:
    """Whether every row bounds a single axis."""
    return polytope._box is not None


def describe_row(row: Array, bound: float, symbol: str) -> str:
    """One inequality for a message, such as `x[1] >= -10`."""
    used = np.flatnonzero(row)
    if len(used) == 1:
        j = used[0]
        relation = "<=" if row[j] > 0 else ">="
        limit = bound / row[j] + 0.0  # adding 0 turns −0 into 0
        return f"{symbol}[{j}] {relation} {limit:g}"
    terms = " ".join(f"{row[j]:+.4g} {symbol}[{j}]" for j in used)
    return f"{terms.lstrip('+') or 0} <= {bound:g}"
