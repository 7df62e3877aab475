"""Coordinates in which a polytope is centred and has size 1, so that solvers' tolerances are relative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.lp import EPS, LinearProgram, Optimum, unit_rows

# A set smaller than this share of its distance from the origin is not magnified further: that would
# only magnify rounding errors.
RESOLUTION = 1e-5
_ZOOM = 1e-6  # the most that one round of LPs can resolve
_FAR = 1e4  # HiGHS calls a set unbounded from about 1e6 on
_ROUNDS = 12  # of zooming
_SETTLED_DECADES = 2  # zooming ends once no scale changes by this many powers of ten
_SHIFT_ROUNDING = 2 * EPS  # of b − A·centre and of the scaled rows, as a share of its parts


@dataclass(frozen=True)
class Frame:
    """The set {centre + scale·y : A y ≤ b}. The rows have length 1, and b is rounded outward."""

    centre: Array
    scale: Array
    A: Array
    b: Array

    def program(self) -> LinearProgram:
        """A new LP over y."""
        return LinearProgram(self.A, self.b)

    def support(self, directions: Array) -> Array:
        """max dᵀx for each row d, in the set's own coordinates x."""
        program = self.program()
        values = np.array([program.maximize(d * self.scale).value for d in directions])
        if np.isneginf(values).any():  # the set is not empty, and −inf would err inward
            raise CertificationError("A set is too thin for its support to be found. Widen it slightly.")
        return values + directions @ self.centre


def frame_at(A: Array, b: Array, centre: Array, scale: Array) -> Frame:
    """The rows A x ≤ b in the given coordinates."""
    rounding = _SHIFT_ROUNDING * (np.abs(A) @ (np.abs(centre) + scale) + np.abs(b))
    return Frame(centre, scale, *unit_rows(A * scale, b - A @ centre + rounding))


def fit_frame(A: Array, b: Array) -> Frame | None:
    """Zoom in on the bounding box until it fills the frame. None if the set is empty."""
    n = A.shape[1]
    frame = frame_at(A, b, np.zeros(n), _typical_intercepts(A, b))
    for _ in range(_ROUNDS):
        optima = _farthest_along_axes(frame)
        if optima is None:
            return None
        values = np.array([optimum.value for optimum in optima])
        points = [optimum.point for optimum in optima if np.isfinite(optimum.value)]
        centre = frame.centre + frame.scale * (np.mean(points, axis=0) if points else 0.0)
        radius = (values[:n] + values[n:]) / 2
        zoom = np.where(np.isfinite(radius), np.maximum(radius, _ZOOM), 1.0)
        scale = np.maximum(frame.scale * zoom, RESOLUTION * np.abs(centre))
        settled = np.abs(np.log10(scale / frame.scale)).max() < _SETTLED_DECADES
        frame = frame_at(A, b, centre, scale)
        if settled:
            break
    return frame


def _farthest_along_axes(frame: Frame) -> list[Optimum] | None:
    """The optimum along each axis, and then along each negated axis. None if the set is empty."""
    axes = np.eye(len(frame.centre))
    # A distant row, pulled closer, makes the next round zoom out. If that empties the set, it stays.
    for bounds in (np.minimum(frame.b, _FAR), frame.b):
        program = LinearProgram(frame.A, bounds)
        optima = [program.maximize(direction) for direction in np.vstack([axes, -axes])]
        if not any(optimum.value == -np.inf for optimum in optima):
            return optima
    return None


def _typical_intercepts(A: Array, b: Array) -> Array:
    """Where the facets cut each axis: a first scale that follows the units, whatever the rows' lengths."""
    scale = np.full(A.shape[1], np.nan)
    for j, column in enumerate(A.T):
        cuts = (column != 0) & (b != 0)
        if cuts.any():
            scale[j] = np.quantile(np.abs(b[cuts] / column[cuts]), 0.5, method="lower")
    known = scale[~np.isnan(scale)]
    return np.nan_to_num(scale, nan=float(np.median(known)) if known.size else 1.0)


def needed_rows(frame: Frame, tolerance: float) -> list[int]:
    """The rows left once those that the rest imply, to within `tolerance`, are dropped one by one."""
    program = frame.program()
    kept = []
    for i in reversed(range(len(frame.b))):
        # The row is moved far out rather than removed, which keeps the LP bounded along it.
        program.set_bound(i, frame.b[i] + 1 + abs(frame.b[i]))
        if program.maximize(frame.A[i]).value > frame.b[i] + tolerance:
            program.set_bound(i, frame.b[i])
            kept.append(i)
    return kept[::-1]
