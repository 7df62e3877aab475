"""Whether the scatter about the fit looks random, where the bound relies on that."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData

LAGS = 20
_BY_CHANCE = 3.5  # standard errors, which white noise passes at some lag in about 1 log of 100
_NEGLIGIBLE = 0.1  # a correlation that explains 1 % of the variance


def autocorrelation(residuals: Array, rows: NDArray[np.intp]) -> Array:
    """At lags 1 to `LAGS`, about zero. Only pairs in one unbroken stretch count, and NaN is left out."""
    power = np.nansum(residuals**2)
    result = np.zeros(LAGS)
    if not power:
        return result
    for lag in range(1, min(LAGS + 1, len(rows))):
        unbroken = rows[lag:] - rows[:-lag] == lag
        products = residuals[lag:] * residuals[:-lag]
        result[lag - 1] = np.nansum(products[unbroken]) / power
    return result


def input_correlation(residuals: Array, inputs: Array) -> Array:
    """Of the residuals with each input. It is 0 for an input that never changes, and NaN is left out."""
    known = np.isfinite(residuals)
    if not known.any():
        return np.zeros(inputs.shape[1])
    r = residuals[known]
    u = inputs[known] - inputs[known][0]  # exactly 0 for a constant, which subtracting the mean is not
    u -= u.mean(axis=0)
    size = np.linalg.norm(r) * np.linalg.norm(u, axis=0)
    return r @ u / np.where(size > 0, size, np.inf)


class Scatter:
    """The residuals of one term's shortest windows in the learning part, and their correlations."""

    def __init__(self, problem: ProblemData, parts: Parts, labels: TermLabels, residuals: Array) -> None:
        own = labels.in_part("learning") & (labels.lengths == labels.lengths.min())
        steps = labels.steps[own]
        self.residuals = residuals[own]
        self.autocorrelation = autocorrelation(self.residuals, steps)
        self.with_inputs = input_correlation(self.residuals, Steps(problem.plant, parts.whole).inputs[steps])

    @property
    def white_limit(self) -> float:
        """The correlations that say nothing against white noise."""
        return white_limit(self.residuals)


def white_limit(residuals: Array) -> float:
    """The correlation that chance gives. In a long log, it is the smallest that could matter."""
    count = max(np.isfinite(residuals).sum(), 1)
    return max(_BY_CHANCE / math.sqrt(count), _NEGLIGIBLE)


def _signs(problem: ProblemData, scatter: Scatter) -> list[str]:
    signs = []
    lag = int(np.abs(scatter.autocorrelation).argmax())
    # Overlapping windows share their errors, so only labels of single steps can be white.
    if has_exact_states(problem.plant) and abs(scatter.autocorrelation[lag]) > scatter.white_limit:
        signs.append(f"an autocorrelation of {scatter.autocorrelation[lag]:.2f} at lag {lag + 1}")
    j = int(np.abs(scatter.with_inputs).argmax())
    if abs(scatter.with_inputs[j]) > scatter.white_limit:
        signs.append(
            f"a correlation of {scatter.with_inputs[j]:.2f} with {problem.input_names[j]!r}, as a wrong B "
            "or a delay gives"
        )
    return signs


def residual_warnings(problem: ProblemData, labels: TermLabels, scatter: Scatter) -> list[Finding]:
    """Correlations that speak against `zero_mean` or `noise`. Bounded errors may be correlated in any way."""
    term = labels.term
    signs = _signs(problem, scatter)
    if not signs:
        return []
    bounded = term.unmodelled + term.settings.get("noise_bound", 0) + labels.errors.max()
    if problem.zero_mean:
        advice = "So zero_mean = true is only an approximation, and δ with it."
    elif term.settings.get("noise") and np.sqrt(np.nanmean(scatter.residuals**2)) > bounded:
        advice = "noise does not cover that. Add a feature, or bound them with unmodelled or noise_bound."
    else:
        return []
    text = f"The residuals of {term.name!r} have {' and '.join(signs)}. {advice}"
    return [Finding("correlated-residuals", text)]
