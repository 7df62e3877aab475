"""A candidate of the search under the true W, with its controller and a trial run, as `design` gives them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.plant import Plant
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
    Candidate,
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
class Outcome:
    """A candidate under the true W. `held` is None if it has no controller."""

    candidate: Candidate
    proposal: FileProposal  # of the assumptions
    entries: list[Entry]
    share: float
    held: tuple[float, float] | None = None
    arrives: bool = False

    @property
    def merit(self) -> tuple[bool, float]:
        """More is better."""
        return self.arrives, self.share


def _at_rest(plant: Plant, output: float) -> list[float]:
    """A state, with as many digits as the limits need."""
    places = 2 - int(np.floor(np.log10(np.ptp(plant.states.bounds(), axis=0)[0])))
    return [round(output, places + 1) + 0.0, 0.0][: plant.n_states]


def _controller(problem: ProblemData, W: DisturbanceSets) -> RobustMPC | TubeMPC:
    assert problem.controller is not None
    return build_controller(problem, W, plan_design(problem, W, problem.controller))


def _start_entries(outline: Outline, plant: Plant, target: float) -> list[Entry]:
    entries = [Entry(CONTROLLER, "target", _at_rest(plant, target))]
    if plant.n_states > 1:
        still = _AT_REST * np.ptp(plant.states.bounds(), axis=0)[1]
        anywhere = box([-np.inf, -still], [np.inf, still])
        entries.append(Entry(CONTROLLER, "initial_states", anywhere, "a run starts at rest"))
    return outline.missing(entries)


def _arrives(problem: ProblemData, W: DisturbanceSets) -> bool:
    assert problem.simulation is not None and problem.controller is not None
    trial = Trial(problem, problem.simulation, W)
    trial.run(_controller(problem, W))
    return not trial.shortfall_warnings(problem.controller)


def _with_trial(outline: Outline, log: Survey, outcome: Outcome, W: DisturbanceSets) -> Outcome:
    """With a run across most of the range that can be held, and long enough to arrive."""
    assert outcome.held is not None
    plant = outcome.candidate.problem.plant
    low, high = outcome.held
    start, target = (_at_rest(plant, low + share * (high - low)) for share in (_INSIDE, 1 - _INSIDE))
    start = outline.written(SIMULATION).get("start", start)
    entries = [Entry(SIMULATION, "start", start), Entry(SIMULATION, "target", target)]
    if plant.delay or plant.input_rates is not None:
        resting = _controller(outline.filled([*outcome.entries, Entry(CONTROLLER, "target", start)]), W)
        remark = "what was applied before a run; this holds the trial run's start"
        entries.append(Entry(CONTROLLER, "initial_input", digits(resting.target_input), remark))
    least, per_response = _TRIAL_STEPS
    steps = max(least, per_response * log.response // outcome.candidate.structure.rows)
    for doublings in range(_DOUBLINGS):
        trial = outline.missing([*entries, Entry(SIMULATION, "steps", steps * 2**doublings)])
        tried = replace(outcome, entries=[*outcome.entries, *trial])
        try:
            if _arrives(outline.filled(tried.entries), W):
                return replace(tried, arrives=True)
        except InfeasibleError:  # the run stays in the file, so that `design` fails on it too
            break
    return tried


def _true_sets(problem: ProblemData) -> DisturbanceSets:
    """W as `design` learns it. The held-out part gets no labels, so it cannot refuse a candidate."""
    parts = read_parts(problem)
    parts = replace(parts, by_key={"learning": parts.by_key["learning"]})
    return learn(problem, parts, label_terms(problem, parts)).W


def _closed_loop(outline: Outline, log: Survey, outcome: Outcome, W: DisturbanceSets) -> Outcome:
    """With the controller that its weights give, if they give one, and a trial run."""
    plant = outcome.candidate.problem.plant
    middle = (outline.lower + outline.upper) / 2
    aimed = replace(outcome, entries=outcome.entries + _start_entries(outline, plant, middle))
    try:
        held = holdable_range(W.plant, _controller(outline.filled(aimed.entries), W))
        assert held is not None
        entries = outcome.entries + _start_entries(outline, plant, sum(held) / 2)
        share = (held[1] - held[0]) / (outline.upper - outline.lower)
        return _with_trial(outline, log, replace(outcome, entries=entries, share=share, held=held), W)
    except (InfeasibleError, CertificationError):  # `design` will say why
        return replace(aimed, share=min(aimed.share, 0))


def designed(outline: Outline, log: Survey, candidate: Candidate) -> Outcome:
    """As far as the candidate gets with the true W. It is an error if there is no W."""
    entries = candidate.model.entries(candidate.window)
    proposal = propose(outline.filled(entries))
    entries += proposal.entries
    problem = outline.filled(entries)
    W = _true_sets(problem)
    shares = dict(zip(EFFORTS, spans(outline, problem, W, EFFORTS), strict=False))
    outcomes = []
    for _ in range(_MOST_EFFORTS):
        effort = preferred(list(shares), shares.__getitem__)
        weighted = entries + outline.missing(weights(problem, effort))
        outcomes.append(
            _closed_loop(outline, log, Outcome(candidate, proposal, weighted, shares.pop(effort)), W)
        )
        if outcomes[-1].arrives or max(shares.values(), default=0) <= 0:
            break
    return max(outcomes, key=lambda each: each.merit)
