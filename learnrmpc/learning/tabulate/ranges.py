"""Labels from windows rest on a plant and on a range for each term. W's assumptions must imply those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from learnrmpc._checks import as_array
from learnrmpc.errors import InputError
from learnrmpc.learning.inputs import as_size
from learnrmpc.learning.kernels.structure import largest_variance
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.rounding import rounding
from learnrmpc.learning.tabulate.arguments import TermArguments, as_prior
from learnrmpc.plant import Plant
from learnrmpc.sets.term import Term


def term_range(
    kernel: Any, rkhs_bound: float, prior: Any = None, unmodelled: float = 0, kernel_error: float = 0
) -> tuple[float, float]:
    """The range of a term at any features: `prior` cut to ±B √(k(x,x) + ε), and widened by `unmodelled`.

    A kernel whose k(x,x) has no known bound, such as a linear one, leaves only `prior`.
    """
    B = as_size("rkhs_bound", rkhs_bound)
    extra = as_size("unmodelled", unmodelled)
    variance = largest_variance(kernel) + as_size("kernel_error", kernel_error)
    amplitude = B * math.sqrt(variance) if B else 0.0
    low, high = as_prior(prior)
    return max(low, -amplitude) - extra, min(high, amplitude) + extra


def check_windows(plant: Plant, terms: Sequence[TermArguments]) -> None:
    """Refuse window labels that were made for another plant or other features, or on narrower ranges."""
    for number, term in enumerate(terms):
        for labels in term.band.windows:
            if labels.term != number:
                raise InputError(
                    f"gp[{number}] was fitted on the labels of term {labels.term}. "
                    "List the GPs in the order of the columns of G."
                )
            if list(labels.features) != term.features:
                raise InputError(
                    f"features is {term.features} for term {number}, but its labels hold the features "
                    f"{list(labels.features)}."
                )
            _check_ranges(labels, terms)
            _check_known(labels, terms)
            if labels.plant is not None:
                _check_plant(labels.plant, plant)


def check_zero_mean(terms: Sequence[TermArguments]) -> None:
    """Refuse `zero_mean` where it cannot be true: windows come from a log, so they hold `unmodelled`."""
    for number, term in enumerate(terms):
        settings = term.band.settings
        if term.band.windows and settings.noise == 0 and settings.noise_bound < term.unmodelled:
            raise InputError(
                f"zero_mean=True declares that noise covers unmodelled in the labels, but term {number} has "
                "noise = 0. Leave out zero_mean, or set noise."
            )


def _check_plant(theirs: Plant, ours: Plant) -> None:
    """The sensor and the delay may differ: they describe how the log was taken, and not d."""

    def differing(one: object, other: object) -> list[str]:
        return [name for name in "ABGE" if not np.array_equal(getattr(one, name), getattr(other, name))]

    changed = differing(theirs, ours)
    if theirs.ode != ours.ode:
        changed.append("ode")
    elif ours.ode and differing(theirs.continuous, ours.continuous):
        changed = changed or ["continuous model"]
    noise = ours.process_noise
    allowed = theirs.process_noise
    if noise is not None and not (
        allowed is not None and np.array_equal(noise.A, allowed.A) and np.all(noise.b <= allowed.b)
    ):
        changed.append("process_noise")
    if changed:
        raise InputError(
            f"The labels were made for a plant with another {' and '.join(changed)}, so their values and "
            "error bounds do not hold for this one. Make them again with this plant."
        )


def _check_known(labels: WindowLabels, terms: Sequence[TermArguments]) -> None:
    for number, (theirs, term) in enumerate(zip(labels.known or [None] * len(terms), terms, strict=True)):
        if not _same_table(theirs, term.known):
            raise InputError(
                f"The labels were made with another known part of term {number}. Give labels_from_outputs "
                "and disturbance_sets the same list as known."
            )


def _same_table(first: Term | None, second: Term | None) -> bool:
    if first is None or second is None:
        return first is second
    arrays = [(each.features, each.lower, each.upper, *each.axes) for each in (first, second)]
    return all(map(np.array_equal, *arrays))


def _check_ranges(labels: WindowLabels, terms: Sequence[TermArguments]) -> None:
    ranges = as_array("The labels' ranges", labels.ranges, infinite=True)
    if ranges.shape != (len(terms), 2):
        raise InputError(
            f"The labels' ranges have shape {ranges.shape}, but the plant has {len(terms)} term(s). "
            "Make the labels for this plant."
        )
    for number, (term, (given_low, given_high)) in enumerate(zip(terms, ranges, strict=True)):
        s = term.band.settings
        low, high = term_range(s.kernel, s.rkhs_bound, term.prior, term.unmodelled, s.kernel_error)
        last_digits = rounding(0) * max((abs(end) for end in (low, high) if math.isfinite(end)), default=0.0)
        if given_low > low + last_digits or given_high < high - last_digits:
            raise InputError(
                f"The labels' error bounds rest on term {number} staying in [{given_low:g}, {given_high:g}], "
                f"but prior, rkhs_bound and unmodelled only keep it in [{low:g}, {high:g}]. "
                f"Make the labels again with ({low!r}, {high!r}) in ranges, or narrow prior."
            )
