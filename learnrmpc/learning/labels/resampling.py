"""A faster, uneven or interleaved log on the model's steps.

Each signal is taken at its own time stamps. Outputs are interpolated linearly. An input holds from one
stamp to the next, and its changes inside a step are kept, so that their effect can be computed exactly.
A measured disturbance holds too, and each step takes its latest reading, as a controller would.

All stretches of the log are laid on one axis that counts steps, with room between them. The model's
steps are then the whole numbers, and a cut is a gap like any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, InputJumps, LogError, Mask, PreparedLog, complete
from learnrmpc.learning.labels.recording import (
    CONVERT_TIME,
    HOLD,
    Recording,
    refuse_stalled_time,
    stamp_rounding,
)

_GAP = 1.5  # an interval this many times a signal's long ones, or the model's step, is a gap
_EVEN = 0.1  # an even signal's intervals are this near to whole multiples of its usual one
_MOSTLY = 0.55  # and at least this share of them are the usual one
_LONG_INTERVAL = 0.9  # the quantile of a signal's intervals that counts as long
_ON_STEP = 1e-6  # a stamp this close to a step, in steps, is on it
_ROOM = 4  # steps between two stretches: more than any signal is held or interpolated


class _Axis(NamedTuple):
    """Where the rows of a recording and the model's steps lie, counted in steps."""

    positions: Array  # of each row
    joined: Mask  # for each step
    times: Array  # of each step
    inside: Mask  # whether each step lies in a stretch, and not in the room between two


class _Signal(NamedTuple):
    """The samples of one column."""

    positions: Array
    values: Array
    usual: float  # the median interval
    longest: float  # the longest interval that is no gap


def resampled(recording: Recording, time: Array, step: float, jitter: float) -> PreparedLog:
    """The recording at the model's `step`."""
    _refuse_other_rates(recording, time, step)
    tolerance = max(stamp_rounding(time, step), _ON_STEP)
    axis = _lay_out(recording, time, step, tolerance)
    count = len(axis.joined)

    outputs = np.full((count, recording.outputs.shape[1]), np.nan)
    errors = np.zeros_like(outputs)
    for j, column in enumerate(recording.outputs.T):
        outputs[:, j], errors[:, j] = _interpolate(_samples(axis, column), count)

    inputs = np.full((count, recording.inputs.shape[1]), np.nan)
    kept_index = np.cumsum(axis.inside) - 1
    jumps = []
    for j, column in enumerate(recording.inputs.T):
        signal = _samples(axis, column)
        if not errors.any():
            signal = _without_jitter(signal, jitter + tolerance)
        inputs[:, j] = _hold(signal, count, tolerance)
        changes = _jumps(signal, j, step)
        jumps.append(changes.take((axis.joined & ~np.isnan(inputs[:, j]))[changes.steps]))
    all_jumps = InputJumps.join(jumps)

    measured = np.empty((count, recording.measured.shape[1]))
    for j, column in enumerate(recording.measured.T):
        measured[:, j] = _hold(_samples(axis, column), count, tolerance)

    return PreparedLog(
        outputs=outputs[axis.inside],
        inputs=inputs[axis.inside],
        measured=measured[axis.inside],
        joined=axis.joined[axis.inside],
        rows=recording.rows[_latest_rows(axis)],
        times=axis.times[axis.inside],
        jumps=all_jumps._replace(steps=kept_index[all_jumps.steps]),
        continuous=None,
        interpolation_errors=errors[axis.inside],
    )


def _refuse_other_rates(recording: Recording, time: Array, step: float) -> None:
    for j, (name, column) in enumerate(recording.signals()):
        own_time = np.where(np.isnan(column), np.nan, time)
        logged = ~np.isnan(own_time)
        refuse_stalled_time(recording.rows[logged], own_time[logged], step)
        intervals = np.diff(own_time[logged])
        usual = np.median(intervals[intervals > 0]) if len(intervals) else 0.0
        if usual > _GAP * step:
            # The outputs come first, so if an input is the first to fail, the unit of time is right.
            is_input = j >= recording.outputs.shape[1]
            remedy = f"{HOLD}. Otherwise give" if is_input else f"{CONVERT_TIME}, or give"
            raise LogError(
                f"The samples in {name} (counting from 0) are {usual:g} apart, but the model's step is "
                f"{step:g}, and resampling cannot make a log faster. {remedy} the model a longer step."
            )


def _stretch_starts(recording: Recording, time: Array, step: float) -> Mask:
    """A stretch starts with a run, after a pause, and where a signal's own time does not advance."""
    starts = ~np.roll(recording.same_run, 1)
    starts[1:] |= np.abs(np.diff(time)) > _GAP * step
    for _, column in recording.signals():
        logged = np.flatnonzero(~np.isnan(column))
        starts[logged[1:][np.diff(time[logged]) <= 0]] = True
    return starts


def _lay_out(recording: Recording, time: Array, step: float, tolerance: float) -> _Axis:
    starts = _stretch_starts(recording, time, step)
    stretch = np.cumsum(starts) - 1
    first_rows = np.flatnonzero(starts)
    anchors = _anchors(recording, time, stretch, first_rows, step, tolerance)
    local = (time - anchors[stretch]) / step
    local = np.where(np.abs(local - np.round(local)) <= tolerance, np.round(local), local)

    # A separator has no time, and its stretch no step.
    first = np.nan_to_num(np.ceil(np.fmin.reduceat(local, first_rows)), nan=0.0)
    last = np.nan_to_num(np.floor(np.fmax.reduceat(local, first_rows)), nan=-1.0)
    counts = (last - first + 1).astype(np.intp)
    spans = _ROOM + counts
    offsets = np.cumsum(spans) - counts

    owner = np.repeat(np.arange(len(spans)), spans)
    index = np.arange(len(owner)) - offsets[owner]
    inside = index >= 0
    # The last row may lie after the last step, so one more step closes the axis.
    return _Axis(
        positions=local + (offsets - first)[stretch],
        joined=np.append(inside & (index < counts[owner] - 1), False),
        times=np.append(anchors[owner] + (first[owner] + index) * step, np.nan),
        inside=np.append(inside, False),
    )


def _anchors(
    recording: Recording, time: Array, stretch: Indices, first_rows: Indices, step: float, tolerance: float
) -> Array:
    """A time in each stretch at which a step begins.

    It is that of the first measurement. But if a controller ran at the model's rate and the logger was
    faster, the steps follow the controller, so that its input is held over each.
    """

    def first_time(chosen: Mask) -> Array:
        return np.fmin.reduceat(np.where(chosen, time, np.nan), first_rows)

    def first_of(*choices: Mask) -> Array:
        times = np.full(len(first_rows), np.nan)
        for chosen in choices:
            times = np.where(np.isnan(times), first_time(chosen), times)
        return times

    measured = complete(recording.outputs)
    fallbacks = (measured, ~np.isnan(recording.outputs[:, 0]), ~np.isnan(time))
    changes = np.zeros(len(time), dtype=bool)
    for column in recording.inputs.T:
        logged = np.flatnonzero(~np.isnan(column))
        changed = (np.diff(column[logged]) != 0) & (np.diff(stretch[logged]) == 0)
        changes[logged[1:][changed]] = True
    phases = (time - first_time(changes)[stretch])[changes] / step
    if measured[changes].all() and (np.abs(phases - np.round(phases)) <= tolerance).all():
        return first_of(changes, *fallbacks)
    return first_of(*fallbacks)


def _latest_rows(axis: _Axis) -> Indices:
    """The last row of the recording at or before each step."""
    stamped = np.flatnonzero(~np.isnan(axis.positions))
    order = stamped[np.argsort(axis.positions[stamped], kind="stable")]
    steps = np.flatnonzero(axis.inside)
    return order[np.searchsorted(axis.positions[order], steps, side="right") - 1]


def _samples(axis: _Axis, column: Array) -> _Signal:
    logged = np.flatnonzero(~np.isnan(column + axis.positions))
    # Of stamps that were rounded onto the same step, the last stands.
    logged = logged[np.diff(axis.positions[logged], append=np.inf) > 0]
    positions = axis.positions[logged]
    intervals = np.diff(positions)
    intervals = intervals[intervals <= _GAP]
    if len(intervals) == 0:
        return _Signal(positions, column[logged], 0.0, 0.0)
    usual, long = np.quantile(intervals, [0.5, _LONG_INTERVAL])
    multiples = intervals / usual
    is_usual = np.abs(multiples - 1) <= _EVEN
    is_whole = np.abs(multiples - np.maximum(multiples.round(), 1)) <= _EVEN
    if is_usual.mean() >= _MOSTLY and is_whole.mean() >= _LONG_INTERVAL:
        long = usual  # the signal is even, so its longer intervals are lost samples
    return _Signal(positions, column[logged], usual, _GAP * min(long, 1.0))


def _interpolate(signal: _Signal, count: int) -> tuple[Array, Array]:
    """An output at each step, NaN in a gap, and an estimate of the interpolation's error."""
    positions = signal.positions
    values = np.full(count, np.nan)
    errors = np.zeros(count)
    if len(positions) == 0:
        return values, errors
    steps = np.arange(np.ceil(positions[0]), np.floor(positions[-1]) + 1).astype(np.intp)
    after = np.searchsorted(positions, steps)
    measured = positions[after] == steps
    values[steps[measured]] = signal.values[after[measured]]

    between = ~measured & (positions[after] - positions[after - 1] <= signal.longest)
    steps = steps[between]
    after = after[between]
    values[steps] = np.interp(steps, positions, signal.values)
    lever = (steps - positions[after - 1]) * (positions[after] - steps)
    errors[steps] = lever * _half_curvature(signal, after - 1)
    return values, errors


def _half_curvature(signal: _Signal, left: Indices) -> Array:
    """|ÿ| / 2 near the interval from each sample in `left` to the next, as the samples show it.

    The third sample of each divided difference is at least the interval's own length away.
    A nearer one would magnify the sensor's noise.
    """
    t = signal.positions
    y = signal.values
    right = left + 1
    width = t[right] - t[left]
    slope = (y[right] - y[left]) / width
    stretch = np.cumsum(np.diff(t, prepend=t[0]) > signal.longest)
    reach = width * (1 - _ON_STEP)
    earlier = np.searchsorted(t, t[left] - reach, side="right") - 1
    later = np.searchsorted(t, t[right] + reach)
    largest = np.zeros(len(left))
    for third in (earlier, later):
        known = (third >= 0) & (third < len(t))
        known[known] = stretch[third[known]] == stretch[left[known]]
        a = left[known]
        b = right[known]
        c = third[known]
        difference = ((y[c] - y[b]) / (t[c] - t[b]) - slope[known]) / (t[c] - t[a])
        largest[known] = np.maximum(largest[known], np.abs(difference))
    return largest


def _without_jitter(signal: _Signal, jitter: float) -> _Signal:
    """An input that is logged once a step, always within `jitter` of it, is taken to be on the steps."""
    nearest = np.round(signal.positions)
    if (np.abs(signal.positions - nearest) > jitter).any() or (np.diff(nearest) == 0).any():
        return signal
    return _Signal(nearest, signal.values, 1.0, _GAP)


def _hold(signal: _Signal, count: int, tolerance: float) -> Array:
    """An input at the start of each step, or NaN unless it is known throughout the step."""
    positions = signal.positions
    if len(positions) == 0:
        return np.full(count, np.nan)
    # Before a gap, a sample holds for the usual interval.
    before_gap = np.diff(positions, append=np.inf) > signal.longest
    gap_starts = np.append(0.0, positions[before_gap] + signal.usual + 2 * tolerance)
    gap_ends = np.append(positions, count)[np.append(True, before_gap)]
    opened = np.bincount(np.minimum(gap_starts, count).astype(np.intp), minlength=count + 1)
    closed = np.bincount(np.ceil(gap_ends).astype(np.intp), minlength=count + 1)
    in_gap = np.cumsum(opened - closed)[:count] > 0
    latest = np.searchsorted(positions, np.arange(count), side="right") - 1
    return np.where(in_gap, np.nan, signal.values[latest])


def _jumps(signal: _Signal, column: int, step: float) -> InputJumps:
    positions = signal.positions[1:]
    sizes = np.diff(signal.values)
    remaining = np.ceil(positions) - positions
    changes = InputJumps(positions.astype(np.intp), np.full(len(sizes), column), sizes, remaining * step)
    return changes.take((sizes != 0) & (remaining > 0))
