"""What the rows of a recording show with no model: the measured limits, the rates and the clock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, Mask, column_sizes, complete
from learnrmpc.learning.labels.recording import as_periods, as_recordings, stamp_rounding, unwrapped
from learnrmpc.learning.labels.window import ROUNDING
from learnrmpc.plant import box_around, output_matrix
from learnrmpc.sets.allowance import plant_scales
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.sources import Sources

_MOST_DIGITS = 12  # a number with more is taken to be exact
_SINGLE_DIGITS = 9  # a float32 is written with at most so many
_MOST_ROUNDING = (
    1e-3  # of a signal's size: coarser numbers, such as an input of 0 or 5, are meant as they are
)
_ONE_ROW_A_STEP = 0.75  # the least median interval, in steps, of a log that the controller may have written


class Span(NamedTuple):
    """Bounds on one quantity, at the rows of the logs that give any."""

    rows: Indices
    least: Array
    most: Array
    rounding: float = 0.0  # what the log's last digit leaves open, beyond these


class Rows:
    """All rows of the logs as they were recorded, without those of other topics, and with angles unwrapped.

    Attributes
    ----------
    numbers : ndarray
        As `Sources` counts them.
    runs : ndarray
        A number that grows with each file and run, and wherever the time starts again.
    untimed : ndarray
        The numbers of the rows that have a signal but no time, and so cut a run.
    input_rounding, output_rounding, measured_rounding : ndarray
        What writing each column down may have cost. A sensor's bound covers that for its readings.
    """

    def __init__(self, problem: ProblemData, sources: Sources) -> None:
        self._plant = plant = problem.plant
        self._logs = logs = problem.logs
        self._sources = sources
        signals = {
            name: np.concatenate([log.signals[name] for log in sources.files])
            for name in sources.files[0].signals
        }
        with sources.blamed():
            (recording,) = as_recordings(
                plant,
                "outputs",
                signals["outputs"],
                signals["inputs"],
                signals.get("time"),
                sources.runs,
                signals.get("measured"),
            )
            self._outputs = unwrapped(recording, as_periods(plant, logs.unwrap)).outputs
        self._inputs = recording.inputs
        self._measured = recording.measured
        self.numbers = recording.rows

        assert plant.step is not None
        time = recording.time
        if time is None:
            time = self.numbers.astype(float) * (logs.step or plant.step)
        self._clock = time / plant.step  # in steps
        self._tolerance = logs.jitter + stamp_rounding(time, plant.step)
        self._has_time = recording.time is not None
        has_signal = ~np.isnan(np.hstack([self._outputs, self._inputs])).all(axis=1)
        self.untimed = self.numbers[np.isnan(time) & has_signal]
        goes_on = recording.same_run[:-1] & (np.diff(time) >= 0)
        self.runs = np.append(0, np.cumsum(~goes_on))

        state_sizes, input_sizes = plant_scales(plant)
        self.input_rounding = _rounding(self._inputs, input_sizes)
        measured_sizes = np.abs(box_around(plant.measured_disturbances, plant.n_measured)).max(axis=0)
        self.measured_rounding = _rounding(self._measured, measured_sizes)
        self.output_rounding = np.zeros(plant.n_outputs)
        if plant.sensor_noise is None:
            self.output_rounding = _rounding(recording.outputs, np.abs(output_matrix(plant)) @ state_sizes)

    def of_state(self, direction: Array) -> Span | None:
        """direction · x, or None if it is no combination of the outputs."""
        C = output_matrix(self._plant)
        lengths = np.linalg.norm(C, axis=1)
        weights = np.linalg.lstsq(C.T / lengths, direction)[0]
        negligible = ROUNDING * np.abs(direction).max()
        weights = np.where(np.abs(weights) > negligible, weights, 0.0) / lengths
        if (np.abs(weights @ C - direction) > ROUNDING * np.abs(weights) @ np.abs(C)).any():
            return None
        kept, values, error = _combination(self._outputs, weights, self.output_rounding)
        noise = self._plant.sensor_noise
        above, below = (0.0, 0.0) if noise is None else (noise.support(weights), noise.support(-weights))
        return Span(self.numbers[kept], values - above, values + below, error)

    def of_input(self, direction: Array) -> Span:
        """direction · u."""
        kept, values, error = _combination(self._inputs, direction, self.input_rounding)
        return Span(self.numbers[kept], values, values, error)

    def of_reading(self, direction: Array) -> Span:
        """direction · y."""
        kept, values, error = _combination(self._outputs, direction, self.output_rounding)
        return Span(self.numbers[kept], values, values, error)

    def of_measured(self, direction: Array) -> Span:
        """direction · v."""
        kept, values, error = _combination(self._measured, direction, self.measured_rounding)
        return Span(self.numbers[kept], values, values, error)

    def of_change(self, direction: Array) -> Span:
        """direction · Δu."""
        return self._changes(*_combination(self._inputs, direction, self.input_rounding))

    def of_measured_change(self, direction: Array) -> Span:
        """direction · Δv."""
        return self._changes(*_combination(self._measured, direction, self.measured_rounding))

    def _changes(self, kept: Indices, values: Array, error: float) -> Span:
        """At the later of two rows. Over a gap, it is the mean of the steps that fit in."""
        steps = np.maximum(np.ceil(np.diff(self._clock[kept]) - self._tolerance), 1)
        same_run = np.diff(self.runs[kept]) == 0
        changes = (np.diff(values) / steps)[same_run]
        return Span(self.numbers[kept][1:][same_run], changes, changes, 2 * error)

    def intervals(self) -> tuple[Indices, Array, Mask]:
        """The rows that should be one step after the last, how many steps they are, and which are off time.

        There are none in a file that has no time, or that has several rows to a step and so its own clock.
        """
        steps = np.diff(self._clock)
        timed = (np.diff(self.runs) == 0) & self._has_time
        files = self._sources.file_of(self.numbers[1:])
        for file in np.unique(files[timed]) if self._logs.resample else ():
            own = timed & (files == file)
            timed[own] = np.median(steps[own]) >= _ONE_ROW_A_STEP
        # A row that has a time but no signal shows that the step took place.
        expected = np.clip(np.round(steps), 1, np.diff(self.numbers))
        off_time = np.abs(steps - expected) > self._tolerance
        return self.numbers[1:][timed], (steps / expected)[timed], off_time[timed]


def _combination(table: Array, weights: Array, rounding: Array) -> tuple[Indices, Array, float]:
    """The rows that have every signal with a weight, their weighted sums, and a bound on the rounding."""
    used = table[:, weights != 0]
    kept = np.flatnonzero(complete(used))
    error = np.abs(weights) @ (rounding + ROUNDING * column_sizes(table))
    return kept, used[kept] @ weights[weights != 0], float(error)


def _rounding(table: Array, sizes: Array) -> Array:
    found = [_last_digit(column[~np.isnan(column) & (column != 0)]) for column in table.T]
    return np.minimum(found, _MOST_ROUNDING * sizes)


def _last_digit(values: Array) -> float:
    """The largest error of values that were cut to some decimals, to some digits, or to single precision."""
    sizes = np.unique(np.abs(values))
    if not len(sizes):
        return 0.0
    with np.errstate(all="ignore"):
        decades = 10 ** np.floor(np.log10(sizes))
        digits = _decimals(sizes / decades) + 1
        error = max(10 ** -_decimals(sizes), decades[-1] * 10 ** (1 - digits)) / 2
        if digits <= _SINGLE_DIGITS or (sizes.astype(np.float32) == sizes).all():
            error = max(error, sizes[-1] * float(np.finfo(np.float32).eps))
    return float(error)


def _decimals(sizes: Array) -> float:
    """The fewest decimals that write all these numbers."""
    for count in range(_MOST_DIGITS):
        if (np.abs(sizes.round(count) - sizes) <= 4 * np.spacing(sizes)).all():
            return float(count)
    return np.inf
