"""The figures of a design, as SVG. A browser draws their text, so names in any script stay readable."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.plant import has_exact_states
from learnrmpc.plotting import plot_tightening, plot_time
from learnrmpc.sets.tightening import Stage
from learnrmpc.workflow.loop.controller import plan_at_rest
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.log_figures import band_figure, residual_figure, window_figure
from learnrmpc.workflow.report.panels import legend_above, panels
from learnrmpc.workflow.report.prediction import prediction_figure
from learnrmpc.workflow.report.summary import DesignSummary
from learnrmpc.workflow.result import Result

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "learnrmpc",
    "text.usetex": False,
    "text.parse_math": False,
}


def _tube_plan(result: Result) -> Plan | None:
    """The plan whose tube is shown: the simulation's first, or else one at rest."""
    if result.control is None or result.control.settings.kind != "tube":
        return None
    plan = result.run.plans[0] if result.run else plan_at_rest(result.W.plant, result.control)
    return plan if plan and plan.certified else None


def _tightening_figure(
    problem: ProblemData, tightening: Sequence[Stage], path: Array | None, label: str
) -> Figure:
    n = problem.plant.n_states
    firsts = [min(j, n - 2) for j in range(0, n, 2)]
    figure, axes = panels(len(firsts), 2, 3.2)
    for ax, first in zip(axes, firsts, strict=True):
        pair = (first, first + 1)
        plot_tightening(tightening, pair, names=problem.state_names, ax=ax)
        if path is not None:
            ax.plot(*path[:, pair].T, ".-", color="tab:orange", markersize=3, label=label)
    legend_above(figure)
    return figure


def _run_figure(problem: ProblemData, run: Trajectory) -> Figure:
    names = [*problem.feature_names, *problem.measured_names]
    figure, axes = panels(len(names), 1, 1.4, sharex=True)
    plot_time(problem.plant, run, names=names, axes=axes)
    figure.align_ylabels()
    return figure


def _figures(result: Result, summary: DesignSummary) -> Iterator[tuple[str, Figure]]:
    problem = result.problem
    yield "band.svg", band_figure(result, summary)
    if prediction := prediction_figure(result, summary):
        yield "prediction.svg", prediction
    yield "residuals.svg", residual_figure(result, summary)
    if not has_exact_states(problem.plant):
        yield "windows.svg", window_figure(result, summary)
    if result.control and problem.plant.n_states > 1:
        if plan := _tube_plan(result):
            yield "tightening.svg", _tightening_figure(problem, plan.tightening, plan.states, "first plan")
        elif tightening := result.control.tightening:
            path = result.run.states if result.run else None
            yield "tightening.svg", _tightening_figure(problem, tightening, path, "simulation")
    if result.run:
        yield "run.svg", _run_figure(problem, result.run)


def draw(result: Result, summary: DesignSummary) -> dict[str, bytes]:
    """The figures that this result has, by file name."""
    files = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for name, figure in _figures(result, summary):
            buffer = io.BytesIO()
            figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
            files[name] = buffer.getvalue()
    return files
