"""The labels that the membership bound holds, and the bound on each one's error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from learnrmpc._checks import Array, as_array, as_vector
from learnrmpc.errors import InputError
from learnrmpc.learning.breaks import NO_SIDE, Breaks
from learnrmpc.learning.inputs import Indices, as_points, check_magnitude, with_a_column
from learnrmpc.learning.kernels.margins import largest_change
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.membership.certificate import points_in_use
from learnrmpc.learning.settings import Settings
from learnrmpc.learning.tails import running_tail


@dataclass(frozen=True, eq=False)
class LabelSet:
    """Labels y_t = Σ_i h_ti f(x_i) + e_t, where x_i lies within points[i] ± radii[i].

    A label of one point is the case h = 1. `errors` is the part of |e_t| that came with the label, and
    `rows` its place in the log. `turns` numbers the labels from 1, in the order of their arrival.
    """

    points: Array
    radii: Array
    weights: csr_array
    values: Array
    errors: Array
    rows: Indices
    turns: Indices

    @classmethod
    def empty(cls, n_features: int) -> LabelSet:
        return cls.of_points(np.zeros((0, n_features)), np.zeros(0))

    @classmethod
    def of_points(cls, X: Array, y: Array, first_row: int = 0) -> LabelSet:
        """Labels of single, exact points."""
        order = np.arange(len(y))
        weights = eye_array(len(y), format="csr")
        return cls(X.copy(), np.zeros_like(X), weights, y, np.zeros(len(y)), first_row + order, order + 1)

    @classmethod
    def of_windows(cls, labels: WindowLabels) -> LabelSet:
        """A checked copy of labels from windows."""
        points = as_points("The labels' points", with_a_column(labels.points), len(labels.features) or 1)
        radii = as_array("The labels' radii", with_a_column(labels.radii))
        values = as_vector("The labels' values", labels.values)
        errors = as_vector("The labels' errors", labels.errors, len(values))
        rows = as_vector("The labels' rows", labels.rows, len(values)).astype(np.intp)
        lengths = as_vector("The labels' lengths", labels.lengths, len(values))
        weights = _own_weights(labels.weights)
        if radii.shape != points.shape or weights.shape != (len(values), len(points)):
            raise InputError(
                "The labels need one row of radii for each point, and weights of shape (labels, points)."
            )
        if np.any(radii < 0) or np.any(errors < 0):
            raise InputError("The labels' radii and errors must not be negative.")
        if not len(values) or not np.diff(weights.indptr).all():
            raise InputError("There must be at least one label, and each needs a weight that is not 0.")
        check_magnitude(
            "The labels' weights", as_array("The labels' weights", [weights.data.min(), weights.data.max()])
        )
        for name, numbers in {"points": points, "radii": radii, "values": values, "errors": errors}.items():
            check_magnitude(f"The labels' {name}", numbers)
        turns = np.empty(len(values), dtype=np.intp)
        turns[np.lexsort((lengths, rows))] = np.arange(1, len(values) + 1)
        return cls(points, radii, weights, values, errors, rows, turns)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def sizes(self) -> csr_array:
        """|weights|. They are mostly positive, and then this takes no memory."""
        return abs(self.weights) if self.weights.data.min(initial=0.0) < 0 else self.weights

    @cached_property
    def masses(self) -> Array:
        """‖h‖₁ of each label."""
        return self.sizes @ np.ones(len(self.points))

    @cached_property
    def centres(self) -> Array:
        """The mean of each label's points."""
        return self.sizes @ self.points / self.masses[:, None]

    def followed_by(self, later: LabelSet) -> LabelSet:
        """These labels, and then the later ones."""
        if not len(self):
            return later
        return LabelSet(
            points=np.vstack([self.points, later.points]),
            radii=np.vstack([self.radii, later.radii]),
            weights=csr_array(block_diag([self.weights, later.weights], format="csr")),
            values=np.append(self.values, later.values),
            errors=np.append(self.errors, later.errors),
            rows=np.append(self.rows, later.rows),
            turns=np.append(self.turns, len(self) + later.turns),
        )

    def as_windows(self, chosen: Indices, features: tuple[int, ...]) -> WindowLabels:
        """Some of the labels, in the form in which a table is checked against them."""
        points, weights = points_in_use(np.hstack([self.points, self.radii]), self.weights[chosen])
        centres, radii = np.hsplit(points, 2)
        return WindowLabels(
            features=features,
            points=centres,
            radii=radii,
            weights=weights,
            values=self.values[chosen],
            errors=self.errors[chosen],
            rows=self.rows[chosen],
            lengths=np.diff(weights.indptr),
            ranges=np.zeros((0, 2)),
        )

    def sides(self, breaks: Breaks) -> Indices:
        """The index of the side that holds all points ± radii of each label, or `NO_SIDE`."""
        if not len(self):
            return np.zeros(0, dtype=np.intp)
        # Rounding is monotonic, so a computed end beyond a zone's edge proves that of the true end.
        of_points = breaks.side_of_boxes(self.points - self.radii, self.points + self.radii)
        result = np.full(len(self), NO_SIDE)
        for side in np.unique(of_points):
            result[self.sizes @ (of_points != side) == 0] = side
        return result

    def label_errors(self, settings: Settings) -> Array:
        """errors + ‖h‖₁ noise_bound + ‖h‖₂ R √(2 ln(π²t²/3δ)): the bound on |e_t| at the true points."""
        errors = self.errors + self.masses * settings.noise_bound
        if settings.noise == 0:
            return errors
        tail = running_tail(self.turns.astype(float), settings.noise, settings.delta)
        return errors + np.sqrt(self.weights.power(2) @ np.ones(len(self.points))) * tail

    def position_errors(self, settings: Settings, lipschitz: float | None) -> Array:
        """Σ_i |h_ti| · the most that f changes over radii[i]. Infinite if nothing bounds that."""
        if not self.radii.any():
            return np.zeros(len(self))
        change = largest_change(
            settings.kernel,
            settings.rkhs_bound,
            self.radii,
            kernel_error=settings.kernel_error,
            lipschitz=lipschitz,
        )
        return self.sizes @ change


def _own_weights(given: csr_array) -> csr_array:
    """Weights that nobody can change. Those of `labels_from_outputs` are such, and too large to copy."""
    if isinstance(given, csr_array) and not given.data.flags.writeable and given.has_canonical_format:
        return given
    weights = csr_array(given, dtype=float, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    return weights
