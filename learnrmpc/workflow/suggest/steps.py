"""From a problem file and its log to a proposal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from learnrmpc.errors import InputError
from learnrmpc.learning.labels.weights import shortest_length
from learnrmpc.learning.progress import Progress, silent
from learnrmpc.learning.suggestions.fit import refit
from learnrmpc.learning.suggestions.linear_model import TuningError
from learnrmpc.learning.suggestions.terms import narrowest_kernel, propose_smoothness
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.messages import collecting_warnings
from learnrmpc.workflow.parts import Part
from learnrmpc.workflow.problem.model import KERNELS, ProblemData
from learnrmpc.workflow.problem.tables import parse_toml
from learnrmpc.workflow.suggest.assumptions import propose_assumptions
from learnrmpc.workflow.suggest.fitting import FittedProblem, fit_problem, loads_of, read_part
from learnrmpc.workflow.suggest.hints import note_findings, with_jumps
from learnrmpc.workflow.suggest.proposal import Entry, FileProposal, written_table

_FRACTION = 0.25  # of the log to hold out, and as much again for tuning where the bound needs that
_FITTED_KEYS = ("variance", "length_scale", "rkhs_bound", "noise")


def _with_bound(problem: ProblemData, contents: dict[str, Any], proposal: FileProposal) -> ProblemData:
    """Choose "membership", unless the file names a bound, or has a key that is meant for the default one."""
    written = written_table(contents, ("learning",))
    is_exact = has_exact_states(problem.plant)
    if "bound" in written or problem.bound.takes_windows:
        if not (problem.bound.takes_windows or is_exact):
            raise InputError(
                f'{problem.path}: learning.bound = "{problem.bound_name}" needs exact states, but the file '
                'has outputs or sensor_noise. Delete that line, and suggest chooses "membership".'
            )
        return problem
    if is_exact and ("zero_mean" in written or any("noise" in term.settings for term in problem.terms)):
        proposal.notes.append(
            f'They are for the bound "{problem.bound_name}", since the file has noise or zero_mean. Without '
            'those keys, suggest chooses "membership", which is usually narrower.'
        )
        return problem
    proposal.add(("learning",), "bound", "membership", "errors are bounded, but need not average out")
    for term in problem.terms:
        if term.settings.get("noise") and not problem.zero_mean:
            proposal.notes.append(
                f"{term.name!r} keeps its noise, which widens W. If unmodelled covers the scatter, delete it."
            )
    return replace(problem, bound_name="membership")


def _with_fractions(problem: ProblemData, contents: dict[str, Any], proposal: FileProposal) -> ProblemData:
    """Where nothing is random, the guarantee does not care which data an assumption came from."""
    logs = problem.logs
    written = written_table(contents, ("log",))
    has_noise = problem.zero_mean or any(term.settings.get("noise") for term in problem.terms)
    is_random = problem.bound.is_random(noise=0) or has_noise
    fraction = round(min(_FRACTION, (1 - logs.tuning_fraction - logs.held_out_fraction) / 2), 3)
    if is_random and "tuning_fraction" not in written:
        logs = replace(logs, tuning_fraction=fraction)
        proposal.add(("log",), "tuning_fraction", fraction, "the part that suggest has seen")
    if not {"held_out_fraction", "held_out_files"} & set(written):
        logs = replace(logs, held_out_fraction=fraction)
        proposal.add(("log",), "held_out_fraction", fraction, "the part that only checks the result")
    if is_random and not logs.tuning_fraction:
        raise InputError(
            f"{problem.path}: suggest needs a part of the log that the bound then leaves out. "
            f"Set tuning_fraction under [log], for example to {_FRACTION}, and keep it for the design."
        )
    return replace(problem, logs=logs)


def _with_terms(found: FittedProblem, problem: ProblemData) -> FittedProblem:
    """The same model, with the terms of another problem."""
    loads = loads_of(problem)
    shapes = [[(each.smoothness, each.length_scale) for each in own] for own in (loads, found.fit.terms)]
    fit = found.fit if shapes[0] == shapes[1] else refit(replace(found.fit, terms=loads), rounds=1)
    return FittedProblem(problem, found.part, fit)


def _with_kernels(found: FittedProblem, contents: dict[str, Any]) -> FittedProblem:
    """A rougher or a flatter kernel where one is needed, unless the file says anything about the kernel."""
    names = {smoothness: name for name, smoothness in KERNELS.items()}
    terms = list(found.problem.terms)
    fit = found.fit
    for j, term in enumerate(terms):
        is_open = not {"kernel", *_FITTED_KEYS} & set(written_table(contents, ("unknown", j)))
        if not (is_open and found.problem.bound.worst_case):
            continue
        loads = list(fit.terms)
        loads[j] = replace(loads[j], smoothness=propose_smoothness(fit, j))
        fit = narrowest_kernel(
            fit if loads == list(fit.terms) else refit(replace(fit, terms=loads), rounds=1), j
        )
        terms[j] = replace(term, kernel=names[fit.terms[j].smoothness])
    return FittedProblem(replace(found.problem, terms=terms), found.part, fit)


def _alternatives(found: FittedProblem, contents: dict[str, Any]) -> list[Entry]:
    """For each term with fitted values of the user's own, those that the log alone would give."""
    problem = found.problem
    owners = [j for j, term in enumerate(problem.terms) if set(_FITTED_KEYS) & set(term.settings)]
    if not owners:
        return []
    terms = []
    for term in problem.terms:
        settings = {key: value for key, value in term.settings.items() if key not in _FITTED_KEYS}
        terms.append(replace(term, settings=settings))
    fresh = FileProposal([term.name for term in terms])
    found = _with_terms(found, replace(problem, terms=terms))
    propose_assumptions(found, contents, found.fit.path, fresh)
    entries = []
    for j in owners:
        table = ("unknown", j)
        if "kernel" in written_table(contents, table):  # otherwise it is proposed already
            entries.append(Entry(table, "kernel", terms[j].kernel))
        entries += [entry for entry in fresh.entries if entry.table == table and entry.key in _FITTED_KEYS]
    return entries


def _propose_from(
    problem: ProblemData, contents: dict[str, Any], part: Part, proposal: FileProposal, progress: Progress
) -> None:
    if not problem.parameters:
        shortest_length(problem.plant)  # which refuses terms that the outputs cannot tell apart
    found = fit_problem(problem, contents, part, proposal)
    progress(0.5)
    found = _with_kernels(with_jumps(found, contents, proposal), contents)
    progress(0.7)
    path = found.fit.everywhere()
    note_findings(found, path, proposal)
    progress(0.85)
    propose_assumptions(found, contents, path, proposal)
    proposal.alternatives = _alternatives(found, contents)
    progress(1.0)


def _origin(problem: ProblemData, part: Part) -> str:
    fraction = problem.logs.tuning_fraction
    if not fraction:
        return f"They come from the {part.transitions} steps that are not held out, as W will."
    return (
        f"They come from the first {part.transitions} steps. Keep log.tuning_fraction at {fraction:g} or "
        "above, so that the bound does not use those."
    )


def propose(problem: ProblemData, progress: Progress = silent) -> FileProposal:
    """Everything that the log suggests, for a file with a model."""
    contents = parse_toml(problem.path, problem.text)
    proposal = FileProposal([term.name for term in problem.terms])
    problem = _with_bound(problem, contents, proposal)
    problem = _with_fractions(problem, contents, proposal)
    with collecting_warnings(problem, proposal.warnings, "log-note"):
        part = read_part(problem)
    progress(0.1)
    proposal.warnings += part.sources.set_aside()
    proposal.notes.insert(
        0,
        "These are assumptions, not proofs: data can refute them, but never confirm them. "
        + _origin(problem, part),
    )
    # The log is read again where the fit changes how, and what its reader has to say is known by now.
    with part.sources.noted(), collecting_warnings(problem, [], "log-note"):
        try:
            _propose_from(problem, contents, part, proposal, progress)
        except TuningError as error:
            has_fraction = problem.logs.tuning_fraction
            raise InputError(
                f"{problem.path}: {'log.tuning_fraction leaves' if has_fraction else 'the log has'} "
                f"{part.transitions} steps to fit, and {problem.terms[error.term].name!r} {error}. "
                + ("Raise it, or log more." if has_fraction else "Log more.")
            ) from None
        except InputError as error:
            if str(error).startswith(str(problem.path)):
                raise
            raise InputError(f"{problem.path}: {error}") from None
    return proposal
