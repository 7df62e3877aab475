"""The rows of a problem's logs as they were recorded, and the file and line that each came from."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.io.logs.held import Clock, hold, unheld_notes
from learnrmpc.io.logs.reading import read_table
from learnrmpc.io.logs.table import LogTable
from learnrmpc.learning.labels.prepared import RowsError, UnexplainedError
from learnrmpc.plant import Plant, output_matrix
from learnrmpc.workflow.findings import MOST_PLACES, Finding, Place
from learnrmpc.workflow.problem.model import ProblemData

Rows = NDArray[np.intp]
Stretch = tuple[int, int]  # of rows in one file, with both ends

_MOST_NAMED = 3  # stretches in one message
_MOST_LISTED = 30  # in one that is meant to name them all
_GLITCH_ROWS = 20  # more bad rows than this point to the model, not to the logger
_ROUNDED_LIMIT = 0.01  # of an input's range


@dataclass(frozen=True)
class LogFile:
    """One log. `signals` has the keys of `Logs.columns`."""

    table: LogTable
    signals: dict[str, Array]
    excluded: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.excluded)

    @property
    def run_starts(self) -> NDArray[np.bool_]:
        """The rows that were never meant to follow the row before."""
        starts = self.table.separators.copy()
        starts[1:] |= self.table.separators[:-1]
        starts[:1] = True
        if "run" in self.signals:
            starts[1:] |= np.diff(self.signals["run"][:, 0]) != 0
        return starts


def _excluded_rows(problem: ProblemData, table: LogTable, file: Path) -> NDArray[np.bool_]:
    excluded = np.zeros(len(table.lines), dtype=bool)
    for stretch in problem.logs.exclude:
        if stretch.file != file:
            continue
        inside = (table.lines >= stretch.first) & (table.lines <= stretch.last)
        if not inside.any():
            raise InputError(
                f"{problem.path}: log.exclude names {table.unit}s {stretch.first} to {stretch.last} of "
                f"{file}, which hold no data. Its data span {table.lines[0]} to {table.lines[-1]}."
            )
        excluded |= inside
    return excluded


def _read_columns(problem: ProblemData, file: Path) -> LogTable:
    """With the held columns filled in, and a note on each input that seems to need that too."""
    logs = problem.logs
    (time,) = logs.columns.get("time", [None])
    (run,) = logs.columns.get("run", [None])
    unit = logs.step if time is None else logs.time_scale
    step = problem.plant.step
    clock = Clock(time, run, step / unit if step and unit else 1.0)
    columns = [name for names in logs.columns.values() for name in names]
    table = hold(read_table(file, columns, **logs.reading), columns, logs.held, clock)
    acting = [*logs.columns["inputs"], *logs.columns.get("measured", [])]
    unheld = [name for name in acting if name not in logs.held]
    return replace(table, notes=table.notes + unheld_notes(table, columns, unheld, clock))


def overdriven(plant: Plant, inputs: Array) -> NDArray[np.bool_]:
    """The rows in which an input is beyond its limits, by more than a rounded limit explains."""
    lower, upper = plant.inputs.bounds()
    rounding = _ROUNDED_LIMIT * np.nan_to_num(upper - lower, posinf=0)
    return np.asarray(((inputs < lower - rounding) | (inputs > upper + rounding)).any(axis=1))


def read_log_file(problem: ProblemData, file: Path) -> LogFile:
    """The columns that the problem names, with the time in the model's unit."""
    logs = problem.logs
    table = _read_columns(problem, file)
    signals = {}
    start = 0
    for signal, names in logs.columns.items():
        signals[signal] = table.values[:, start : start + len(names)]
        start += len(names)
        for name, column in zip(names, signals[signal].T, strict=True):
            if np.isnan(column).all():
                raise InputError(f"{file}: the column {name!r} is empty. Check log.{signal}, and the logger.")
    if "time" in signals:
        signals["time"] = signals["time"] * logs.time_scale
    excluded = _excluded_rows(problem, table, file)
    if logs.within_limits:
        C = output_matrix(problem.plant)
        X = problem.plant.states
        excluded |= ((signals["outputs"] > X.support(C)) | (signals["outputs"] < -X.support(-C))).any(axis=1)
        excluded |= overdriven(problem.plant, signals["inputs"])
    log = LogFile(table, signals, excluded)
    return _with_earlier_inputs(log, logs.input_shift) if logs.input_shift else log


def _with_earlier_inputs(log: LogFile, shift: int) -> LogFile:
    """Each input `shift` rows earlier, within its run. An excluded line takes its input along."""
    runs = np.cumsum(log.run_starts)
    targets = np.flatnonzero(runs[:-shift] == runs[shift:])
    inputs = np.full_like(log.signals["inputs"], np.nan)
    inputs[targets] = log.signals["inputs"][targets + shift]
    excluded = log.excluded.copy()
    excluded[targets] |= log.excluded[targets + shift]
    return LogFile(log.table, log.signals | {"inputs": inputs}, excluded)


class Sources:
    """Some files, with their rows numbered from 0 through all of them."""

    def __init__(self, files: Sequence[LogFile], problem: ProblemData) -> None:
        self.files = list(files)
        self.first_rows = np.cumsum([0] + [len(log) for log in files[:-1]])
        self.excluded = np.concatenate([log.excluded for log in files])
        self.runs = np.cumsum(np.concatenate([log.run_starts for log in files]))
        self.notes = tuple(note for log in files for note in log.table.notes)
        self._folder = problem.path.parent
        self._to_learn_from = problem.logs.files

    def set_aside(self) -> list[Finding]:
        """What the reader of each file took for no data."""
        tables = [log.table for log in self.files]
        return [
            Finding("lines-set-aside", note, (Place(table.path),)) for table in tables for note in table.notes
        ]

    def file_of(self, rows: ArrayLike) -> Rows:
        """The index of the log that holds each row."""
        return np.searchsorted(self.first_rows, rows, side="right") - 1

    def where(self, first: int, last: int | None = None) -> str:
        """A row or a stretch for a message, as in "log.csv, lines 12 to 13"."""
        table, start = self._line(first)
        _, end = self._line(first if last is None else last)
        if start == end:
            return f"{table.path}, {table.unit} {start}"
        return f"{table.path}, {table.unit}s {start} to {end}"

    def places(self, stretches: Sequence[Stretch], *, every: bool = False) -> str:
        """The first few stretches, and how many more there are. Or `every` one, if they are few enough."""
        most = _MOST_LISTED if every and len(stretches) <= _MOST_LISTED else _MOST_NAMED
        texts = []
        previous = None
        for first, last in stretches[:most]:
            table, _ = self._line(first)
            text = self.where(first, last)
            texts.append(text.removeprefix(f"{table.path}, ") if table is previous else text)
            previous = table
        named = "; ".join(texts)
        more = len(stretches) - most
        return f"{named}; and {more} more" if more > 0 else named

    def finding(self, code: str, text: str, stretches: Sequence[Stretch]) -> Finding:
        """A finding about these stretches, with their files and lines."""
        places = []
        for first, last in stretches[:MOST_PLACES]:
            table, start = self._line(first)
            _, end = self._line(last)
            places.append(Place(table.path, start, end))
        return Finding(code, text, tuple(places))

    def stretches(self, rows: ArrayLike) -> list[Stretch]:
        """Rows that follow each other in one file, joined, in the order of the log."""
        ordered = np.unique(rows)
        if not len(ordered):
            return []
        apart = (np.diff(ordered) > 1) | (np.diff(self.file_of(ordered)) != 0)
        firsts = ordered[np.append(True, apart)]
        lasts = ordered[np.append(apart, True)]
        return list(zip(firsts.tolist(), lasts.tolist(), strict=True))

    def exclusion(self, rows: ArrayLike) -> str:
        """The line of a problem file that drops these rows."""
        entries = []
        for first, last in self.stretches(rows):
            table, start = self._line(first)
            _, end = self._line(last)
            file = json.dumps(self.as_written(table.path), ensure_ascii=False)
            entries.append(f"{{ file = {file}, from = {start}, to = {end} }}")
        return f"exclude = [{', '.join(entries)}]"

    def remedy(self, stretches: Sequence[Stretch]) -> str:
        """A sentence on how to drop the stretches, or nothing if they are too many to be glitches.

        A file that only tests W gets no such offer: dropping what fails a test would hide real motion.
        """
        if not 0 < len(stretches) <= _MOST_NAMED:
            return ""
        if any(self._line(first)[0].path not in self._to_learn_from for first, _ in stretches):
            return ""
        rows = np.concatenate([np.arange(first, last + 1) for first, last in stretches])
        offer = "If the plant never did that, drop the glitch under [log] and run suggest again"
        return f" {offer}: {self.exclusion(rows)}"

    def as_written(self, path: Path) -> str:
        """A log's path as the problem file has it."""
        inside = path.is_relative_to(self._folder)
        return str(path.relative_to(self._folder) if inside else path).replace(os.sep, "/")

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Add the reader's notes to a refusal of the log, since they may name its real cause."""
        try:
            yield
        except InputError as error:
            error.args = (" ".join([str(error), *self.notes]),)
            raise

    @contextmanager
    def blamed(self, file: int = 0) -> Iterator[None]:
        """Give an error about rows their file and line. They count from the start of `file`."""
        try:
            yield
        except RowsError as error:
            rows = error.rows + self.first_rows[file]
            place = self.where(rows[0]) if len(rows) else self.files[file].table.path
            remedy = ""
            if isinstance(error, UnexplainedError) and len(rows) <= _GLITCH_ROWS:
                remedy = self.remedy(self.stretches(np.append(rows, rows + 1)))
            error.args = (f"{place}: {error.cause}{remedy}",)
            raise

    def _line(self, row: int) -> tuple[LogTable, int]:
        file = int(self.file_of(row))
        table = self.files[file].table
        return table, int(table.lines[row - self.first_rows[file]])
