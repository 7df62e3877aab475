"""From a result to its summary."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc._version import __version__
from learnrmpc.plant import box_around
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term
from learnrmpc.workflow.checks.budget import window_budgets
from learnrmpc.workflow.checks.fit import misses_most
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import outside_range_of_G
from learnrmpc.workflow.loop.controller import ControlDesign
from learnrmpc.workflow.loop.rests import holdable_range
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.loop.usage import describe_row, pulled_in, usage
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.summary import (
    FORMAT,
    VERSION,
    ControllerSummary,
    DesignSummary,
    ExcludedLines,
    FindingSummary,
    OdeSummary,
    PulledIn,
    RunSummary,
    TermSummary,
    Transitions,
)
from learnrmpc.workflow.result import Result


def _listed(array: Array | None) -> Any:
    return None if array is None else array.tolist()


def _excluded(result: Result) -> list[ExcludedLines]:
    sources = result.parts.sources
    tables = {recording.table.path: recording.table for recording in sources.files}
    found = []
    for stretch in result.problem.logs.exclude:
        table = tables[stretch.file]
        dropped = (table.lines >= stretch.first) & (table.lines <= stretch.last) & ~table.separators
        file = sources.as_written(stretch.file)
        found.append(ExcludedLines(file, stretch.first, stretch.last, int(dropped.sum())))
    return found


def _finding(result: Result, finding: Finding) -> FindingSummary:
    as_written = result.parts.sources.as_written
    places = [asdict(place) | {"file": as_written(place.file)} for place in finding.places]
    return FindingSummary(finding.code, finding.text, places)


def _term(result: Result, column: int, counts: Transitions) -> TermSummary:
    found = result.terms[column]
    comparison = found.comparison
    return TermSummary(
        name=found.term.name,
        assumptions=result.W.assumptions["terms"][column],
        autocorrelation=found.scatter.autocorrelation.tolist(),
        tuning=comparison.fit("tuning") if counts.tuning else None,
        learning=comparison.fit("learning"),
        held_out=comparison.fit("held_out") if counts.held_out else None,
        misses_most=misses_most(comparison),
        known=found.term.known.text if found.term.known else None,
        constant_half_width=comparison.constant_half_width(),
        reach=found.reach,
        windows=window_budgets(result.problem, found.labels, found.residuals),
    )


def _mean_half_width(table: Term) -> float:
    widths = (table.upper - table.lower) / 2
    for axis in table.axes:
        widths = np.tensordot(np.diff(axis) / np.ptp(axis), (widths[:-1] + widths[1:]) / 2, axes=1)
    return float(widths)


def _ode(problem: ProblemData, W: DisturbanceSets) -> OdeSummary | None:
    if W.ode is None:
        return None
    lower, upper = box_around(W.plant.process_noise, W.plant.n_states)
    return OdeSummary(
        band_half_widths=list(map(_mean_half_width, W.ode.band)),
        step_half_widths=list(map(_mean_half_width, W.terms)),
        step_noise=((upper - lower) / 2).tolist(),
        pulled_in=[
            PulledIn(row.constraint, row.taken, row.share) for row in pulled_in(problem, W.ode.pull_in)
        ],
    )


def _controller(problem: ProblemData, design: ControlDesign) -> ControllerSummary:
    initial = design.initial_states
    rows = None
    if initial is not None:
        rows = [describe_row(*row, problem.state_names) for row in zip(initial.A, initial.b, strict=True)]
    holds = holdable_range(problem.plant, design.controller) if design.controller else None
    return ControllerSummary(
        type=design.settings.kind,
        horizon=design.settings.horizon,
        gain=_listed(design.gain),
        target=_listed(design.target),
        target_input=_listed(design.target_input),
        initial_states=rows and sorted(rows),
        recover=design.settings.recover,
        holds=None if holds is None else list(holds),
    )


def _run(problem: ProblemData, trial: Trial) -> RunSummary | None:
    run = trial.trajectory
    if run is None:
        return None
    settings = trial.settings
    return RunSummary(
        d=[formula.text for formula in settings.d],
        steps=len(run.inputs),
        seed=settings.seed,
        start=run.states[0].tolist(),
        goal=_listed(trial.goal),
        end=run.states[-1].tolist(),
        constraints_kept=run.margin >= 0,
        reference={problem.state_names[state]: formula.text for state, formula in settings.reference.items()},
        tracking_error=trial.tracking_errors(),
    )


def summarise(result: Result) -> DesignSummary:
    """Its `files` are still empty."""
    problem = result.problem
    parts = result.parts
    counts = Transitions(
        **{key: part.transitions for key, part in parts.by_key.items()}, skipped=parts.skipped
    )
    control = result.control if result.control and result.control.gain is not None else None
    return DesignSummary(
        format=FORMAT,
        version=VERSION,
        learnrmpc=__version__,
        title=problem.title,
        failure=str(result.failure) if result.failure else None,
        warnings=[finding.text for finding in result.warnings],
        findings=[_finding(result, finding) for finding in result.findings],
        delta=result.W.delta,
        zero_mean=problem.zero_mean,
        transitions=counts,
        excluded=_excluded(result),
        outside_range_of_G=_listed(outside_range_of_G(problem, parts)),
        terms=[_term(result, column, counts) for column in range(len(result.terms))],
        ode=_ode(problem, result.W),
        inputs=result.inputs,
        controller=_controller(problem, control) if control else None,
        constraints=usage(problem, result.W, control, result.run) if control else None,
        simulation=_run(problem, result.trial) if result.trial else None,
        problem=problem.text,
        files=[],
    )
