"""The best weights for each of many points, by constraint generation over the labels.

The upper bound's best weights solve the dual of: max f(x) subject to ‖f‖ ≤ B and the labels. For the
tilt t·φ(x), the program's multipliers divided by t are such weights, and they are the best ones when
‖θ‖² + t²p(x)² = B². Each θ is also a function that fits the labels, so it shows how much is left to gain.

In a large basis, most of the solver's work goes into labels far from the point, which often gain only a
percent or two. Any subset of the labels is valid, so a search may skip them. Distances are
√(−2 ln correlation), which for the SE kernel is the distance in length scales.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from learnrmpc._checks import Array
from learnrmpc.learning.band import Interval
from learnrmpc.learning.inputs import Indices
from learnrmpc.learning.kernels.evaluation import blocks
from learnrmpc.learning.membership.certificate import BLOCK_ENTRIES, LabelRows, Targets
from learnrmpc.learning.membership.program import LabelConstraints, Program, Solution
from learnrmpc.learning.progress import Progress

SIGNS = (-1.0, 1.0)  # for the lower end and the upper end

# These are shares of the interval's width.
JOINING_EXCESS = 0.02  # a label that is broken by more joins the working set
SAMPLE_EXCESS = 0.02  # a point of the first sample that breaks a label by more is solved again
LATER_EXCESS = 0.1  # the same for the other points of a large search, which come after the sample
LEAST_GAIN = 0.005  # after a round that gains less, a point is left as it is
REACH_LOSS = 0.04  # what skipping the far labels may cost at a trial point

SAMPLE_STRIDE = 8  # one point in this many goes ahead, to find the working set cheaply
MAX_ROUNDS = 12  # of adding labels to the working set
SMALL_BASIS = 60  # up to here, a search is cheap enough to cut no corner
FEW_TARGETS = 200  # and so it is for this many points, whatever the basis
REACHES = (0.6, 0.9, 1.3, 2.0, 3.0)  # in length scales
TRIAL_POINTS = 4

GAP = 0.025  # of the interval's width. A point is done when no more than this is left to gain
SOLVER_EXCESS = 0.01  # of the width, by which the solver may break a label
MAX_SOLVES = 16  # for one point, after the first two
AIM = 0.99  # of the room between the least norm and B. Just inside, a solution is a function that fits
LARGEST_STEP = 30.0  # by which t changes at once
SLOPES = (0.2, 2.0)  # ‖θ‖² less its least value grows like a power of t, taken to be in this range

TILE_RADIUS = 0.5
DEPTH = 3.0  # times a point's distance from the nearest label is added to the reach: it must extrapolate
TINY = np.finfo(float).tiny


class Search:
    """Bounds at the targets. Those that follow each other should lie close together."""

    def __init__(
        self, constraints: LabelConstraints, working_set: Indices, targets: Targets, progress: Progress
    ) -> None:
        rows = constraints.rows
        self.constraints = constraints
        self.targets = targets
        self.progress = progress
        self.visited = np.zeros(len(targets), dtype=bool)
        self.in_working_set = np.zeros(len(rows), dtype=bool)
        self.in_working_set[working_set] = True
        self.lower = np.full(len(targets), -np.inf)
        self.upper = np.full(len(targets), np.inf)
        self._last_t = dict.fromkeys(SIGNS, rows.rkhs_bound / math.sqrt(rows.basis.variance))

    def run(self) -> Interval:
        """The certified bounds."""
        rows = self.constraints.rows
        everything = np.arange(len(self.targets))
        if rows.basis.size <= SMALL_BASIS or len(self.targets) <= FEW_TARGETS:
            self._settle_tile(everything, np.arange(len(rows)), SAMPLE_EXCESS)
            return self.lower, self.upper
        groups = tiles(self.targets)
        reach = self._shortest_reach(groups)
        for group in groups:
            self._settle_tile(group, labels_near(rows, self.targets[group], reach), LATER_EXCESS)
        return self.lower, self.upper

    def _settle_tile(self, group: Indices, labels: Indices, later_excess: float) -> None:
        in_sample = np.arange(len(group)) % SAMPLE_STRIDE == 0
        self._settle(group[in_sample], labels, SAMPLE_EXCESS)
        self._settle(group[~in_sample], labels, later_excess)

    def _shortest_reach(self, groups: list[Indices]) -> float:
        """The least that costs little at some trial points. Far labels matter most when B is tight."""
        reaches = list(REACHES)
        stride = math.ceil(len(groups) / TRIAL_POINTS)
        for group in groups[stride // 2 :: stride]:
            allowed = (1 + REACH_LOSS) * self._trial_width(group, math.inf)
            while reaches and self._trial_width(group, reaches[0]) > allowed:
                del reaches[0]
        return reaches[0] if reaches else math.inf

    def _trial_width(self, group: Indices, reach: float) -> float:
        """The width at the middle point of a tile, from the labels within this reach alone."""
        point = group[[len(group) // 2]]
        self._settle(point, labels_near(self.constraints.rows, self.targets[group], reach), SAMPLE_EXCESS)
        width = (self.upper[point] - self.lower[point]).item()
        self.lower[point] = -np.inf
        self.upper[point] = np.inf
        return width

    def _settle(self, pending: Indices, labels: Indices, allowed_excess: float) -> None:
        """Solve at these targets, and again with the labels that they break, as long as that pays."""
        self.in_working_set[labels[0]] = True  # a program needs one
        for _ in range(MAX_ROUNDS):
            if not len(pending):
                return
            working = self.in_working_set[labels]
            earlier_widths = self.upper[pending] - self.lower[pending]
            thetas = self._solve(pending, labels[working])
            widths = np.maximum(self.upper[pending] - self.lower[pending], np.finfo(float).eps)
            tolerances = np.repeat(JOINING_EXCESS * widths, len(SIGNS))
            broken, excess = self.constraints.broken(
                labels[~working], self.constraints.limits, thetas, tolerances
            )
            self.in_working_set[broken] = True
            excess = JOINING_EXCESS * excess.reshape(len(pending), -1).max(axis=1)
            gained = widths < (1 - LEAST_GAIN) * earlier_widths
            pending = pending[(excess > allowed_excess) & gained]

    def _solve(self, pending: Indices, working_set: Indices) -> Array:
        """Narrow the bounds at these targets. Gives the last θ for each target and sign, in rows."""
        ends = [TiltSearch(self.constraints, working_set, sign, t) for sign, t in self._last_t.items()]
        proposals = []
        thetas = []
        for index in pending:
            _narrow(ends, self.targets.phi[index], float(self.targets.remainder[index]))
            proposals.append([end.best for end in ends])
            self.visited[index] = True
            self.progress(float(self.visited.mean()))
            thetas += [end.theta for end in ends]
        for one_end in zip(*proposals, strict=True):
            self._certify(pending, one_end)
        self._last_t = {end.sign: end.t for end in ends}
        return np.array(thetas)

    def _certify(self, pending: Indices, proposals: tuple[Proposal, ...]) -> None:
        rows = self.constraints.rows
        starts = np.cumsum([0, *(len(proposal.labels) for proposal in proposals)])
        labels = np.concatenate([proposal.labels for proposal in proposals])
        weights = np.concatenate([proposal.weights for proposal in proposals])
        a = csr_array((weights, labels, starts), shape=(len(pending), len(rows)))
        lower, upper = rows.interval(a, self.targets[pending])
        self.lower[pending] = np.fmax(self.lower[pending], lower)
        self.upper[pending] = np.fmin(self.upper[pending], upper)


@dataclass(frozen=True)
class Proposal:
    """Weights on a few labels for one end of the interval, with the sums that judge them at any point."""

    labels: Indices
    weights: Array
    offset: float  # aᵀy + Σ |a_t| limit_t, with y mirrored for the lower end
    reproduced: Array  # Φᵀa, mirrored likewise


class TiltSearch:
    """Seeks the upper bound of sign · f, at one point after another. Neighbours help each other."""

    def __init__(self, constraints: LabelConstraints, working_set: Indices, sign: float, t: float) -> None:
        origin = np.zeros(constraints.rows.basis.size)
        self.constraints = constraints
        self.program = Program.on_labels(constraints, working_set)
        self.sign = sign
        self.t = t
        self.B = constraints.rows.rkhs_bound
        smallest = self.program.solve(origin)
        self.centre = smallest.theta if smallest else origin
        self.least = float(self.centre @ self.centre)
        self.room = max(self.B**2 - self.least, (1 - AIM) * self.B**2)
        self.best = Proposal(np.zeros(0, dtype=np.intp), np.zeros(0), 0.0, origin)
        self.theta = self.centre

    def start(self, phi: Array, remainder: float) -> None:
        """Turn to a new point, with the last point's weights as the ones to beat."""
        self.phi = self.sign * phi
        self.remainder = remainder
        self.bound = self._bound(self.best)
        self.attained = float(self.phi @ self.centre)
        self._inside = (self.attained, self.least)  # the value and squared norm of a solution within B
        self._tried: list[tuple[float, float]] = []  # t, and the squared norm above the least one
        self._too_small = 0.0
        self._too_large = math.inf

    @property
    def gap(self) -> float:
        """The most that better weights could gain."""
        return self.bound - self.attained

    def step(self, wanted_gap: float) -> None:
        """Solve for the next t."""
        if self._tried:
            self.t = self._next_t(wanted_gap)
        solution = self.program.solve(self.t * self.phi)
        if solution is None:
            self._too_large = self.t
            self._tried.append((self.t, math.inf))
            return
        self.theta = solution.theta
        self._keep_if_better(solution)
        squared_norm = float(self.theta @ self.theta) + (self.t * self.remainder) ** 2
        self._attain(float(self.phi @ self.theta) + self.t * self.remainder**2, squared_norm)
        self._tried.append((self.t, squared_norm - self.least))
        if squared_norm - self.least > self.room:
            self._too_large = self.t
        else:
            self._too_small = self.t

    def _bound(self, proposal: Proposal) -> float:
        missed = self.phi - proposal.reproduced
        return proposal.offset + self.B * math.sqrt(missed @ missed + self.remainder**2)

    def _keep_if_better(self, solution: Solution) -> None:
        rows = self.constraints.rows
        labels = solution.labels
        a = solution.multipliers / self.t
        offset = float(a @ rows.values[labels] + np.abs(a) @ self.constraints.limits[labels])
        proposal = Proposal(labels, self.sign * a, offset, a @ rows.phi[labels])
        bound = self._bound(proposal)
        if bound < self.bound:
            self.best = proposal
            self.bound = bound

    def _attain(self, value: float, squared_norm: float) -> None:
        """Note a solution. One beyond B is mixed with one within, which keeps to the labels as well."""
        inner_value, inner_norm = self._inside
        if squared_norm <= self.least + self.room:
            self._inside = (value, squared_norm)
        else:
            share = (self.least + self.room - inner_norm) / (squared_norm - inner_norm)
            value = inner_value + share * (value - inner_value)
        self.attained = max(self.attained, value)

    def _next_t(self, wanted_gap: float) -> float:
        """A secant step in logarithms, kept between the values that were too small and too large."""
        t, grown = self._tried[-1]
        slope = 1.0
        if len(self._tried) > 1:
            earlier_t, earlier_grown = self._tried[-2]
            if t != earlier_t and 0 < grown < math.inf and 0 < earlier_grown < math.inf:
                slope = math.log(grown / earlier_grown) / math.log(t / earlier_t)
                slope = min(max(slope, SLOPES[0]), SLOPES[1])
        wanted = AIM * self.room / grown if grown > 0 else math.inf
        # The gap falls like 1/t even if B never binds, and a needlessly large t troubles the solver.
        largest = min(LARGEST_STEP, max(2 * self.gap / wanted_gap, 1.0))
        factor = min(wanted, LARGEST_STEP ** SLOPES[1]) ** (1 / slope)
        t *= min(max(factor, 1 / LARGEST_STEP), largest)
        if not self._too_small < t < self._too_large and 0 < self._too_small < self._too_large < math.inf:
            return math.sqrt(self._too_small * self._too_large)
        return t


def _narrow(ends: list[TiltSearch], phi: Array, remainder: float) -> None:
    """Work on both ends of one point's interval, until little is left to gain."""
    for end in ends:
        end.start(phi, remainder)
        end.step(math.inf)
    for _ in range(MAX_SOLVES):
        width = sum(end.bound for end in ends)
        if not sum(end.gap for end in ends) > GAP * width > 0:
            break
        max(ends, key=lambda end: end.gap).step(GAP * width / 2)
    attained_width = sum(end.attained for end in ends)
    for end in ends:
        end.program.tolerate(SOLVER_EXCESS * attained_width)


def tiles(targets: Targets) -> list[Indices]:
    """Each target is in one tile, in its old order."""
    directions = _directions(targets)
    remaining = np.arange(len(targets))
    result = []
    while len(remaining):
        # In the basis alone, so that points which it hardly reaches do not each get a tile.
        offsets = np.linalg.norm(directions[remaining] - directions[remaining[0]], axis=1)
        result.append(remaining[offsets <= TILE_RADIUS])
        remaining = remaining[offsets > TILE_RADIUS]
    return result


def labels_near(rows: LabelRows, tile: Targets, reach: float) -> Indices:
    """The labels within `reach` of a tile. The nearest one is always among them."""
    if reach == np.inf:
        return np.arange(len(rows))
    directions = _directions(tile)
    of_labels = np.empty(len(rows))  # the largest correlation with a target
    of_targets = np.zeros(len(tile))  # the largest correlation with a label
    for block in blocks(len(rows), len(tile), BLOCK_ENTRIES):
        correlation = np.abs(directions @ rows.phi[block].T) / np.maximum(rows.lengths[block], TINY)
        of_labels[block] = correlation.max(axis=0)
        of_targets = np.maximum(of_targets, correlation.max(axis=1))
    return np.flatnonzero(_distance(of_labels) <= reach + DEPTH * _distance(of_targets).max())


def _directions(targets: Targets) -> Array:
    return targets.phi / np.maximum(targets.size, TINY)[:, None]


def _distance(correlation: Array) -> Array:
    return np.sqrt(-2 * np.log(np.clip(correlation, TINY, 1)))
