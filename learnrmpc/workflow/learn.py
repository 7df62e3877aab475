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
from learnrmpc.learning.tabulate.disturbance import disturbance_sets
from learnrmpc.limits import LOW_RANK_SAMPLES
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.checks.angles import unwrap_hint
from learnrmpc.workflow.checks.outliers import find_outliers
from learnrmpc.workflow.checks.reach import tuning_hint
from learnrmpc.workflow.kernels import kernel_of
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData, Unknown

_RANK = 500  # at most. Rough kernels would take more, which costs minutes and narrows the bound little


class Residuals(NamedTuple):
    """Each label less the fitted mean, in two arrays that are NaN for the other's labels and in the zones."""

    within_limits: Array
    beyond_limits: Array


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
    del settings["variance"], settings["length_scale"]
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
        warnings.simplefilter("ignore", AssumptionWarning)  # `disturbance_sets` has the full check
        return gp.fit(learning.points[kept], learning.values[kept])


def _residuals(problem: ProblemData, labels: TermLabels, gp: BoundedGP) -> Residuals:
    fitted = labels.gather(lambda part: part.weights @ gp.predict(part.points))
    residuals = np.where(labels.touches_zone, np.nan, labels.values - fitted)
    within = _within_limits(problem, labels.term, labels.centres)
    return Residuals(np.where(within, residuals, np.nan), np.where(within, np.nan, residuals))


def _describe_conflict(error: LabelConflictError, labels: TermLabels) -> str:
    suspects = np.flatnonzero(labels.in_part("learning"))[error.labels]
    suspicion = np.zeros(len(labels.values))
    suspicion[suspects] = np.arange(len(suspects), 0, -1)
    places = labels.sources.places(labels.stretches(suspects, suspicion))
    return (
        f"The data contradict the assumptions on {labels.term.name!r}: nothing that they allow fits all the "
        f"labels at {places}. The bounds on their errors would have to grow some {error.factor:.3g} "
        "times or more. Raise unmodelled, the noises or rkhs_bound, shorten length_scale, name a jump in "
        "breaks, or check the features, the model and the delay."
    )


def learn(
    problem: ProblemData, parts: Parts, labels: list[TermLabels], progress: Progress | None = None
) -> tuple[DisturbanceSets, list[Residuals]]:
    """W from the learning part alone, and the residual of each label of each term."""
    gps = []
    for own in labels:
        _refuse_if_all_beyond_limits(problem, parts, own)
        try:
            gps.append(_fit(problem, own))
        except LearnRMPCError as error:
            error.args = (f"{problem.path}: for the [[unknown]] {own.term.name!r}, {error}",)
            raise
    residuals = [_residuals(problem, own, gp) for own, gp in zip(labels, gps, strict=True)]
    terms = problem.terms
    try:
        W = disturbance_sets(
            problem.plant,
            gps,
            [list(term.features) for term in terms],
            prior=[term.prior for term in terms],
            unmodelled=[term.unmodelled for term in terms],
            lipschitz=[term.lipschitz for term in terms],
            zero_mean=problem.zero_mean,
            progress=progress,
        )
    except CertificationError as error:
        cause = str(error)
        if isinstance(error, LabelConflictError):
            cause = _describe_conflict(error, labels[error.term])
        suspects = [labels[error.term]] if isinstance(error, LabelConflictError) else labels
        cause += "".join(tuning_hint(problem, own) for own in suspects)
        everywhere = [np.fmax(*own) for own in residuals]  # of each pair, one is NaN
        hints = [found.text for found in map(find_outliers, labels, everywhere) if found]
        error.args = (" ".join([cause, *hints]),)
        raise
    return W, residuals
