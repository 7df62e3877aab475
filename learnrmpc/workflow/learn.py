"""From the labels of the learning part to W."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import AssumptionWarning, CertificationError, InputError, LearnRMPCError
from learnrmpc.learning.gp import BoundedGP
from learnrmpc.learning.membership.conflict import LabelConflictError
from learnrmpc.learning.progress import Progress
from learnrmpc.learning.tabulate.disturbance import LearnedTerms, learn_terms
from learnrmpc.learning.tabulate.passes import PASSES
from learnrmpc.limits import LOW_RANK_SAMPLES
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term
from learnrmpc.workflow.checks.angles import unwrap_hint
from learnrmpc.workflow.checks.budget import bounds_that_would_do
from learnrmpc.workflow.checks.outliers import find_outliers
from learnrmpc.workflow.checks.reach import tuning_hint
from learnrmpc.workflow.kernels import kernel_of
from learnrmpc.workflow.labelling import TermLabels, sharpened
from learnrmpc.workflow.messages import with_names
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData, Unknown

_RANK = 500  # at most. Rough kernels would take more, which costs minutes and narrows the bound little


class Residuals(NamedTuple):
    """Each label less the fitted mean, in two arrays that are NaN for the other's labels and in the zones."""

    within_limits: Array
    beyond_limits: Array


class Learned(NamedTuple):
    """W, and for each term what judges it."""

    W: DisturbanceSets
    tables: list[Term]  # what the labels measure: the band at each instant, less the known part
    labels: list[TermLabels]
    residuals: list[Residuals]


def _within_limits(problem: ProblemData, term: Unknown, points: Array) -> NDArray[np.bool_]:
    lower, upper = problem.limits_of(term.features)
    return np.all((lower <= points) & (upper >= points), axis=1)


def _refuse_if_all_beyond_limits(problem: ProblemData, parts: Parts, labels: TermLabels) -> None:
    term = labels.term
    points = labels.visited("learning")
    if _within_limits(problem, term, points).any():
        return
    reach = ", ".join(
        f"{problem.feature_names[feature]} from {column.min():.3g} to {column.max():.3g}"
        for feature, column in zip(term.features, points.T, strict=True)
    )
    raise InputError(
        f"{problem.path}: no sample of {term.name!r} lies within the limits: they cover {reach}."
        f"{unwrap_hint(problem, parts.whole) or ' Check the units.'}"
    )


def _regressor(problem: ProblemData, term: Unknown) -> BoundedGP:
    settings: dict[str, Any] = {"noise": 0.0} | term.settings
    settings = {key: value for key, value in settings.items() if key not in ("variance", "length_scale")}
    if term.unmodelled and not settings["noise"]:  # the labels scatter all the same, so λ must not vanish
        settings.setdefault("ridge", (term.unmodelled + settings.get("noise_bound", 0)) ** 2)
    is_random = problem.bound.is_random(settings["noise"])
    delta = problem.delta / len(problem.terms) if is_random else 0.0
    return BoundedGP(kernel_of(term), delta=delta, bound=problem.bound_name, breaks=term.breaks, **settings)


def _fit(problem: ProblemData, labels: TermLabels) -> BoundedGP:
    term = labels.term
    learning = labels.by_part["learning"]
    gp = _regressor(problem, term)
    if problem.bound.takes_windows:
        return gp.fit(learning)
    kept = np.ones(len(learning), dtype=bool)
    if len(learning) > LOW_RANK_SAMPLES:  # that path leaves out the samples beyond its domain
        kept = _within_limits(problem, term, learning.points)
        gp.set_params(domain=problem.limits_of(term.features), rank=_RANK)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)  # `learn_terms` has the full check
        return gp.fit(learning.points[kept], learning.values[kept])


def _residuals(problem: ProblemData, labels: TermLabels, gp: BoundedGP) -> Residuals:
    fitted = labels.gather(lambda part: part.weights @ gp.predict(part.points))
    residuals = np.where(labels.touches_zone, np.nan, labels.values - fitted)
    within = _within_limits(problem, labels.term, labels.centres)
    return Residuals(np.where(within, residuals, np.nan), np.where(within, np.nan, residuals))


def _describe_conflict(
    problem: ProblemData, error: LabelConflictError, labels: TermLabels, residuals: Residuals
) -> str:
    """The labels in the proof come first. The proof ends at its first conflict, so the fit names the rest."""
    witnesses = np.flatnonzero(labels.in_part("learning"))[error.labels]
    suspicion = np.zeros(len(labels.values))
    suspicion[witnesses] = np.arange(len(witnesses), 0, -1)
    proved = labels.stretches(witnesses, suspicion)
    text = (
        f"The data contradict the assumptions on {labels.term.name!r}: nothing that they allow fits all the "
        f"labels at {labels.sources.places(proved)}. The bounds on their errors would have to grow some "
        f"{error.factor:.3g} times or more."
    )
    term = labels.term
    assumed = labels.errors + labels.sizes * (term.unmodelled + term.settings.get("noise_bound", 0))
    excess = np.abs(np.fmax(*residuals)) - assumed
    if (missed := excess > 0).any():
        everywhere = labels.sources.places(labels.stretches(missed, excess), every=True)
        text += f" In the whole log, the fit misses labels at {everywhere}."
        text += bounds_that_would_do(problem, labels, excess)
    return (
        f"{text} If the errors are bounded rightly, raise rkhs_bound, shorten length_scale, name a jump in "
        "breaks, or check the features, the model and the delay."
    )


def _learn_terms(problem: ProblemData, gps: list[BoundedGP], progress: Progress | None) -> LearnedTerms:
    terms = problem.terms
    return learn_terms(
        problem.plant,
        gps,
        [list(term.features) for term in terms],
        prior=[term.prior for term in terms],
        unmodelled=[term.unmodelled for term in terms],
        lipschitz=[term.lipschitz for term in terms],
        zero_mean=problem.zero_mean,
        progress=progress,
        known=problem.known_tables(),
        passes=PASSES,
    )


def _explain(
    problem: ProblemData, error: CertificationError, labels: list[TermLabels], gps: list[BoundedGP]
) -> None:
    """Give the error the lines to blame, and what to do."""
    residuals = [_residuals(problem, own, gp) for own, gp in zip(labels, gps, strict=True)]
    cause = str(error)
    suspects = labels
    if isinstance(error, LabelConflictError):
        suspects = [labels[error.term]]
        cause = _describe_conflict(problem, error, labels[error.term], residuals[error.term])
    cause += "".join(tuning_hint(problem, own) for own in suspects)
    everywhere = [np.fmax(*own) for own in residuals]  # of each pair, one is NaN
    hints = [found.text for found in map(find_outliers, labels, everywhere) if found]
    error.args = (" ".join([cause, *hints]),)


def learn(
    problem: ProblemData, parts: Parts, labels: list[TermLabels], progress: Progress | None = None
) -> Learned:
    """W from the learning part alone, and the labels of all parts to judge it by."""
    gps = []
    for own in labels:
        _refuse_if_all_beyond_limits(problem, parts, own)
        try:
            gps.append(_fit(problem, own))
        except LearnRMPCError as error:
            error.args = (f"{problem.path}: for the [[unknown]] {own.term.name!r}, {error}",)
            raise
    try:
        with parts.sources.blamed():
            found = _learn_terms(problem, gps, progress)
    except CertificationError as error:
        _explain(problem, error, labels, gps)
        raise
    try:
        W = found.sets()
    except LearnRMPCError as error:  # an ODE's step may be too long for its limits
        error.args = (f"{problem.path}: {with_names(problem, str(error))}",)
        raise
    labels = sharpened(labels, parts, found)
    residuals = [_residuals(problem, own, gp) for own, gp in zip(labels, gps, strict=True)]
    return Learned(W, found.tables, labels, residuals)
