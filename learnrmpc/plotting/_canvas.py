"""What the plots share: new axes, labels, and the outline of a polytope's shadow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from learnrmpc._checks import Array, as_count
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.sets.allowance import axis_scale

Names = Sequence[str] | None
LIMIT_STYLE: dict[str, Any] = {"color": "tab:red", "linestyle": "--", "linewidth": 1}


def new_axes(rows: int = 1) -> list[Axes]:
    """A column of axes on a new figure. pyplot, which may open a window, loads only here."""
    from matplotlib import pyplot

    size = None if rows == 1 else (6.4, 0.8 + 1.4 * rows)
    _, axes = pyplot.subplots(rows, sharex=True, squeeze=False, layout="constrained", figsize=size)
    return list(axes[:, 0])


def labels(names: Names, n: int, m: int = 0, q: int = 0) -> list[str]:
    """Labels for n states, m inputs and q measured disturbances. `names` may cover just the states."""
    default = [f"x[{i}]" for i in range(n)] + [f"u[{j}]" for j in range(m)] + [f"v[{j}]" for j in range(q)]
    if names is None:
        return default
    if isinstance(names, str) or len(names) < n:
        raise InputError(f"names must be a list with a name for each of the {n} states.")
    return [*map(str, names), *default[len(names) :]][: len(default)]


def plane(ax: Axes | None, n: int, dims: Sequence[int], names: Names) -> tuple[Axes, list[int]]:
    """Labelled axes for two of n states, and their indices."""
    pair = [as_count("Each of dims", j, minimum=0) for j in np.atleast_1d(np.array(dims, object))]
    if len(pair) != 2 or pair[0] == pair[1] or max(pair) >= n:
        raise InputError(f"dims must be two different state indices below {n}, not {dims}.")
    text = labels(names, n)
    ax = ax or new_axes()[0]
    ax.set_xlabel(text[pair[0]], parse_math=False)
    ax.set_ylabel(text[pair[1]], parse_math=False)
    return ax, pair


def window(region: Polytope, points: Array | None = None) -> tuple[Array, Array]:
    """The bounding box of `region`, with its open sides closed beyond its size and the `points`."""
    lower, upper = region.bounds()
    reach = 3 * axis_scale(region)
    if points is not None:
        reach = np.maximum(reach, 1.2 * np.abs(points).max(axis=0))
    return np.where(np.isfinite(lower), lower, -reach), np.where(np.isfinite(upper), upper, reach)


def outline(region: Polytope, pair: list[int], view: tuple[Array, Array]) -> Array:
    """A closed path around the shadow on `pair` of the part of `region` in the box `view`.

    It comes from supports, since a set in many dimensions has too many vertices to list.
    """
    region = region & Polytope.box(*view)
    if region.is_empty():
        return np.empty((0, 2))
    if region.dim > 2:
        angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
        size = np.maximum(view[1] - view[0], 1e-300)[pair]
        normals = np.column_stack([np.cos(angles), np.sin(angles)]).round(12) / size
        corners = Polytope(normals, region.support(normals @ np.eye(region.dim)[pair])).vertices()
    else:
        corners = region.vertices()[:, pair]
    return np.vstack([corners, corners[:1]])
