"""Every label against W, in all three parts of the log.

A label is d, or a weighted sum of it, plus an error of its own, so it may lie outside a valid W. The bounded
part of that error comes from the sensor, the process noise and noise_bound. Over n labels, the random part
stays below R √(2 ln(2n/δ)), except with probability δ. Only a label beyond both refutes W.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.learning.labels.weighted import explained_range
from learnrmpc.learning.tails import noise_tail
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term, interpolate, locate
from learnrmpc.workflow.checks.budget import bounds_that_would_do
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import TermLabels, has_exact_labels, in_zone
from learnrmpc.workflow.parts import PART_NAMES, Parts
from learnrmpc.workflow.problem.model import ProblemData


@dataclass(frozen=True)
class LabelFit:
    """One term's labels in one part, against W."""

    labels: int  # within the table
    outside_table: int
    covered: int
    in_zones: int
    covered_in_zones: int
    half_width: float | None  # the mean outside the zones
    label_half_range: float | None  # what one interval for all states would need at least
    excess: float  # of the label that is furthest outside W
    allowed_excess: float  # by the assumed errors of that label


class Comparison:
    """Each label of one term against the table that was learned for it. What that does not reach is NaN."""

    def __init__(
        self, problem: ProblemData, parts: Parts, labels: TermLabels, W: DisturbanceSets, table: Term
    ) -> None:
        self.labels = labels
        self.table = table
        term = labels.term
        lowest, highest = labels.gather(lambda part: np.column_stack(explained_range(part, table))).T
        self.outside = np.maximum(lowest - labels.values, labels.values - highest)
        self.compared = np.isfinite(self.outside)
        self._counted = self.compared & _in_shared_table(problem, parts, W)[labels.steps]
        self.half_widths = np.where(self.compared, _half_widths(table, labels.centres), np.nan)
        self.in_zone = in_zone(term, labels.centres)
        self.bounded_errors = labels.errors + labels.sizes * term.settings.get("noise_bound", 0)
        self.allowed = self.bounded_errors + self._random_errors(problem)
        # From a noisy sensor, most short windows lie outside W itself, and rightly so.
        self._blur = np.zeros(len(labels.errors)) if has_exact_labels(problem) else labels.errors

    def _random_errors(self, problem: ProblemData) -> Array:
        labels = self.labels
        noise = labels.term.settings.get("noise", 0)
        tails = np.zeros(len(labels.values))
        for key, part in labels.by_part.items() if noise else ():
            own = labels.in_part(key)
            count = max(int((own & self.compared).sum()), 1)
            tails[own] = part.gains * noise_tail(count, noise, problem.delta / len(problem.terms))
        return tails

    @property
    def refuting(self) -> NDArray[np.bool_]:
        """The labels that no assumed error explains."""
        return self.outside > self.allowed

    @property
    def doubtful(self) -> NDArray[np.bool_]:
        """The labels that the bounded errors do not explain."""
        return self.outside > self.bounded_errors

    def constant_half_width(self) -> float | None:
        """That of the term with features = [] and the same assumptions. None if the log would refute it."""
        labels = self.labels
        room = self.allowed + labels.sizes * labels.term.unmodelled
        least = labels.values - room
        most = labels.values + room
        if least.max() > most.min():
            return None
        learning = labels.in_part("learning")
        return float(most[learning].min() - least[learning].max()) / 2 + labels.term.unmodelled

    def fit(self, key: str | None = None) -> LabelFit:
        """The counts and sizes for one part, or for the whole log."""
        labels = self.labels
        own = np.ones_like(self.compared) if key is None else labels.in_part(key)
        compared = own & self._counted
        covered = compared & (self.outside <= self._blur)
        smooth = compared & ~self.in_zone
        half_range = None
        excess = allowed = 0.0
        if compared.any():
            values = labels.values[compared]
            blur = self._blur[compared]
            half_range = max(float((values - blur).max() - (values + blur).min()) / 2, 0.0)
            furthest = np.where(compared, self.outside, -np.inf).argmax()
            excess = max(float(self.outside[furthest]), 0.0)
            allowed = float(self.allowed[furthest])
        return LabelFit(
            labels=int(compared.sum()),
            outside_table=int((own & ~compared).sum()),
            covered=int(covered.sum()),
            in_zones=int((compared & self.in_zone).sum()),
            covered_in_zones=int((covered & self.in_zone).sum()),
            half_width=float(self.half_widths[smooth].mean()) if smooth.any() else None,
            label_half_range=half_range,
            excess=excess,
            allowed_excess=allowed,
        )


def _in_shared_table(problem: ProblemData, parts: Parts, W: DisturbanceSets) -> NDArray[np.bool_]:
    """The steps that the summary counts: where the terms share a table, those at states inside it."""
    if not (has_exact_labels(problem) and W.has_shared_table):
        return np.ones(len(parts.whole), dtype=bool)
    states = parts.whole.outputs[:, W.features]
    lower, upper = problem.limits_of(W.features)
    return np.all((states >= lower) & (states <= upper), axis=1)


def _half_widths(table: Term, points: Array) -> Array:
    places = [locate(axis, column) for axis, column in zip(table.axes, points.T, strict=True)]
    return interpolate(table.upper - table.lower, places) / 2


def refutation(problem: ProblemData, comparison: Comparison) -> Finding | None:
    """Why the log contradicts W, if it does."""
    labels = comparison.labels
    refuting = comparison.refuting
    if not refuting.any():
        return None
    beyond = comparison.outside - comparison.allowed
    worst = np.nanargmax(beyond)
    stretches = labels.stretches(refuting, beyond)
    names = [name for key, name in PART_NAMES.items() if (refuting & labels.in_part(key)).any()]
    places = labels.sources.places(stretches, every=True)
    text = (
        f"The {' and '.join(names)} log contradicts W(x) at {places}. "
        f"{refuting.sum()} label(s) of {labels.term.name!r} lie too far outside it: the worst by "
        f"{comparison.outside[worst]:.3g}, of which the assumed errors explain "
        f"{comparison.allowed[worst]:.3g} at most.{bounds_that_would_do(problem, labels, beyond)} "
        "If the errors are bounded rightly, add a feature or a break, or raise rkhs_bound."
        f"{labels.sources.remedy(stretches)}"
    )
    return labels.sources.finding("refuted", text, stretches)


def misses_most(comparison: Comparison) -> bool:
    """Whether W holds less than half of the labels, even with their bounded errors."""
    return bool(2 * comparison.doubtful.sum() > comparison.compared.sum())


def fit_warnings(comparison: Comparison, parts: Parts) -> list[Finding]:
    """Labels that only random noise explains, and a held-out part that checks nothing."""
    labels = comparison.labels
    name = labels.term.name
    found = []
    doubtful = comparison.doubtful
    if doubtful.any() and not comparison.refuting.any():
        counts = [
            f"{(doubtful & own).sum()} of {(comparison.compared & own).sum()} {part}"
            for key, part in PART_NAMES.items()
            if (doubtful & (own := labels.in_part(key))).any()
        ]
        worst = np.where(doubtful, comparison.outside, 0).argmax()
        place = labels.sources.where(labels.first_rows[worst], labels.last_rows[worst])
        text = (
            f"{', '.join(counts)} labels of {name!r} lie outside W(x), by up to "
            f"{comparison.outside[worst]:.3g} ({place}). That is harmless only if it is an error of "
            "measurement. If it acts on the plant, the guarantee is void: raise unmodelled, for which "
            "`learnrmpc suggest` proposes a value."
        )
        found.append(
            labels.sources.finding("labels-outside", text, labels.stretches(doubtful, comparison.outside))
        )
    if parts.by_key["held_out"].transitions and not comparison.fit("held_out").labels:
        text = f"No held-out label lies within the limits, so {name!r} is unchecked."
        found.append(Finding("unchecked-term", text))
    return found


def width_warnings(comparison: Comparison) -> list[Finding]:
    """A W that its features have made no narrower than one interval under the same assumptions."""
    term = comparison.labels.term
    half_width = comparison.fit().half_width
    constant = comparison.constant_half_width()
    if not term.features or half_width is None or constant is None or half_width < constant:
        return []
    text = (
        f"Learning gained nothing for {term.name!r}. Its mean half-width is {half_width:.3g}, and "
        f"features = [] with the same assumptions gives {constant:.3g}. If d really is constant, write "
        "that. Otherwise check the features, the model and the delay."
    )
    return [Finding("no-gain", text)]
