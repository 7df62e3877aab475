"""A candidate of the search under the true W, with its controller and a trial run, as `design` gives them."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.learning.labels.prepared import Mask
from learnrmpc.plant import Plant, output_matrix
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.labelling import label_terms
from learnrmpc.workflow.learn import learn
from learnrmpc.workflow.loop.controller import build_controller, plan_design
from learnrmpc.workflow.loop.rests import holdable_range
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.candidates import (
    EFFORTS,
    preferred,
    spans,
    weights,
)
from learnrmpc.workflow.suggest.outline import (
    CONTROLLER,
    SIMULATION,
    Outline,
    box,
    digits,
)
from learnrmpc.workflow.suggest.proposal import Entry, FileProposal
from learnrmpc.workflow.suggest.steps import propose
from learnrmpc.workflow.suggest.survey import Survey

_AT_REST = 0.01  # of the rate's limits, at the start of a run
_INSIDE = 0.15  # of the range that can be held, between each of its ends and the trial run
_TRIAL_STEPS = (60, 3)  # at least, and for each response time
_DOUBLINGS = 3  # of a trial run that has not arrived
_MOST_EFFORTS = 3  # that get a trial run


@dataclass(frozen=True)
class Finalist:
    """A candidate with its assumptions and the true W."""

    problem: ProblemData
    proposal: FileProposal  # of the assumptions
    entries: list[Entry]
    W: DisturbanceSets
    shares: dict[float, float]  # by effort, as from `spans`

    @property
    def share(self) -> float:
        """With the best effort."""
        return max(self.shares.values())


@dataclass(frozen=True)
class Outcome:
    """A candidate under the true W. `held` is None if it has no controller."""

    learned: Finalist
    entries: list[Entry]
    share: float
    held: tuple[float, float] | None = None
    arrives: bool = False

    @property
    def merit(self) -> tuple[bool, float]:
        """More is better."""
        return self.arrives, self.share


def _state_at(plant: Plant, output: float) -> Array:
    """The least one with this first output."""
    row = output_matrix(plant)[0]
    return row * output / (row @ row)


def _rounded(plant: Plant, state: Array) -> list[float]:
    """With as many digits as the limits need."""
    widths = np.ptp(plant.states.bounds(), axis=0)
    places = 3 - np.floor(np.log10(np.where(np.isfinite(widths), widths, 1))).astype(int)
    return [round(value, count) + 0.0 for value, count in zip(state.tolist(), places.tolist(), strict=True)]


def _at_rest(plant: Plant, mpc: RobustMPC | TubeMPC, output: float) -> list[float]:
    """The state that the controller holds when it is asked for this first output."""
    return _rounded(plant, copy.deepcopy(mpc).set_target(_state_at(plant, output)))


def _controller(problem: ProblemData, W: DisturbanceSets) -> RobustMPC | TubeMPC:
    assert problem.controller is not None
    return build_controller(problem, W, plan_design(problem, W, problem.controller))


def _unmeasured_rates(problem: ProblemData) -> Mask:
    """The states that no sensor reads and that are the rate of another, so that they are zero at rest."""
    if problem.continuous is None:
        return np.zeros(problem.plant.n_states, dtype=bool)
    model = problem.continuous
    is_term = np.hstack([model.A, model.B, model.G, model.E]) != 0
    is_rate = is_term[is_term.sum(axis=1) == 1, : problem.plant.n_states].any(axis=0)
    return is_rate & ~output_matrix(problem.plant).any(axis=0)


def _start_entries(outline: Outline, problem: ProblemData, target: list[float]) -> list[Entry]:
    entries = [Entry(CONTROLLER, "target", target)]
    widths = np.ptp(problem.plant.states.bounds(), axis=0)
    still = np.where(_unmeasured_rates(problem), _AT_REST * widths, np.inf)
    if np.isfinite(still).any():
        entries.append(Entry(CONTROLLER, "initial_states", box(-still, still), "a run starts at rest"))
    return outline.missing(entries)


def _arrives(problem: ProblemData, W: DisturbanceSets) -> bool:
    assert problem.simulation is not None and problem.controller is not None
    trial = Trial(problem, problem.simulation, W)
    trial.run(_controller(problem, W))
    return not trial.shortfall_warnings(problem.controller)


def _with_trial(outline: Outline, log: Survey, outcome: Outcome, mpc: RobustMPC | TubeMPC) -> Outcome:
    """With a run across most of the range that can be held, and long enough to arrive."""
    assert outcome.held is not None
    plant = outcome.learned.problem.plant
    W = outcome.learned.W
    low, high = outcome.held
    start, target = (_at_rest(plant, mpc, low + share * (high - low)) for share in (_INSIDE, 1 - _INSIDE))
    start = outline.written(SIMULATION).get("start", start)
    entries = [Entry(SIMULATION, "start", start), Entry(SIMULATION, "target", target)]
    if plant.delay or plant.input_rates is not None:
        resting = _controller(outline.filled([*outcome.entries, Entry(CONTROLLER, "target", start)]), W)
        remark = "what was applied before a run; this holds the trial run's start"
        entries.append(Entry(CONTROLLER, "initial_input", digits(resting.target_input), remark))
    least, per_response = _TRIAL_STEPS
    steps = max(least, per_response * log.response // log.row_counts(plant.step)[0])
    for doublings in range(_DOUBLINGS):
        trial = outline.missing([*entries, Entry(SIMULATION, "steps", steps * 2**doublings)])
        tried = replace(outcome, entries=[*outcome.entries, *trial])
        try:
            if _arrives(outline.filled(tried.entries, with_trial=True), W):
                return replace(tried, arrives=True)
        except InfeasibleError:  # the run stays in the file, so that `design` fails on it too
            break
    return tried


def _true_sets(problem: ProblemData) -> DisturbanceSets:
    """W as `design` learns it. The held-out part gets no labels, so it cannot refuse a candidate."""
    parts = read_parts(problem)
    parts = replace(parts, by_key={"learning": parts.by_key["learning"]})
    return learn(problem, parts, label_terms(problem, parts)).W


def _closed_loop(outline: Outline, log: Survey, outcome: Outcome) -> Outcome:
    """With the controller that its weights give, if they give one, and a trial run."""
    problem = outcome.learned.problem
    plant = problem.plant
    W = outcome.learned.W
    middle = _rounded(plant, _state_at(plant, (outline.lower + outline.upper) / 2))
    aimed = replace(outcome, entries=outcome.entries + _start_entries(outline, problem, middle))
    try:
        mpc = _controller(outline.filled(aimed.entries), W)
        held = holdable_range(W.plant, mpc)
        assert held is not None
        entries = outcome.entries + _start_entries(outline, problem, _at_rest(plant, mpc, sum(held) / 2))
        share = (held[1] - held[0]) / (outline.upper - outline.lower)
        return _with_trial(outline, log, replace(outcome, entries=entries, share=share, held=held), mpc)
    except (InfeasibleError, CertificationError):  # `design` will say why
        return replace(aimed, share=min(aimed.share, 0))


def with_true_sets(outline: Outline, entries: list[Entry]) -> Finalist:
    """The candidate of these entries. It is an error if there is no W."""
    proposal = propose(outline.filled(entries))
    entries = entries + proposal.entries
    problem = outline.filled(entries)
    W = _true_sets(problem)
    shares = dict(zip(EFFORTS, spans(outline, problem, W, EFFORTS), strict=False))
    return Finalist(problem, proposal, entries, W, shares)


def designed(outline: Outline, log: Survey, learned: Finalist) -> Outcome:
    """As far as the candidate gets."""
    shares = dict(learned.shares)
    outcomes = []
    for _ in range(_MOST_EFFORTS):
        effort = preferred(list(shares), shares.__getitem__)
        weighted = learned.entries + outline.missing(weights(learned.problem, effort))
        outcomes.append(_closed_loop(outline, log, Outcome(learned, weighted, shares.pop(effort))))
        if outcomes[-1].arrives or max(shares.values(), default=0) <= 0:
            break
    return max(outcomes, key=lambda each: each.merit)


def describe(problem: ProblemData) -> str:
    """Its step, its delay and what its terms depend on."""
    plant = problem.plant
    parts = [f"a step of {plant.step:g}", *[f"a delay of {plant.delay} step(s)"] * (plant.delay > 0)]
    for term in problem.terms:
        features = " and ".join(problem.feature_names[feature] for feature in term.features)
        name = "a load" if term.name == "load" else f"a term {term.name!r}"
        parts.append(f"{name} that depends on {features}" if features else f"{name} with no features")
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def proposal_of(outline: Outline, best: Outcome, chosen: str) -> FileProposal:
    """The winner's entries, with a first note that adds to `chosen` what its controller can do."""
    entries = {(entry.table, entry.key): entry for entry in best.entries}
    proposal = FileProposal(best.learned.proposal.term_names, list(entries.values()))
    if best.held is None:
        proposal.warn(
            "no-controller-found",
            "No candidate has a controller, so this is the one that came nearest. `learnrmpc design` says "
            "in numbers what it lacks.",
        )
    else:
        chosen += (
            f" Its controller can hold {outline.problem.output_names[0]} from {best.held[0]:.4g} to "
            f"{best.held[1]:.4g}, which is {best.share:.0%} of the limits."
        )
        if not best.arrives:
            proposal.warn(
                "trial-falls-short", "No candidate's trial run arrives. `learnrmpc design` shows it."
            )
    proposal.notes.append(chosen)
    return proposal
