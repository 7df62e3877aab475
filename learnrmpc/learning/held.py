"""What a model that holds d over a step leaves out: how much a term can change within one.

Without `ode`, `unmodelled` covers only as much of that change as the log showed. These are estimates from
the middle of W's tables, for a warning. No guarantee rests on them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.breaks import NO_SIDE, Breaks
from learnrmpc.learning.grids import spread_points
from learnrmpc.learning.labels.estimates import estimate_feature
from learnrmpc.learning.labels.prepared import PreparedLog
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weighted import range_over_boxes
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.features import feature_bounds
from learnrmpc.sets.term import Term

_STARTS = 1024  # at which a step is tried


class ChangeWithinStep(NamedTuple):
    """Of one term, in its own unit."""

    possible: float  # the most within the limits, under any input
    start: Array  # the features at which such a step starts
    logged: float  # the most in the log's steps that stay on one side of the breaks, and within the limits


def change_within_step(W: DisturbanceSets, term: int, log: PreparedLog, breaks: Breaks) -> ChangeWithinStep:
    """How much a term with at least one feature can change in a step, and how much it did in the log.

    `breaks` count the features of the term's table. A step that starts in a zone is left out, since W spans
    both sides there. One that enters a zone is possible, and no label shows it.
    """
    table = W.terms[term]
    middle = (table.lower + table.upper) / 2
    curve = Term(table.features, table.axes, middle, middle)
    ranges = np.array([(each.lower.min(), each.upper.max()) for each in W.terms])

    lower, upper = (end[list(table.features)] for end in feature_bounds(W.plant))
    starts = spread_points(lower, upper, _STARTS)
    starts = starts[breaks.side_of(starts) != NO_SIDE]
    back, forth = _moves(W, term, starts, ranges)
    least, most = range_over_boxes(curve, np.maximum(starts + back, lower), np.minimum(starts + forth, upper))
    at_start = range_over_boxes(curve, starts, starts)[0]
    changes = np.nan_to_num(np.maximum(most - at_start, at_start - least))
    if not len(changes):
        return ChangeWithinStep(0.0, lower, 0.0)

    steps = Steps(W.plant, log)
    points = np.column_stack([estimate_feature(W.plant, steps, j, ranges)[0] for j in table.features])
    before = points[steps.usable]
    is_input = np.array(table.features) >= W.plant.n_states
    after = np.where(is_input, before, np.roll(points, -1, axis=0)[steps.usable])
    one_side = breaks.side_of_boxes(before, after) != NO_SIDE
    logged = range_over_boxes(curve, after, after)[0] - range_over_boxes(curve, before, before)[0]
    largest = np.fmax.reduce(np.abs(logged[one_side]), initial=0.0)
    return ChangeWithinStep(float(changes.max()), starts[changes.argmax()], float(largest))


def _moves(W: DisturbanceSets, term: int, starts: Array, ranges: Array) -> tuple[Array, Array]:
    """How far back and how far forth each feature can go in a step from each start. Inputs are held."""
    plant = W.plant
    table = W.terms[term]
    lower, upper = (np.tile(end, (len(starts), 1)) for end in np.hstack([feature_bounds(plant), ranges.T]))
    lower[:, table.features] = upper[:, table.features] = starts
    own = plant.n_states + plant.n_inputs + term
    lower[:, own], upper[:, own] = range_over_boxes(table, starts, starts)
    effects = np.hstack([plant.A - np.eye(plant.n_states), plant.B, plant.G])

    back, forth = np.zeros((2, *starts.shape))
    for column, feature in enumerate(table.features):
        if feature < plant.n_states:
            acting = effects[feature] != 0
            ends = effects[feature, acting] * np.array([lower[:, acting], upper[:, acting]])
            back[:, column] = np.minimum(ends.min(axis=0).sum(axis=1), 0)
            forth[:, column] = np.maximum(ends.max(axis=0).sum(axis=1), 0)
    return back, forth
