"""From a problem file and the tuning part of its log to a proposal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from learnrmpc.errors import InputError
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.suggestions.channels import LogView, TermSetup, TuningError, observe, process_states
from learnrmpc.learning.suggestions.corrections import correct
from learnrmpc.learning.suggestions.model import WrittenModel
from learnrmpc.learning.suggestions.terms import propose_smoothness
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.messages import collecting_warnings
from learnrmpc.workflow.parts import Part, read_tuning
from learnrmpc.workflow.problem.model import KERNELS, ProblemData, Unknown
from learnrmpc.workflow.problem.tables import parse_toml
from learnrmpc.workflow.suggest.assumptions import propose_assumptions
from learnrmpc.workflow.suggest.hints import describe_correction, note_findings, propose_correction
from learnrmpc.workflow.suggest.proposal import Entry, FileProposal, written_table

_FRACTION = 0.25  # of the log for tuning, and as much again to hold out
_FITTED_KEYS = ("variance", "length_scale", "rkhs_bound", "noise")


def _with_bound(problem: ProblemData, contents: dict[str, Any], proposal: FileProposal) -> ProblemData:
    """Choose "membership", unless the file names a bound, or has a key that is meant for the default one."""
    written = written_table(contents, ("learning",))
    is_exact = has_exact_states(problem.plant)
    if "bound" in written:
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
    logs = problem.logs
    written = written_table(contents, ("log",))
    fraction = round(min(_FRACTION, (1 - logs.tuning_fraction - logs.held_out_fraction) / 2), 3)
    if "tuning_fraction" not in written:
        logs = replace(logs, tuning_fraction=fraction)
        proposal.add(("log",), "tuning_fraction", fraction, "the part that suggest has seen")
    if not {"held_out_fraction", "held_out_files"} & set(written):
        logs = replace(logs, held_out_fraction=fraction)
        proposal.add(("log",), "held_out_fraction", fraction, "the part that only checks the result")
    if not logs.tuning_fraction:
        raise InputError(
            f"{problem.path}: suggest needs a part of the log that the bound then leaves out. "
            f"Set tuning_fraction under [log], for example to {_FRACTION}, and keep it for the design."
        )
    return replace(problem, logs=logs)


def _setup(term: Unknown) -> TermSetup:
    n_features = len(term.features)
    scales = term.settings.get("length_scale")
    return TermSetup(
        term.features,
        Breaks.parse(term.breaks, n_features),
        KERNELS[term.kernel],
        None if scales is None else tuple(np.broadcast_to(scales, n_features).tolist()),
    )


def _views(problem: ProblemData, tuning: Part) -> tuple[LogView, LogView]:
    """What the tuning part shows through the file's model, and through the corrected one."""
    matrices = problem.continuous or problem.plant
    model = WrittenModel(matrices.A, matrices.B, matrices.G, problem.continuous is not None, problem.plant)
    try:
        original = observe(model, tuning.log, [_setup(term) for term in problem.terms], process_states(model))
        return original, correct(original)
    except TuningError as error:
        raise InputError(
            f"{problem.path}: log.tuning_fraction leaves {tuning.transitions} steps, and "
            f"{problem.terms[error.term].name!r} {error}. Raise it, or log more."
        ) from None
    except InputError as error:
        raise InputError(f"{problem.path}: {error}") from None


def _with_kernels(
    problem: ProblemData, contents: dict[str, Any], view: LogView
) -> tuple[ProblemData, LogView]:
    """A rougher kernel for each term that needs one, unless the file says anything about its kernel."""
    names = {smoothness: name for name, smoothness in KERNELS.items()}
    terms = list(problem.terms)
    for j, term in enumerate(terms):
        fit = view.channels[j].fit
        is_open = not {"kernel", *_FITTED_KEYS} & set(written_table(contents, ("unknown", j)))
        if fit and is_open and problem.bound.worst_case:
            terms[j] = replace(term, kernel=names[propose_smoothness(fit, view.terms[j])])
    if all(new.kernel == old.kernel for new, old in zip(terms, problem.terms, strict=True)):
        return problem, view
    setups = [_setup(term) for term in terms]
    return replace(problem, terms=terms), observe(view.model, view.log, setups, view.process_states)


def _propose_from(
    problem: ProblemData, contents: dict[str, Any], tuning: Part, proposal: FileProposal
) -> None:
    original, view = _views(problem, tuning)
    if view is not original:
        correction = describe_correction(problem, original, view)
        proposal.notes.append(f"{correction} Check that this is plausible: all else here rests on it.")
        propose_correction(problem, contents, original, view, proposal)
    note_findings(problem, tuning, view, proposal)
    problem, view = _with_kernels(problem, contents, view)
    propose_assumptions(problem, contents, view, proposal)


def _alternatives(problem: ProblemData, contents: dict[str, Any], tuning: Part) -> list[Entry]:
    """For each term with fitted values of the user's own, those that the log alone would give."""
    owners = [j for j, term in enumerate(problem.terms) if set(_FITTED_KEYS) & set(term.settings)]
    if not owners:
        return []
    terms = []
    for term in problem.terms:
        settings = {key: value for key, value in term.settings.items() if key not in _FITTED_KEYS}
        terms.append(replace(term, settings=settings))
    fresh = FileProposal([term.name for term in terms])
    _propose_from(replace(problem, terms=terms), contents, tuning, fresh)
    entries = []
    for j in owners:
        table = ("unknown", j)
        if "kernel" in written_table(contents, table):  # otherwise it is proposed already
            entries.append(Entry(table, "kernel", terms[j].kernel))
        entries += [entry for entry in fresh.entries if entry.table == table and entry.key in _FITTED_KEYS]
    return entries


def propose(problem: ProblemData) -> FileProposal:
    """Everything that the tuning part suggests."""
    contents = parse_toml(problem.path, problem.text)
    proposal = FileProposal([term.name for term in problem.terms])
    problem = _with_bound(problem, contents, proposal)
    problem = _with_fractions(problem, contents, proposal)
    with collecting_warnings(problem, proposal.warnings, "log-note"):
        tuning = read_tuning(problem)
    proposal.warnings += tuning.sources.set_aside()
    proposal.notes.insert(
        0,
        "These are assumptions, not proofs: data can refute them, but never confirm them. They come from the "
        f"first {tuning.transitions} steps. Keep log.tuning_fraction at {problem.logs.tuning_fraction:g} or "
        "above, so that the bound does not use those.",
    )
    with tuning.sources.noted():
        _propose_from(problem, contents, tuning, proposal)
    proposal.alternatives = _alternatives(problem, contents, tuning)
    return proposal
