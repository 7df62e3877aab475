"""What to assume about one unknown term: its kernel, its norm, its range and its slope."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.suggestions.curves import CLEARLY_LIKELIER, Curve, three_digits, tune
from learnrmpc.learning.suggestions.fit import refit
from learnrmpc.learning.suggestions.kernel import norm_bound
from learnrmpc.learning.suggestions.model_fit import ModelFit
from learnrmpc.learning.suggestions.split import ROOM, split_error

_GRID_POINTS = 2_000  # over the limits, at which the fit's range is read
_DEVIATIONS = 2.0  # of the fit, which its range must cover where there were no samples
_ROUGHER = (2.5, 1.5)  # the smoothness of Matérn kernels
_FAR_LIKELIER = 2 * CLEARLY_LIKELIER  # since a rough kernel widens the band between the samples
_FLATTER = (1.0, 0.25, 0.0625)  # length scales, as shares of the samples' range
_USUAL_MOVE = 0.9  # the share of the steps in which a feature moves less
_CLEARLY_NARROWER = 0.7
_TRIAL_RIDGES = np.logspace(-8, 3, 12)


@dataclass(frozen=True)
class KernelProposal:
    """The kernel's variance and length scales, and the bound B on the term's norm."""

    variance: float
    length_scale: tuple[float, ...]
    rkhs_bound: float


def propose_smoothness(fit: ModelFit, j: int) -> float:
    """The term's own, unless a rougher kernel is far more likely.

    No smooth function has a kink, as of a saturation, and a band for smooth ones cuts the corner. With
    several features, a rough kernel would need far more samples than logs have.
    """
    term = fit.terms[j]
    if len(term.features) != 1:
        return term.smoothness
    best = fit.loads[j]
    for smoothness in _ROUGHER:
        trial = tune(best.sums, term.zones, smoothness, errors=fit.feature_errors(j))
        if trial.cost > best.cost - _FAR_LIKELIER:
            break
        best = trial
    return best.basis.shape.smoothness


def _change(load: Curve, blur: Array) -> float:
    return float((np.abs(load.gradients()) @ blur).max())


def _width(fit: ModelFit, j: int, blur: Array) -> float:
    """Roughly W's half-width: what a term's curve leaves, and its change over the features' `blur`."""
    return float(split_error(fit, path=fit.path).terms[j] + _change(fit.loads[j], blur))


def narrowest_kernel(fit: ModelFit, j: int) -> ModelFit:
    """The fit with a flatter curve for one term, if that gives a clearly narrower W.

    A rig that repeats one motion makes any disturbance look like a fine pattern in the features. That is
    likely, but of no use where the features are estimated or move within a step.
    """
    term = fit.terms[j]
    blur = fit.feature_errors(j)
    if fit.model.ode:
        moves = np.ptp(term.at(fit.path.points), axis=1)
        blur = blur + np.quantile(moves, _USUAL_MOVE, axis=0)
    if not term.features or not blur.any():
        return fit
    load = fit.loads[j]
    spread = np.ptp(load.points, axis=0)
    # No curve can do without the mean slope, and none leaves less scatter than this one.
    unavoidable = load.scatter + (load.span / spread * blur).min()
    if unavoidable > _CLEARLY_NARROWER * (load.scatter + _change(load, blur)):
        return fit
    best = fit
    least = _CLEARLY_NARROWER * _width(fit, j, blur)
    for share in _FLATTER:
        if (share * spread > 2 * np.array(load.length_scale)).any() or not math.isinf(term.smoothness):
            terms = list(fit.terms)
            scales = tuple(map(three_digits, share * spread))
            terms[j] = replace(term, smoothness=math.inf, length_scale=scales)
            trial = refit(replace(fit, terms=terms))
            if (width := _width(trial, j, blur)) < least:
                best, least = trial, width
    return best


def propose_kernel(
    load: Curve, variance: float | None = None, rkhs_bound: float | None = None
) -> KernelProposal:
    """B is twice the norm of the fit, and at least 2. What is given stays, and the rest makes up for it."""
    size = norm_bound(load)
    if variance is None:
        variance = three_digits(load.variance if rkhs_bound is None else (size / rkhs_bound) ** 2)
    if rkhs_bound is None:
        rkhs_bound = three_digits(size / math.sqrt(variance))
    return KernelProposal(variance, load.length_scale, rkhs_bound)


def least_norm(load: Curve, variance: float, error: float) -> float:
    """A norm that any term needs to fit the n sums y with errors of the root mean square `error`.

    For any weights a, |aᵀy| − error √n ‖a‖ ≤ ‖f‖ ‖Φᵀa‖, where ‖f‖² adds up over the sides of the breaks.
    """
    felt = load.singular > 0
    singular = load.singular[felt]
    y = (load.axes @ load.coefficients)[felt] * (singular**2 + load.ridge) / singular  # along Φ's own axes
    weights = y / (singular**2 + _TRIAL_RIDGES[:, None])
    beyond = weights @ y - error * math.sqrt(len(load.sums.values)) * np.linalg.norm(weights, axis=1)
    needed = max((beyond / np.linalg.norm(weights * singular, axis=1)).max(), 0.0)
    return needed / math.sqrt(variance * len(load.basis.columns()))


def propose_range(load: Curve, lower: Array, upper: Array) -> tuple[float, float]:
    """A range for the term, over the limits and the samples. It is wide where there are no samples."""
    if not len(lower):  # a term with no features is fitted at one point
        lower = upper = np.zeros(1)
    count = round(_GRID_POINTS ** (1 / len(lower)))
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, count).T), axis=-1).reshape(-1, len(lower))
    points = np.vstack([grid[load.basis.zones.side_of(grid) >= 0], load.points])
    values = load(points)
    doubt = _DEVIATIONS * load.deviation(points)
    low = (values - doubt).min()
    high = (values + doubt).max()
    room = (ROOM - 1) * (high - low) / 2
    # An offset may be far larger than the range, so the digits count from the range.
    decimals = 2 - math.floor(math.log10(high - low))
    return round(float(low - room), decimals), round(float(high + room), decimals)


def leaves_range(load: Curve, prior: tuple[float, float], error: float) -> bool:
    """Whether the term is clearly outside `prior` at some sample, by more than `error`."""
    low, high = prior
    doubt = _DEVIATIONS * load.deviation(load.points)
    return bool((np.abs(load.at_samples - (low + high) / 2) > (high - low) / 2 + error + doubt).any())


def steepest_slope(load: Curve) -> float:
    """The largest length of the fit's gradient at the samples."""
    return float(np.linalg.norm(load.gradients(), axis=1).max())
