"""The whole chain for one problem: label, learn, check, design, simulate."""

from __future__ import annotations

from learnrmpc.errors import CertificationError, InfeasibleError, InputError, LearnRMPCError
from learnrmpc.learning.progress import Progress
from learnrmpc.workflow.checks.angles import unwrap_hint, wrap_warnings
from learnrmpc.workflow.checks.fit import Comparison, fit_warnings, refutation, width_warnings
from learnrmpc.workflow.checks.gaps import gap_warnings
from learnrmpc.workflow.checks.motion import motion_warnings, zone_warnings
from learnrmpc.workflow.checks.outliers import kick_warnings, outlier_warnings
from learnrmpc.workflow.checks.reach import (
    input_reach,
    input_warnings,
    part_warnings,
    reach_warnings,
    term_reach,
    tuning_hint,
)
from learnrmpc.workflow.checks.residuals import Scatter, residual_warnings
from learnrmpc.workflow.checks.units import unit_warnings
from learnrmpc.workflow.checks.unmeasured import unmeasured_warnings
from learnrmpc.workflow.labelling import label_terms
from learnrmpc.workflow.learn import learn
from learnrmpc.workflow.loop.controller import build_controller, design_warnings, plan_design
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.messages import collecting_warnings, with_names
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData
from learnrmpc.workflow.requirements import check_requirements
from learnrmpc.workflow.result import Result, TermResult


def _learned(problem: ProblemData, progress: Progress | None) -> Result:
    messages: list[str] = []
    with collecting_warnings(problem, messages):
        parts = read_parts(problem)
        messages += parts.sources.notes
        labels = label_terms(problem, parts)
        W, residuals = learn(problem, parts, labels, progress)
    terms = [
        TermResult(
            term=own.term,
            labels=own,
            residuals=own_residuals.within_limits,
            outer_residuals=own_residuals.beyond_limits,
            comparison=Comparison(problem, parts, own, W),
            scatter=Scatter(problem, parts, own, own_residuals.within_limits),
            reach=term_reach(problem, own),
        )
        for own, own_residuals in zip(labels, residuals, strict=True)
    ]
    return Result(problem, parts, W, terms, input_reach(problem, parts), messages)


def _check(result: Result) -> None:
    """Warn of every doubt, and raise if a label refutes W."""
    problem = result.problem
    unwrapped = unwrap_hint(problem, result.parts.whole)
    for found in result.terms:
        result.warnings += [
            *fit_warnings(found.comparison, result.parts),
            *(text + unwrapped for text in reach_warnings(found.term.name, found.reach)),
            *part_warnings(found.labels, found.reach),
            *residual_warnings(problem, found.labels, found.scatter),
            *unit_warnings(problem, found.comparison),
            *width_warnings(found.comparison),
        ]
        if not found.comparison.refuting.any():
            result.warnings += outlier_warnings(found.labels, found.residuals)
            result.warnings += kick_warnings(found.comparison, found.residuals, found.outer_residuals)
    result.warnings += input_warnings(problem, result.inputs)
    result.warnings += motion_warnings(problem, result.parts)
    result.warnings += unmeasured_warnings(problem)
    result.warnings += zone_warnings(problem, result.W)
    result.warnings += wrap_warnings(problem, result.parts.whole)
    result.warnings += gap_warnings(problem, result.parts)
    reasons = [
        reason + tuning_hint(problem, found.labels)
        for found in result.terms
        if (reason := refutation(found.comparison))
    ]
    if reasons:
        result.refuted = True
        raise CertificationError("\n".join(reasons))


def _close_loop(result: Result, settings: ControllerSettings) -> None:
    problem = result.problem
    result.control = plan_design(problem, settings)
    mpc = build_controller(problem.plant, result.W, result.control)
    result.warnings += design_warnings(problem, settings, mpc.target)
    if problem.simulation:
        result.trial = Trial(problem, problem.simulation, result.W)
        try:
            result.trial.run(mpc)
        finally:
            result.warnings += result.trial.warnings


def design(problem: ProblemData, progress: Progress | None = None) -> Result:
    """Run the chain. Once W exists, a step that cannot be certified is recorded, not raised.

    `progress` is called with the share of the learning that is done.
    """
    check_requirements(problem)
    result = _learned(problem, progress)
    try:
        _check(result)
        if problem.controller:
            with collecting_warnings(problem, result.warnings):
                _close_loop(result, problem.controller)
    except InputError as error:
        raise InputError(f"{problem.path}: {error}") from None
    except LearnRMPCError as error:
        if isinstance(error, InfeasibleError):
            error.args = (with_names(problem, str(error)),)
        result.failure = error
    return result
