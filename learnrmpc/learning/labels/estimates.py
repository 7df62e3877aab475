"""The features of a term at every step of a log, each with a bound on its error."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.prepared import LogError
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weights import STANDARD_LENGTHS, estimate_window
from learnrmpc.learning.labels.window import StateEntry, Window, rounding_allowance
from learnrmpc.plant import Plant, has_exact_states


def estimate_feature(plant: Plant, steps: Steps, feature: int, ranges: Array) -> tuple[Array, Array]:
    """Entry `feature` of (x, u) at each row, and its error bound. That is infinite where no window fits."""
    if feature >= plant.n_states:
        return _known(_held_input(steps, feature - plant.n_states))
    if has_exact_states(plant):
        return _known(steps.outputs[:, feature])

    values = np.full(len(steps.rows), np.nan)
    radii = np.full(len(steps.rows), np.inf)
    estimators = [
        (*_bias_and_radius(plant, window, steps, ranges), position, window)
        for position, window in _estimators(plant, feature, ranges)
    ]
    # The best goes first. The others fill in near the ends of a stretch, where it does not fit.
    for bias, radius, position, window in sorted(estimators, key=lambda estimator: estimator[1]):
        rows = steps.starts(window.length) + position
        open_rows = np.isinf(radii[rows])
        if open_rows.any():
            values[rows[open_rows]] = window.apply(steps)[1][open_rows] - bias
            radii[rows[open_rows]] = radius
    return values, radii


def _known(values: Array) -> tuple[Array, Array]:
    return values, np.where(np.isnan(values), np.inf, 0.0)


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


def _estimators(plant: Plant, state: int, ranges: Array) -> list[tuple[int, Window]]:
    """Windows that estimate a state, each with the step at which it does.

    The shortest is tried at every step, and the longer ones at their middle and their ends.
    """
    spreads = tuple((ranges[:, 1] - ranges[:, 0]) / 2)
    for shortest in range(plant.n_states):
        if estimate_window(plant, StateEntry(state, 0), shortest, spreads) is not None:
            break
    else:
        raise InputError(
            f"State {state} (counting from 0) is a feature, but the outputs do not determine it. "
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


def _bias_and_radius(plant: Plant, window: Window, steps: Steps, ranges: Array) -> tuple[float, float]:
    """The middle and the half-width of what the noises and the terms can add to the estimate."""
    low, high = window.noise_range(plant)
    extremes = window.terms[:, :, None] * ranges
    low += extremes.min(axis=2).sum()
    high += extremes.max(axis=2).sum()
    rounding = rounding_allowance(plant, window, steps, np.abs(ranges).max(axis=1))
    return (low + high) / 2, (high - low) / 2 + rounding
