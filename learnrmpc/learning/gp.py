"""`BoundedGP`: Gaussian-process regression with a frequentist bound on its error."""

from __future__ import annotations

import copy
import warnings
from typing import Any

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from learnrmpc._checks import Array
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.learning.band import Band
from learnrmpc.learning.bounds.registry import BOUNDS, bound_named, checked_settings
from learnrmpc.learning.inputs import as_points, as_samples, with_a_column
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.settings import Settings
from learnrmpc.learning.tabulate.domain import DomainTable
from learnrmpc.limits import MAX_SAMPLES, check_limit


class _NotFittedError(InputError, NotFittedError):
    """Caught both as an error of learnrmpc and as scikit-learn's."""


class BoundedGP(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor whose interval holds everywhere at once, with probability 1 − δ.

    The labels are y_i = f(x_i) + noise_i + e_i, where f has an RKHS norm of at most B, the noise is
    R-sub-Gaussian given the past, and |e_i| ≤ b. "membership" gives the range of all such f that fit
    the labels. The other bounds lie around the mean aᵀy with a = (K + λI)⁻¹k(x), and have the half-widths

        σ² = k(x,x) − aᵀk(x)     P² = σ² − λ‖a‖₂²     l = ln(1/δ)     L = ln det(I + K/λ) + 2l

        "mixture"      √(B² + R²L/λ) · σ                          any inputs, all N at once
        "martingale"   (B + R √((L + N ln max(1, λ))/λ)) · σ      the same, and never narrower
        "independent"  B σ + R ‖a‖₂ √(N + 2√(N l) + 2l)           inputs independent of the noise
        "union"        B P + R ‖a‖₂ √(2 ln(2M/δ)) at M nodes      inputs independent of the noise

    Each half-width grows by b‖a‖₁. The kernel, B, R and λ must not be tuned on the samples given to `fit`.

    Parameters
    ----------
    kernel : scikit-learn kernel, or a function k(X, Y)
        Used as it is, with no optimisation.
    rkhs_bound : float
        B. It implies |f(x)| ≤ B √k(x,x).
    noise : float
        R: the standard deviation of Gaussian noise, or the largest size of bounded zero-mean noise.
    delta : float
        δ, the probability that the interval fails anywhere. "membership" takes 0, if `noise` is 0.
    bound : {"mixture", "membership", "martingale", "independent", "union"}
        For a closed-loop log, use one of the first three. For label errors that are bounded but need not
        average out, as on real rigs, use "membership" with noise = 0.
    ridge : float, optional
        λ. By default noise², or noise_bound² if noise is 0, and at least 1e-10 k(x,x).
    kernel_error : float
        ε ≥ sup|k − k̃|, if B bounds the norm of f for another kernel k̃.
    noise_bound : float
        b, for label errors that may be biased or correlated. Leave out the unmodelled part and the
        process noise: `disturbance_sets` adds them.
    domain : (lower, upper), optional
        A box of inputs. "union" needs it for `predict_interval`. With it, a fit of more than 3,000
        samples takes the low-rank path; for a rough kernel, a fit of more than 10,000. That path
        leaves out the samples outside the box, so let it cover every input at which you need f.
        "membership" keeps all samples and needs no box; it places its basis within one if given.
    breaks : list of (column, position, half_width), optional
        Where f may jump. Each side gets a GP and an equal share of δ. In the closed zone
        position ± half_width, the interval is the hull of the sides' intervals over the zone.
    rank : int, optional
        Take the low-rank path at any size, with at most this many points. It needs `domain`.
        For "membership" it only caps the basis of each side, at 500 points by default.

    Attributes
    ----------
    beta_ : float or None
        β, if the half-width is β·σ. With breaks it is the largest of the sides.
    smallest_norm_ : float
        A lower bound on the norm of any f that explains the data. Above B, `fit` warns with
        `AssumptionWarning`, except for `WindowLabels`, which `disturbance_sets` checks.
        Passing does not prove the assumptions.
    rank_ : int or None
        The number of points in the basis, or None on the exact path.
    n_samples_seen_ : int
        With those that the low-rank path left out.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> gp = BoundedGP(RBF(0.5), rkhs_bound=2, noise=0.1, delta=0.01, ridge=0.04)
    >>> gp = gp.fit([-0.8, -0.3, 0, 0.4, 0.9], [0.2, -0.5, 0.1, 0.7, -0.3])
    >>> lower, upper = gp.predict_interval([0.2])
    >>> print(lower.round(3), upper.round(3))
    [-0.048] [1.022]
    """

    _band: Band
    _first: Array
    _table: DomainTable
    beta_: float | None
    n_features_in_: int
    n_samples_seen_: int

    def __init__(
        self,
        kernel: Any,
        rkhs_bound: float,
        noise: float,
        delta: float,
        bound: str = "mixture",
        ridge: float | None = None,
        kernel_error: float = 0,
        noise_bound: float = 0,
        domain: Any = None,
        breaks: Any = None,
        *,
        rank: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.rkhs_bound = rkhs_bound
        self.noise = noise
        self.delta = delta
        self.bound = bound
        self.ridge = ridge
        self.kernel_error = kernel_error
        self.noise_bound = noise_bound
        self.domain = domain
        self.breaks = breaks
        self.rank = rank

    def fit(self, X: Any, y: Any = None) -> BoundedGP:
        """Learn from inputs of shape (N, features), or (N,) for one feature, and N labels.

        With bound="membership", X may be `WindowLabels` instead, which hold their own values.
        Each fit on other data spends δ again. After an error, the earlier fit is still in place.
        """
        draft = copy.copy(self)
        X, y = _as_labels(draft, X, y, reset=True)
        points = with_a_column(X.points) if isinstance(X, WindowLabels) else X
        draft._first = as_points("X", points[:1], draft.n_features_in_)
        settings = settings_of(self, draft._first)
        empty = bound_named(settings.bound).empty_band(settings, len(y))
        return self._adopt(draft, _extended(empty, X, y))

    def partial_fit(self, X: Any, y: Any = None) -> BoundedGP:
        """Append samples at no further cost in δ, for "membership", "mixture" and "martingale".

        For the last two, the first fit settles the path, exact or low-rank. So for a stream that may pass
        10,000 samples, set `rank` and `domain` from the start.
        """
        if not bound_named(self.bound).sequential:
            able = ", ".join(repr(bound.name) for bound in BOUNDS if bound.sequential)
            raise InputError(
                f"partial_fit needs a bound that holds for all N at once ({able}); "
                f"bound={self.bound!r} does not. Call fit on all samples, which spends δ again."
            )
        if not hasattr(self, "_band"):
            return self.fit(X, y)
        X, y = _as_labels(self, X, y, reset=False)
        if settings_of(self, self._first) != self._band.settings:
            raise InputError("partial_fit needs the parameters of the first fit. Restore them, or call fit.")
        return self._adopt(copy.copy(self), _extended(self._band, X, y))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean μ of the ridge regression, or (μ, σ). In a basis, σ includes what the basis misses."""
        rows = fitted_band(self).predict(_as_queries(self, X), std=bool(return_std))
        return tuple(rows) if return_std else rows[0]

    def predict_interval(self, X: Any) -> tuple[Array, Array]:
        """(lower, upper), which enclose f at all inputs at once with probability at least 1 − δ.

        "union" interpolates between its nodes, with a margin for that, so X must lie in `domain`.
        "membership" raises `LabelConflictError` if no function fits the labels.

        Only `disturbance_sets` knows `unmodelled`. So if the labels come from a log that has such a part,
        this interval holds only if `noise_bound` covers it. Read W instead.
        """
        band = fitted_band(self)
        X = _as_queries(self, X)
        source = self._table if bound_named(band.settings.bound).only_at_nodes else band
        return source.interval(X)

    @property
    def smallest_norm_(self) -> float:
        return fitted_band(self).smallest_norm()

    @property
    def rank_(self) -> int | None:
        return fitted_band(self).rank

    def _adopt(self, draft: BoundedGP, band: Band) -> BoundedGP:
        """Take over a new band, once everything that can fail has been computed."""
        draft._band = band
        draft._table = DomainTable(band)
        draft.beta_ = band.beta()
        draft.n_samples_seen_ = band.samples + band.dropped
        # Windows hold the unmodelled part of a real log, which only `disturbance_sets` knows.
        contradiction = None if band.windows else band.contradiction()
        self.__dict__ = draft.__dict__
        if contradiction:
            note = "disturbance_sets repeats this check with unmodelled and the process noise included."
            warnings.warn(f"{contradiction} {note}", AssumptionWarning, stacklevel=3)
        if band.dropped > band.samples:
            warnings.warn(
                f"Most samples lie outside domain = {band.settings.domain}, and the low-rank path leaves "
                "them out. Check its units, or widen it.",
                stacklevel=3,
            )
        return self


def fitted_band(gp: BoundedGP) -> Band:
    """The band of a fitted GP."""
    if not hasattr(gp, "_band"):
        raise _NotFittedError("This BoundedGP is not fitted yet. Call fit(X, y) first.")
    return gp._band


def settings_of(gp: BoundedGP, first: Array) -> Settings:
    """The GP's arguments as they are now, checked. `first` is the first input, as a row."""
    return checked_settings(gp.get_params(deep=False), first)


def _as_queries(gp: BoundedGP, X: Any) -> Array:
    """Checked inputs. After labels with no features, they have no columns."""
    return as_samples(gp, X if fitted_band(gp).n_features else with_a_column(X), reset=False)


def _as_labels(gp: BoundedGP, X: Any, y: Any, *, reset: bool) -> tuple[Any, Array]:
    """Checked inputs and labels, or `WindowLabels` and their values."""
    if not isinstance(X, WindowLabels):
        return as_samples(gp, X, y, reset=reset)
    if y is not None:
        raise InputError("WindowLabels hold their own values. Call fit(labels) without y.")
    if not len(X):
        raise InputError("There are no labels. The log may be shorter than its shortest window.")
    if not X.features and gp.breaks:
        raise InputError("The labels have no features, so breaks has no column to name. Leave it out.")
    as_samples(gp, with_a_column(X.points), reset=reset)
    return X, X.values


def _extended(band: Band, X: Array | WindowLabels, y: Array) -> Band:
    check_limit("The number of samples in X", band.samples + len(y), MAX_SAMPLES, "Use a part of them.")
    return band.extended_by_windows(X) if isinstance(X, WindowLabels) else band.extended(X, y)
