"""`suggest` for a file that has a model, but leaves its step, its features or its weights open.

These are few candidates, so each gets the true W. The score is that of the search with no model.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from learnrmpc.errors import InputError, LearnRMPCError
from learnrmpc.workflow.design import StageProgress
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.candidates import NEAR_BEST, preferred
from learnrmpc.workflow.suggest.outline import CONTROLLER, PLANT, Outline
from learnrmpc.workflow.suggest.proposal import Entry, FileProposal
from learnrmpc.workflow.suggest.survey import Survey, survey
from learnrmpc.workflow.suggest.verifying import Finalist, describe, designed, proposal_of, with_true_sets

Choice = tuple[int, tuple[tuple[str, ...], ...]]  # the rows in a step, and the features of each term


class _Tries:
    """The choices that were tried so far."""

    def __init__(self, outline: Outline, log: Survey, progress: StageProgress) -> None:
        self.learned: dict[Choice, Finalist] = {}
        self.refusals: dict[Choice, LearnRMPCError] = {}
        self._outline = outline
        self._log = log
        self._progress = progress

    def best_of(self, choices: Sequence[Choice], stage: str) -> Choice:
        """The first that scores within a tenth of the best."""
        scores = {}
        for done, choice in enumerate(choices):
            self._progress(stage, done / len(choices))
            scores[choice] = self._score(choice)
            if len(choices) > 1 and any(each.problem.logs.tuning_fraction for each in self.learned.values()):
                raise InputError(
                    f"{self._outline.problem.path}: write plant.step and each term's features. Choosing them "
                    "reads more than the tuning part of the log, which a tuning_fraction or a random bound "
                    "does not allow."
                )
            if scores[choice] >= NEAR_BEST:
                break  # no later one can do better by a tenth
        learned = [choice for choice in scores if choice in self.learned]
        return preferred(learned or list(scores), scores.__getitem__)

    def _score(self, choice: Choice) -> float:
        if choice not in self.learned and choice not in self.refusals:
            try:
                entries = self._outline.missing(self._entries(choice))
                self.learned[choice] = with_true_sets(self._outline, entries)
            except LearnRMPCError as error:  # as when the step is too long for the model
                self.refusals[choice] = error
        return self.learned[choice].share if choice in self.learned else -np.inf

    def _entries(self, choice: Choice) -> Iterator[Entry]:
        rows, features = choice
        outline = self._outline
        log = self._log
        yield from log.step_entries(rows)
        yield from log.entries
        if outline.written(PLANT).get("ode") and outline.written(CONTROLLER).get("type") != "robust":
            yield from log.rate_entries(outline.problem.plant, rows)
        for j, own in enumerate(features):
            yield Entry(("unknown", j), "features", list(own))
        yield from (Entry(CONTROLLER, "Q", 1), Entry(CONTROLLER, "R", 1), log.horizon_entry(rows))


def _chosen(outline: Outline, log: Survey, tries: _Tries) -> Choice:
    """One choice at a time: each term's feature at a middle step, and then the step."""
    problem = outline.problem
    counts = log.row_counts(problem.plant.step)
    rows = counts[len(counts) // 2]
    is_bounded = np.isfinite(np.ptp(problem.plant.states.bounds(), axis=0)).tolist()
    options = [(), *((name,) for name in compress(problem.state_names, is_bounded))]
    features: tuple[tuple[str, ...], ...] = ((),) * problem.plant.n_terms
    for j in range(len(features)):
        if "features" not in outline.written(("unknown", j)):
            choices = [(rows, (*features[:j], own, *features[j + 1 :])) for own in options]
            _, features = tries.best_of(choices, "Trying features")
    return tries.best_of([(count, features) for count in counts], "Trying steps")


def complete(problem: ProblemData, progress: StageProgress) -> FileProposal:
    """All that the file lacks, with a controller and a trial run."""
    outline = Outline(problem)
    progress("Reading the logs", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the winner's `propose` and `design` repeat its own
        log = survey(outline)
        tries = _Tries(outline, log, progress)
        choice = _chosen(outline, log, tries)
        if choice in tries.refusals:
            raise tries.refusals[choice]
        learned = tries.learned[choice]
        count = len(tries.learned) + len(tries.refusals)
        progress("Trying the controller", None)
        best = designed(outline, log, learned)
    chosen = f"Of {count} candidates, suggest chose" if count > 1 else "The model has"
    proposal = proposal_of(outline, best, f"{chosen} {describe(learned.problem)}.")
    proposal.notes += learned.proposal.notes
    proposal.warnings += learned.proposal.warnings
    proposal.alternatives = learned.proposal.alternatives
    return proposal
