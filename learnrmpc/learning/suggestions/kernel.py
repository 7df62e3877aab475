"""A starting point for the kernel, R and B, from an initial part of the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import eye_array
from sklearn.gaussian_process.kernels import RBF, Kernel

from learnrmpc._checks import Array, as_vector
from learnrmpc.errors import InputError
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.inputs import LARGEST, as_points, as_probability, check_magnitude
from learnrmpc.learning.kernels.description import describe
from learnrmpc.learning.suggestions.curves import (
    FEWEST_SAMPLES,
    Curve,
    WeightedSums,
    spread_out,
    three_digits,
    tune,
)

NOISE_FACTOR = 1.25  # room for the scatter of the estimates; neither factor proves anything
NORM_FACTOR = 2.0

_TUNING_SAMPLES = 2_000  # the likelihood is maximised on at most this many


@dataclass(frozen=True)
class Suggestion:
    """Proposed assumptions for a `BoundedGP`. `str()` gives them in words, with what they rest on.

    Attributes
    ----------
    kernel : scikit-learn kernel
        `variance * RBF(length_scale)`.
    noise, rkhs_bound : float
        R and B.
    variance : float
    length_scale : tuple of float
        One for each feature.
    samples_used : int
        This many initial samples are used up. Fit on `X[samples_used:]` only.
    """

    kernel: Kernel
    noise: float
    rkhs_bound: float
    variance: float
    length_scale: tuple[float, ...]
    samples_used: int
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


def suggest(X: Any, y: Any, *, fraction: float = 0.25, breaks: Any = None) -> Suggestion:
    """Propose an SE kernel, R and B from the first samples. They are assumptions, not proofs.

    The kernel maximises the marginal likelihood. R is 1.25 times the scatter about the fit: the larger
    of its standard deviation and max|residual| / √(2 ln 2n). B is twice the norm of the fit, and at
    least 2. No data can bound a norm from above, and nothing is learnt of inputs that the first samples
    do not reach.

    Parameters
    ----------
    X, y : array_like
        As for `BoundedGP.fit`, in the order of their arrival.
    fraction : float
        The share of the samples to use up. Nothing is read from the rest.
    breaks : list of (column, position, half_width), optional
        As for `BoundedGP`. All sides share the proposal.

    Returns
    -------
    Suggestion
    """
    X = as_points("X", X)
    y = as_vector("y", y, len(X))
    used = min(math.ceil(as_probability("fraction", fraction) * len(y)), len(y) - 1)
    zones = Breaks.parse(breaks, X.shape[1])
    check_magnitude("y", y[:used])
    outside_zones = np.count_nonzero(zones.side_of(X[:used]) >= 0)
    if outside_zones < FEWEST_SAMPLES:
        raise InputError(
            f"fraction = {fraction} leaves {outside_zones} samples outside the zones of breaks, and at least "
            f"{FEWEST_SAMPLES} are needed. Raise fraction, or collect more."
        )
    return suggest_from_all(X[:used], y[:used], zones)


def suggest_from_all(X: Array, y: Array, zones: Breaks) -> Suggestion:
    """The proposal of `suggest`, for which all these samples are used up."""
    side_of_sample = zones.side_of(X)
    points = X[side_of_sample >= 0]
    labels = y[side_of_sample >= 0]
    spread = np.ptp(points, axis=0)
    size = math.sqrt(np.mean(labels**2))
    if size < 1 / LARGEST or not spread.all():
        constant = "y is 0" if spread.all() else f"column {np.argmin(spread)} of X is constant"
        raise InputError(f"In the first {len(y)} samples {constant}, so they show no scale. Raise fraction.")

    picks = spread_out(points, _TUNING_SAMPLES)
    sums = WeightedSums(points[picks], eye_array(len(picks), format="csr"), labels[picks] / size)
    curve = tune(sums, zones, math.inf)
    variance = three_digits(curve.variance * size**2)
    scales = curve.length_scale
    kernel = variance * RBF(scales[0] if len(scales) == 1 else list(scales))

    largest = np.abs(labels - size * curve(points)).max()
    peak = largest / math.sqrt(2 * math.log(2 * len(labels)))
    noise = three_digits(NOISE_FACTOR * max(size * curve.scatter, peak))
    rkhs_bound = three_digits(norm_bound(curve) / math.sqrt(curve.variance))

    reach = " × ".join(f"[{low:.3g}, {high:.3g}]" for low, high in zip(X.min(0), X.max(0), strict=True))
    text = (
        f"kernel = {describe(kernel)}, noise = {noise:g}, rkhs_bound = {rkhs_bound:g}\n"
        "These are assumptions, not proofs: data can refute a bound on the norm, but never confirm one.\n"
        f"They come from the first {len(y)} samples, which the bound must not use again. Those reach over "
        f"{reach}; if d matters over a wider range, raise rkhs_bound."
    )
    if (sides := len(curve.basis.columns())) < len(zones.sides()):
        text += f"\nThey lie on only {sides} of the {len(zones.sides())} sides of the breaks."
    return Suggestion(kernel, noise, rkhs_bound, variance, scales, len(y), text)


def norm_bound(curve: Curve) -> float:
    """Twice the fit's norm, for the kernel of variance 1."""
    # Labels that look like pure noise have a fit of almost no norm, which rules out far too much.
    return NORM_FACTOR * max(curve.norm, math.sqrt(curve.variance))
