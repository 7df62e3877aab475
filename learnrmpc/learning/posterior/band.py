"""The band around the mean of a ridge regression, with one posterior for each side of the breaks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.learning.band import CONTRADICTION, Band, Interval, check_finite, outside_hull
from learnrmpc.learning.breaks import Region
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.posterior.interface import Posterior
from learnrmpc.learning.posterior.summary import Summary
from learnrmpc.learning.progress import Progress, reported, silent
from learnrmpc.learning.rounding import rounding
from learnrmpc.learning.tails import Values, noise_radius, noise_tail
from learnrmpc.limits import MAX_EXACT_SAMPLES, check_limit

QUERY_ENTRIES = 2**21  # of the matrix k(queries, samples) that is held at one time
TYPICAL_NODES = 1000  # stands for the size of a table that is not made yet


@dataclass(frozen=True)
class Premises:
    """What a half-width rests on. Arrays broadcast, so one call serves many functions and values of δ."""

    rkhs_bound: Values  # B
    noise: Values  # R
    delta: Values
    kernel_error: float = 0.0  # ε
    noise_bound: float = 0.0  # b
    nodes: int = 1  # M, the points at which the bound must hold at once
    label_norm: Values = 0.0  # ‖y‖₂, for the paper's robust bounds


class WidthRule(Protocol):
    """What this band asks of its bound. `RidgeBound` documents it."""

    def needs_weights(self, premises: Premises) -> bool: ...

    def beta(self, log_det: Values, samples: int, ridge: float, premises: Premises) -> Array | None: ...

    def half_width(self, summary: Summary, premises: Premises) -> Array: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class RidgeBand(Band):
    """μ ± the rule's half-width. Samples in a zone serve only to check its hull."""

    rule: WidthRule
    posteriors: dict[Region, Posterior]
    zone_inputs: Array
    zone_labels: Array
    outside_domain: int = 0

    def extended(self, X: Array, y: Array) -> Self:
        inside = self._usable(X)
        outside_domain = self.outside_domain + int(np.sum(~inside))
        if not inside.all():
            X = X[inside]
            y = y[inside]
        posteriors = dict(self.posteriors)
        in_zone = np.zeros(len(y), dtype=bool)
        for region, rows in self.breaks.split(X):
            if region.is_side:
                posteriors[region] = posteriors[region].extended(X[rows], y[rows])
            else:
                in_zone[rows] = True
        return replace(
            self,
            posteriors=posteriors,
            zone_inputs=np.vstack([self.zone_inputs, X[in_zone]]),
            zone_labels=np.append(self.zone_labels, y[in_zone]),
            outside_domain=outside_domain,
        )

    @property
    def samples(self) -> int:
        return sum(posterior.samples for posterior in self.posteriors.values()) + len(self.zone_labels)

    @property
    def dropped(self) -> int:
        return self.outside_domain

    @property
    def rank(self) -> int | None:
        return next(iter(self.posteriors.values())).rank  # the sides share their basis

    def beta(self) -> float | None:
        premises = self._premises()
        betas = [
            self.rule.beta(posterior.log_det, posterior.samples, self.settings.ridge, premises)
            for posterior in self.posteriors.values()
        ]
        return max((beta.item() for beta in betas if beta is not None), default=None)

    def side_prediction(self, side: Region, X: Array, *, std: bool) -> Array:
        posterior = self.posteriors[side]
        result = np.empty((2 if std else 1, len(X)))
        for rows in blocks(len(X), posterior.size, QUERY_ENTRIES):
            if std:
                prediction = posterior.query(X[rows], weights=False)
                result[0, rows] = prediction.mean
                result[1, rows] = prediction.std
            else:
                result[0, rows] = posterior.mean(X[rows])
        return result

    def side_interval(self, side: Region, X: Array, progress: Progress = silent) -> Interval:
        posterior = self.posteriors[side]
        premises = replace(self._premises(), nodes=len(X), label_norm=posterior.label_norm)
        mean, width, mean_error = self._query(posterior, X, premises, progress)
        width += mean_error
        check_finite(mean, width)
        return mean - width, mean + width

    def narrowest_width(self, side: Region, probes: Array, floor: Array, progress: Progress) -> float:
        """No label enters, so "union" may take the grid for its nodes."""
        premises = replace(self._premises(), nodes=TYPICAL_NODES)
        _, width, _ = self._query(self.posteriors[side], probes, premises, progress)
        check_finite(width)
        return float(np.maximum(width, floor).min())

    def smallest_norm(self) -> float:
        return max(self._side_norms)

    def contradiction(self, slack: float = 0.0, progress: Progress = silent) -> CertificationError | None:
        reason = self._norm_too_small() or self._outside_hull(slack)
        return CertificationError(reason) if reason else None

    def _usable(self, X: Array) -> NDArray[np.bool_]:
        """Which of these further samples the path takes."""
        if self.rank is None:
            if self.samples:
                remedy = "partial_fit cannot change the path: start again with rank and domain set."
            else:
                remedy = "Pass domain=(lower, upper), the box of inputs, for the low-rank path."
            check_limit("The number of samples in X", self.samples + len(X), MAX_EXACT_SAMPLES, remedy)
            return np.full(len(X), True)
        # The basis says little outside the domain, so one sample there would raise τ, and with it
        # the width everywhere. Its input alone decides, so the others still meet the assumptions.
        lower, upper = np.array(self.settings.domain)
        return np.all((lower <= X) & (upper >= X), axis=1)

    def _premises(self) -> Premises:
        """Those of one side, with its share of δ."""
        s = self.settings
        delta = s.delta / len(self.posteriors)
        return Premises(s.rkhs_bound, s.noise, delta, s.kernel_error, s.noise_bound)

    def _query(self, posterior: Posterior, X: Array, premises: Premises, progress: Progress) -> Array:
        """Rows μ, the half-width, and the allowance for the rounding of μ."""
        weights = self.rule.needs_weights(premises)
        result = np.empty((3, len(X)))
        for rows in reported(blocks(len(X), posterior.size, QUERY_ENTRIES), progress):
            prediction = posterior.query(X[rows], weights=weights)
            result[0, rows] = prediction.mean
            result[1, rows] = self.rule.half_width(prediction.summary, premises)
            result[2, rows] = prediction.mean_error
        return result

    @cached_property
    def _side_norms(self) -> list[float]:
        return [self._smallest_norm(posterior) for posterior in self.posteriors.values()]

    def _smallest_norm(self, posterior: Posterior) -> float:
        premises = self._premises()
        N = posterior.samples
        radius = np.sqrt(N) * premises.noise_bound + noise_radius(N, premises.noise, premises.delta)
        radius += rounding(N) * posterior.label_norm
        return posterior.spectrum.smallest_norm(float(radius), N * premises.kernel_error)

    def _norm_too_small(self) -> str | None:
        s = self.settings
        norm = self.smallest_norm()
        if norm <= s.rkhs_bound:
            return None
        return (
            f"{CONTRADICTION}with noise = {s.noise:g} and label errors up to {s.noise_bound:g}, they need an "
            f"RKHS norm of at least {norm:.4g}, above rkhs_bound = {s.rkhs_bound:g}. Raise noise, "
            "noise_bound or rkhs_bound, shorten the length scale, name a jump in breaks, or check that the "
            "features are the right ones."
        )

    def _outside_hull(self, slack: float) -> str | None:
        s = self.settings
        y = self.zone_labels
        # Without a margin there is no hull to check yet; disturbance_sets then asks for lipschitz.
        if not (len(y) and self.has_margin):
            return None
        lower, upper = self.interval(self.zone_inputs)
        allowed = slack + s.noise_bound + float(noise_tail(self.samples, s.noise, s.delta))
        excess = np.maximum(lower - y, y - upper)
        worst = np.argmax(excess)
        if excess[worst] <= allowed:
            return None
        return outside_hull(self.zone_inputs[worst], y[worst], lower[worst], upper[worst], allowed)
