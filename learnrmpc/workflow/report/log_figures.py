"""Figures of W against the log."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from learnrmpc.plant import has_exact_states
from learnrmpc.plotting import plot_band
from learnrmpc.workflow.checks import support
from learnrmpc.workflow.checks.budget import WindowBudget
from learnrmpc.workflow.checks.reach import allowed_by_limits
from learnrmpc.workflow.checks.residuals import LAGS
from learnrmpc.workflow.parts import PART_NAMES
from learnrmpc.workflow.report.panels import DOTS, PART_COLOURS, drawn, legend_above, panels
from learnrmpc.workflow.report.summary import DesignSummary
from learnrmpc.workflow.result import Result, TermResult

_UNVISITED = "no samples: assumed"
_BAND: dict[str, Any] = {"facecolor": "#1f77b450", "edgecolor": "tab:blue", "lw": 0.6, "label": "bounds"}
_SHADE: dict[str, Any] = {"facecolor": "#cf222e22", "edgecolor": "#cf222e66", "linewidth": 0}


def _draw_labels(ax: Axes, found: TermResult, chosen: Any, across: Any, up: Any) -> None:
    for key, name in PART_NAMES.items():
        shown = drawn(chosen & found.labels.in_part(key), found.residuals)
        if len(shown):
            ax.plot(across[shown], up[shown], color=PART_COLOURS[key], label=name, **DOTS)


def _draw_whole(ax: Axes, result: Result, column: int, feature: int) -> None:
    plot_band(result.W, term=column, feature=feature, names=result.problem.feature_names, ax=ax)
    ax.set_ylabel(result.terms[column].term.name)


def _draw_learned(ax: Axes, result: Result, column: int, axis: int) -> None:
    """The table that the labels measure, where that is not the whole term along a feature."""
    found = result.terms[column]
    term = found.term
    table = found.comparison.table
    if term.features:
        others = tuple(j for j in range(len(term.features)) if j != axis)
        ax.fill_between(table.axes[axis], table.lower.min(others), table.upper.max(others), **_BAND)
    else:
        ax.axhspan(table.lower.item(), table.upper.item(), **_BAND)
    ax.set_xlabel(result.problem.feature_names[term.features[axis]] if term.features else "row of the log")
    ax.set_ylabel(f"{term.name} less its known part" if term.known else term.name)


def _draw_band(ax: Axes, result: Result, column: int, axis: int, length: int) -> None:
    """One term's band along one of its features, or through the log, with the labels of one length."""
    found = result.terms[column]
    labels = found.labels
    features = found.term.features
    if features and not found.term.known:
        _draw_whole(ax, result, column, features[axis])
    else:
        _draw_learned(ax, result, column, axis)
    across = labels.centres[:, axis] if features else labels.first_rows
    _draw_labels(ax, found, found.comparison.compared & (labels.lengths == length), across, labels.values)
    refuting = drawn(found.comparison.refuting & (labels.lengths == length), found.comparison.outside)
    if len(refuting):
        ax.plot(across[refuting], labels.values[refuting], "x", color="red", markersize=5, label="refutes W")
    for stretch in found.reach.features[axis].unvisited if features else ():
        ax.axvspan(*stretch, label=_UNVISITED, **_SHADE)


def _draw_plane(ax: Axes, result: Result, column: int, pair: tuple[int, int]) -> None:
    """Where the samples lie in the plane of two features."""
    problem = result.problem
    found = result.terms[column]
    features = found.term.features
    lower, upper = problem.limits_of(features)
    samples = support.thinned(found.labels.visited(), lower, upper)
    distances = support.distances(samples, lower, upper, allowed_by_limits(problem, features))
    furthest = distances.max(axis=tuple(set(range(len(features))) - set(pair)))
    if furthest.max() > 1:
        axes = [np.linspace(lower[j], upper[j], len(furthest)) for j in pair]
        ax.contourf(*axes, furthest.T, levels=[1, np.inf], colors=[_SHADE["facecolor"]])
        ax.contour(*axes, furthest.T, levels=[1], colors=[_SHADE["edgecolor"]], linewidths=1)
        ax.fill([], [], label=_UNVISITED, **_SHADE)
    labels = found.labels
    _draw_labels(ax, found, labels.lengths == labels.lengths.min(), *labels.centres[:, pair].T)
    across, up = pair
    ax.set(xlim=(lower[across], upper[across]), xlabel=problem.feature_names[features[across]])
    ax.set(ylim=(lower[up], upper[up]), ylabel=problem.feature_names[features[up]])
    ax.set_title(f"samples of {found.term.name}", fontsize="medium")


def clearest_length(budgets: list[WindowBudget]) -> int:
    """The shortest window in which the plant outweighs the sensor. Longer ones blur d for little gain."""
    return next(
        (each for each in budgets if each.sensor <= each.unmodelled + each.process), budgets[-1]
    ).length


def band_figure(result: Result, summary: DesignSummary) -> Figure:
    """Each term along each of its features, the planes of those, and the whole of one with a known part."""
    drawings: list[tuple[Callable[..., None], tuple[Any, ...]]] = []
    for column, found in enumerate(result.terms):
        own = range(len(found.term.features))
        length = clearest_length(summary.terms[column].windows)
        drawings += [(_draw_band, (column, axis, length)) for axis in own or [0]]
        drawings += [(_draw_plane, (column, pair)) for pair in combinations(own, 2)]
        if found.term.known:
            drawings += [(_draw_whole, (column, feature)) for feature in result.W.terms[column].features]
    figure, axes = panels(len(drawings), 2, 3.2)
    for ax, (draw, arguments) in zip(axes, drawings, strict=True):
        draw(ax, result, *arguments)
    legend_above(figure)
    return figure


def _draw_budget(ax: Axes, name: str, budgets: list[WindowBudget]) -> None:
    places = np.arange(len(budgets))
    plant = np.array([each.unmodelled + each.process for each in budgets])
    ax.bar(places, plant, color="tab:purple", alpha=0.6, label="put down to the plant")
    ax.bar(places, [each.sensor for each in budgets], bottom=plant, color="0.75", label="to the sensor")
    largest = np.array([each.largest_residual for each in budgets], dtype=float)
    ax.plot(places, largest, "D", color="black", markersize=3, label="largest residual")
    ax.set_xticks(places, [str(each.length) for each in budgets])
    ax.set(xlabel="steps in a window", ylabel=f"error in {name}")


def window_figure(result: Result, summary: DesignSummary) -> Figure:
    """The labels of each length along the first feature, and what their errors were put down to."""
    figure, axes = panels(sum(len(term.windows) + 1 for term in summary.terms), 3, 2.4)
    free = iter(axes)
    for column, term in enumerate(summary.terms):
        for budget in term.windows:
            ax = next(free)
            _draw_band(ax, result, column, 0, budget.length)
            ax.set_title(f"windows of {budget.length}", fontsize="medium")
        _draw_budget(next(free), term.name, term.windows)
    legend_above(figure)
    return figure


def residual_figure(result: Result, summary: DesignSummary) -> Figure:
    """The residuals through the log, and their autocorrelation where the labels are single steps."""
    columns = 2 if has_exact_states(result.problem.plant) else 1
    figure, axes = panels(columns * len(result.terms), columns, 2.2)
    free = iter(axes)
    for found, term in zip(result.terms, summary.terms, strict=True):
        ax = next(free)
        labels = found.labels
        shown = np.isfinite(found.residuals) & (labels.lengths == clearest_length(term.windows))
        _draw_labels(ax, found, shown, labels.first_rows, found.residuals)
        ax.set(xlabel="row of the log", ylabel=f"residual of {term.name}")
        if columns == 2:
            ax = next(free)
            limit = found.scatter.white_limit
            ax.axhspan(-limit, limit, color="0.88", label="as good as white")
            ax.bar(np.arange(1, LAGS + 1), term.autocorrelation, width=0.6)
            ax.set(xlabel="lag", ylabel="autocorrelation", ylim=(-1, 1), xticks=[1, *range(5, LAGS + 1, 5)])
    legend_above(figure)
    return figure
