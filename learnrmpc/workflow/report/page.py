"""The report: one HTML file that loads nothing else."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from importlib.resources import files
from string import Template

from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.assumption_section import assumption_section
from learnrmpc.workflow.report.control_sections import control_sections
from learnrmpc.workflow.report.log_sections import log_sections
from learnrmpc.workflow.report.markup import Pictures, tag
from learnrmpc.workflow.report.prediction import prediction_section
from learnrmpc.workflow.report.summary import DesignSummary, headlines


def _claim(summary: DesignSummary) -> str:
    chance = f"with probability at least 1 − {summary.delta:g}, " if summary.delta else ""
    claim = f"If the assumptions below hold, then {chance}W(x) bounds the disturbance within the limits"
    if summary.controller:
        claim += ", and once the controller has found one input it keeps every constraint "
        claim += "at all times" if summary.ode else "at every step"
    return claim + "."


def _verdict(summary: DesignSummary) -> Iterator[str]:
    if summary.failure:
        yield tag("p", f"Failed. {summary.failure}", "failure")
    elif summary.warnings:
        yield tag("p", f"Read the warnings below before you rely on this. {_claim(summary)}", "warning")
    else:
        yield tag("p", f"{_claim(summary)} The log raised no doubt about them.", "done")
    yield "<ul>" + "".join(tag("li", line) for line in headlines(summary)) + "</ul>"
    for finding in summary.findings:
        if finding.text in summary.warnings:
            yield tag("p", f"Warning ({finding.code}). {finding.text}", "warning")


def render(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> str:
    """The page."""
    parts = [
        *_verdict(summary),
        *prediction_section(problem, summary, pictures),
        *log_sections(problem, summary, pictures),
        *control_sections(problem, summary, pictures),
        *assumption_section(problem, summary),
    ]
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    return page.substitute(
        title=escape(problem.title),
        body="\n".join(parts),
        version=summary.learnrmpc,
        source=escape(problem.path.name),
    )
