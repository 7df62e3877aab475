"""What to assume about one unknown term: its kernel, its norm, its range and its slope."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.suggestions.channels import Channel, TermFit, TermSetup
from learnrmpc.learning.suggestions.error_bounds import ROOM
from learnrmpc.learning.suggestions.kernel import NOISE_FACTOR, NORM_FACTOR
from learnrmpc.learning.suggestions.regression import three_digits, tune

_GRID_POINTS = 2_000  # over the limits, at which the fit's range is read
_DEVIATIONS = 2.0  # of the fit, which its range must cover where there were no samples
_ROUGHER = (2.5, 1.5)  # the smoothness of Matérn kernels
_CLEARLY_LIKELIER = 6.0  # in −2 ln likelihood, so 20 times
_TRIAL_RIDGES = np.logspace(-8, 1, 10)


@dataclass(frozen=True)
class KernelProposal:
    """The kernel's variance and length scales, and the bound B on the term's norm."""

    variance: float
    length_scale: tuple[float, ...]
    rkhs_bound: float


def propose_smoothness(fit: TermFit, term: TermSetup) -> float:
    """The term's own, unless a rougher kernel is clearly more likely.

    No smooth function has a kink, as of a saturation, and a band for smooth ones cuts the corner. With
    several features, a rough kernel would need far more samples than logs have.
    """
    if len(term.features) != 1:
        return term.smoothness
    costs = {smoothness: tune(fit.sums, term.zones, smoothness).cost for smoothness in _ROUGHER}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < fit.smoother.cost - _CLEARLY_LIKELIER else term.smoothness


def propose_kernel(
    fit: TermFit, variance: float | None = None, rkhs_bound: float | None = None
) -> KernelProposal:
    """B is twice the norm of the fit, and at least 2. What is given stays, and the rest makes up for it."""
    # Labels that look like pure noise have a fit of almost no norm, which rules out far too much.
    size = NORM_FACTOR * max(fit.smoother.norm(fit.sums.values), math.sqrt(fit.smoother.variance))
    if variance is None:
        variance = three_digits(fit.smoother.variance if rkhs_bound is None else (size / rkhs_bound) ** 2)
    if rkhs_bound is None:
        rkhs_bound = three_digits(size / math.sqrt(variance))
    return KernelProposal(variance, fit.length_scale, rkhs_bound)


def propose_noise(channel: Channel) -> float:
    """The level of a zero-mean scatter in each step's d that would explain the residuals, as in `suggest`."""
    series = channel.working
    peak = np.abs(series.residuals).max() / math.sqrt(2 * math.log(2 * len(series.starts)))
    return three_digits(NOISE_FACTOR * max(series.rms, peak) / np.linalg.norm(series.window.terms))


def least_norm(fit: TermFit, variance: float, error: float) -> float:
    """A norm that any term needs to come within `error` of the labels y.

    For any weights a, |aᵀy| − error ‖a‖₁ ≤ ‖f‖ ‖Φᵀa‖, where ‖f‖² adds up over the sides of the breaks.
    """
    design = fit.smoother.design
    y = fit.sums.values
    U, singular, _ = np.linalg.svd(design, full_matrices=False)
    needed = 0.0
    for ridge in _TRIAL_RIDGES:
        a = U @ (U.T @ y / (singular**2 + ridge))
        needed = max(needed, (a @ y - error * np.abs(a).sum()) / np.linalg.norm(design.T @ a))
    return needed / math.sqrt(variance * len(fit.smoother.basis.columns()))


def propose_range(fit: TermFit, lower: Array, upper: Array) -> tuple[float, float]:
    """A range for the term, over the limits and the samples. It is wide where there are no samples."""
    if not len(lower):  # a term with no features is fitted at one point
        lower = upper = np.zeros(1)
    count = round(_GRID_POINTS ** (1 / len(lower)))
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T), axis=-1).reshape(-1, len(lower))
    points = np.vstack([grid[fit.smoother.basis.zones.side_of(grid) >= 0], fit.sums.points])
    doubt = _DEVIATIONS * fit.smoother.deviation(points)
    low = (fit(points) - doubt).min()
    high = (fit(points) + doubt).max()
    room = (ROOM - 1) * (high - low) / 2
    # An offset may be far larger than the range, so the digits count from the range.
    decimals = 2 - math.floor(math.log10(high - low))
    return round(float(low - room), decimals), round(float(high + room), decimals)


def leaves_range(channel: Channel, length: int, prior: tuple[float, float], error: float) -> bool:
    """Whether some window of one length shows the term outside `prior`, by more than its `error`."""
    sums = channel.series[length].sums
    assert sums is not None
    low, high = prior
    reach = abs(sums.weights).sum(axis=1) * (high - low) / 2 + error
    return bool((np.abs(sums.values - (low + high) / 2) > reach).any())


def steepest_slope(fit: TermFit) -> float:
    """The largest length of the fit's gradient at the samples."""
    return float(np.linalg.norm(fit.gradients(), axis=1).max())
