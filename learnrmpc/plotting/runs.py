"""Pictures of a closed-loop run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Rectangle

from learnrmpc._checks import Array, as_count
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant, box_around, check_plant, has_exact_states, output_matrix
from learnrmpc.plotting._canvas import LIMIT_STYLE, Names, labels, new_axes, outline, plane, window

_TUBE_FILL = "#ff7f0e40"
_REFERENCE_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_READING_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": "", "marker": ".", "markersize": 2}
_LOST_STYLE: dict[str, Any] = {"color": "tab:red", "linestyle": "", "marker": "x", "markersize": 4}
_MOVING_LIMIT_STYLE: dict[str, Any] = {"color": "tab:red", "linewidth": 1}
_LEGEND_COLUMNS = 6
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
    on the true state, moving limits, the applied input, lost readings, and the steps that were not
    certified. Measured disturbances get axes of their own at the end, unless you pass only n + m.
    """
    _check_run(plant, run)
    n = plant.n_states
    count = n + plant.n_inputs
    measured = np.empty((len(run.states), 0)) if run.measured is None else run.measured
    with_measured = count + measured.shape[1]
    column = new_axes(with_measured) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(column) not in (count, with_measured):
        raise InputError(f"axes must hold {count} axes, one for each state and input, not {len(column)}.")
    time: Array = np.arange(len(run.states), dtype=float) * (plant.step or 1)
    of_measured = box_around(plant.measured_disturbances, 0)
    limits = np.hstack([plant.states.bounds(), plant.inputs.bounds(), of_measured]).T
    texts = labels(names, n, plant.n_inputs, measured.shape[1])
    for j, (ax, label) in enumerate(zip(column, texts, strict=False)):
        if j < n:
            _draw_state(ax, plant, run, time, j)
        elif j >= count:
            ax.plot(time, measured[:, j - count], color="tab:cyan")
        elif len(run.inputs):
            _draw_input(ax, run, time, j - n)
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
    for rows in (run.lower, run.upper):
        if rows is not None and not np.isnan(rows[:, j]).all():
            ax.plot(time, rows[:, j], **_MOVING_LIMIT_STYLE, label="moving limit")
    calls = time[:-1]
    if run.outputs is not None:
        lost = np.isnan(run.outputs[:, output_matrix(plant)[:, j] != 0]).any(axis=1)
        if lost.any():
            ax.plot(calls[lost], run.states[:-1][lost, j], **_LOST_STYLE, label="reading lost")
    if has_exact_states(plant):
        return
    if (estimates := run.estimates) is not None:
        ax.plot(calls, estimates[:, j], color="tab:orange", linewidth=0.8, label="estimate")
    if (bounds := run.estimate_bounds) is not None:
        lower, upper = bounds
        ax.fill_between(calls, lower[:, j], upper[:, j], facecolor=_TUBE_FILL, label="its bounds")
    if run.outputs is not None:
        for row, readings in zip(output_matrix(plant), run.outputs.T, strict=True):
            if np.flatnonzero(row).tolist() == [j]:
                ax.plot(calls, readings / row[j], **_READING_STYLE, label="measured")


def _draw_input(ax: Axes, run: Trajectory, time: Array, j: int) -> None:
    label = None if run.applied is None else "returned"
    ax.stairs(run.inputs[:, j], time, baseline=None, color="tab:green", linewidth=1.5, label=label)
    if run.applied is not None:
        ax.stairs(run.applied[:, j], time, baseline=None, color="tab:purple", linewidth=1, label="applied")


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
        rows = math.ceil(len(entries) / _LEGEND_COLUMNS)
        column[0].legend(entries.values(), entries, ncols=math.ceil(len(entries) / rows), **_LEGEND_ABOVE)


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
