"""A log with one row for each step of the model, and the errors that name its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError, InputError, LearnRMPCError

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class InputJumps(NamedTuple):
    """The changes of the inputs that fall inside a step, one entry for each."""

    steps: Indices
    columns: Indices  # which input changes
    sizes: Array
    remaining: Array  # the time from the change to the end of its step

    @classmethod
    def none(cls) -> InputJumps:
        """Every input is held over every step."""
        return cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0))

    @classmethod
    def join(cls, parts: Sequence[InputJumps]) -> InputJumps:
        """The changes of all `parts`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, kept: Mask) -> InputJumps:
        """Some of the changes."""
        return InputJumps(self.steps[kept], self.columns[kept], self.sizes[kept], self.remaining[kept])

    def shifted(self, count: int) -> InputJumps:
        """The same changes, `count` steps later."""
        return self._replace(steps=self.steps + count)


@dataclass(frozen=True, eq=False)
class PreparedLog:
    """Signals on the model's steps. Nothing here depends on the plant's matrices, noises or delay.

    Attributes
    ----------
    outputs : ndarray of shape (T, q)
        NaN marks a missing value.
    inputs : ndarray of shape (T, m)
        At the start of each step, as logged: the delay is not applied.
    measured : ndarray of shape (T, measured disturbances)
        v at the start of each step.
    joined : ndarray of shape (T,)
        Whether the next row is one step later in the same run. The last entry is False.
    rows : ndarray of shape (T,)
        The row of the original data for each of these.
    times : ndarray of shape (T,), or None
    jumps : InputJumps
        What the inputs of a resampled log do between its rows.
    continuous : (A, B), or None
        The continuous-time model, which gives the effect of `jumps`.
    interpolation_errors : ndarray of shape (T, q)
        An estimate of what interpolating each output cost. It is 0 for a value that was measured.
    """

    outputs: Array
    inputs: Array
    measured: Array
    joined: Mask
    rows: Indices
    times: Array | None
    jumps: InputJumps
    continuous: tuple[Array, Array] | None
    interpolation_errors: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def usable(self) -> Mask:
        """Whether each row starts a transition in which no value is missing."""
        read = complete(self.outputs)
        return self.joined & read & np.roll(read, -1) & complete(self.inputs) & complete(self.measured)

    @property
    def skipped(self) -> int:
        """How many pairs of neighbouring rows are no transition."""
        return int(np.count_nonzero(~self.usable[:-1]))

    @property
    def interpolation(self) -> Array:
        """The largest interpolation error of each output. The sensor noise must cover it."""
        return column_sizes(self.interpolation_errors)

    def part(self, start: int, stop: int) -> PreparedLog:
        """The rows from `start` up to, and without, `stop`."""
        kept = slice(start, stop)
        start, stop, _ = kept.indices(len(self))
        joined = self.joined[kept].copy()
        joined[-1:] = False
        inside = (self.jumps.steps >= start) & (self.jumps.steps < stop)
        return PreparedLog(
            outputs=self.outputs[kept],
            inputs=self.inputs[kept],
            measured=self.measured[kept],
            joined=joined,
            rows=self.rows[kept],
            times=None if self.times is None else self.times[kept],
            jumps=self.jumps.take(inside).shifted(-start),
            continuous=self.continuous,
            interpolation_errors=self.interpolation_errors[kept],
        )

    def without(self, excluded: Mask) -> PreparedLog:
        """The same rows, with the `excluded` ones blanked and cut off from their neighbours."""
        blank = excluded[:, None]
        return replace(
            self,
            outputs=np.where(blank, np.nan, self.outputs),
            inputs=np.where(blank, np.nan, self.inputs),
            measured=np.where(blank, np.nan, self.measured),
            joined=self.joined & ~excluded & ~np.roll(excluded, -1),
            jumps=self.jumps.take(~excluded[self.jumps.steps]),
            interpolation_errors=np.where(blank, 0.0, self.interpolation_errors),
        )

    def with_continuous(self, continuous: tuple[Array, Array] | None) -> PreparedLog:
        """The same log, for another continuous-time model."""
        return replace(self, continuous=continuous)


def join_logs(logs: Sequence[PreparedLog], first_rows: Sequence[int] | Indices) -> PreparedLog:
    """One log after the other, with a cut between them. Each one's `rows` count on from its first row."""
    starts = np.cumsum([0] + [len(log) for log in logs[:-1]])
    times = [log.times for log in logs if log.times is not None]
    jumps = [log.jumps.shifted(start) for log, start in zip(logs, starts, strict=True)]
    return PreparedLog(
        outputs=np.concatenate([log.outputs for log in logs]),
        inputs=np.concatenate([log.inputs for log in logs]),
        measured=np.concatenate([log.measured for log in logs]),
        joined=np.concatenate([log.joined for log in logs]),
        rows=np.concatenate([log.rows + first for log, first in zip(logs, first_rows, strict=True)]),
        times=np.concatenate(times) if len(times) == len(logs) else None,
        jumps=InputJumps.join(jumps),
        continuous=logs[0].continuous,
        interpolation_errors=np.concatenate([log.interpolation_errors for log in logs]),
    )


def complete(table: Array) -> Mask:
    """Whether each row has no missing value."""
    return ~np.isnan(table @ np.ones(table.shape[1]))


def column_sizes(table: Array) -> Array:
    """The largest magnitude in each column, with missing values left out."""
    # One column at a time: numpy is slow along the first axis of a tall, narrow array.
    return np.array([np.fmax.reduce(np.abs(column), initial=0.0) for column in table.T])


class RowsError(LearnRMPCError):
    """An error about a log.

    Attributes
    ----------
    cause : str
        The message without the row.
    rows : ndarray
        The rows to blame, counting from 0, the worst first. It is empty if the whole log is.
    """

    def __init__(self, cause: str, rows: ArrayLike = ()) -> None:
        self.cause = cause
        self.rows: NDArray[np.intp] = np.asarray(rows, dtype=np.intp)
        where = f" Start from row {self.rows[0]} of the data (counting from 0)." if len(self.rows) else ""
        super().__init__(cause + where)


class LogError(RowsError, InputError):
    """The log's rows cannot be put on the model's steps."""


class UnexplainedError(RowsError, CertificationError):
    """The log shows more than any d and the stated noises can explain."""
