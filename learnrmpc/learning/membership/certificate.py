"""What any weights a prove. Each label is y_t = L_t f + e_t with |e_t| ≤ b_t, and ‖f‖ ≤ B. So

    |f(x) − aᵀy| ≤ Σ |a_t| b_t + B ‖k(x,·) − Σ a_t L_t k‖
    |aᵀy|        ≤ Σ |a_t| b_t + B ‖Σ a_t L_t k‖                if any such f exists

In a basis φ with remainder p, a label L_t f = Σ h_ti f(x_i) has the row Φ_t = Σ h_ti φ(x_i), and

    ‖k(x,·) − Σ a_t L_t k‖² ≤ ‖φ(x) − Φᵀa‖² + (p(x) + Σ |a_t| ρ_t)² + ε (1 + Σ |a_t| ‖h_t‖₁)²

with ρ_t = Σ |h_ti| p(x_i) and the kernel error ε.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from learnrmpc._checks import Array
from learnrmpc.learning.band import Interval
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.posterior.basis import Basis
from learnrmpc.learning.posterior.factor import squared_norms
from learnrmpc.learning.rounding import rounding

BLOCK_ENTRIES = 2**21  # of any matrix that is worked on at one time

Weights = Any  # a dense or sparse array, with a row for each point and a column for each label


@dataclass(frozen=True, eq=False)
class Targets:
    """Points at which f is wanted, in the basis."""

    phi: Array  # φ(x), in rows
    remainder: Array  # p(x)

    @classmethod
    def at(cls, basis: Basis, X: Array) -> Targets:
        phi, squared_remainder = basis(X)
        return cls(np.ascontiguousarray(phi), np.sqrt(squared_remainder))

    def __len__(self) -> int:
        return len(self.phi)

    def __getitem__(self, index: Any) -> Targets:
        return Targets(self.phi[index], self.remainder[index])

    @property
    def size(self) -> Array:
        """√k(x,x), rounded up."""
        return np.sqrt(squared_norms(self.phi) + self.remainder**2)


@dataclass(frozen=True)
class Demand:
    """What some weights demand of f: signal ≤ allowed + ‖f‖ · length."""

    signal: float  # |aᵀy|, rounded down
    allowed: float  # Σ |a_t| b_t
    length: float  # ‖Σ a_t L_t k‖

    @property
    def norm(self) -> float:
        """A lower bound on ‖f‖."""
        return _ratio(self.signal - self.allowed, self.length)

    def factor(self, rkhs_bound: float) -> float:
        """A lower bound on how many times b must grow for an f of norm B to fit. Above 1 it is a conflict."""
        return _ratio(self.signal - rkhs_bound * self.length, self.allowed)


class LabelRows:
    """Labels in a basis, with B and ε."""

    def __init__(
        self,
        basis: Basis,
        points: Array,
        weights: csr_array,
        values: Array,
        errors: Array,
        rkhs_bound: float,
        kernel_error: float,
    ) -> None:
        self.basis = basis
        self.values = values  # y
        self.errors = errors  # b
        self.rkhs_bound = rkhs_bound
        self.kernel_error = kernel_error
        self.masses = abs(weights) @ np.ones(len(points))  # ‖h_t‖₁
        self.phi = np.empty((len(values), basis.size))
        self.remainders = np.empty(len(values))  # ρ_t
        self.sizes = np.empty(len(values))  # Σ |h_ti| √k(x_i, x_i), to which rounding is proportional
        points_per_label = math.ceil(weights.nnz / len(values))
        for rows in blocks(len(values), points_per_label * basis.size, BLOCK_ENTRIES):
            own_points, own_weights = points_in_use(points, weights[rows])
            targets = Targets.at(basis, own_points)
            self.phi[rows] = own_weights @ targets.phi
            self.remainders[rows] = abs(own_weights) @ targets.remainder
            self.sizes[rows] = abs(own_weights) @ targets.size
        self.lengths = np.sqrt(squared_norms(self.phi))  # ‖Φ_t‖
        # No sum below is longer than the labels and the points together.
        self.relative_error = rounding(len(values) + len(points) + basis.size)

    def __len__(self) -> int:
        return len(self.values)

    def interval(self, a: Weights, targets: Targets) -> Interval:
        """The bounds on f at the targets that the weights in the rows of `a` give."""
        allowed, length = self._cost(a, targets, own_mass=1.0)
        centre = a @ self.values
        width = allowed + self.rkhs_bound * length + self._rounding_of_centre(a)
        return centre - width, centre + width

    def demand(self, a: Array) -> Demand:
        """What one vector of weights demands of f."""
        origin = Targets(np.zeros((1, self.basis.size)), np.zeros(1))
        row = csr_array(a[None])
        allowed, length = self._cost(row, origin, own_mass=0.0)
        signal = abs(row @ self.values) - self._rounding_of_centre(row)
        return Demand(signal.item(), allowed.item(), length.item())

    def _cost(self, a: Weights, targets: Targets, own_mass: float) -> tuple[Array, Array]:
        """Σ |a_t| b_t and the norm, both rounded up. `own_mass` is the coefficient of k(x,·)."""
        per_label = np.column_stack([self.errors, self.remainders, self.masses, self.sizes])
        allowed, remainder, mass, size = (abs(a) @ per_label).T
        size = size + targets.size
        in_basis = np.sqrt(squared_norms(targets.phi - a @ self.phi)) + self.relative_error * size
        beyond_basis = targets.remainder + remainder
        mismatch = self.kernel_error * (own_mass + mass) ** 2
        # Rounding in φ acts like a small relative error in the kernel's values.
        inexact_basis = rounding(self.basis.size) * size**2
        length = np.sqrt(in_basis**2 + beyond_basis**2 + mismatch + inexact_basis)
        round_up = 1 + self.relative_error
        return round_up * allowed, round_up * length

    def _rounding_of_centre(self, a: Weights) -> Array:
        return self.relative_error * (abs(a) @ np.abs(self.values))


def points_in_use(points: Array, weights: csr_array) -> tuple[Array, csr_array]:
    """The points that have a weight, and the weights without the other columns."""
    used, columns = np.unique(weights.indices, return_inverse=True)
    shape = (weights.shape[0], len(used))
    return points[used], csr_array((weights.data, columns, weights.indptr), shape=shape)


def _ratio(excess: float, unit: float) -> float:
    if not excess > 0:
        return 0.0
    return excess / unit if unit else np.inf
