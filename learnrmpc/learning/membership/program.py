"""The quadratic program min ½‖θ‖² − tiltᵀθ subject to |Φθ − y| ≤ limits, on the labels that matter.

Of a long log only a few labels bind. So the program holds a working set of them, and its callers add those
that its solutions break. Its multipliers serve as weights; nothing here has to be exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import daqp
import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.membership.certificate import LabelRows

CHECK_ENTRIES = 2**18  # of the matrix of labels and solutions that is held at one time
FINEST_TOLERANCE = 1e-9  # for the solver, in units of B √k(x,x)
LIMIT_TOLERANCE = 1e-4  # of the least limit: the solver's tolerance, unless a caller knows better
ITERATIONS_PER_VARIABLE = 50  # a solve that takes more is cycling


@dataclass(frozen=True)
class Solution:
    """θ, and the labels that bind with their multipliers: tilt − θ = Σ multipliers_t Φ_t."""

    theta: Array
    labels: Indices
    multipliers: Array


class LabelConstraints:
    """The constraints |Φθ − y| ≤ limits, with the labels sorted into small cells of the features.

    A limit is b_t, widened by the most that the basis and the kernel error can hide of that label.
    Without this, a rough kernel's true function could break the constraints.
    """

    def __init__(self, rows: LabelRows, cells: Indices) -> None:
        self.rows = rows
        self.cells = cells
        hidden = rows.remainders + np.sqrt(rows.kernel_error) * rows.masses
        self.limits = rows.errors + rows.rkhs_bound * hidden

    def broken(
        self, among: Indices, limits: Array, thetas: Array, tolerances: Array
    ) -> tuple[Indices, Array]:
        """In each cell, the worst of these labels that some θ breaks by more than its tolerance.

        The second result is each θ's largest excess, as a multiple of its tolerance.
        """
        of_labels = np.empty(len(among))
        of_thetas = np.zeros(len(thetas))
        for block in blocks(len(among), max(thetas.shape), CHECK_ENTRIES):
            labels = among[block]
            excess = thetas @ self.rows.phi[labels].T
            excess -= self.rows.values[labels]
            np.abs(excess, out=excess)
            excess -= limits[labels]
            excess /= tolerances[:, None]
            of_labels[block] = excess.max(axis=0)
            of_thetas = np.maximum(of_thetas, excess.max(axis=1))
        is_broken = of_labels > 1
        broken = among[is_broken]
        return broken[largest_in_cells(self.cells[broken], of_labels[is_broken])], of_thetas


class Program:
    """min ½‖θ‖² − tiltᵀθ subject to lower ≤ Aθ ≤ upper. Each solve starts from the last one's labels.

    `labels` names the label of each row, and `unit` is the size of ‖θ‖ that matters.
    """

    def __init__(self, A: Array, lower: Array, upper: Array, labels: Indices, unit: float) -> None:
        self.labels = labels
        self.unit = unit
        self.scale = float(np.abs(A).max()) or 1.0
        self.A = np.ascontiguousarray(A / self.scale)
        self.lower = lower / (self.scale * unit)
        self.upper = upper / (self.scale * unit)
        self.tolerance = FINEST_TOLERANCE
        self._model: Any = None

    @classmethod
    def on_labels(cls, constraints: LabelConstraints, working_set: Indices) -> Program:
        rows = constraints.rows
        values = rows.values[working_set]
        limits = constraints.limits[working_set]
        program = cls(
            rows.phi[working_set], values - limits, values + limits, working_set, rows.rkhs_bound or 1.0
        )
        program.tolerate(LIMIT_TOLERANCE * limits.min())
        return program

    def tolerate(self, excess: float) -> None:
        """Let the solver break a limit by about this much, which saves iterations."""
        self.tolerance = max(excess / (self.scale * self.unit), FINEST_TOLERANCE)
        if self._model is not None:
            self._model.settings = {"primal_tol": self.tolerance}

    def solve(self, tilt: Array) -> Solution | None:
        """The solution, or None if there is none or the solver fails."""
        cost = -tilt / self.unit
        if self._model is None:
            self._model = daqp.Model()
            failed = self._model.setup(np.eye(len(cost)), cost, self.A, self.upper, self.lower)[0] < 0
            limit = ITERATIONS_PER_VARIABLE * (len(cost) + 1)
            self._model.settings = {"primal_tol": self.tolerance, "iter_limit": limit}
        else:
            failed = self._model.update(f=cost) < 0
        if not failed:
            theta, _, status, info = self._model.solve()
            multipliers = np.asarray(info["lam"])
            if status > 0 and np.isfinite(theta).all() and np.isfinite(multipliers).all():
                binding = np.flatnonzero(multipliers)
                scaled = multipliers[binding] * (self.unit / self.scale)
                return Solution(self.unit * np.asarray(theta), self.labels[binding], scaled)
        self._model = None  # its state is no place to start from
        return None


def cells_of(points: Array, count: int) -> Indices:
    """The index of each point's cell, in a grid of at most `count` cells.

    Half of the edges are evenly spaced and half are quantiles, so that neither a far outlier nor a long
    rest at one point leaves the other points in a few cells.
    """
    half = max(int(count ** (1 / points.shape[1])) // 2, 1)
    shares = (np.arange(half) + 0.5) / half
    cells = np.zeros(len(points), dtype=np.intp)
    for column in points.T:
        even = column.min() + shares * np.ptp(column)
        edges = np.union1d(even, np.quantile(column, np.arange(1, half) / half))
        cells = (len(edges) + 1) * cells + np.searchsorted(edges, column)
    return cells


def largest_in_cells(cells: Indices, scores: Array) -> Indices:
    """For each cell that occurs, the index of its largest score."""
    largest = np.full(cells.max(initial=0) + 1, -np.inf)
    np.maximum.at(largest, cells, scores)
    at_largest = np.flatnonzero(scores == largest[cells])
    _, first = np.unique(cells[at_largest], return_index=True)
    return at_largest[first]


def tightest(cells: Indices, residuals: Array, limits: Array) -> Indices:
    """In each cell, the label that is nearest to its limit from above, and the one from below."""
    above = largest_in_cells(cells, residuals - limits)
    below = largest_in_cells(cells, -residuals - limits)
    return np.union1d(above, below)
