"""Pictures of a closed-loop run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Rectangle

from learnrmpc._checks import Array, as_count
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant, check_plant, has_exact_states, output_matrix
from learnrmpc.plotting._canvas import LIMIT_STYLE, Names, labels, new_axes, outline, plane, window

_TUBE_FILL = "#ff7f0e40"
_REFERENCE_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_READING_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": "", "marker": ".", "markersize": 2}
_LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "frameon": False,
    "fontsize": "small",
    "columnspacing": 1,
}


def plot_phase(
    plant: Plant,
    run: Trajectory,
    dims: Sequence[int] = (0, 1),
    *,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The run in the plane of two states, with the state constraints."""
    _check_run(plant, run)
    ax, pair = plane(ax, plant.n_states, dims, names)
    limits = outline(plant.states, pair, window(plant.states, run.states))
    ax.plot(*limits.T, **LIMIT_STYLE, label="constraints")
    ax.plot(*run.states[:, pair].T, ".-", color="tab:blue", markersize=4, linewidth=1, label="closed loop")
    ax.plot(*run.states[0, pair], "o", color="tab:blue", markerfacecolor="white", label="start")
    if run.reference is not None:
        if not np.isnan(run.reference[:, pair]).any(axis=1).all():
            ax.plot(*run.reference[:, pair].T, **_REFERENCE_STYLE, label="reference")
    elif run.plans:
        ax.plot(*run.plans[-1].target[pair], "+", color="black", markersize=9, label="target")
    ax.legend(loc="best")
    return ax


def plot_time(
    plant: Plant, run: Trajectory, *, names: Names = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Each state and then each input over time, on n + m axes, with its range under the constraints.

    Where the run has them, it also shows the reference, the measurements, the estimate with the bounds
    on the true state, and the steps that were not certified.
    """
    _check_run(plant, run)
    n = plant.n_states
    count = n + plant.n_inputs
    column = new_axes(count) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(column) != count:
        raise InputError(f"axes must hold {count} axes, one for each state and input, not {len(column)}.")
    time: Array = np.arange(len(run.states), dtype=float) * (plant.step or 1)
    limits = np.hstack([plant.states.bounds(), plant.inputs.bounds()]).T
    for j, (ax, label) in enumerate(zip(column, labels(names, n, plant.n_inputs), strict=True)):
        if j < n:
            _draw_state(ax, plant, run, time, j)
        elif len(run.inputs):
            ax.stairs(run.inputs[:, j - n], time, baseline=None, color="tab:green", linewidth=1.5)
        _shade_uncertified(ax, run, time)
        for limit in limits[j][np.isfinite(limits[j])]:
            ax.axhline(limit, **LIMIT_STYLE)
        ax.use_sticky_edges = False
        ax.margins(x=0.01, y=0.08)
        ax.set_ylabel(label, parse_math=False)
    column[-1].set_xlabel("time" if plant.step else "step")
    _add_shared_legend(column)
    return column


def _draw_state(ax: Axes, plant: Plant, run: Trajectory, time: Array, j: int) -> None:
    ax.plot(time, run.states[:, j], color="tab:blue", label="true state")
    if run.reference is not None and not np.isnan(run.reference[:, j]).all():
        ax.plot(time, run.reference[:, j], **_REFERENCE_STYLE, label="reference")
    if has_exact_states(plant):
        return
    calls = time[:-1]
    if (estimates := run.estimates) is not None:
        ax.plot(calls, estimates[:, j], color="tab:orange", linewidth=0.8, label="estimate")
    if (bounds := run.estimate_bounds) is not None:
        lower, upper = bounds
        ax.fill_between(calls, lower[:, j], upper[:, j], facecolor=_TUBE_FILL, label="its bounds")
    if run.outputs is not None:
        for row, readings in zip(output_matrix(plant), run.outputs.T, strict=True):
            if np.flatnonzero(row).tolist() == [j]:
                ax.plot(calls, readings / row[j], **_READING_STYLE, label="measured")


def _shade_uncertified(ax: Axes, run: Trajectory, time: Array) -> None:
    uncertified = [int(not plan.certified) for plan in run.plans]
    edges = np.flatnonzero(np.diff([0, *uncertified, 0]))
    for first, end in edges.reshape(-1, 2):
        ax.axvspan(time[first], time[end], color="tab:red", alpha=0.12, linewidth=0, label="not certified")


def _add_shared_legend(column: list[Axes]) -> None:
    """One legend above all the axes, unless there is only one kind of line."""
    entries: dict[str, Any] = {}
    for ax in column:
        handles, texts = ax.get_legend_handles_labels()
        entries.update(zip(texts, handles, strict=True))
    if len(entries) > 1:
        column[0].legend(entries.values(), entries, ncols=len(entries), **_LEGEND_ABOVE)


def plot_tubes(
    plant: Plant,
    run: Trajectory,
    dims: Sequence[int] = (0, 1),
    *,
    every: int = 5,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The run of a `TubeMPC` or a `SafetyFilter`, with the boxes around the tube of `every`-th new plan."""
    _check_run(plant, run)
    new_plans = [plan for plan in run.plans if plan.certified and not plan.stored]
    plans = new_plans[:: as_count("every", every)]
    boxes = [(plan.lower, plan.upper) for plan in plans if plan.lower is not None and plan.upper is not None]
    if not boxes:
        raise InputError("run has no tubes. Simulate a TubeMPC or a SafetyFilter.")
    ax, pair = plane(ax, plant.n_states, dims, names)
    patches = [
        Rectangle(tuple(low[pair]), *(high - low)[pair])
        for lower, upper in boxes
        for low, high in zip(lower, upper, strict=True)
    ]
    ax.add_collection(PatchCollection(patches, facecolor=_TUBE_FILL, edgecolor="tab:orange", linewidth=0.7))
    for k, plan in enumerate(plans):
        ax.plot(*plan.states[:, pair].T, color="tab:orange", lw=0.6, label=None if k else "plans and tubes")
    return plot_phase(plant, run, dims, names=names, ax=ax)


def _check_run(plant: Plant, run: Trajectory) -> None:
    check_plant(plant)
    sizes = (plant.n_states, plant.n_inputs)
    if not isinstance(run, Trajectory) or (run.states.shape[1], run.inputs.shape[1]) != sizes:
        raise InputError("run must be the result of simulate() on this plant.")
