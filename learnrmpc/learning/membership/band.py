"""The band of `bound="membership"`: it sorts the labels by side, and names those that conflict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.learning.band import CONTRADICTION, Band, Interval, check_finite, outside_hull
from learnrmpc.learning.breaks import NO_SIDE, Region
from learnrmpc.learning.grids import grid_points
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.kernels.evaluation import diagonal
from learnrmpc.learning.kernels.margins import UNKNOWN_SMOOTHNESS
from learnrmpc.learning.labels.weighted import WindowLabels, explained_range
from learnrmpc.learning.membership.conflict import LabelConflictError
from learnrmpc.learning.membership.label_set import LabelSet
from learnrmpc.learning.membership.side import Side
from learnrmpc.learning.progress import Progress, part_of, silent
from learnrmpc.sets.term import Term

PROBES = 8  # points at which the narrowest half-width is looked for; each costs a search
NAMED_LABELS = 6  # in a message

_MIXED = "partial_fit needs the same kind of labels as the first fit: (X, y), or WindowLabels."


@dataclass(frozen=True, kw_only=True, eq=False)
class MembershipBand(Band):
    """It keeps every label, and works out a side when first asked, since that depends on the assumptions."""

    label_set: LabelSet
    batches: tuple[WindowLabels, ...] = ()

    def extended(self, X: Array, y: Array) -> Self:
        if self.batches:
            raise InputError(_MIXED)
        later = LabelSet.of_points(X, y, first_row=self.samples)
        return replace(self, label_set=self.label_set.followed_by(later))

    def extended_by_windows(self, labels: WindowLabels) -> Self:
        if self.samples and not self.batches:
            raise InputError(_MIXED)
        if self.batches and tuple(labels.features) != tuple(self.batches[0].features):
            raise InputError(
                f"The labels have the features {list(labels.features)}, but those of the first fit had "
                f"{list(self.batches[0].features)}."
            )
        label_set = self.label_set.followed_by(LabelSet.of_windows(labels))
        batch = replace(labels, ranges=np.array(labels.ranges)).made_by(labels.origin)
        return replace(self, label_set=label_set, batches=(*self.batches, batch))

    @property
    def windows(self) -> tuple[WindowLabels, ...]:
        return self.batches

    @property
    def samples(self) -> int:
        return len(self.label_set)

    @property
    def rank(self) -> int | None:
        return max((side.rank for side in self._sides.values()), default=None)

    def side_prediction(self, side: Region, X: Array, *, std: bool) -> Array:
        if side in self._sides:
            return self._sides[side].prediction(X, std=std)
        prior = np.array([np.zeros(len(X)), np.sqrt(diagonal(self.settings.kernel, X))])
        return prior if std else prior[:1]

    def side_interval(self, side: Region, X: Array, progress: Progress = silent) -> Interval:
        fitted = self._consistent(side)
        return self._within_amplitude(X, fitted.interval(X, progress) if fitted else None)

    def side_table(self, side: Region, axes: Sequence[Array], progress: Progress = silent) -> Interval:
        fitted = self._consistent(side)
        return self._within_amplitude(grid_points(axes), fitted.table(axes, progress) if fitted else None)

    def narrowest_width(self, side: Region, probes: Array, floor: Array, progress: Progress) -> float:
        """The labels decide the width, and they may place the nodes too: the bound holds at every x."""
        chosen = np.arange(len(probes))
        if side in self._sides:
            sigma = self._sides[side].prediction(probes, std=True)[1]
            better_half = np.argsort(sigma)[: len(probes) // 2]
            chosen = better_half[:: max(len(better_half) // PROBES, 1)]
        lower, upper = self.side_interval(side, probes[chosen], progress)
        return float(np.maximum((upper - lower) / 2, floor[chosen]).min())

    def smallest_norm(self) -> float:
        if not self._errors_are_known:
            return 0.0
        return max((side.feasibility().smallest_norm for side in self._sides.values()), default=0.0)

    def contradiction(self, slack: float = 0.0, progress: Progress = silent) -> CertificationError | None:
        self._check_errors_are_known()
        progress(0.0)
        for number, side in enumerate(self._sides.values()):
            side.feasibility(part_of(progress, number, len(self._sides)))
        return self._conflict or self._outside_hull(slack)

    def check_table(self, table: Term, slack: float) -> None:
        """The labels that touch a zone bound nothing, but the table must be able to explain them."""
        unused = np.flatnonzero(self._side_of_labels == NO_SIDE)
        if not len(unused):
            return
        explained = explained_range(self.label_set.as_windows(unused, table.features), table)
        conflict = self._beyond(unused, explained, slack)
        if conflict:
            raise conflict

    def record(self) -> dict[str, Any]:
        return super().record() | {"labels_used": int(np.sum(self._side_of_labels != NO_SIDE))}

    @cached_property
    def _side_of_labels(self) -> Indices:
        return self.label_set.sides(self.breaks)

    @cached_property
    def _label_errors(self) -> Array:
        return self.label_set.label_errors(self.settings)

    @cached_property
    def _position_errors(self) -> Array:
        return self.label_set.position_errors(self.settings, self.lipschitz)

    @property
    def _errors_are_known(self) -> bool:
        return bool(np.isfinite(self._position_errors).all())

    def _check_errors_are_known(self) -> None:
        if not self._errors_are_known:
            reason = UNKNOWN_SMOOTHNESS.format(kernel=self.settings.kernel)
            raise InputError(f"The labels' features are only estimated. {reason}")

    def _labels_of(self, side: Region) -> Indices:
        return np.flatnonzero(self._side_of_labels == self.breaks.sides().index(side))

    @cached_property
    def _sides(self) -> dict[Region, Side]:
        """Those that have labels."""
        # If the errors are not known, the sides serve only for the mean.
        errors = self._label_errors + (self._position_errors if self._errors_are_known else 0.0)
        # Windows of different lengths are not equally good, and the mean should know it.
        ridges = self.settings.ridge + (errors**2 if self.batches else np.zeros(len(errors)))
        sides = {}
        for region in self.breaks.sides():
            own = self._labels_of(region)
            if len(own):
                sides[region] = Side(self.settings, self.label_set, own, errors, ridges)
        return sides

    def _consistent(self, side: Region) -> Side | None:
        """The side, or None if it has no labels. With a conflict no function is left to bound."""
        self._check_errors_are_known()
        if self._conflict:
            raise self._conflict
        return self._sides.get(side)

    def _within_amplitude(self, X: Array, interval: Interval | None) -> Interval:
        """The interval, cut with what the weights a = 0 give."""
        amplitude = self.amplitude(X)
        if interval is None:
            return -amplitude, amplitude
        lower = np.maximum(interval[0], -amplitude)
        upper = np.minimum(interval[1], amplitude)
        check_finite(lower, upper)
        crossed = np.argmax(lower - upper)
        if lower[crossed] > upper[crossed]:
            raise CertificationError(
                f"{CONTRADICTION}at {X[crossed].tolist()} they need f ≥ {lower[crossed]:.6g} and "
                f"f ≤ {upper[crossed]:.6g}. Raise noise_bound, unmodelled or rkhs_bound."
            )
        return lower, upper

    @property
    def _conflict(self) -> LabelConflictError | None:
        """That of the side which needs the largest factor."""
        results = {region: side.feasibility() for region, side in self._sides.items()}
        region = max(results, key=lambda each: results[each].factor, default=None)
        if region is None or results[region].factor <= 1:
            return None
        factor = results[region].factor
        labels = self._sides[region].kept[results[region].witnesses]
        growth = f"to grow at least {_rounded_down(factor)} times" if factor < np.inf else "to be above 0"
        message = (
            f"{CONTRADICTION}no function with an RKHS norm up to rkhs_bound = {self.settings.rkhs_bound:g} "
            f"fits {self._name(labels)}. Their error bounds would have {growth}. Check those rows for a "
            "glitch, raise noise_bound, unmodelled or rkhs_bound, shorten the length scale, name a jump in "
            "breaks, or check that the features are the right ones."
        )
        return self._error(message, labels, factor)

    def _outside_hull(self, slack: float) -> LabelConflictError | None:
        """Check the labels in zones, if one hull serves all those of a zone. Else `check_table` does it."""
        in_zones = np.flatnonzero(self._side_of_labels == NO_SIDE)
        if self.batches or self.settings.n_features > 1 or not (len(in_zones) and self.has_margin):
            return None
        return self._beyond(in_zones, self.interval(self.label_set.points[in_zones]), slack)

    def _beyond(self, labels: Indices, explained: Interval, slack: float) -> LabelConflictError | None:
        """The error for those of these labels that lie too far outside the range that f can give them."""
        label_set = self.label_set
        lower, upper = explained
        values = label_set.values[labels]
        masses = label_set.masses[labels]
        allowed = self._label_errors[labels] + slack * masses
        excess = np.maximum(lower - values, values - upper)
        beyond = np.flatnonzero(excess > allowed)
        if not len(beyond):
            return None
        with np.errstate(divide="ignore"):
            factors = excess[beyond] / allowed[beyond]
        beyond = beyond[np.lexsort((-excess[beyond], -factors))]
        worst = beyond[0]
        point = label_set.centres[labels[worst]]
        message = outside_hull(point, values[worst], lower[worst], upper[worst], allowed[worst])
        return self._error(f"{message} See {self._name(labels[beyond])}.", labels[beyond], factors.max())

    def _name(self, labels: Indices) -> str:
        """The labels by their rows, for a message."""
        rows = list(dict.fromkeys(self.label_set.rows[labels].tolist()))
        named = ", ".join(map(str, rows[:NAMED_LABELS]))
        others = f" and {len(rows) - NAMED_LABELS} more" if len(rows) > NAMED_LABELS else ""
        kind = "the windows from" if self.batches else "the labels in"
        return f"{kind} {'rows' if len(rows) > 1 else 'row'} {named}{others}"

    def _error(self, message: str, labels: Indices, factor: float) -> LabelConflictError:
        error = LabelConflictError(message)
        error.labels = labels
        error.rows = self.label_set.rows[labels]
        error.factor = float(factor)
        return error


def _rounded_down(factor: float) -> str:
    """A lower bound, to two decimals."""
    return f"{np.floor(100 * factor) / 100:,.2f}"
