"""The labels of each unknown term, in every part of the log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, identity

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.assembly import can_be_made_again, next_pass
from learnrmpc.learning.labels.outputs import window_labels
from learnrmpc.learning.labels.prepared import PreparedLog
from learnrmpc.learning.labels.transitions import check_process_noise, solve_transitions
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.tabulate.disturbance import LearnedTerms, process_noise_in_labels
from learnrmpc.learning.tabulate.passes import tables_for_labels
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.kernels import range_of
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData, Unknown
from learnrmpc.workflow.sources import Stretch

_SHARPENINGS = 2  # from d to the features and back


class TermLabels:
    """One term's labels. Each array has an entry for every label, through all parts in the log's order."""

    def __init__(self, term: Unknown, by_part: dict[str, WindowLabels], parts: Parts) -> None:
        """`by_part` lacks the parts that are too short for a label."""
        self.term = term
        self.column = by_part["learning"].term  # of G
        self.by_part = by_part
        self.sources = parts.sources
        ends = np.cumsum([0, *map(len, by_part.values())]).tolist()
        self._slices = dict(zip(by_part, starmap(slice, pairwise(ends)), strict=True))
        self.values = self.gather(lambda labels: labels.values)
        self.errors = self.gather(lambda labels: labels.errors)
        self.lengths = self.gather(lambda labels: labels.lengths)
        self.first_rows = self.gather(lambda labels: labels.rows)
        # A long log has millions of labels, so each part keeps views of these arrays in place of its own.
        for key, own in self._slices.items():
            labels = by_part[key]
            by_part[key] = replace(
                labels,
                values=self.values[own],
                errors=self.errors[own],
                lengths=self.lengths[own],
                rows=self.first_rows[own],
            ).made_by(labels.origin)
        self.centres = self.gather(lambda labels: labels.centres)
        self.sizes = self.gather(lambda labels: labels.absolute_weights.sum(axis=1))  # ‖h‖₁
        self.steps = np.searchsorted(parts.whole.rows, self.first_rows)  # where each starts in the whole log
        self.last_rows = parts.whole.rows[self.steps + self.lengths]
        self.touches_zone = self.gather(lambda labels: _touches_zone(term, labels))

    def gather(self, entries: Callable[[WindowLabels], Any]) -> Any:
        """What `entries` gives for each part, joined."""
        return np.concatenate([entries(labels) for labels in self.by_part.values()])

    def in_part(self, key: str) -> NDArray[np.bool_]:
        """Which labels belong to a part."""
        inside = np.zeros(len(self.values), dtype=bool)
        inside[self._slices.get(key, slice(0))] = True
        return inside

    def visited(self, key: str | None = None) -> Array:
        """The features at the steps of one part, or of all."""
        chosen = [labels for part, labels in self.by_part.items() if key in (None, part)]
        points = [labels.points for labels in chosen]
        return np.concatenate([np.empty((0, len(self.term.features))), *points])

    def stretches(self, chosen: Any, badness: Array) -> list[Stretch]:
        """The rows to blame for some labels, worst first.

        One glitch spoils every window over it. So the worst label names its rows, and those that overlap
        it name none.
        """
        left = np.arange(len(self.values))[chosen]
        left = left[np.lexsort((-badness[left], self.lengths[left]))]
        blamed = np.zeros(self.last_rows.max() + 1, dtype=bool)
        found = []
        for label in left:
            rows = slice(self.first_rows[label], self.last_rows[label] + 1)
            if not blamed[rows].any():
                blamed[rows] = True
                found.append(label)
        ranks = np.zeros(len(blamed))
        np.maximum.at(ranks, self.first_rows[found], badness[found])
        joined = self.sources.stretches(np.flatnonzero(blamed))
        return sorted(joined, key=lambda stretch: -ranks[stretch[0] : stretch[1] + 1].max())


def has_exact_labels(problem: ProblemData) -> bool:
    """Whether each label is d at one measured state, as opposed to a mean over a window or a path."""
    return has_exact_states(problem.plant) and not problem.plant.ode


def in_zone(term: Unknown, points: Array, radii: Array | float = 0.0) -> NDArray[np.bool_]:
    """Which rows of a term's features, give or take `radii`, may lie in the zone of a break."""
    lowest = points - radii
    highest = points + radii
    inside = np.zeros(len(points), dtype=bool)
    for column, position, half_width in term.breaks:
        inside |= (highest[:, column] >= position - half_width) & (lowest[:, column] <= position + half_width)
    return inside


def _touches_zone(term: Unknown, labels: WindowLabels) -> NDArray[np.bool_]:
    return labels.absolute_weights @ in_zone(term, labels.points, labels.radii) > 0


def _point_labels(problem: ProblemData, log: PreparedLog) -> list[WindowLabels]:
    """G⁺(x⁺ − A x − B u), as windows of one step."""
    plant = problem.plant
    solved = solve_transitions(plant, log)
    assert solved.inputs is not None
    count = len(solved.rows)
    everything = np.hstack([solved.states, solved.inputs])
    errors = process_noise_in_labels(plant)
    return [
        WindowLabels(
            term=j,
            features=term.features,
            points=everything[:, term.features],
            radii=np.zeros((count, len(term.features))),
            weights=csr_array(identity(count)),
            values=solved.values[:, j],
            errors=np.full(count, errors[j]),
            rows=solved.rows,
            lengths=np.ones(count, dtype=np.intp),
            ranges=np.tile([-np.inf, np.inf], (plant.n_terms, 1)),
        )
        for j, term in enumerate(problem.terms)
    ]


def _window_labels(problem: ProblemData, log: PreparedLog) -> list[WindowLabels]:
    features = [term.features for term in problem.terms]
    ranges = np.array([range_of(term) for term in problem.terms])
    return window_labels(problem.plant, log, features, ranges, known=problem.known_tables())


def label_terms(problem: ProblemData, parts: Parts) -> list[TermLabels]:
    """The labels that the problem's bound takes. It is an error if a part of the log fits no d at all."""
    plant = problem.plant
    from_windows = problem.bound.takes_windows
    label = _window_labels if from_windows else _point_labels
    by_part = {}
    with parts.sources.blamed():
        if not from_windows:
            check_process_noise(plant, parts.whole)
        for key, part in parts.by_key.items():
            if part.transitions:
                by_part[key] = label(problem, part.log)
    if "learning" not in by_part or not all(map(len, by_part["learning"])):
        raise InputError(
            f"{problem.path}: no stretch of the learning part is long enough for a label, with the delay of "
            f"{plant.delay}. Check the log for gaps, exclude less, or lower the two fractions."
        )
    return [
        TermLabels(term, {key: labels[j] for key, labels in by_part.items() if len(labels[j])}, parts)
        for j, term in enumerate(problem.terms)
    ]


def sharpened(labels: list[TermLabels], parts: Parts, learned: LearnedTerms) -> list[TermLabels]:
    """The same labels, with the smaller radii and errors that hold if each term keeps to its table."""
    tables = tables_for_labels(learned.terms, learned.tables)
    if not any(tables) or not can_be_made_again(labels[0].by_part["learning"]):
        return labels
    by_part: list[dict[str, WindowLabels]] = [{} for _ in labels]
    for key in parts.by_key:
        batches = [own.by_part[key] for own in labels if key in own.by_part]
        if key == "learning":
            batches = [term.band.windows[0] for term in learned.terms]  # those of the last pass
        else:
            for _ in range(_SHARPENINGS):
                batches = next_pass(batches, tables, check=False)
        for batch in batches:
            by_part[batch.term][key] = batch.made_by(None)  # which frees the boxes of every step
    return [TermLabels(own.term, new, parts) for own, new in zip(labels, by_part, strict=True)]


def outside_range_of_G(problem: ProblemData, parts: Parts) -> Array | None:
    """The largest part of x⁺ − A x − B u that no d explains, for each state, if the states are exact."""
    if not has_exact_labels(problem):
        return None
    return np.abs(solve_transitions(problem.plant, parts.whole).residuals).max(axis=0)
