"""What the figures of a design share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_WIDTH = 8  # inches
_LEGEND_COLUMNS = 6
_MOST_POINTS = 3_000  # drawn in one cloud

PART_COLOURS = {"tuning": "tab:green", "learning": "tab:orange", "held_out": "black"}
DOTS: dict[str, Any] = {
    "marker": ".",
    "linestyle": "",
    "markersize": 3,
    "markeredgewidth": 0,
    "rasterized": True,
}


def panels(count: int, columns: int, height: float, sharex: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes, each `height` inches high."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(_WIDTH, 0.5 + height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=sharex).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_above(figure: Figure) -> None:
    """One legend in place of those of the axes."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, texts = ax.get_legend_handles_labels()
        entries.update(zip(texts, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "markerscale": 2, "columnspacing": 1}
    rows = max(math.ceil(len(entries) / _LEGEND_COLUMNS), 1)
    columns = math.ceil(len(entries) / rows)
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns, **style)


def drawn(chosen: Any, sizes: Any) -> Any:
    """Indices of few enough of the `chosen` points to draw. The largest `sizes` are always among them."""
    indices = np.flatnonzero(chosen)
    if len(indices) <= _MOST_POINTS:
        return indices
    largest = indices[np.argsort(-np.nan_to_num(np.abs(sizes[indices])))[: _MOST_POINTS // 100]]
    return np.union1d(largest, np.random.default_rng(0).choice(indices, _MOST_POINTS, replace=False))
