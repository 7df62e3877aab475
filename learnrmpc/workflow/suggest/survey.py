"""A first look at a log: how far apart its rows are, and how quickly its output moves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.prepared import InputJumps, PreparedLog, complete
from learnrmpc.learning.suggestions.linear_model import Measurements
from learnrmpc.learning.suggestions.split import ROOM
from learnrmpc.plant import Plant
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.loop.rates import covered_rates
from learnrmpc.workflow.parts import Parts, read_parts
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.sources import overdriven, read_log_file
from learnrmpc.workflow.suggest.excursions import spoilt_rows
from learnrmpc.workflow.suggest.outline import CONTROLLER, LIMITS, LOG, PLANT, Outline, box, digits
from learnrmpc.workflow.suggest.proposal import Entry

_HELD_OUT = 0.25  # of the log
_EVEN = 0.95  # the share of a log's intervals that must be its usual one, or else it is resampled
_FEWEST_STEPS = 40  # to fit a model to
_AMPLE_STEPS = 80  # that a longer step must leave, or else the errors that they show are too small
_STEPS_PER_RESPONSE = (2, 128)  # fewest and most
_HORIZON = (10, 40)  # steps, least and most
_LAGS_PER_RESPONSE = 4  # for telling an excursion from the rest


@dataclass(frozen=True)
class Survey:
    """The learning part at the log's own rate, and the entries that it was read with."""

    log: PreparedLog
    row_step: float
    is_even: bool
    response: int  # the rows over which the output typically changes by its own standard deviation
    entries: list[Entry]
    warnings: list[Finding]
    region: tuple[float, float] = (-np.inf, np.inf)  # of the output, if narrower than its limits

    def within(self, plant: Plant, lower: float, upper: float) -> Survey:
        """For a controller that learns only from the limits of the inputs and this range of the output."""
        output = self.log.outputs[:, 0]
        entry = Entry(LOG, "within_limits", True, "what the plant does further out does not widen W")
        log = self.log.without((output < lower) | (output > upper) | overdriven(plant, self.log.inputs))
        return replace(self, log=log, entries=[*self.entries, entry])

    @cached_property
    def least_sensor_error(self) -> float:
        """Half the smallest step between two readings, which an encoder's error reaches."""
        readings = np.unique(self.log.outputs[np.isfinite(self.log.outputs)])
        return max(float(np.diff(readings).min()) / 2, self.log.interpolation.item())

    def row_counts(self, step: float | None) -> list[int]:
        """The steps worth trying, in rows, unless the user wrote a `step`."""
        if step is not None:
            return [max(round(step / self.row_step), 1)]
        fewest, most = _STEPS_PER_RESPONSE
        longest = max(min(self.response / fewest, self.log.usable.sum() / _AMPLE_STEPS), 1)
        counts = [2**power for power in range(int(math.log2(longest)) + 1)]
        return [count for count in counts if count >= self.response / most] or counts[-1:]

    def step_entries(self, rows: int) -> list[Entry]:
        """Those for a step of so many rows."""
        entries = [Entry(PLANT, "step", digits(rows * self.row_step, 12), f"{rows} row(s) of the log")]
        return entries + [Entry(LOG, "resample", True)] * (rows > 1 or not self.is_even)

    def horizon_entry(self, rows: int) -> Entry:
        """About a response time."""
        return Entry(CONTROLLER, "horizon", int(np.clip(self.response // rows, *_HORIZON)))

    def rate_entries(self, plant: Plant, rows: int) -> Iterator[Entry]:
        """What keeps the inputs and the measured disturbances to the changes that the log shows."""
        log = self.log
        runs = np.cumsum(~np.roll(log.joined, 1))
        same_run = runs[rows:] == runs[:-rows]
        input_changes, measured_changes = (
            np.nanmax(np.abs(signal[rows:] - signal[:-rows])[same_run], axis=0, initial=0)
            for signal in (log.inputs, log.measured)
        )
        if input_rates := covered_rates(plant, input_changes):
            yield Entry(LIMITS, "input_rates", input_rates, "the log never changes it faster")
        if measured_changes.size:
            limits = box(-ROOM * measured_changes, ROOM * measured_changes)
            yield Entry(LIMITS, "measured_rates", limits, "the change within one step")


def _row_step(problem: ProblemData) -> tuple[float, bool]:
    """The usual time between two readings, in as few digits as the stamps justify, and whether it is even."""
    logs = problem.logs
    if "time" not in logs.columns:
        step = logs.step or problem.plant.step
        if step is None:
            raise InputError(f"{problem.path}: give the time between the log's rows as log.step.")
        return step, True
    files = [read_log_file(problem, file).signals for file in logs.files]
    stamps = [signals["time"][complete(signals["outputs"]), 0] for signals in files]
    intervals = np.concatenate([np.diff(each) for each in stamps])
    intervals = intervals[intervals > 0]
    if not len(intervals):
        raise InputError(
            f"{problem.path}: the time in the column {logs.columns['time'][0]!r} never advances."
        )
    usual = intervals[np.abs(intervals / np.quantile(intervals, 0.5, method="lower") - 1) < 0.5]
    doubt = usual.std() / math.sqrt(len(usual))
    roundings = (digits(usual.mean(), count) for count in range(1, 13))
    step = next((each for each in roundings if abs(each - usual.mean()) <= doubt), digits(usual.mean(), 12))
    # Signals on rows of their own need resampling too.
    is_complete = all(np.array_equal(complete(each["outputs"]), complete(each["inputs"])) for each in files)
    return step, is_complete and bool(np.mean(np.abs(usual / step - 1) <= logs.jitter) >= _EVEN)


def _response(output: Array) -> int:
    """The shortest lag over which the output changes by its own spread. Noise barely affects that."""
    longest = max(len(output) // 4, 1)
    spread = np.nanstd(output)
    for lag in np.unique(np.geomspace(1, longest, 200).astype(int)).tolist():
        changes = output[lag:] - output[:-lag]
        if np.isfinite(changes).any() and np.sqrt(np.nanmean(changes**2)) >= spread:
            return lag
    return longest


def _exclusions(outline: Outline, parts: Parts, response: int) -> tuple[list[Entry], list[Finding]]:
    log = parts.whole
    sources = parts.sources
    drives = np.hstack([log.inputs, log.measured])
    lag = max(response // _LAGS_PER_RESPONSE, 1)
    spoilt = spoilt_rows(log.outputs[:, 0], drives, (outline.lower, outline.upper), lag)
    ends = np.flatnonzero(np.diff(spoilt, prepend=False, append=False)).reshape(-1, 2)
    if not len(ends) or "exclude" in outline.written(LOG):
        return [], []
    rows = np.concatenate([np.arange(log.rows[first], log.rows[stop - 1] + 1) for first, stop in ends])
    stretches = sources.stretches(rows)
    text = (
        f"The output leaves its limits at {sources.places(stretches)}, and obeys other laws there, as in an "
        "overflow or at a stop. These lines are excluded. If the plant can do the same within its limits, "
        "write exclude = [] under [log] and run suggest again."
    )
    finding = sources.finding("excursions-excluded", text, stretches)
    places = [
        {"file": sources.as_written(place.file), "from": place.first, "to": place.last}
        for place in finding.places
    ]
    return [Entry(LOG, "exclude", places, "beyond the limits, and unlike the rest")], [finding]


def survey(outline: Outline) -> Survey:
    """Read the logs, and leave out the excursions that would spoil the rest."""
    problem = outline.problem
    row_step, is_even = _row_step(problem)
    reading = [Entry(PLANT, "step", row_step), Entry(LOG, "resample", not is_even)]
    entries = []
    if not {"held_out_fraction", "held_out_files"} & set(outline.written(LOG)):
        entries.append(Entry(LOG, "held_out_fraction", _HELD_OUT, "the part that only checks the result"))
    parts = read_parts(outline.filled([*reading, *entries]))
    response = _response(parts.by_key["learning"].log.outputs[:, 0])
    exclusions, warnings = ([], []) if problem.has_model else _exclusions(outline, parts, response)
    if exclusions:
        entries += exclusions
        parts = read_parts(outline.filled([*reading, *entries]))
    learning = parts.by_key["learning"]
    if learning.transitions < _FEWEST_STEPS:
        raise InputError(
            f"{problem.path}: the log has {learning.transitions} steps to learn from, and a model needs "
            f"{_FEWEST_STEPS}. Log more."
        )
    # Uneven stamps put an input's changes inside the rows, so each row gets its mean.
    means = Measurements.from_log(learning.log, row_step).inputs.mean(axis=1)
    log = replace(learning.log, inputs=means, jumps=InputJumps.none())
    return Survey(log, row_step, is_even, response, entries, warnings)
