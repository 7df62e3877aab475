"""The figure of the tightened limits over the horizon.

Margins of a few percent vanish in a picture of the sets, so what each limit loses has a panel of its own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plotting.sets import draw_stages
from learnrmpc.sets.tightening import Stage
from learnrmpc.workflow.loop.usage import describe_sum
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.panels import legend_above, panels


def _directions(limits: Polytope) -> list[Array]:
    """What the rows limit, each once: a signal, or a sum of signals whose first factor is 1."""
    found: list[Array] = []
    for row in sorted(limits.A[limits.A.any(axis=1)], key=lambda row: np.flatnonzero(row).tolist()):
        direction = row / row[np.flatnonzero(row)[0]]
        if not any(np.allclose(direction, other, atol=0) for other in found):
            found.append(direction)
    return found


def _ends(region: Polytope, direction: Array) -> Array:
    """The lower and the upper limit that the rows along `direction` set, which may cross or be infinite."""
    factors = region.A[:, np.flatnonzero(direction)[0]]
    along = np.isclose(region.A, np.outer(factors, direction), atol=0).all(axis=1)
    below = along & (factors < 0)
    above = along & (factors > 0)
    lower = np.max(region.b[below] / factors[below], initial=-np.inf)
    upper = np.min(region.b[above] / factors[above], initial=np.inf)
    return np.array([lower, upper])


def _draw_losses(ax: Axes, ends: Array, limits: Array) -> None:
    """What each limit loses, as a share of the range if both sides have one."""
    width = limits[1] - limits[0]
    has_range = 0 < width < np.inf
    scale = 100 / width if has_range else 1
    if np.isfinite(limits[1]):
        ax.plot(scale * (limits[1] - ends[:, 1]), color="tab:purple", label="lost above")
    if np.isfinite(limits[0]):
        ax.plot(scale * (ends[:, 0] - limits[0]), "--", color="tab:green", label="lost below")
    ax.set_ylabel("lost, % of range" if has_range else "lost")
    ax.set_ylim(bottom=0)


def tightening_figure(problem: ProblemData, Z: Sequence[Stage], plan: Plan | None) -> Figure:
    """A row for each limited signal: Z_k along it with the plan, and what Z_k takes from the true limits."""
    plant = problem.plant
    groups = [
        (plant.states, problem.state_names, [stage.states for stage in Z], plan.states if plan else None),
        (plant.inputs, problem.input_names, [stage.inputs for stage in Z], plan.inputs if plan else None),
    ]
    rows = [(direction, *group) for group in groups for direction in _directions(group[0])]
    figure, axes = panels(2 * len(rows), 2, 1.6, sharex=True)
    for left, right, row in zip(axes[::2], axes[1::2], rows, strict=True):
        direction, region, names, stages, path = row
        limits = _ends(region, direction)
        ends = np.array([_ends(stage, direction) for stage in stages])
        if path is not None:
            left.plot(path @ direction, ".-", color="tab:orange", markersize=3, label="plan")
        draw_stages(left, ends, limits)
        left.set_ylabel(describe_sum(direction, names))
        _draw_losses(right, ends, limits)
    for ax in axes[-2:]:
        ax.set_xlabel("steps ahead, k")
    figure.align_ylabels()
    legend_above(figure)
    return figure
