"""G·[lower, upper] ⊕ noise as a polytope, without visiting the 2ᵖ corners of the interval.

With no noise, or a box of it, the set is a sum of segments. Each facet of such a sum in r dimensions is
parallel to r − 1 of the segments.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from learnrmpc._checks import Array
from learnrmpc.geometry.lp import EPS
from learnrmpc.geometry.polytope import Polytope, is_box
from learnrmpc.limits import MAX_FACETS, check_limit

_INDEPENDENT = 1e-10  # unit vectors span a further dimension if their singular value is above this
_DECIMALS = 12  # to which two unit normals must agree to count as one


def outline(G: Array, lower: Array, upper: Array, noise: Polytope | None) -> Polytope:
    """G·[lower, upper] ⊕ noise, rounded outward."""
    if noise is not None and not is_box(noise):
        # The hull may drop a point that is barely outside, so only its normals are taken.
        normals = _sweep(noise.vertices(), G, lower, upper).A
        return Polytope(normals, noise.support(normals) + _support(normals, G, lower, upper))
    if noise is not None:
        G = np.hstack([G, np.eye(len(G))])
        lower, upper = np.hstack([(lower, upper), noise.bounds()])
    segments = G * (upper - lower)
    normals = _facet_normals(segments)
    return Polytope(normals, _support(normals, G, lower, upper))


def _support(normals: Array, G: Array, lower: Array, upper: Array) -> Array:
    """Of G·[lower, upper], rounded up."""
    along = normals @ G
    support = np.maximum(along * lower, along * upper).sum(axis=1)
    size = np.abs(normals) @ np.abs(G) @ np.maximum(np.abs(lower), np.abs(upper))
    return support + sum(G.shape) * EPS * size


def _sweep(points: Array, G: Array, lower: Array, upper: Array) -> Polytope:
    """The hull of `points` plus one segment after another, dropping the inner points on the way."""
    from learnrmpc.geometry.conversion import extreme_points

    for column, low, high in zip(G.T, lower, upper, strict=True):
        points = extreme_points(np.vstack([points + low * column, points + high * column]))
    return Polytope.from_vertices(points)


def _facet_normals(segments: Array) -> Array:
    """The outward unit normals of the sum of the columns of `segments`."""
    # States that share no segment, such as those of separate axes of a machine, are separate problems.
    touches = (segments != 0).astype(float)
    count, block_of_state = connected_components(touches @ touches.T, directed=False)
    normals = []
    for block in range(count):
        states = block_of_state == block
        own = segments[states][:, touches[states].any(axis=0)]
        normals.append(_normals_up_to_sign(own) @ np.eye(len(segments))[states])
    stacked = np.vstack(normals)
    stacked /= np.linalg.norm(stacked, axis=1, keepdims=True)
    return np.vstack([stacked, 0.0 - stacked])


def _normals_up_to_sign(segments: Array) -> Array:
    """One normal for each pair of opposite facets, and for each direction in which the sum is flat."""
    if len(segments) == 1:
        return np.ones((1, 1))
    scale = np.abs(segments).sum(axis=1)
    directions = segments.T / scale
    directions = _distinct(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    _, spread, axes = np.linalg.svd(directions)
    rank = int((spread > _INDEPENDENT).sum())
    span = axes[:rank]
    if rank == 1:
        return axes / scale
    check_limit(
        "The number of facets of W(x)",
        2 * math.comb(len(directions), rank - 1),
        MAX_FACETS,
        "Work with W.interval(x) and plant.G instead.",
    )
    subsets = np.array(list(itertools.combinations(range(len(directions)), rank - 1)))
    _, spreads, subset_axes = np.linalg.svd((directions @ span.T)[subsets])
    normals = subset_axes[spreads[:, -1] > _INDEPENDENT, -1]
    return np.vstack([_distinct(normals) @ span, axes[rank:]]) / scale


def _distinct(vectors: Array) -> Array:
    """The unit rows without those that repeat another or its negative."""
    rounded = vectors.round(_DECIMALS)
    first_nonzero = rounded[np.arange(len(rounded)), (rounded != 0).argmax(axis=1)]
    return vectors[np.unique(rounded * np.sign(first_nonzero)[:, None], axis=0, return_index=True)[1]]
