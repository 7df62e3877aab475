"""The weights of ridge regression. They need no solver, so they are there when a search fails."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csc_array

from learnrmpc._checks import Array
from learnrmpc.learning.band import Interval
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.membership.certificate import BLOCK_ENTRIES, LabelRows, Targets
from learnrmpc.learning.posterior.factor import absorb, squared_norms

QR_ENTRIES = 2**17  # of the rows that join the factor at one time


class RidgeWeights:
    """a = Λ⁻¹Φ w with w = (ΦᵀΛ⁻¹Φ + I)⁻¹φ(x), where Λ holds one λ for each label."""

    def __init__(self, rows: LabelRows, ridges: Array) -> None:
        m = rows.basis.size
        self.rows = rows
        self.ridges = ridges
        triangle = np.eye(m + 1)
        for block in blocks(len(rows), m, QR_ENTRIES):
            scaled = np.vstack([rows.phi[block].T, rows.values[block]]) / np.sqrt(ridges[block])
            triangle = absorb(triangle, scaled.T)
        self.root = triangle[:m, :m]  # UᵀU = ΦᵀΛ⁻¹Φ + I
        self.theta = solve_triangular(self.root, triangle[:m, m])

    def mean(self, targets: Targets) -> Array:
        return targets.phi @ self.theta

    def std(self, targets: Targets) -> Array:
        whitened = solve_triangular(self.root, targets.phi.T, trans="T").T
        return np.sqrt(squared_norms(whitened) + targets.remainder**2)

    def weights(self, phi: Array) -> Array:
        """a, for each row of `phi`."""
        return self._w(phi) @ self.rows.phi.T / self.ridges

    def narrowed(self, interval: Interval, targets: Targets, cells: Indices) -> Interval:
        """The interval, cut with the one that these weights give.

        That takes a pass over all labels for each target, so it is skipped where it cannot help.
        """
        lower, upper = (end.copy() for end in interval)
        mean = self.mean(targets)
        least = self._least_width(targets, cells)
        promising = np.flatnonzero((mean - least > lower) | (mean + least < upper))
        for block in blocks(len(promising), len(self.rows), BLOCK_ENTRIES):
            index = promising[block]
            low, high = self.rows.interval(self.weights(targets.phi[index]), targets[index])
            lower[index] = np.fmax(lower[index], low)
            upper[index] = np.fmin(upper[index], high)
        return lower, upper

    def _w(self, phi: Array) -> Array:
        whitened = solve_triangular(self.root, phi.T, trans="T")
        return solve_triangular(self.root, whitened).T

    def _least_width(self, targets: Targets, cells: Indices) -> Array:
        """A lower bound on the half-width: φ(x) − Φᵀa = w, and Σ |a_t| b_t ≥ Σ_cells |Σ a_t b_t|."""
        rows = self.rows
        shape = (cells.max() + 1, len(rows))
        members = csc_array((rows.errors / self.ridges, cells, np.arange(len(rows) + 1)), shape=shape)
        cell_sums = members @ rows.phi
        w = self._w(targets.phi)
        width = rows.rkhs_bound * np.sqrt(squared_norms(w) + targets.remainder**2)
        for block in blocks(len(w), len(cell_sums), BLOCK_ENTRIES):
            width[block] += np.abs(w[block] @ cell_sums.T).sum(axis=1)
        return width
