"""The figures of a design, as SVG. A browser draws their text, so names in any script stay readable."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from learnrmpc.control.trajectory import Trajectory
from learnrmpc.plotting import plot_tightening, plot_time
from learnrmpc.sets.tightening import Stage
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.log_figures import band_figure, residual_figure, window_figure
from learnrmpc.workflow.report.panels import legend_above, panels
from learnrmpc.workflow.report.summary import DesignSummary
from learnrmpc.workflow.result import Result

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "learnrmpc",
    "text.usetex": False,
    "text.parse_math": False,
}


def _tightening_figure(problem: ProblemData, tightening: Sequence[Stage], run: Trajectory | None) -> Figure:
    n = problem.plant.n_states
    firsts = [min(j, n - 2) for j in range(0, n, 2)]
    figure, axes = panels(len(firsts), 2, 3.2)
    for ax, first in zip(axes, firsts, strict=True):
        pair = (first, first + 1)
        plot_tightening(tightening, pair, names=problem.state_names, ax=ax)
        if run:
            ax.plot(*run.states[:, pair].T, color="tab:orange", label="simulation")
    legend_above(figure)
    return figure


def _run_figure(problem: ProblemData, run: Trajectory) -> Figure:
    names = problem.feature_names
    figure, axes = panels(len(names), 1, 1.4, sharex=True)
    plot_time(problem.plant, run, names=names, axes=axes)
    figure.align_ylabels()
    return figure


def _figures(result: Result, summary: DesignSummary) -> Iterator[tuple[str, Figure]]:
    problem = result.problem
    yield "band.svg", band_figure(result, summary)
    yield "residuals.svg", residual_figure(result, summary)
    if not problem.exact_states:
        yield "windows.svg", window_figure(result, summary)
    if result.control and result.control.tightening and problem.plant.n_states > 1:
        yield "tightening.svg", _tightening_figure(problem, result.control.tightening, result.run)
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
