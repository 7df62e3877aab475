"""A result as plain data, which summary.json holds and the report shows, and in a few lines of text.

The fields are the keys of that file, and the page "The report" of the manual explains them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from learnrmpc.workflow.checks.budget import WindowBudget
from learnrmpc.workflow.checks.fit import LabelFit
from learnrmpc.workflow.checks.reach import FeatureReach, TermReach
from learnrmpc.workflow.loop.usage import Usage
from learnrmpc.workflow.messages import vector

FORMAT = "learnrmpc.summary"
VERSION = 1


@dataclass(frozen=True)
class Transitions:
    """How many steps of the log went where."""

    tuning: int
    learning: int
    held_out: int
    skipped: int


@dataclass(frozen=True)
class ExcludedLines:
    """One entry of log.exclude, and how many rows it dropped."""

    file: str
    first: int
    last: int
    rows: int


@dataclass(frozen=True)
class FindingSummary:
    """A warning or a failure. Each place has a `file` as the problem names it, and `first` and `last`."""

    code: str
    text: str
    places: list[dict[str, Any]]


@dataclass(frozen=True)
class TermSummary:
    """One unknown term. A part with no transitions has no fit."""

    name: str
    assumptions: dict[str, Any]  # as W records them
    autocorrelation: list[float]
    tuning: LabelFit | None
    learning: LabelFit
    held_out: LabelFit | None
    misses_most: bool
    known: str | None
    constant_half_width: float | None  # with features = [], unless the log would refute that
    reach: TermReach
    windows: list[WindowBudget]


@dataclass(frozen=True)
class PulledIn:
    """How far inside one limit the samples stay, so that the path between them keeps it."""

    constraint: str
    taken: float | None
    share: float | None


@dataclass(frozen=True)
class OdeSummary:
    """What it costs that d moves within a step. The half-widths are means over the limits, for each term."""

    band_half_widths: list[float]
    step_half_widths: list[float]
    step_noise: list[float]  # the half-widths of the one-step plant's process noise
    pulled_in: list[PulledIn]


@dataclass(frozen=True)
class ControllerSummary:
    """What could not be designed is None."""

    type: str
    horizon: int
    gain: list[list[float]] | None
    target: list[float] | None
    target_input: list[float] | None
    initial_states: list[str] | None  # its constraints, in words
    recover: bool
    holds: list[float] | None  # the first output at the lowest and the highest target that was certified


@dataclass(frozen=True)
class RunSummary:
    """The simulation, as far as it got."""

    d: list[str]
    steps: int
    seed: int
    start: list[float]
    goal: list[float]
    end: list[float]
    constraints_kept: bool
    reference: dict[str, str]
    tracking_error: dict[str, float]


@dataclass(frozen=True)
class DesignSummary:
    """The whole of summary.json."""

    format: str
    version: int
    learnrmpc: str
    title: str
    failure: str | None
    warnings: list[str]
    findings: list[FindingSummary]
    delta: float
    zero_mean: bool
    transitions: Transitions
    excluded: list[ExcludedLines]
    outside_range_of_G: list[float] | None
    terms: list[TermSummary]
    ode: OdeSummary | None
    inputs: list[FeatureReach]
    controller: ControllerSummary | None
    constraints: list[Usage] | None
    simulation: RunSummary | None
    problem: str  # the file without its comments, from which `check` knows how to read a log
    files: list[str]


def _term_line(term: TermSummary) -> str | None:
    clauses = []
    held_out = term.held_out
    width = (held_out or term.learning).half_width
    if width is not None:
        where = " outside the break zones" if term.assumptions["breaks"] else ""
        clauses.append(f"mean half-width {width:.3g}{where}")
    if held_out:
        beyond = f" ({held_out.outside_table} more lie beyond the limits)" if held_out.outside_table else ""
        clauses.append(f"covers {held_out.covered} of {held_out.labels} held-out labels{beyond}")
    return f"{term.name}: {'; '.join(clauses)}." if clauses else None


def _ode_line(ode: OdeSummary) -> str:
    widths = " and ".join(f"{width:.3g}" for width in ode.step_half_widths)
    share = max((row.share or 0.0 for row in ode.pulled_in), default=0.0)
    return (
        f"Over a whole step, W(x) has a mean half-width of {widths}. To hold between the samples, the limits "
        f"are pulled in by up to {100 * share:.2g} % of their range."
    )


def _run_line(run: RunSummary) -> str:
    verdict = "keep every constraint" if run.constraints_kept else "break a constraint"
    if not run.reference:
        return (
            f"{run.steps} simulated steps towards {vector(run.goal)} {verdict} and end at {vector(run.end)}."
        )
    errors = " and ".join(f"{error:.3g} in {name}" for name, error in run.tracking_error.items())
    return f"{run.steps} simulated steps {verdict}. Their second half follows the reference to {errors}, rms."


def headlines(summary: DesignSummary) -> list[str]:
    """The main results, one to a line."""
    lines = []
    if missed := [repr(term.name) for term in summary.terms if term.misses_most]:
        lines.append(
            f"W(x) misses most of the log for {' and '.join(missed)}. It holds only if that scatter is in "
            "the sensor alone, and never acts on the plant."
        )
    lines.append(f"Learned from {summary.transitions.learning} transitions, with δ = {summary.delta:g}.")
    if summary.excluded:
        lines.append(f"log.exclude dropped {sum(stretch.rows for stretch in summary.excluded)} row(s).")
    lines += [line for term in summary.terms if (line := _term_line(term))]
    if summary.ode:
        lines.append(_ode_line(summary.ode))
    controller = summary.controller
    if controller and controller.target:
        lines.append(f"The {controller.type} controller has a design around {vector(controller.target)}.")
    if summary.simulation:
        lines.append(_run_line(summary.simulation))
    return lines
