"""A box around each feature at every step of a log, or for an ODE throughout every piece of a step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.pieces import PIECES, areas, moving_noise, piece_length
from learnrmpc.learning.labels.prepared import LogError
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weights import STANDARD_LENGTHS, estimate_window
from learnrmpc.learning.labels.window import ROUNDING, StateEntry, TermRanges, Window, rounding_allowance
from learnrmpc.plant import Plant, box_around, has_exact_states, held_forms

_REVERSIBLE = 5.0  # the most time constants in a step for which a path is also followed back from its end


class Boxes(NamedTuple):
    """The least and the most that one feature can be, of shape (rows, pieces). NaN where it is not known."""

    low: Array
    high: Array

    def cut(self, other: Boxes) -> Boxes:
        """What both allow. The ends cross where they contradict each other."""
        return Boxes(np.fmax(self.low, other.low), np.fmin(self.high, other.high))


def feature_boxes(
    plant: Plant, steps: Steps, features: Sequence[int], ranges: TermRanges
) -> dict[int, Boxes]:
    """The boxes of these entries of (x, u), if the terms keep to `ranges`."""
    if plant.ode:
        return _boxes_of_pieces(plant, steps, features, ranges)
    boxes = {}
    for feature in features:
        values, radii = _at_samples(plant, steps, feature, ranges)
        boxes[feature] = Boxes((values - radii)[:, None], (values + radii)[:, None])
    return boxes


def estimate_feature(plant: Plant, steps: Steps, feature: int, ranges: Array) -> tuple[Array, Array]:
    """Entry `feature` of (x, u) at each row, and its error bound. That is infinite where no window fits.

    `ranges` has the least and the most of each term, all over the log.
    """
    return _at_samples(plant, steps, feature, TermRanges.constant(plant, steps, ranges))


def _at_samples(plant: Plant, steps: Steps, feature: int, ranges: TermRanges) -> tuple[Array, Array]:
    if feature >= plant.n_states:
        values, radii = _known(_held_input(steps, feature - plant.n_states))
        least, most = _input_error(plant, feature)
        return values + (least + most) / 2, radii + (most - least) / 2
    if has_exact_states(plant):
        return _known(steps.outputs[:, feature])

    values = np.full(len(steps.rows), np.nan)
    radii = np.full(len(steps.rows), np.inf)
    # Each row takes its best window. Near the ends of a stretch, the centred ones do not fit.
    for position, window in _estimators(plant, feature, ranges.spreads):
        starts = steps.starts(window.length)
        bias, radius = window.added(plant, ranges, starts)
        radius = radius + rounding_allowance(plant, window, steps, ranges.sizes)
        better = radius < radii[starts + position]
        if better.any():
            rows = starts[better] + position
            values[rows] = (window.apply(steps)[1] - bias)[better]
            radii[rows] = radius[better]
    return values, radii


def _known(values: Array) -> tuple[Array, Array]:
    return values, np.where(np.isnan(values), np.inf, 0.0)


def _input_error(plant: Plant, feature: int) -> Array:
    """The least and the most by which the input that d sees differs from the logged one."""
    return np.array(box_around(plant.input_error, plant.n_inputs))[:, feature - plant.n_states]


def _held_input(steps: Steps, column: int) -> Array:
    varying = steps.jumps.steps[steps.jumps.columns == column]
    if len(varying):
        raise LogError(
            f"Input {column} (counting from 0) is a feature, but it changes inside {len(np.unique(varying))} "
            "of the model's steps, so d has no one value there. Log an input that is held over each step, "
            "or give the model the log's own step.",
            steps.rows[np.unique(varying)],
        )
    return steps.inputs[:, column]


def _estimators(plant: Plant, state: int, spreads: tuple[float, ...]) -> list[tuple[int, Window]]:
    """Windows that estimate a state, each with the step at which it does.

    The shortest is tried at every step, and the longer ones at their middle and their ends.
    """
    for shortest in range(plant.n_states):
        if estimate_window(plant, StateEntry(state, 0), shortest, spreads) is not None:
            break
    else:
        role = "is a feature or, with ode, moves one within a step" if plant.ode else "is a feature"
        raise InputError(
            f"State {state} (counting from 0) {role}, but the outputs do not determine it. "
            "Measure it, or leave it out of the features."
        )
    places = {(shortest, position) for position in range(shortest + 1)}
    for length in {*STANDARD_LENGTHS, shortest + 1, 2 * shortest}:
        if length > shortest:
            places |= {(length, 0), (length, length // 2), (length, length - 1)}
    windows = [
        (position, estimate_window(plant, StateEntry(state, position), length, spreads))
        for length, position in sorted(places)
    ]
    return [(position, window) for position, window in windows if window is not None]


def _boxes_of_pieces(
    plant: Plant, steps: Steps, features: Sequence[int], ranges: TermRanges
) -> dict[int, Boxes]:
    """Follow the states through each step: on from its first sample, and back from its last."""
    assert plant.continuous is not None and plant.step is not None
    n = plant.n_states
    inputs = _input_boxes(plant, steps)
    boxes = {
        feature: Boxes(*map(np.add, inputs[feature - n], _input_error(plant, feature)))
        for feature in features
        if feature >= n
    }
    wanted = [feature for feature in features if feature < n]
    if not wanted:
        return boxes

    # The features and the states that move them form a system of their own.
    moves = np.isfinite(shortest_path(plant.continuous.A != 0, indices=wanted)).any(axis=0)
    states = np.flatnonzero(moves).tolist()
    A = plant.continuous.A[np.ix_(states, states)]
    samples = [_at_samples(plant, steps, state, ranges) for state in states]
    x, radii = (np.column_stack(columns) for columns in zip(*samples, strict=True))
    radii = np.where(np.isinf(radii), np.nan, radii)
    push, spread = (each[..., states] for each in _pushes(plant, steps, inputs, ranges))

    duration = piece_length(plant)
    paths = _path_boxes(A, duration, x, radii, push, spread)
    if -np.linalg.eigvals(A).real.min() * plant.step <= _REVERSIBLE:
        next_x, next_radii = (np.roll(each, -1, axis=0) for each in (x, radii))
        back = _path_boxes(-A, duration, next_x, next_radii, -push[:, ::-1], spread[:, ::-1])
        paths = paths.cut(Boxes(back.low[:, ::-1], back.high[:, ::-1]))
    for feature in wanted:
        boxes[feature] = Boxes(*(end[..., states.index(feature)].copy() for end in paths))
    return boxes


def _input_boxes(plant: Plant, steps: Steps) -> list[Boxes]:
    """The values that each input takes in each piece. In a resampled log it may change within one."""
    assert plant.step is not None
    boxes = []
    for column, first in enumerate(steps.inputs.T):
        jumps = steps.jumps.take(steps.jumps.columns == column)
        order = np.lexsort((-jumps.remaining, jumps.steps))
        rows = jumps.steps[order]
        sizes = jumps.sizes[order]
        pieces = (
            ((plant.step - jumps.remaining[order]) / piece_length(plant)).astype(np.intp).clip(0, PIECES - 1)
        )

        changes = np.zeros((len(first), PIECES))
        np.add.at(changes, (rows, pieces), sizes)
        low = first[:, None] + (np.cumsum(changes, axis=1) - changes)  # at the start of each piece
        high = low.copy()
        total = np.cumsum(sizes)
        after = first[rows] + total - (total - sizes)[np.searchsorted(rows, rows)]
        np.minimum.at(low, (rows, pieces), after)
        np.maximum.at(high, (rows, pieces), after)
        boxes.append(Boxes(low, high))
    return boxes


def _pushes(plant: Plant, steps: Steps, inputs: list[Boxes], ranges: TermRanges) -> tuple[Array, Array]:
    """The middle and the half-width of B u + G d + E v + w, of shape (rows, pieces, n)."""
    assert plant.continuous is not None and plant.step is not None
    _, B, G, E = plant.continuous
    low, high = (np.stack(ends, axis=-1) for ends in zip(*inputs, strict=True))
    middle = (low + high) / 2 @ B.T + ranges.middle @ G.T
    half = (high - low) / 2 @ np.abs(B.T) + ranges.half @ np.abs(G.T)
    columns, noise_middle, noise_half = moving_noise(plant)
    middle += columns @ noise_middle
    half += np.abs(columns) @ noise_half
    if E is not None:
        middle += (steps.measured @ E.T)[:, None]
        half += ROUNDING * (np.abs(steps.measured) @ np.abs(E.T))[:, None]
    return middle, half + ROUNDING * (np.abs(high) @ np.abs(B.T) + np.abs(G) @ ranges.sizes)


def _path_boxes(A: Array, duration: float, x: Array, radii: Array, push: Array, spread: Array) -> Boxes:
    """Boxes of shape (rows, pieces, n) around all paths of ẋ = A x + push ± spread from x ± radii.

    Within a piece, x(s) − x(0) = ∫ e^(A (s − t)) (A x(0) + push(t)) dt.
    """
    identity = np.eye(len(A))
    transition, integral = held_forms(A, identity, duration)
    weights = areas(A, duration, identity, identity)
    low = np.empty_like(push)
    high = np.empty_like(push)
    for piece in range(push.shape[1]):
        radii = radii + ROUNDING * np.abs(x)
        rate = x @ A.T + push[:, piece]
        doubt = radii @ np.abs(A.T) + spread[:, piece]
        rise = np.maximum(doubt + rate, 0)
        fall = np.maximum(doubt - rate, 0)
        low[:, piece] = x - radii - fall @ weights.above.T - rise @ weights.below.T
        high[:, piece] = x + radii + rise @ weights.above.T + fall @ weights.below.T
        x = x @ transition.T + push[:, piece] @ integral.T
        radii = radii @ np.abs(transition.T) + spread[:, piece] @ weights.absolute.T
    return Boxes(low, high)
