"""A range and a slope for a term, where they make up for features that are only estimated.

An unmeasured velocity is known only as well as the force that changed it. Without a `prior`, that force may
be anything that the norm bound allows. Without `lipschitz`, so may the term's change over the velocity's
error. Both are further assumptions, so each is proposed only if it clearly narrows the labels' errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.inputs import with_a_column
from learnrmpc.learning.kernels.margins import largest_change
from learnrmpc.learning.labels.outputs import window_labels
from learnrmpc.learning.suggestions.channels import LogView
from learnrmpc.learning.suggestions.error_bounds import ROOM, ErrorBounds
from learnrmpc.learning.suggestions.regression import KernelShape, three_digits
from learnrmpc.learning.suggestions.terms import KernelProposal, propose_range, steepest_slope
from learnrmpc.learning.tabulate.ranges import term_range

_WORTH_IT = 0.85  # the most that an assumption may leave of some term's errors


@dataclass(frozen=True, eq=False)
class TermAssumptions:
    """What is assumed about one term, within the limits of its features."""

    kernel: KernelProposal
    prior: tuple[float, float] | None
    lipschitz: float | None
    limits: tuple[Array, Array]


def _label_errors(view: LogView, bounds: ErrorBounds, assumed: Sequence[TermAssumptions]) -> Array:
    """For each term, the usual bound on the error of its best labels."""
    kernels = [
        each.kernel.variance * KernelShape(term.smoothness, each.kernel.length_scale).kernel()
        for each, term in zip(assumed, view.terms, strict=True)
    ]
    ranges = [
        term_range(kernel, each.kernel.rkhs_bound, prior=each.prior, unmodelled=unmodelled)
        for kernel, each, unmodelled in zip(kernels, assumed, bounds.unmodelled, strict=True)
    ]
    features = [term.features for term in view.terms]
    log = view.model.seen_by(view.log)
    known = [term.known for term in view.terms]
    plant = bounds.on(view.model.plant)
    all_labels = window_labels(plant, log, features, np.array(ranges), known=known, check=False)
    errors = []
    for labels, kernel, each, unmodelled in zip(all_labels, kernels, assumed, bounds.unmodelled, strict=True):
        radius = np.median(with_a_column(labels.radii), axis=0, keepdims=True)
        change = largest_change(kernel, each.kernel.rkhs_bound, radius, lipschitz=each.lipschitz)[0]
        errors.append(labels.errors.min() + unmodelled + change)
    return np.array(errors)


def narrow_with_priors(
    view: LogView, bounds: ErrorBounds, assumed: Sequence[TermAssumptions]
) -> list[TermAssumptions]:
    """The assumptions, with each `lipschitz` and `prior` that is missing and worth having."""
    assumed = list(assumed)
    if view.model.plant.C is None and bounds.sensor_noise is None:
        return assumed
    errors = _label_errors(view, bounds, assumed)
    for key in ("lipschitz", "prior"):
        for j, channel in enumerate(view.channels[: len(assumed)]):
            assert channel.fit is not None
            if getattr(assumed[j], key) is not None:
                continue
            trial = assumed.copy()
            if key == "prior":
                trial[j] = replace(assumed[j], prior=propose_range(channel.fit, *assumed[j].limits))
            else:
                trial[j] = replace(assumed[j], lipschitz=three_digits(ROOM * steepest_slope(channel.fit)))
            trial_errors = _label_errors(view, bounds, trial)
            if (trial_errors < _WORTH_IT * errors).any():
                assumed = trial
                errors = trial_errors
    return assumed
