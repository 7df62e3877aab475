"""A log as it was recorded: checked tables, their runs and angles, and which rows are one step apart."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from learnrmpc._checks import Array, as_array, as_count, as_number, masked_as_nan
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.learning.labels.prepared import Indices, LogError, Mask, complete
from learnrmpc.plant import Plant

Angles = Sequence[int] | Mapping[int, float]

RESAMPLE = "resample the log (log.resample in a problem file, resample=True in labels_from_outputs)"
CONVERT_TIME = "Convert the log's time to the model's unit (log.time_scale in a problem file)"
HOLD = "If it is written only when it changes, name it in held (log.held in a problem file, or in read_log)"
_STAMP_SPACINGS = 4  # two stamps, each rounded when it is read and when it is scaled
_MOST_STAMP_ROUNDING = 0.01  # of a step, so that coarse stamps cannot hide a dropped row
_SAME_RATE = 1e-3  # two clocks that are meant to agree do so far better than this
_NEARLY_A_STEP = 0.01  # a median interval this near to the step rules out another unit or rate
_MOST_ROWS = 0.99
_SIGNIFICANT = 5  # standard deviations


@dataclass(frozen=True, eq=False)
class Recording:
    """The rows of one table as they were logged, without those of other topics."""

    name: str  # what the caller calls the outputs
    outputs: Array
    inputs: Array
    measured: Array
    time: Array | None
    rows: Indices  # in the caller's data
    same_run: Mask  # whether the next row is in this row's run
    size: int  # the rows of the table, other topics included

    def signals(self) -> list[tuple[str, Array]]:
        """Each column of the outputs, the inputs and v, with its name for a message."""
        return [
            (f"column {j} of {name}", column)
            for name, table in (
                (self.name, self.outputs),
                ("inputs", self.inputs),
                ("measured", self.measured),
            )
            for j, column in enumerate(table.T)
        ]


def as_recordings(
    plant: Plant, name: str, outputs: Any, inputs: Any, time: Any, run: Any, measured: Any = None
) -> list[Recording]:
    """One recording for each table that was given. Their rows count on through all of them."""
    if measured is not None and not plant.n_measured:
        raise InputError("measured needs a plant with E and measured_disturbances.")
    recordings = []
    first_row = 0
    others = {"inputs": inputs, "time": time, "run": run, "measured": measured}
    for tables in _split_runs(name, outputs, plant.n_outputs, **others):
        recordings.append(_as_recording(plant, name, first_row, *tables))
        first_row += recordings[-1].size
    return recordings


def as_periods(plant: Plant, unwrap: Angles) -> dict[int, float]:
    """The period of each output that is an angle."""
    if isinstance(unwrap, str) or not hasattr(unwrap, "__iter__"):
        raise InputError(f"unwrap must list the columns of outputs that are angles, not {unwrap!r}.")
    given = unwrap if isinstance(unwrap, Mapping) else dict.fromkeys(unwrap, 2 * np.pi)
    periods = {}
    for column, period in given.items():
        if as_count("Each column in unwrap", column, minimum=0) >= plant.n_outputs:
            raise InputError(f"unwrap names column {column}, but the last output is {plant.n_outputs - 1}.")
        periods[int(column)] = as_number("Each period in unwrap", period, minimum=0, strict=True)
    return periods


def unwrapped(recording: Recording, periods: dict[int, float]) -> Recording:
    """Undo the angles' jumps by a whole period. Each run starts from the value that was logged."""
    if not periods:
        return recording
    outputs = recording.outputs.copy()
    runs = np.cumsum(~np.roll(recording.same_run, 1))
    for column, period in periods.items():
        logged = np.flatnonzero(~np.isnan(outputs[:, column]))
        angles = outputs[logged, column]
        opens_run = np.diff(runs[logged], prepend=-1) != 0
        if recording.time is not None:
            opens_run |= np.diff(recording.time[logged], prepend=-np.inf) < 0
        wraps = np.where(opens_run, 0.0, np.round(np.diff(angles, prepend=0.0) / period))
        if wraps.any() and np.ptp(angles) > 2 * period:
            raise LogError(
                f"unwrap takes column {column} of {recording.name} for an angle that wraps every "
                f"{period:.4g}, but it spans {np.ptp(angles):.4g}. Convert it to radians, or leave it "
                "out of unwrap.",
                recording.rows[logged[wraps != 0]],
            )
        turns = np.cumsum(wraps)
        turns -= turns[opens_run][np.cumsum(opens_run) - 1]
        outputs[logged, column] = angles - period * turns
    return replace(recording, outputs=outputs)


def _as_recording(
    plant: Plant, name: str, first_row: int, outputs: Any, inputs: Any, time: Any, run: Any, measured: Any
) -> Recording:
    outputs = _table(name, outputs, plant.n_outputs)
    size = len(outputs)
    inputs = _of_steps("inputs", inputs, plant.n_inputs, name, size)
    if measured is None:
        measured = np.empty((size, 0))
    else:
        measured = _of_steps("measured", measured, plant.n_measured, name, size)
    time = _column("time", time, name, size)
    run = _column("run", run, name, size)

    empty = np.ones(size, dtype=bool)
    for column in (*outputs.T, *inputs.T, *measured.T):
        empty &= np.isnan(column)
    # With a time stamp, an empty row belongs to another topic. Without one it may hide any gap.
    separator = empty if time is None else np.isnan(time)
    kept = np.flatnonzero(~empty | separator)
    same_run = np.zeros(len(kept), dtype=bool)
    same_run[:-1] = ~separator[kept[:-1]] & ~separator[kept[1:]]
    if run is not None:
        same_run[:-1] &= np.diff(run[kept]) == 0
    if len(kept) < size:
        outputs = outputs[kept]
        inputs = inputs[kept]
    return Recording(
        name=name,
        outputs=outputs,
        inputs=inputs,
        measured=measured[kept],
        time=None if time is None else time[kept],
        rows=first_row + kept,
        same_run=same_run,
        size=size,
    )


def _split_runs(name: str, outputs: Any, columns: int, **others: Any) -> list[tuple[Any, ...]]:
    """The arguments of each run. A list of tables is several runs; a list of rows is one."""
    if not _holds_tables(outputs) and not (columns == 1 and _holds_flat_runs(outputs)):
        return [(outputs, *others.values())]
    for other, value in others.items():
        if value is not None and (not hasattr(value, "__len__") or len(value) != len(outputs)):
            raise InputError(f"{name} holds {len(outputs)} runs, so {other} must be a list of as many.")
    lists = [[None] * len(outputs) if value is None else value for value in others.values()]
    return list(zip(outputs, *lists, strict=True))


def _holds_flat_runs(value: Any) -> bool:
    """Whether a list starts with a flat signal of several values, which cannot be a row of one column."""
    first = value[0] if isinstance(value, list | tuple) and value else None
    return isinstance(first, list | tuple | np.ndarray) and np.ndim(first) == 1 and len(first) > 1


def _holds_tables(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return getattr(value, "ndim", 0) == 3 and len(value) > 0
    first = value[0] if value else None
    if isinstance(first, list | tuple):
        return bool(first) and hasattr(first[0], "__len__")
    return getattr(first, "ndim", 0) == 2


def _table(name: str, value: Any, columns: int) -> Array:
    """Rows of `columns` numbers, where NaN or a masked entry is a missing value."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None or complex")
        table = np.array(masked_as_nan(value), dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers in a regular shape ({error}).") from None
    as_array(name, table[np.isinf(table)])
    if table.ndim == 1 and columns == 1:
        return table[:, None]
    if table.ndim != 2 or table.shape[1] != columns:
        raise InputError(f"{name} must have shape (rows, {columns}), but has shape {table.shape}.")
    return table


def _of_steps(name: str, value: Any, columns: int, outputs_name: str, size: int) -> Array:
    """A signal that acts from one row to the next, so that its last row may be left out."""
    table = _table(name, value, columns)
    if len(table) == size - 1:
        return np.vstack([table, np.full(columns, np.nan)])
    if len(table) != size:
        raise InputError(
            f"{name} must have as many rows as {outputs_name} ({size}) or one less, not {len(table)}."
        )
    return table


def _column(name: str, value: Any, outputs_name: str, size: int) -> Array | None:
    if value is None:
        return None
    column = _table(name, value, 1)[:, 0]
    if len(column) != size:
        raise InputError(f"{name} must have as many rows as {outputs_name} ({size}), not {len(column)}.")
    return column


def stamp_rounding(time: Array, step: float) -> float:
    """How far rounding can move the difference of two time stamps, in steps."""
    largest = np.fmax.reduce(np.abs(time), initial=step)
    return min(_STAMP_SPACINGS * float(np.spacing(largest)) / step, _MOST_STAMP_ROUNDING)


def one_step_apart(recording: Recording, time: Array, step: float, jitter: float) -> Mask:
    """Whether the row after each is one step later. A log at another rate is refused."""
    ratios = np.diff(time) / step
    tolerance = jitter + stamp_rounding(time, step)
    apart = np.zeros(len(time), dtype=bool)
    apart[:-1] = np.abs(ratios - 1) <= tolerance
    forward = ratios[ratios > 0]
    # Dropped rows leave whole multiples of the step. Anything else is another rate or another unit.
    deviations = np.abs(forward - np.maximum(np.round(forward), 1))
    whole = deviations <= tolerance
    if len(ratios) == 0 or (apart.any() and whole.mean() >= 0.5):
        _warn_of_another_rate(ratios, apart[:-1], step)
        return apart
    refuse_empty_columns([recording])
    refuse_interleaving([recording])
    refuse_stalled_time(recording.rows, time, step)
    if len(forward) == 0:
        return apart
    typical = np.median(forward)
    if abs(typical - 1) < _NEARLY_A_STEP:
        needed = np.quantile(deviations, _MOST_ROWS)
        raise LogError(
            f"time advances unevenly: the model's step is {step:g}, and {_MOST_ROWS:.0%} of the intervals "
            f"are off by at most {needed:.2g} of a step. If the time stamps are only imprecise, raise jitter "
            f"above that (now {jitter:g}). If the rows really are uneven, {RESAMPLE}."
        )
    raise LogError(
        f"time advances by {typical * step:g} a row, but the model's step is {step:g}. "
        f"{CONVERT_TIME}. If the log is faster than the model or uneven, {RESAMPLE}. If the time stamps "
        f"are only imprecise, raise jitter (now {jitter:g} of a step)."
    )


def _warn_of_another_rate(ratios: Array, apart: Mask, step: float) -> None:
    """Imprecise stamps cancel along a stretch. Intervals that are all too long or too short do not."""
    errors = ratios[apart] - 1
    if len(errors) < 2 or abs(errors.mean()) <= _SAME_RATE:
        return
    if abs(errors.mean()) > _SIGNIFICANT * errors.std(ddof=1) / np.sqrt(len(errors)):
        warnings.warn(
            f"The log's rows are {(1 + errors.mean()) * step:.5g} apart on average, but the model's step is "
            f"{step:g}. That is within jitter, but it biases every label, and no error bound covers it. "
            f"Give the model the log's step, or {RESAMPLE}.",
            AssumptionWarning,
            stacklevel=2,
        )


def refuse_empty_columns(recordings: list[Recording]) -> None:
    """Refuse a signal that has no value in any of the recordings."""
    if not any(len(recording.rows) > 1 for recording in recordings):
        return
    for same_signal in zip(*(recording.signals() for recording in recordings), strict=True):
        if all(np.isnan(column).all() for _, column in same_signal):
            name = same_signal[0][0]
            raise LogError(
                f"The log holds no transition, because {name} (counting from 0) is empty. "
                "Check that the right column is named."
            )
    if all(recording.time is not None and np.isnan(recording.time).all() for recording in recordings):
        raise LogError(
            "The log holds no transition, because its time is empty. Check that the right column is named."
        )


def refuse_interleaving(recordings: list[Recording]) -> None:
    """Refuse signals that are mostly logged on rows of their own."""
    whole = sum(np.count_nonzero(complete(each.outputs) & complete(each.inputs)) for each in recordings)
    logged = sum(len(each.rows) for each in recordings)
    if logged > 2 and whole <= logged / 2:
        if sum(np.count_nonzero(complete(each.outputs)) for each in recordings) == logged:
            raise LogError(
                f"The log holds no transition: an input is empty in {logged - whole} of its {logged} rows. "
                f"{HOLD}. If it is only logged less often, {RESAMPLE}."
            )
        raise LogError(
            f"The log holds no transition: {whole} of its {logged} rows have all the signals, so they seem "
            f"to be interleaved, each on rows of its own. To put them on the same steps, {RESAMPLE}. "
            f"Or an input is seldom logged. {HOLD}."
        )


def refuse_short_time(recordings: list[Recording], step: float) -> None:
    """Refuse a log that lasts less than one step, as one in a larger unit of time does."""
    times = [each.time for each in recordings if each.time is not None and len(each.time)]
    duration = max((np.fmax.reduce(time) - np.fmin.reduce(time) for time in times), default=0.0)
    if 0 < duration < step:
        raise LogError(f"The log lasts {duration:g}, but the model's step is {step:g}. {CONVERT_TIME}.")


def refuse_stalled_time(rows: Indices, time: Array, step: float) -> None:
    """Refuse time that mostly runs backwards or stands still. A few steps back are new runs."""
    intervals = np.diff(time)
    faults = (
        (intervals < 0, "runs backwards", "Sort the rows by time, the oldest first."),
        (intervals == 0, "stands still", "Log it with more digits, or give the log's step in its place."),
    )
    for wrong, fault, remedy in faults:
        if wrong.any() and np.count_nonzero(wrong) >= np.count_nonzero(intervals > 0):
            raise LogError(
                f"time {fault} in {np.count_nonzero(wrong)} of {len(wrong)} rows, but the model's step is "
                f"{step:g}. {remedy}",
                rows[1:][wrong],
            )
