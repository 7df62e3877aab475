"""Checks of the noises and the ranges against what a log shows, whatever the unknown terms are."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import PreparedLog, UnexplainedError, column_sizes
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.transitions import check_transitions
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.labels.weights import (
    parity_windows,
    shortest_length,
)
from learnrmpc.learning.labels.window import ROUNDING, TermRanges, rounding_allowance
from learnrmpc.plant import Plant, has_exact_states
from learnrmpc.sets.features import feature_name
from learnrmpc.sets.ode import measured_change

_MOST_WEIGHTS = 64  # of a window, once a shorter one has been checked: larger ones take seconds to find


def check_parity(plant: Plant, steps: Steps, lengths: tuple[int, ...], ranges: TermRanges) -> None:
    """Refuse a log in which a window with no d in it exceeds the noises.

    With as many terms as outputs there is usually no such window: some d explains any log. For an ODE,
    the window still holds what the terms can do within a step, in their `ranges`.
    """
    if has_exact_states(plant) and not plant.ode:
        check_transitions(plant, steps)
        return
    # For each row, the largest factor by which a window that starts there exceeds its bound.
    factors = np.zeros(len(steps.rows))
    checked = False
    for length in sorted({shortest_length(plant), *lengths}):
        if checked and (length + 1) * plant.n_outputs > _MOST_WEIGHTS:
            break
        for window in parity_windows(plant, length, ranges.spreads if plant.ode else ()):
            checked = True
            starts, values = window.apply(steps)
            bias, allowed = window.added(plant, ranges, starts)
            allowed += rounding_allowance(plant, window, steps, ranges.sizes)
            shares = np.divide(np.abs(values - bias), allowed, out=np.zeros(len(starts)), where=allowed > 0)
            factors[starts] = np.maximum(factors[starts], shares)
        # The shortest windows that fail point most closely at the rows to blame.
        count = np.count_nonzero(factors > 1)
        if count:
            raise UnexplainedError(
                f"In {count} of {len(starts)} windows of {length} step(s), the outputs disagree in a way "
                f"that no d explains, and {_shortfall(plant, factors.max())}. Check the model, the delay, "
                "the units and the log where it is worst. Then add a column to G, or raise the noises "
                "with a margin for harder use than in the log.",
                steps.rows[np.argsort(-factors, kind="stable")[:count]],
            )


def check_interpolation(plant: Plant, log: PreparedLog) -> None:
    """Refuse a resampled log whose own curvature shows that the sensor noise misses the interpolation."""
    allowed = ROUNDING * Steps(plant, log).output_sizes
    if plant.sensor_noise is not None:
        lower, upper = plant.sensor_noise.bounds()
        allowed += (upper - lower) / 2
    for column, errors in enumerate(log.interpolation_errors.T):
        count = np.count_nonzero(errors > allowed[column])
        if count:
            cover = "the plant has no sensor_noise" if plant.sensor_noise is None else "sensor_noise is less"
            raise UnexplainedError(
                f"Resampling interpolates output {column} (counting from 0) between its samples, which is "
                f"wrong by up to about {errors.max():.3g}, and {cover}. Set sensor_noise to cover that on "
                "top of the sensor's own error, or give the model a step that is a multiple of the log's.",
                log.rows[np.argsort(-errors, kind="stable")[:count]],
            )


def check_measured_rates(plant: Plant, log: PreparedLog) -> None:
    """Refuse a log in which v changes more from one sample to the next than an ODE's labels allow for."""
    if not (plant.ode and plant.n_measured and log.measured.size):
        return
    lower, upper = measured_change(plant)
    changes = np.diff(log.measured, axis=0)
    excess = np.maximum(changes - upper, lower - changes) - ROUNDING * column_sizes(log.measured)
    for j, column in enumerate(excess.T):
        beyond = np.flatnonzero(log.joined[:-1] & (column > 0))
        if len(beyond):
            worst_first = beyond[np.argsort(-column[beyond], kind="stable")]
            bound = "measured_disturbances" if plant.measured_rates is None else "measured_rates"
            raise UnexplainedError(
                f"In {len(beyond)} step(s), v[{j}] changes by more than {bound} allows: by "
                f"{changes[worst_first[0], j]:.3g}, against [{lower[j]:g}, {upper[j]:g}]. Widen it.",
                log.rows[worst_first],
            )


def check_range(labels: WindowLabels) -> None:
    """Refuse labels that no d inside its range can give, since the features' radii rest on that range."""
    least, most = labels.ranges[labels.term]
    if np.isinf(most - least):
        return
    middle = (least + most) / 2 * labels.weights.sum(axis=1)
    reach = (most - least) / 2 * labels.absolute_weights.sum(axis=1)
    excess = np.abs(labels.values - middle) - reach - labels.errors
    beyond = np.flatnonzero(excess > 0)
    if len(beyond):
        raise UnexplainedError(
            f"{len(beyond)} of {len(labels)} labels of term {labels.term} (counting from 0) lie outside its "
            f"range [{least:.4g}, {most:.4g}], by up to {excess.max():.3g} more than the noises explain. "
            "Check the model and the log where it is worst. Then widen the range (prior, rkhs_bound or "
            "unmodelled), or raise sensor_noise.",
            labels.rows[beyond[np.argsort(-excess[beyond], kind="stable")]],
        )


def check_boxes(plant: Plant, steps: Steps, feature: int, gaps: Array) -> None:
    """Refuse a log in which two bounds on a feature leave no value. `gaps` is above 0 on such a piece."""
    worst = np.where(steps.usable, np.fmax.reduce(gaps, axis=1), 0.0)
    crossed = np.flatnonzero(worst > 0)
    if len(crossed):
        raise UnexplainedError(
            f"In {len(crossed)} step(s), {feature_name(plant, feature)} moves in a way that no d within its "
            f"bounds explains: two estimates of it lie up to {worst[crossed].max():.3g} further apart than "
            "their errors allow. Check the model and the log where it is worst. Then raise unmodelled or "
            "the noises, or widen the range of d.",
            steps.rows[crossed[np.argsort(-worst[crossed], kind="stable")]],
        )


def _shortfall(plant: Plant, factor: float) -> str:
    if plant.input_error is not None:
        return f"by up to {factor:.3g} times what sensor_noise, process_noise and input_error allow"
    if plant.sensor_noise is None and plant.process_noise is None:
        return "the plant has neither sensor_noise nor process_noise"
    return f"by up to {factor:.3g} times what sensor_noise and process_noise allow"
