"""`suggest` for a file with no model: the closed loop chooses among simple ones.

Every candidate is scored with a quick stand-in for W. The best then get the true W, a controller and a
trial run, as `design` would give them. The held-out part has no say, so it still checks the result.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from learnrmpc.errors import CertificationError, LearnRMPCError
from learnrmpc.learning.suggestions.split import WINDOWS
from learnrmpc.learning.suggestions.written_numbers import CLEAR_GAIN
from learnrmpc.workflow.design import StageProgress
from learnrmpc.workflow.loop.rests import Tubes
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.sources import overdriven
from learnrmpc.workflow.suggest.candidates import (
    EFFORTS,
    NEAR_BEST,
    Candidate,
    FittedModel,
    Structure,
    choices,
    preferred,
    weights,
)
from learnrmpc.workflow.suggest.outline import (
    LIMITS,
    LOG,
    PLANT,
    UNKNOWN,
    Outline,
    digits,
)
from learnrmpc.workflow.suggest.proposal import FileProposal
from learnrmpc.workflow.suggest.survey import Survey, survey
from learnrmpc.workflow.suggest.verifying import Outcome, describe, designed, proposal_of, with_true_sets

_FIRST_EFFORTS = EFFORTS[::2]
_FINALISTS = 3  # shapes for which every step is tried, and structures for which every split is
_AROUND = 1.3  # times the range that the inputs can hold, which leaves room for the tube
_MUCH_LESS = 0.7  # of the output's limits
_MOST_DESIGNS = 4  # with the true W, which takes seconds each
_AS_PROMISED = 0.7  # of a candidate's score: if the true W keeps this much, no other is tried


def _ranked(candidates: list[Candidate]) -> Iterator[Candidate]:
    """Each in turn is the simplest, fastest and least hard on the sensor of the best that are left."""
    left = sorted(candidates, key=lambda each: (each.structure, each.window))
    while left:
        chosen = preferred(left, lambda each: each.share)
        # Two prices often give one split.
        left = [each for each in left if each.problem.text != chosen.problem.text]
        yield chosen


class _Field:
    """The candidates that were scored so far. Each structure is fitted once."""

    def __init__(self, outline: Outline, log: Survey) -> None:
        self.candidates: list[Candidate] = []
        self.refusals: list[LearnRMPCError] = []
        self._shapes, _ = choices(outline, log)
        self._fitted = cache(partial(FittedModel, outline, log))

    def _model(self, structure: Structure) -> FittedModel:
        """With the delay of the likeliest model of its order and step, if that is clearly likelier.

        Under feedback the input answers the load, so a false delay can make up for a feature that the load
        lacks. That fits the log, but not a controller that moves the input in another way.
        """
        own = self._fitted(structure)
        if not own.delay:
            return own
        rivals = [own]
        for rival in (structure._replace(shape=shape) for shape in self._shapes):
            if rival.order == structure.order:
                with suppress(LearnRMPCError):
                    rivals.append(self._fitted(rival))
        likeliest = min(rivals, key=lambda each: each.cost)
        is_refuted = likeliest.delay != own.delay and likeliest.cost < own.cost - CLEAR_GAIN
        return self._fitted(structure, likeliest.delay) if is_refuted else own

    def add(self, structure: Structure, window: int) -> float:
        """Score one more, unless it is there already. Return its score."""
        for each in self.candidates:
            if (each.structure, each.window) == (structure, window):
                return each.share
        try:
            self.candidates.append(self._model(structure).candidate(window, _FIRST_EFFORTS))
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
        if max(field.add(Structure(shape, rows), window) for shape in shapes) >= NEAR_BEST:
            break  # no longer step can do better by a tenth
    if not field.candidates:
        raise CertificationError(
            f"{outline.problem.path}: no simple model explains the log well enough to try a controller. "
            "Check that the inputs named really move the output, or write a model. The first that was "
            f"tried failed so: {str(field.refusals[0]).removeprefix(f'{outline.problem.path}: ')}"
        )
    finalists = [] if outline.problem.plant.sensor_noise else field.leaders()[:_FINALISTS]
    for done, structure in enumerate(finalists):
        progress("Telling the sensor's error from the plant's", done / len(finalists))
        for window in WINDOWS:
            if field.add(structure, window) >= NEAR_BEST:
                break
    return field.candidates


def _narrowed(outline: Outline, log: Survey, leader: Candidate) -> Survey | None:
    """The part of the log that a controller would use, if that is clearly less.

    The inputs may hold the output in only a small part of its limits. Or the log may take them beyond their
    own limits, where a drive may clip them.
    """
    problem = leader.problem
    if "within_limits" in outline.written(LOG):
        return None
    Q, R = (np.diag(entry.value) for entry in weights(problem, 1.0))
    ends = Tubes(problem.plant, leader.stand_in, Q, R).furthest_equilibria()
    if ends is not None:
        around = ends[:, 0].mean() + _AROUND * (ends[:, 0] - ends[:, 0].mean())
        lower, upper = digits(np.clip(around, outline.lower, outline.upper))
        if 0 < upper - lower < _MUCH_LESS * (outline.upper - outline.lower):
            return replace(log.within(problem.plant, lower, upper), region=(lower, upper))
    if overdriven(problem.plant, log.log.inputs).any():
        return log.within(problem.plant, outline.lower, outline.upper)
    return None


def _outcomes(
    outline: Outline, log: Survey, ranked: list[Candidate], progress: StageProgress
) -> list[tuple[Candidate, Outcome]]:
    """The best first."""
    outcomes = []
    refusals = []
    left = ranked
    for done in range(min(_MOST_DESIGNS, len(ranked))):
        progress("Checking the best with the true W", done / _MOST_DESIGNS)
        candidate, *left = left
        try:
            learned = with_true_sets(outline, candidate.model.entries(candidate.window))
            outcome = designed(outline, log, learned)
        except LearnRMPCError as error:
            refusals.append(error)
            continue
        outcomes.append((candidate, outcome))
        shortfall = candidate.share - outcome.share
        if any(each.arrives and each.share >= _AS_PROMISED * candidate.share for _, each in outcomes):
            break
        # What the stand-in overlooked in one candidate, it overlooks in the others of that shape.
        shape = candidate.structure.shape
        left = [
            replace(each, share=each.share - shortfall * (each.structure.shape == shape)) for each in left
        ]
        left = list(_ranked(left))
    if not outcomes:
        raise refusals[0]
    return sorted(outcomes, key=lambda each: each[1].merit, reverse=True)


def _describe(problem: ProblemData) -> str:
    return f"a {['first', 'second'][problem.plant.n_states - 1]}-order model, {describe(problem)}"


def _runner_up(outcomes: list[tuple[Candidate, Outcome]], ranked: list[Candidate]) -> Iterator[str]:
    """What came second, if anything did."""
    winner, best = outcomes[0]
    if second := next((each for each in ranked if each.structure != winner.structure), None):
        checked = [outcome.share for each, outcome in outcomes if each.problem is second.problem]
        source = "the true W" if checked else "a quick estimate"
        share = max(checked[0] if checked else second.share, 0)
        reason = " Of close scores, the simplest and fastest wins." * (not checked and share > best.share > 0)
        yield f"Second came {_describe(second.problem)}, with {share:.0%} by {source}.{reason}"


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
    _, best = outcomes[0]
    chosen = f"Of {len(ranked)} candidates, suggest chose {_describe(best.learned.problem)}."
    proposal = proposal_of(outline, best, chosen)
    proposal.warnings[:0] = log.warnings
    proposal.notes += [*_runner_up(outcomes, ranked), *best.learned.proposal.notes]
    # A value that the search itself proposed, and then overruled, is nothing to warn of.
    own = [key for table in (PLANT, LIMITS, UNKNOWN) for key in outline.written(table)]
    proposal.warnings += [
        each
        for each in best.learned.proposal.warnings
        if each.code != "value-replaced" or any(f"contradicts {key}" in each.text for key in own)
    ]
    return proposal
