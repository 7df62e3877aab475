"""`Band`: what every bound gives once it has seen labels, and what follows from that in the same way."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.learning.breaks import Breaks, Region
from learnrmpc.learning.grids import grid_points
from learnrmpc.learning.kernels.description import describe
from learnrmpc.learning.kernels.evaluation import diagonal
from learnrmpc.learning.kernels.margins import UNKNOWN_SMOOTHNESS, interpolation_margin
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.progress import Progress, silent
from learnrmpc.learning.rounding import rounding
from learnrmpc.learning.settings import Settings
from learnrmpc.sets.term import Term

ZONE_NODES = 9  # across a zone, for its hull at single points
CONTRADICTION = "The data contradict the assumptions: "

Interval = tuple[Array, Array]  # (lower, upper)


@dataclass(frozen=True, kw_only=True, eq=False)
class Band(ABC):
    """Bounds on f. A band never changes: more labels, or other assumptions, make a new one.

    A subclass bounds the function of each side of the breaks. The zones, the prior and the gaps between
    nodes are dealt with here. `prior` and `lipschitz` are what `disturbance_sets` knows of f besides.
    """

    settings: Settings
    prior: tuple[float, float] | None = None
    lipschitz: float | None = None

    @abstractmethod
    def extended(self, X: Array, y: Array) -> Self:
        """The band with these samples appended."""

    @property
    @abstractmethod
    def samples(self) -> int:
        """The number of labels that the band holds, with those in zones."""

    @property
    @abstractmethod
    def rank(self) -> int | None:
        """The size of the basis, or None if there is none."""

    @abstractmethod
    def side_prediction(self, side: Region, X: Array, *, std: bool) -> Array:
        """Rows μ and, if asked for, σ, for the function of one side."""

    @abstractmethod
    def side_interval(self, side: Region, X: Array, progress: Progress = silent) -> Interval:
        """Bounds on the function of one side, which hold at all these points at once."""

    @abstractmethod
    def narrowest_width(self, side: Region, probes: Array, floor: Array, progress: Progress) -> float:
        """About the least half-width at the probes, each counted as at least `floor`. It sizes the grid."""

    @abstractmethod
    def smallest_norm(self) -> float:
        """A lower bound on the norm of any f that explains the labels."""

    @abstractmethod
    def contradiction(self, slack: float = 0.0, progress: Progress = silent) -> CertificationError | None:
        """The error to raise if the labels rule out the assumptions. `slack` widens the zones' hulls."""

    def extended_by_windows(self, labels: WindowLabels) -> Self:
        """The band with these labels appended."""
        raise InputError(
            f"bound={self.settings.bound!r} needs labels of single points with exact features, so it cannot "
            "take WindowLabels. Use bound='membership'."
        )

    @property
    def windows(self) -> tuple[WindowLabels, ...]:
        """The batches of window labels that the band rests on."""
        return ()

    @property
    def n_features(self) -> int:
        """The number of features of the labels. With none, they all sit at 0 on one axis."""
        return len(self.windows[0].features) if self.windows else self.settings.n_features

    @property
    def dropped(self) -> int:
        """The number of samples that were dropped for lying outside `domain`."""
        return 0

    def beta(self) -> float | None:
        """The largest β of the sides, if the half-width is β·σ."""
        return None

    def side_table(self, side: Region, axes: Sequence[Array], progress: Progress = silent) -> Interval:
        """`side_interval` at the nodes of a grid, in the order of `grid_points`."""
        return self.side_interval(side, grid_points(axes), progress)

    def check_table(self, table: Term, slack: float) -> None:  # noqa: B027
        """Raise if labels that `contradiction` could not judge rule out this finished table of f."""

    @property
    def breaks(self) -> Breaks:
        return self.settings.breaks

    def assuming(self, label_error: float, prior: tuple[float, float], lipschitz: float | None) -> Self:
        """The band if each label may be wrong by `label_error` more, and f keeps to the other two."""
        settings = replace(self.settings, noise_bound=self.settings.noise_bound + label_error)
        return replace(self, settings=settings, prior=prior, lipschitz=lipschitz)

    def predict(self, X: Array, *, std: bool) -> Array:
        """Rows μ and, if asked for, σ. In a zone they are those of the side that the point leans to."""
        result = np.empty((2 if std else 1, len(X)))
        nearest = self.breaks.nearest_side(X)
        for index, side in enumerate(self.breaks.sides()):
            rows = nearest == index
            result[:, rows] = self.side_prediction(side, X[rows], std=std)
        return result

    def interval(self, X: Array) -> Interval:
        """The bounds at each point. Those of "union" hold at these points only."""
        lower = np.empty(len(X))
        upper = np.empty(len(X))
        for region, rows in self.breaks.split(X):
            bounds = self.side_interval if region.is_side else self._hull
            lower[rows], upper[rows] = bounds(region, X[rows])
        return lower, upper

    def amplitude(self, X: Array) -> Array:
        """B √(k(x,x) + ε), which no |f(x)| exceeds."""
        s = self.settings
        return s.rkhs_bound * np.sqrt(diagonal(s.kernel, X) + s.kernel_error) * (1 + rounding(0))

    @property
    def has_margin(self) -> bool:
        """Whether anything is known of f between two nodes."""
        cell = np.ones((1, self.settings.n_features))
        margin = interpolation_margin(self.settings.kernel, 1.0, cell, lipschitz=self.lipschitz)
        return bool(np.isfinite(margin).all())

    def margin(self, h: Array, *, kernel_error: bool = True) -> Array:
        """The gap between f and its interpolant, in cells whose sides are the rows of h."""
        s = self.settings
        epsilon = s.kernel_error if kernel_error else 0.0
        margin = interpolation_margin(
            s.kernel, s.rkhs_bound, h, kernel_error=epsilon, lipschitz=self.lipschitz
        )
        if np.isinf(margin).any():
            raise InputError(UNKNOWN_SMOOTHNESS.format(kernel=s.kernel))
        return margin

    def clipped(self, X: Array, interval: Interval) -> Interval:
        """Bounds at the points X, cut to the prior and the amplitude if there is a prior."""
        if self.prior is None:
            return interval
        amplitude = self.amplitude(X)
        lower = np.maximum(interval[0], np.maximum(-amplitude, self.prior[0]))
        upper = np.minimum(interval[1], np.minimum(amplitude, self.prior[1]))
        worst = np.argmax(lower - upper)
        if lower[worst] > upper[worst]:
            low, high = (end[worst] for end in interval)
            raise CertificationError(
                f"At {X[worst].tolist()} the data put d in {(low + high) / 2:.4g} ± {(high - low) / 2:.3g}, "
                f"which prior = {self.prior} and |d| ≤ rkhs_bound · √k(x,x) = {amplitude[worst]:.4g} "
                "rule out. Widen prior, or raise rkhs_bound or noise."
            )
        return lower, upper

    def record(self) -> dict[str, Any]:
        """The assumptions, in JSON's types. An infinite end of the prior is null."""
        s = self.settings
        prior = [end if np.isfinite(end) else None for end in self.prior or ()]
        return {
            "bound": s.bound,
            "kernel": describe(s.kernel),
            "rkhs_bound": s.rkhs_bound,
            "noise": s.noise,
            "ridge": s.ridge,
            "delta": s.delta,
            "kernel_error": s.kernel_error,
            "noise_bound": s.noise_bound,
            "samples": self.samples,
            "rank": self.rank,
            "smallest_norm": self.smallest_norm(),
            "breaks": [list(each) for each in s.breaks.given],
            "prior": None if prior == [None, None] else prior,
            "lipschitz": self.lipschitz,
        }

    def _hull(self, region: Region, X: Array) -> Interval:
        """The hull of the neighbouring sides' bounds across a zone, at each point's other features."""
        in_zone = np.array([stretch.is_zone for stretch in region.stretches])
        ends = [(each.low, each.high) if each.is_zone else (0.0, 0.0) for each in region.stretches]
        across = grid_points([np.unique(np.linspace(low, high, ZONE_NODES)) for low, high in ends])
        others, inverse = np.unique(np.where(in_zone, 0.0, X), axis=0, return_inverse=True)
        nodes = (others[:, None] + across).reshape(-1, X.shape[1])
        margin = self.margin(np.ptp(ends, axis=1)[None] / (ZONE_NODES - 1))

        lower = np.full(len(others), np.inf)
        upper = np.full(len(others), -np.inf)
        for side in self.breaks.beside(region):
            low, high = self.clipped(nodes, self.side_interval(side, nodes))
            lower = np.minimum(lower, low.reshape(len(others), -1).min(axis=1) - margin)
            upper = np.maximum(upper, high.reshape(len(others), -1).max(axis=1) + margin)
        return lower[inverse.ravel()], upper[inverse.ravel()]


def check_finite(*values: Array) -> None:
    """Refuse bounds that overflowed."""
    if not all(np.isfinite(each).all() for each in values):
        raise CertificationError("The bound overflowed. Rescale X, y and the kernel, or raise ridge.")


def outside_hull(point: Array, label: float, lower: float, upper: float, allowed: float) -> str:
    """The message for a label in a zone that the zone's hull [lower, upper] cannot explain."""
    excess = max(lower - label, label - upper)
    return (
        f"{CONTRADICTION}in a zone of breaks, the label {label:.4g} at {point.tolist()} lies {excess:.3g} "
        f"outside the sides' hull [{lower:.4g}, {upper:.4g}], and label errors explain only {allowed:.3g}. "
        "Stiction does this. Cover it with unmodelled."
    )
