"""How fast the features move.

Without `ode`, the model holds d over a step. The faster a feature moves, the more d really changes
within one, and `unmodelled` covers only as much of that as the log showed.
"""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.held import change_within_step
from learnrmpc.learning.labels.estimates import estimate_feature
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.features import feature_bounds
from learnrmpc.sets.term import Term
from learnrmpc.workflow.checks.reach import describe_interval
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.kernels import whole_ranges
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData

_ROOM = 0.5  # `suggest` allows for 1.5 times the largest residual, and so for this share more of movement
_MATTERS = 0.25  # of W's usual half-width
_ZONE_ROOM = 1.2  # a wider zone has a wider range of d, and so a slightly larger move


def held_term_warnings(problem: ProblemData, parts: Parts, W: DisturbanceSets) -> list[Finding]:
    """All doubts about holding d over a step. An ODE's W covers its change, so it has none."""
    if problem.plant.ode:
        return []
    return [
        *_motion_warnings(problem, parts),
        *_zone_warnings(problem, W),
        *_change_warnings(problem, parts, W),
    ]


def _change_warnings(problem: ProblemData, parts: Parts, W: DisturbanceSets) -> list[Finding]:
    """Terms of a continuous plant that can change more within a step than the log showed."""
    if problem.continuous is None:
        return []
    found = []
    for column, (term, table) in enumerate(zip(problem.terms, W.terms, strict=True)):
        if not table.features:
            continue
        zones = [(table.features.index(term.features[own]), *zone) for own, *zone in term.breaks]
        change = change_within_step(W, column, parts.whole, Breaks.parse(zones, len(table.features)))
        # A step's mean is off by about half the change.
        uncovered = (change.possible - (1 + _ROOM) * change.logged) / 2
        if uncovered > _MATTERS * np.median(table.upper - table.lower) / 2:
            names = [problem.feature_names[feature] for feature in table.features]
            start = ", ".join(f"{name} = {at:.3g}" for name, at in zip(names, change.start, strict=True))
            text = (
                f"{term.name!r} can change by about {change.possible:.3g} within one step from {start}, but "
                f"the log shows no more than {change.logged:.3g}. The model holds d over a step, so W(x) "
                "does not cover that, and a limit may be broken. Write ode = true under [plant]."
            )
            found.append(Finding("change-within-step", text))
    return found


def _motion_warnings(problem: ProblemData, parts: Parts) -> list[Finding]:
    """States that are no feature, but whose limits let a feature move much faster than it did in the log."""
    plant = problem.plant
    n = plant.n_states
    features = sorted({feature for term in problem.terms for feature in term.features if feature < n})
    # What one unit of each state and input adds to each feature in a step.
    effects = np.abs(np.hstack([plant.A - np.diag(np.diag(plant.A)), plant.B]))[features]
    movers = [j for j in range(n) if j not in features and effects[:, j].any()]
    if not movers:
        return []
    visited = _visited(problem, parts, np.flatnonzero(effects.any(axis=0)).tolist())
    movement_seen = effects @ np.nan_to_num(visited[:, 1] - visited[:, 0]) / 2
    lower, upper = plant.states.bounds()
    found = []
    for j in movers:
        least, most = visited[j]
        unvisited = max(least - lower[j], upper[j] - most)  # NaN if the log does not show this state
        moved = np.flatnonzero(effects[:, j])
        too_fast = moved[effects[moved, j] * unvisited > _ROOM * movement_seen[moved]]
        if len(too_fast):
            text = (
                f"The log has {problem.state_names[j]!r} only from {describe_interval((least, most))}, of "
                f"the limits {describe_interval((lower[j], upper[j]))}. It moves "
                f"{problem.state_names[features[too_fast[0]]]!r}, so beyond that d changes more within a "
                "step than W(x) has seen. Log there, narrow limits.states to those of the log, or use ode."
            )
            found.append(Finding("faster-than-logged", text))
    return found


def largest_move(problem: ProblemData, feature: int, position: float, ranges: Array) -> float:
    """The most that a state can change in a step from `position`, within the limits and these ranges of d."""
    plant = problem.plant
    lower, upper = np.hstack([feature_bounds(plant), ranges.T])
    lower[feature] = upper[feature] = position
    effects = np.hstack([plant.A - np.eye(plant.n_states), plant.B, plant.G])[feature]
    acting = effects != 0
    ends = effects[acting] * np.array([lower[acting], upper[acting]])
    return float(max(ends.max(axis=0).sum(), -ends.min(axis=0).sum(), 0.0))


def _zone_warnings(problem: ProblemData, W: DisturbanceSets) -> list[Finding]:
    """Jumps that a continuous plant can cross within a step that starts outside their zone."""
    if problem.continuous is None:
        return []
    found = []
    for index, term in enumerate(problem.terms):
        for column, position, half_width in term.breaks:
            feature = term.features[column]
            axis = W.terms[index].axes[column]
            is_held = feature >= problem.plant.n_states  # as an input is, over the step
            if is_held or not axis[0] < position < axis[-1]:
                continue
            ranges = np.array([(table.lower.min(), table.upper.max()) for table in W.terms])
            ranges[index] = _range_beside(W.terms[index], column, position, half_width)
            move = largest_move(problem, feature, position, ranges)
            if move > half_width:
                text = (
                    f"{problem.state_names[feature]!r} can change by {move:.3g} in one step, but the zone of "
                    f"{term.name!r} at {position:g} has a half_width of {half_width:g}. A step that starts "
                    "just outside the zone can cross the jump, which W(x) does not cover there. Raise "
                    f"half_width to {_ZONE_ROOM * move:.2g}, shorten the step, or write ode = true."
                )
                found.append(Finding("narrow-zone", text))
    return found


def _range_beside(table: Term, column: int, position: float, half_width: float) -> tuple[float, float]:
    """The term's bounds at the nodes just outside a zone, over all its other features."""
    axis = table.axes[column]
    before = np.searchsorted(axis, position - half_width, side="left") - 1
    after = np.searchsorted(axis, position + half_width, side="right")
    lower = table.lower.take([before, after], axis=column, mode="clip")
    upper = table.upper.take([before, after], axis=column, mode="clip")
    return float(lower.min()), float(upper.max())


def _visited(problem: ProblemData, parts: Parts, entries: list[int]) -> Array:
    """(least, most) in the log for these entries of (x, u). NaN for the others, and where none is known."""
    plant = problem.plant
    log = parts.whole
    steps = Steps(plant, log)
    ranges = whole_ranges(problem)
    spans = np.full((plant.n_states + plant.n_inputs, 2), np.nan)
    for entry in entries:
        if entry >= plant.n_states:
            values = log.inputs[log.usable, entry - plant.n_states]
        else:
            try:
                estimates, radii = estimate_feature(plant, steps, entry, ranges)
            except InputError:  # the outputs do not determine it
                continue
            values = estimates[np.isfinite(radii)]
        if len(values):
            spans[entry] = values.min(), values.max()
    return spans
