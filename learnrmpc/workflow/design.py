"""The whole chain for one problem: label, learn, check, design, simulate."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

from learnrmpc.errors import CertificationError, InfeasibleError, InputError, LearnRMPCError
from learnrmpc.workflow.checks.angles import unwrap_hint, wrap_warnings
from learnrmpc.workflow.checks.fit import Comparison, fit_warnings, refutation, width_warnings
from learnrmpc.workflow.checks.gaps import gap_warnings, held_out_warnings
from learnrmpc.workflow.checks.motion import held_term_warnings
from learnrmpc.workflow.checks.outliers import kick_warnings, outlier_warnings
from learnrmpc.workflow.checks.reach import (
    input_reach,
    input_warnings,
    measured_warnings,
    part_warnings,
    reach_warnings,
    term_reach,
    tuning_hint,
)
from learnrmpc.workflow.checks.residuals import Scatter, residual_warnings
from learnrmpc.workflow.checks.units import unit_warnings
from learnrmpc.workflow.checks.unmeasured import unmeasured_warnings
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import label_terms
from learnrmpc.workflow.learn import learn
from learnrmpc.workflow.loop.controller import build_controller, design_warnings, plan_design
from learnrmpc.workflow.loop.rates import rate_warnings
from learnrmpc.workflow.loop.reasons import reasons
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.messages import collecting_warnings, with_names
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData
from learnrmpc.workflow.requirements import check_requirements
from learnrmpc.workflow.result import Result, TermResult

StageProgress = Callable[[str, float | None], object]  # is told a stage, and how much of it is done if known


def _learned(problem: ProblemData, progress: StageProgress) -> Result:
    messages: list[Finding] = []
    with collecting_warnings(problem, messages, "log-note"):
        progress("Reading the logs", None)
        parts = read_parts(problem)
        messages += parts.sources.set_aside()
        progress("Working out the labels", None)
        with parts.sources.noted():
            labels = label_terms(problem, parts)
    with collecting_warnings(problem, messages, "learning-note"):
        progress("Learning W(x)", None)
        W, tables, labels, residuals = learn(
            problem, parts, labels, lambda done: progress("Learning W(x)", done)
        )
    progress("Checking W(x) against the log", None)
    terms = [
        TermResult(
            term=own.term,
            labels=own,
            residuals=own_residuals.within_limits,
            outer_residuals=own_residuals.beyond_limits,
            comparison=Comparison(problem, parts, own, W, table),
            scatter=Scatter(problem, parts, own, own_residuals.within_limits),
            reach=term_reach(problem, own),
        )
        for own, table, own_residuals in zip(labels, tables, residuals, strict=True)
    ]
    return Result(problem, parts, W, terms, input_reach(problem, parts), messages)


def _check(result: Result) -> None:
    """Warn of every doubt, and raise if a label refutes W."""
    problem = result.problem
    unwrapped = unwrap_hint(problem, result.parts.whole)
    for found in result.terms:
        result.warnings += [
            *fit_warnings(found.comparison, result.parts),
            *reach_warnings(found.term.name, found.reach, unwrapped),
            *part_warnings(found.labels, found.reach),
            *residual_warnings(problem, found.labels, found.scatter),
            *unit_warnings(problem, found.comparison),
            *width_warnings(found.comparison),
        ]
        if not found.comparison.refuting.any():
            result.warnings += outlier_warnings(found.labels, found.residuals)
            result.warnings += kick_warnings(found.comparison, found.residuals, found.outer_residuals)
    result.warnings += input_warnings(problem, result.inputs)
    result.warnings += held_term_warnings(problem, result.parts, result.W)
    result.warnings += measured_warnings(problem, result.parts)
    result.warnings += unmeasured_warnings(problem)
    result.warnings += wrap_warnings(problem, result.parts.whole, result.parts.sources)
    result.warnings += gap_warnings(problem, result.parts)
    result.warnings += held_out_warnings(problem, result.parts)
    result.refutations = [
        replace(reason, text=reason.text + tuning_hint(problem, found.labels))
        for found in result.terms
        if (reason := refutation(problem, found.comparison))
    ]
    if result.refutations:
        raise CertificationError("\n".join(map(str, result.refutations)))


def _close_loop(result: Result, settings: ControllerSettings, progress: StageProgress) -> None:
    problem = result.problem
    progress("Designing the controller", None)
    result.control = plan_design(problem, result.W, settings)
    try:
        mpc = build_controller(problem, result.W, result.control)
    except (InfeasibleError, CertificationError):
        progress("Finding out why there is no controller", None)
        result.warnings += reasons(problem, result.W, result.control.settings)
        raise
    result.warnings += rate_warnings(problem, result.parts.by_key["learning"].log)
    moved = design_warnings(problem, settings, mpc.target)
    result.warnings += moved
    if not problem.simulation:
        return
    progress("Simulating", None)
    result.trial = Trial(problem, problem.simulation, result.W)
    try:
        result.trial.run(copy.deepcopy(mpc))
    finally:
        result.warnings += result.trial.warnings
    if problem.simulation.target is not None:
        moved = [finding for finding in result.trial.warnings if finding.code == "target-moved"]
    if not moved:  # one warning is enough for one target
        result.warnings += result.trial.shortfall_warnings(settings)


def design(problem: ProblemData, progress: StageProgress | None = None) -> Result:
    """Run the chain. Once W exists, a step that cannot be certified is recorded, not raised."""
    progress = progress or (lambda stage, done: None)
    check_requirements(problem)
    result = _learned(problem, progress)
    try:
        _check(result)
        if problem.controller:
            with collecting_warnings(problem, result.warnings, "controller-note"):
                _close_loop(result, problem.controller, progress)
    except InputError as error:
        raise InputError(f"{problem.path}: {error}") from None
    except LearnRMPCError as error:
        if isinstance(error, InfeasibleError):
            error.args = (with_names(problem, str(error)),)
        result.failure = error
    return result
