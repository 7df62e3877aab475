"""The figures of a design, as SVG. A browser draws their text, so names in any script stay readable."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from learnrmpc.control.plan import Plan
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.plant import has_exact_states
from learnrmpc.plotting import plot_time
from learnrmpc.workflow.loop.controller import plan_at_rest
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.log_figures import band_figure, residual_figure, window_figure
from learnrmpc.workflow.report.panels import panels
from learnrmpc.workflow.report.prediction import prediction_figure
from learnrmpc.workflow.report.summary import DesignSummary
from learnrmpc.workflow.report.tightening import tightening_figure
from learnrmpc.workflow.result import Result

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "learnrmpc",
    "text.usetex": False,
    "text.parse_math": False,
}


def _shown_plan(result: Result) -> Plan | None:
    """The plan whose sets are shown: the simulation's first, or else the tube's at rest."""
    plan = None
    if result.run:
        plan = result.run.plans[0]
    elif result.control and result.control.settings.kind == "tube":
        plan = plan_at_rest(result.W.plant, result.control)
    return plan if plan and plan.certified else None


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
    plan = _shown_plan(result)
    has_limits = problem.plant.states.A.any() or problem.plant.inputs.A.any()
    if result.control and has_limits:
        Z = plan.tightening if plan else result.control.tightening
        if Z:
            yield "tightening.svg", tightening_figure(problem, Z, plan)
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
