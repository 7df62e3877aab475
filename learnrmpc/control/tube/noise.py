"""A zonotope around a noise set, which is the form in which the runtime takes it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.polytope import Polytope, is_box

_EDGES = 3  # at most, for each dimension
_ON_FACET = 1e-7  # in the set's own size
_PARALLEL = 1 - 1e-9
_THIN = 1e-3  # in the set's own size: a direction in which it is thinner counts for no more
_MOST_CORNERS = 256  # with more, the LP is slow, and the set is too round for edges to gain much
# Vertices are checked to lie within 1e-9 of the set's size of the true ones.
_CORNER_ERROR = 1e-8


class Zonotope(NamedTuple):
    """centre + Σ t_j generators[j], over all |t_j| ≤ 1."""

    centre: Array
    generators: Array


def enclose(region: Polytope | None, size: int, watched: Array) -> Zonotope:
    """A zonotope that holds `region`, and that is narrow along its facets and along the rows `watched`.

    A box is itself. For any other set, the generators lie along the axes and along its edges.
    """
    if region is None:
        return Zonotope(np.zeros(size), np.zeros((0, size)))
    lower, upper = region.bounds()
    centre = (lower + upper) / 2
    half_width = (upper - lower) / 2
    unit = np.where(half_width > 0, half_width, 1.0)
    corners = None if is_box(region) else _corners(region)
    if corners is None:
        return Zonotope(centre, np.diag(half_width)[half_width > 0])

    corners = (corners - centre) / unit
    facets = region.A * unit
    slack = (region.b - region.A @ centre - corners @ facets.T) / np.abs(facets).sum(axis=1)
    directions = _directions(corners, slack <= _ON_FACET)
    middle, lengths, shares = _narrowest(
        corners, directions, np.vstack([np.eye(size), facets, watched * unit])
    )
    # The LP only proposes. What its answer leaves of any corner lengthens the generators along the axes.
    left_over = corners - middle - np.clip(shares, -lengths, lengths) @ directions
    lengths[:size] += np.abs(left_over).max(axis=0) + _CORNER_ERROR * (half_width > 0)
    generators = lengths[:, None] * directions * unit
    return Zonotope(centre + middle * unit, generators[lengths > 0])


def _corners(region: Polytope) -> Array | None:
    """The vertices; or None where the box around the set serves, which always holds it."""
    try:
        corners = region.vertices()
    except CertificationError:
        return None
    return corners if len(corners) <= _MOST_CORNERS else None


def _directions(corners: Array, is_on_facet: Array) -> Array:
    """Unit vectors along the axes, and then along the longest edges."""
    size = corners.shape[1]
    shared = is_on_facet.astype(int) @ is_on_facet.T
    first, second = np.nonzero(np.triu(shared >= size - 1, 1))
    edges = corners[first] - corners[second]
    lengths = np.linalg.norm(edges, axis=1)
    directions = list(np.eye(size))
    for edge in np.argsort(-lengths, kind="stable"):
        if lengths[edge] > 0 and len(directions) < (1 + _EDGES) * size:
            along = edges[edge] / lengths[edge]
            if np.abs(np.array(directions) @ along).max() < _PARALLEL:
                directions.append(along)
    return np.array(directions)


def _narrowest(corners: Array, directions: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The centre, the generators' lengths and each corner's shares, for the least relative widths."""
    count, size = corners.shape
    segments = len(directions)
    rows = rows[rows.any(axis=1)]
    own_widths = np.maximum(np.ptp(corners @ rows.T, axis=0), _THIN * np.abs(rows).sum(axis=1))
    widths = (np.abs(directions @ rows.T) / own_widths).sum(axis=1)

    def for_each_corner(matrix: Array) -> sparse.sparray:
        return sparse.csr_array(np.tile(matrix, (count, 1)))

    # corner = centre + shares·directions, with |shares| ≤ lengths
    shares = sparse.eye_array(count * segments)
    lengths = for_each_corner(np.hstack([np.zeros((segments, size)), -np.eye(segments)]))
    centre = for_each_corner(np.eye(size, size + segments))
    result = linprog(
        np.concatenate([np.zeros(size), widths, np.zeros(count * segments)]),
        A_ub=sparse.block_array([[lengths, shares], [lengths, -shares]]),
        b_ub=np.zeros(2 * count * segments),
        A_eq=sparse.hstack([centre, sparse.kron(sparse.eye_array(count), directions.T)]),
        b_eq=corners.ravel(),
        bounds=(None, None),
    )
    if result.x is None:
        raise CertificationError(f"No zonotope was found around a noise set: {result.message} Give a box.")
    middle, found, each = np.split(result.x, [size, size + segments])
    return middle, np.maximum(found, 0), each.reshape(count, segments)
