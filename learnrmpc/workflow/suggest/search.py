"""`suggest` for a file with no model: the closed loop chooses among simple ones.

Every candidate is scored with a quick stand-in for W. The best then get the true W, a controller and a
trial run, as `design` would give them. The held-out part has no say, so it still checks the result.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from learnrmpc.errors import InputError, LearnRMPCError
from learnrmpc.learning.suggestions.split import WINDOWS
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.design import StageProgress
from learnrmpc.workflow.labelling import label_terms
from learnrmpc.workflow.learn import learn
from learnrmpc.workflow.loop.controller import ControlDesign, build_controller, plan_design
from learnrmpc.workflow.loop.rests import Tubes, holdable_range
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.candidates import Candidate, FittedModel, Structure, choices, spans, weights
from learnrmpc.workflow.suggest.outline import (
    CONTROLLER,
    LIMITS,
    LOG,
    PLANT,
    SIMULATION,
    UNKNOWN,
    Outline,
    box,
    digits,
)
from learnrmpc.workflow.suggest.proposal import Entry, FileProposal
from learnrmpc.workflow.suggest.steps import propose
from learnrmpc.workflow.suggest.survey import Survey, survey

T = TypeVar("T")

_EFFORTS = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)  # prices of the input, the briskest first
_FIRST_EFFORTS = _EFFORTS[::2]
_NEAR_BEST = 0.9  # of the best score, within which the simplest and fastest wins
_FINALISTS = 3  # shapes for which every step is tried, and structures for which every split is
_AROUND = 1.3  # times the range that the inputs can hold, which leaves room for the tube
_MUCH_LESS = 0.7  # of the output's limits
_MOST_DESIGNS = 4  # with the true W, which takes seconds each
_AS_PROMISED = 0.7  # of a candidate's score: if the true W keeps this much, no other is tried
_AT_REST = 0.01  # of the rate's limits, at the start of a run
_INSIDE = 0.15  # of the range that can be held, between each of its ends and the trial run
_TRIAL_STEPS = (60, 3)  # at least, and for each response time
_DOUBLINGS = 3  # of a trial run that has not arrived


@dataclass(frozen=True)
class _Outcome:
    """A candidate under the true W. `held` is None if it has no controller."""

    candidate: Candidate
    proposal: FileProposal  # of the assumptions
    entries: list[Entry]
    share: float
    held: tuple[float, float] | None = None
    arrives: bool = False


def _preferred(options: Sequence[T], score: Callable[[T], float]) -> T:
    """The first of those that score within a tenth of the best."""
    best = max(map(score, options))
    return next(each for each in options if score(each) >= min(best, _NEAR_BEST * best))


def _ranked(candidates: list[Candidate]) -> Iterator[Candidate]:
    """Each in turn is the simplest, fastest and least hard on the sensor of the best that are left."""
    left = sorted(candidates, key=lambda each: (each.structure, each.window))
    while left:
        chosen = _preferred(left, lambda each: each.share)
        # Two prices often give one split.
        left = [each for each in left if each.problem.text != chosen.problem.text]
        yield chosen


class _Field:
    """The candidates that were scored so far. Each structure is fitted once."""

    def __init__(self, outline: Outline, log: Survey) -> None:
        self.candidates: list[Candidate] = []
        self.refusals: list[LearnRMPCError] = []
        self._fitted = cache(partial(FittedModel, outline, log))

    def add(self, structure: Structure, window: int) -> float:
        """Score one more, unless it is there already. Return its score."""
        for each in self.candidates:
            if (each.structure, each.window) == (structure, window):
                return each.share
        try:
            self.candidates.append(self._fitted(structure).candidate(window, _FIRST_EFFORTS))
        except (
            LearnRMPCError
        ) as error:  # as when the step is too long, or the sensor's noise fills the limits
            self.refusals.append(error)
            return -np.inf
        return self.candidates[-1].share

    def leaders(self) -> list[Structure]:
        """The best structures first."""
        return list(dict.fromkeys(each.structure for each in _ranked(self.candidates)))


def _candidates(outline: Outline, log: Survey, progress: StageProgress) -> list[Candidate]:
    """One choice at a time: the shape at a middle step, the step for the best shapes, and the split."""
    field = _Field(outline, log)
    shapes, counts = choices(outline, log)
    window = WINDOWS[len(WINDOWS) // 2]
    for done, shape in enumerate(shapes):
        progress("Trying models", done / len(shapes))
        field.add(Structure(shape, counts[len(counts) // 2]), window)
    shapes = [each.shape for each in field.leaders()[:_FINALISTS]] or shapes
    for done, rows in enumerate(counts):
        progress("Trying steps", done / len(counts))
        if max(field.add(Structure(shape, rows), window) for shape in shapes) >= _NEAR_BEST:
            break  # no longer step can do better by a tenth
    if not field.candidates:
        raise field.refusals[0]
    finalists = [] if outline.problem.plant.sensor_noise else field.leaders()[:_FINALISTS]
    for done, structure in enumerate(finalists):
        progress("Telling the sensor's error from the plant's", done / len(finalists))
        for window in WINDOWS:
            if field.add(structure, window) >= _NEAR_BEST:
                break
    return field.candidates


def _narrowed(outline: Outline, log: Survey, leader: Candidate) -> Survey | None:
    """The part of the log around where the inputs can hold the output at all, if that is much less."""
    problem = leader.problem
    Q, R = (np.diag(entry.value) for entry in weights(problem, 1.0))
    ends = Tubes(problem.plant, leader.stand_in, Q, R).furthest_equilibria()
    if ends is None or "within_limits" in outline.written(LOG):
        return None
    around = ends[:, 0].mean() + _AROUND * (ends[:, 0] - ends[:, 0].mean())
    lower, upper = digits(np.clip(around, outline.lower, outline.upper))
    is_much_less = 0 < upper - lower < _MUCH_LESS * (outline.upper - outline.lower)
    return log.within(lower, upper) if is_much_less else None


def _at_rest(plant: Plant, output: float) -> list[float]:
    """A state, with as many digits as the limits need."""
    places = 2 - int(np.floor(np.log10(np.ptp(plant.states.bounds(), axis=0)[0])))
    return [round(output, places + 1) + 0.0, 0.0][: plant.n_states]


def _controller(problem: ProblemData, W: DisturbanceSets) -> ControlDesign:
    assert problem.controller is not None
    design = plan_design(problem, W, problem.controller)
    build_controller(problem, W, design)
    return design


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
    trial.run(copy.deepcopy(_controller(problem, W).controller))
    return not trial.shortfall_warnings(problem.controller)


def _with_trial(outline: Outline, log: Survey, outcome: _Outcome, W: DisturbanceSets) -> _Outcome:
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
        if _arrives(outline.filled(tried.entries), W):
            return replace(tried, arrives=True)
    return tried


def _true_sets(problem: ProblemData) -> DisturbanceSets:
    """W as `design` learns it. The held-out part gets no labels, so it cannot refuse a candidate."""
    parts = read_parts(problem)
    parts = replace(parts, by_key={"learning": parts.by_key["learning"]})
    return learn(problem, parts, label_terms(problem, parts)).W


def _designed(outline: Outline, log: Survey, candidate: Candidate) -> _Outcome:
    """As far as the candidate gets with the true W. It is an error if there is no W."""
    entries = candidate.model.entries(candidate.window)
    proposal = propose(outline.filled(entries))
    entries += proposal.entries
    problem = outline.filled(entries)
    W = _true_sets(problem)
    effort, share = _preferred(
        list(zip(_EFFORTS, spans(outline, problem, W, _EFFORTS), strict=False)), lambda each: each[1]
    )
    entries += outline.missing(weights(problem, effort))
    middle = (outline.lower + outline.upper) / 2
    outcome = _Outcome(candidate, proposal, entries + _start_entries(outline, problem.plant, middle), share)
    try:
        problem = outline.filled(outcome.entries)
        mpc = _controller(problem, W).controller
        assert mpc is not None
        held = holdable_range(W.plant, mpc)
        assert held is not None
        entries += _start_entries(outline, problem.plant, sum(held) / 2)
        share = (held[1] - held[0]) / (outline.upper - outline.lower)
        outcome = _Outcome(candidate, proposal, entries, share, held)
        return _with_trial(outline, log, outcome, W)
    except InputError:
        raise
    except LearnRMPCError:  # `design` will say why
        return outcome


def _outcomes(
    outline: Outline, log: Survey, ranked: list[Candidate], progress: StageProgress
) -> list[_Outcome]:
    """The best first."""
    outcomes = []
    refusals = []
    for done, candidate in enumerate(ranked[:_MOST_DESIGNS]):
        progress("Checking the best with the true W", done / _MOST_DESIGNS)
        try:
            outcomes.append(_designed(outline, log, candidate))
        except LearnRMPCError as error:
            refusals.append(error)
            continue
        if any(each.arrives and each.share >= _AS_PROMISED * candidate.share for each in outcomes):
            break
    if not outcomes:
        raise refusals[0]
    return sorted(outcomes, key=lambda each: (each.arrives, each.share), reverse=True)


def _describe(problem: ProblemData) -> str:
    plant = problem.plant
    features = " and ".join(problem.feature_names[feature] for feature in problem.terms[0].features)
    load = f"a load that depends on {features}" if features else "a load with no features"
    delay = f", a delay of {plant.delay} step(s)" if plant.delay else ""
    return (
        f"a {['first', 'second'][plant.n_states - 1]}-order model, a step of {plant.step:g}{delay} and {load}"
    )


def _account(
    outline: Outline, outcomes: list[_Outcome], ranked: list[Candidate], proposal: FileProposal
) -> None:
    """Say what was chosen, what it can do, and what came second."""
    best = outcomes[0]
    chosen = f"Of {len(ranked)} candidates, suggest chose {_describe(best.candidate.problem)}."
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
    if second := next((each for each in ranked if each.structure != best.candidate.structure), None):
        ours, theirs = (f"{max(each.share, 0):.0%}" for each in (best.candidate, second))
        proposal.notes.append(
            f"Second came {_describe(second.problem)}. Their quick estimates were {ours} and {theirs}."
        )


def search(problem: ProblemData, progress: StageProgress) -> FileProposal:
    """The model, and all else that the file lacks."""
    outline = Outline(problem)
    progress("Reading the logs", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the winner's `propose` and `design` repeat its own
        log = survey(outline)
        candidates = _candidates(outline, log, progress)
        with suppress(LearnRMPCError):  # as when too little of the log is left
            if narrowed := _narrowed(outline, log, next(_ranked(candidates))):
                candidates += _candidates(outline, narrowed, progress)
        ranked = list(_ranked(candidates))
        outcomes = _outcomes(outline, log, ranked, progress)
    best = outcomes[0]
    entries = {(entry.table, entry.key): entry for entry in best.entries}
    proposal = FileProposal(best.proposal.term_names, list(entries.values()), warnings=list(log.warnings))
    _account(outline, outcomes, ranked, proposal)
    proposal.notes += best.proposal.notes
    # A value that the search itself proposed, and then overruled, is nothing to warn of.
    own = [key for table in (PLANT, LIMITS, UNKNOWN) for key in outline.written(table)]
    proposal.warnings += [
        each
        for each in best.proposal.warnings
        if each.code != "value-replaced" or any(f"contradicts {key}" in each.text for key in own)
    ]
    return proposal
