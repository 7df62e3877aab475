"""Stretches of a log beyond the output's limits in which the plant obeys other laws.

A tank overflows there, a carriage meets its stop, or a hand pushes it. The controller never goes there, so
they should not widen W. A stretch beyond the limits that behaves like the rest is kept, since it is data.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import label, maximum_filter1d, uniform_filter1d

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Mask

_PAST = 3  # lags of the output and of each input, from which the next output is predicted
_USUAL = 0.75  # the quantile of the prediction's errors that counts as usual
_UNUSUAL = 3  # times that


def _surprises(output: Array, drives: Array, lag: int, trusted: Mask) -> Array:
    """How far each reading is from a linear prediction `lag` rows ahead, fitted to the trusted rows."""
    means = uniform_filter1d(np.nan_to_num(drives), lag, axis=0, origin=-(lag // 2))
    signals = np.column_stack([output, means])
    past = np.hstack([np.roll(signals, lag * k, axis=0) for k in range(1, _PAST + 1)])
    regressors = np.column_stack([past, np.ones(len(output))])
    regressors[: lag * _PAST] = np.nan
    known = np.isfinite(regressors.sum(axis=1) + output)
    used = known & trusted
    if used.sum() <= regressors.shape[1]:
        return np.zeros(len(output))
    weights = np.linalg.lstsq(regressors[used], output[used])[0]
    return np.where(known, np.abs(output - regressors @ weights), 0.0)


def spoilt_rows(output: Array, drives: Array, limits: tuple[float, float], lag: int) -> Mask:
    """The excursions beyond a limit, if the plant is far harder to predict there than anywhere within.

    An excursion takes in the unusual rows on both sides of it, since its cause begins within the limits.
    `drives` has the inputs and the measured disturbances, and `lag` is a time in which the output moves.
    """
    sides = (output < limits[0], output > limits[1])
    beyond = sides[0] | sides[1]
    memory = 2 * _PAST * lag + 1
    trusted = ~maximum_filter1d(beyond, memory)
    spoilt = np.zeros(len(output), dtype=bool)
    if not (beyond.any() and trusted.any()):
        return spoilt
    surprises = _surprises(output, drives, lag, trusted)
    unusual = surprises > _UNUSUAL * np.quantile(surprises[trusted], _USUAL)
    stretches, _ = label(maximum_filter1d(beyond | unusual, memory))
    elsewhere = surprises[~np.isin(stretches, stretches[beyond])]
    for side in sides:
        if elsewhere.any() and surprises[side].max(initial=0) > _UNUSUAL * elsewhere.max():
            spoilt |= np.isin(stretches, stretches[side])
    return spoilt
