"""A range and a slope for a term, where they make up for features that are only estimated.

An unmeasured velocity is known only as well as the force that changed it. Without a `prior`, that force may
be anything that the norm bound allows. Without `lipschitz`, so may the term's change over the velocity's
error. Both are further assumptions, so each is proposed only if it clearly narrows the labels' errors.
An ODE always gets both, since its features move within every step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.inputs import with_a_column
from learnrmpc.learning.kernels.margins import largest_change
from learnrmpc.learning.labels.outputs import window_labels
from learnrmpc.learning.labels.prepared import PreparedLog
from learnrmpc.learning.suggestions.curves import Curve, KernelShape, three_digits
from learnrmpc.learning.suggestions.model_fit import ModelFit
from learnrmpc.learning.suggestions.split import ROOM
from learnrmpc.learning.suggestions.terms import KernelProposal, propose_range, steepest_slope
from learnrmpc.learning.tabulate.ranges import term_range
from learnrmpc.plant import Plant, has_exact_states
from learnrmpc.sets.term import Term

_WORTH_IT = 0.85  # the most that an assumption may leave of some term's errors
_JUDGED_ROWS = 400  # the labels' errors are much the same all along a log


@dataclass(frozen=True, eq=False)
class TermAssumptions:
    """What is assumed about one term, within the limits of its features."""

    kernel: KernelProposal
    prior: tuple[float, float] | None
    lipschitz: float | None
    limits: tuple[Array, Array]
    unmodelled: float
    known: Term | None


def _label_errors(plant: Plant, log: PreparedLog, fit: ModelFit, assumed: Sequence[TermAssumptions]) -> Array:
    """For each term, the usual bound on the error of its best labels."""
    kernels = [
        each.kernel.variance * KernelShape(term.smoothness, each.kernel.length_scale).kernel()
        for each, term in zip(assumed, fit.terms, strict=True)
    ]
    ranges = [
        term_range(kernel, each.kernel.rkhs_bound, prior=each.prior, unmodelled=each.unmodelled)
        for kernel, each in zip(kernels, assumed, strict=True)
    ]
    features = [term.features for term in fit.terms]
    known = [each.known for each in assumed]
    all_labels = window_labels(plant, log, features, np.array(ranges), known=known, check=False)
    errors = []
    for labels, kernel, each in zip(all_labels, kernels, assumed, strict=True):
        if not len(labels):
            errors.append(np.inf)
            continue
        radius = np.median(with_a_column(labels.radii), axis=0, keepdims=True)
        change = largest_change(kernel, each.kernel.rkhs_bound, radius, lipschitz=each.lipschitz)[0]
        errors.append(labels.errors.min() + each.unmodelled + change)
    return np.array(errors)


def _missing(fit: ModelFit, assumed: Sequence[TermAssumptions]) -> list[tuple[str, int]]:
    with_features = [j for j, term in enumerate(fit.terms) if term.features]
    return [
        (key, j) for key in ("lipschitz", "prior") for j in with_features if getattr(assumed[j], key) is None
    ]


def _with(assumed: TermAssumptions, key: str, load: Curve) -> TermAssumptions:
    if key == "prior":
        return replace(assumed, prior=propose_range(load, *assumed.limits))
    return replace(assumed, lipschitz=three_digits(ROOM * steepest_slope(load)))


def narrow_with_priors(
    plant: Plant, log: PreparedLog, fit: ModelFit, assumed: Sequence[TermAssumptions]
) -> list[TermAssumptions]:
    """The assumptions, with each `lipschitz` and `prior` that is missing and worth having."""
    assumed = list(assumed)
    if plant.ode:
        for key, j in _missing(fit, assumed):
            assumed[j] = _with(assumed[j], key, fit.loads[j])
    if plant.ode or has_exact_states(plant):
        return assumed
    middle = int(fit.stretches.steps[len(fit.stretches.steps) // 2, 0])
    log = log.part(max(middle - _JUDGED_ROWS // 2, 0), middle + _JUDGED_ROWS // 2)
    errors = _label_errors(plant, log, fit, assumed)
    for key, j in _missing(fit, assumed):
        trial = assumed.copy()
        trial[j] = _with(assumed[j], key, fit.loads[j])
        trial_errors = _label_errors(plant, log, fit, trial)
        if (trial_errors < _WORTH_IT * errors).any():
            assumed = trial
            errors = trial_errors
    return assumed
