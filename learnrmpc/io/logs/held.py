"""Columns that a logger writes only when they change, such as the input of a step test.

A value holds until the next is written. It never holds across a new run or a gap in time, since the
row with a change may be among those that are missing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.io.logs.table import LogTable

_GAP = 1.5  # steps between two rows, beyond which one is missing
_NOTABLE_SHARE = 0.1  # of the rows, that lack a value

Column = str | int
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Clock:
    """The columns that say when a row was logged, and the model's step.

    The step is in the unit of the time column, or in rows if there is none.
    """

    time: Column | None = None
    run: Column | None = None
    step: float = 1.0


class _Timeline:
    """The rows of a table in the order of time, cut into stretches in which no row is missing."""

    def __init__(self, table: LogTable, columns: list[Column], sparse: list[int], clock: Clock) -> None:
        values = table.values
        signals = [j for j, column in enumerate(columns) if column not in (clock.time, clock.run)]
        regular = [j for j in signals if j not in sparse]
        # Any other row is a change on a row of its own, or belongs to signals that were not asked for.
        self.is_sample: Mask = ~table.separators
        if regular:
            self.is_sample &= (~np.isnan(values))[:, regular].any(axis=1)

        time = np.arange(len(values)) if clock.time is None else values[:, columns.index(clock.time)]
        self.steps: Array = time / clock.step
        starts = table.separators.copy()
        starts[0] = True
        if clock.time is None:  # so an empty row may hide any gap
            starts |= ~self.is_sample & np.isnan(values).all(axis=1)
        else:
            starts[1:] |= ~(np.abs(np.diff(self.steps)) <= _GAP)
            samples = np.flatnonzero(self.is_sample)
            starts[samples[1:][np.diff(time[samples]) < 0]] = True
        if clock.run is not None:
            run = values[:, columns.index(clock.run)]
            named = np.flatnonzero(~np.isnan(run))
            starts[named[1:][np.diff(run[named]) != 0]] = True
        self.stretch: Indices = np.cumsum(starts)

        # Rows with one time stamp are one instant, whichever of them was written first.
        self._order = np.lexsort((self.steps, self.stretch))
        is_later = (np.diff(self.steps[self._order]) != 0) | (np.diff(self.stretch[self._order]) != 0)
        self.instant: Indices = np.empty(len(values), dtype=np.intp)
        self.instant[self._order] = np.cumsum(np.append(False, is_later))

    def written(self, column: Array) -> Indices:
        """The rows that have a value, in the order of time."""
        return self._order[~np.isnan(column[self._order])]

    def in_force(self, column: Array) -> Array:
        """At each row, the value that was last written in its stretch, or NaN."""
        written = self.written(column)
        if len(written) == 0:
            return column
        count = np.searchsorted(self.instant[written], self.instant, side="right")
        latest = written[count - 1]
        return np.where((count > 0) & (self.stretch[latest] == self.stretch), column[latest], np.nan)


def held_positions(columns: Sequence[Column], held: Sequence[Column]) -> list[int]:
    """Where the `held` columns stand among those that are read."""
    for column in held:
        if column not in columns:
            raise InputError(f"held names {column!r}, which is not among the columns {list(columns)}.")
    return [j for j, column in enumerate(columns) if column in held]


def hold(table: LogTable, columns: Sequence[Column], held: Sequence[Column], clock: Clock) -> LogTable:
    """The table of `columns`, with each of `held` filled in from one change to the next."""
    if not held:
        return table
    positions = held_positions(columns, held)
    timeline = _Timeline(table, list(columns), positions, clock)
    values = table.values.copy()
    is_change = (~np.isnan(values[:, positions])).any(axis=1)
    # A change at the instant of a sample moves into that sample's row, so that no step is cut in two.
    stands_alone = is_change & ~np.isin(timeline.instant, timeline.instant[timeline.is_sample])
    notes = list(table.notes)
    for j in positions:
        in_force = timeline.in_force(table.values[:, j])
        values[:, j] = np.where(timeline.is_sample | stands_alone, in_force, np.nan)
        unknown = np.flatnonzero(timeline.is_sample & np.isnan(in_force))
        if len(unknown):
            notes.append(
                f"{table.where(unknown[0])}: the held column {columns[j]!r} has no value here, and in "
                f"{len(unknown):,} rows in all. After the start of a run or a gap in time it is unknown "
                "until it is written again."
            )
    return replace(table, values=values, notes=tuple(notes))


def unheld_notes(
    table: LogTable, columns: Sequence[Column], inputs: Sequence[Column], clock: Clock
) -> tuple[str, ...]:
    """A sentence for each of `inputs` that seems to be written only when it changes."""
    positions = held_positions(columns, inputs)
    if not np.isnan(table.values[:, positions]).any():
        return ()
    timeline = _Timeline(table, list(columns), positions, clock)
    samples = np.count_nonzero(timeline.is_sample)
    notes = []
    for j in positions:
        lost = _rows_between_changes(timeline, table.values[:, j])
        if lost > _NOTABLE_SHARE * samples:
            notes.append(
                f"{table.path}: {columns[j]!r} is empty in {lost:,} of {samples:,} rows, so nothing is "
                "learned from them. It seems to be written only when it changes. If so, name it in log.held."
            )
    return tuple(notes)


def _rows_between_changes(timeline: _Timeline, column: Array) -> int:
    """The samples that lie in a long wait for the column's next value. 0 if it is logged at every step."""
    written = timeline.written(column)
    waits = np.abs(np.diff(timeline.steps[written]))
    is_repeated = (np.diff(column[written]) == 0) & (waits <= _GAP)
    if len(written) == 0 or is_repeated.any():
        return 0
    samples = np.flatnonzero(timeline.is_sample & np.isnan(column))
    count = np.searchsorted(timeline.instant[written], timeline.instant[samples], side="right")
    is_long = np.concatenate([[False], waits > _GAP, [True]])  # before the first value, and after the last
    return int(np.count_nonzero(is_long[count]))
