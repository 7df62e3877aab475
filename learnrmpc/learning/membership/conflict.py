"""Whether any function of norm B fits the labels. A conflict is reported only if weights prove it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.membership.program import (
    LIMIT_TOLERANCE,
    LabelConstraints,
    Program,
    Solution,
    tightest,
)
from learnrmpc.learning.progress import Progress

MAX_ROUNDS = 30  # of adding labels to the working set
MAX_PRICES = 24  # that are tried for the growth of the error bounds
PRICE_STEP = 4.0
FACTOR_GAP = 0.01  # the search stops when the proved factor is this near to one that suffices
LEAST_ERROR = 1e-6  # of the largest label: stands for an error bound of 0, which no factor would widen


class LabelConflictError(CertificationError):
    """Some labels cannot all be right under the assumptions.

    Attributes
    ----------
    labels : ndarray of int
        Their indices among the labels given to `fit` and `partial_fit`, the most suspect first.
    rows : ndarray of int
        Their `rows` in the log, for `WindowLabels`. Otherwise the same as `labels`.
    factor : float
        Their error bounds would have to grow at least this many times.
    term : int
        The column of G that they belong to.
    """

    labels: Indices
    rows: Indices
    factor: float
    term: int = 0


@dataclass(frozen=True, eq=False)
class Feasibility:
    """What the labels of one side demand."""

    working_set: Indices  # the labels that mattered
    smallest_norm: float  # proved
    factor: float  # proved. Above 1, it is a conflict
    witnesses: Indices  # the labels in that proof, the most suspect first
    theta: Array | None  # the function of least norm that fits them, if one was found


class FeasibilitySearch:
    """The search for the function of least norm, or else for the weights that prove most."""

    def __init__(self, constraints: LabelConstraints, mean: Array, progress: Progress) -> None:
        """`mean` is the θ of a regression, which shows the labels that may matter."""
        self.constraints = constraints
        self.rows = constraints.rows
        self.mean = mean
        self.progress = progress
        self.residuals = self.rows.values - self.rows.phi @ mean
        self.working_set = tightest(constraints.cells, self.residuals, constraints.limits)
        largest_label = np.abs(self.rows.values).max() or 1.0
        self.errors = np.maximum(self.rows.errors, LEAST_ERROR * largest_label)
        self.smallest_norm = 0.0
        self.factor = 0.0
        self.witnesses = self.working_set[:0]

    def feasibility(self) -> Feasibility:
        B = self.rows.rkhs_bound
        theta = self._fit(give=0.0)
        if theta is None or np.linalg.norm(theta) > B:
            self._raise_the_factor()
        misfit = np.abs(self.residuals[self.witnesses]) / self.errors[self.witnesses]
        return Feasibility(
            working_set=self.working_set,
            smallest_norm=self.smallest_norm,
            factor=self.factor,
            witnesses=self.witnesses[np.argsort(-misfit, kind="stable")],
            theta=theta,
        )

    def _raise_the_factor(self) -> None:
        """Let the error bounds grow at a price, and seek the price at which ‖θ‖ = B."""
        B = self.rows.rkhs_bound
        worst_misfit = max((np.abs(self.residuals) / self.errors).max(), 1.0)
        give = worst_misfit / (B or np.linalg.norm(self.mean) or 1.0)
        too_little = 0.0
        too_much = math.inf
        for _ in range(MAX_PRICES):
            solution = self._fit(give)
            if solution is None or np.linalg.norm(solution[:-1]) > B:
                too_little = give
            else:
                too_much = give
                sufficient = 1 + give * solution[-1]
                if sufficient <= (1 + FACTOR_GAP) * self.factor and self.factor > 1:
                    return
            if too_little and too_much < math.inf:
                give = math.sqrt(too_little * too_much)
            else:
                give = give * PRICE_STEP if too_little else give / PRICE_STEP

    def _fit(self, give: float) -> Array | None:
        """The least ‖θ‖² + σ² with limits that grow by give·σ·b. σ is the last entry, if `give` is not 0."""
        m = self.rows.basis.size
        for _ in range(MAX_ROUNDS):
            program = (
                self._elastic_program(give) if give else Program.on_labels(self.constraints, self.working_set)
            )
            solution = program.solve(np.zeros(m + 1 if give else m))
            self.progress(0.0)  # the number of rounds is not known beforehand
            if solution is None:
                return None
            self._note(solution)
            limits = self.constraints.limits + (give * solution.theta[-1] * self.errors if give else 0.0)
            tolerance = np.array([LIMIT_TOLERANCE * self.errors.min()])
            others = np.delete(np.arange(len(limits)), self.working_set)
            broken, _ = self.constraints.broken(others, limits, solution.theta[None, :m], tolerance)
            if not len(broken):
                break
            self.working_set = np.union1d(self.working_set, broken)
        return solution.theta if solution else None

    def _elastic_program(self, give: float) -> Program:
        """Each label has a row for its upper limit and one for its lower limit, and σ moves both."""
        working_set = self.working_set
        phi = self.rows.phi[working_set]
        values = self.rows.values[working_set]
        limits = self.constraints.limits[working_set]
        growth = give * self.errors[working_set, None]
        open_end = np.full(len(working_set), np.inf)
        return Program(
            A=np.block([[phi, -growth], [phi, growth]]),
            lower=np.append(-open_end, values - limits),
            upper=np.append(values + limits, open_end),
            labels=np.tile(working_set, 2),
            unit=self.rows.rkhs_bound or 1.0,
        )

    def _note(self, solution: Solution) -> None:
        """Keep what the solution's multipliers prove."""
        a = np.zeros(len(self.rows))
        np.add.at(a, solution.labels, solution.multipliers)
        demand = self.rows.demand(a)
        self.smallest_norm = max(self.smallest_norm, demand.norm)
        factor = demand.factor(self.rows.rkhs_bound)
        if factor > self.factor:
            self.factor = factor
            self.witnesses = np.flatnonzero(a)
