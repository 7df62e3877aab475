"""A problem's logs at the model's step, split by what each part is for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.prepared import PreparedLog, join_logs
from learnrmpc.learning.labels.recording import as_periods, as_recordings, unwrapped
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.repeats import refuse_repeats
from learnrmpc.workflow.sources import LogFile, Rows, Sources, read_log_file

PART_NAMES = {"tuning": "tuning", "learning": "learning", "held_out": "held-out"}  # by key, for messages


@dataclass(frozen=True)
class Part:
    """A stretch of the logs. `log.rows` count as `sources` does."""

    log: PreparedLog
    sources: Sources

    @property
    def transitions(self) -> int:
        """The pairs of complete rows that are one step apart."""
        return int(self.log.usable.sum())


@dataclass(frozen=True)
class Parts:
    """All logs in the order of their files, and the three parts of them, by the keys of `PART_NAMES`."""

    whole: PreparedLog
    sources: Sources
    by_key: dict[str, Part]
    skipped: int  # neighbouring rows of one file that are no transition
    held_out_start: int  # the row of `sources` at which that part begins, even if it is excluded


def _without_glitches(problem: ProblemData, log: LogFile) -> dict[str, Array]:
    """The signals with the excluded rows blanked, which cuts the log there."""
    signals = {name: np.where(log.excluded[:, None], np.nan, values) for name, values in log.signals.items()}
    if problem.logs.unwrap and log.excluded.any():
        # Unwrapping starts anew after a cut, but the turns before a glitch still count. With a time stamp,
        # a blank row is merely passed over.
        time = log.signals.get("time", np.where(log.table.separators, np.nan, np.arange(len(log))))
        given = (signals["outputs"], signals["inputs"], time, log.signals.get("run"))
        (recording,) = as_recordings(problem.plant, "outputs", *given)
        periods = as_periods(problem.plant, problem.logs.unwrap)
        signals["outputs"][recording.rows] = unwrapped(recording, periods).outputs
    return signals


def _prepared(problem: ProblemData, sources: Sources, file: int, *, exclude: bool) -> PreparedLog:
    logs = problem.logs
    log = sources.files[file]
    model = problem.continuous
    with sources.blamed(file):
        signals: dict[str, Any] = _without_glitches(problem, log) if exclude else log.signals
        return prepare_log(
            problem.plant,
            **signals,
            jitter=logs.jitter,
            step=logs.step,
            resample=logs.resample,
            continuous=None if model is None else (model.A, model.B),
            unwrap=logs.unwrap,
        )


def _transition_rows(problem: ProblemData, sources: Sources, file: int, log: PreparedLog) -> Rows:
    """The rows at which a file's transitions start, counting the excluded ones too.

    Otherwise `exclude` would move the boundaries, and hand samples that `suggest` has seen to the bound.
    """
    if sources.files[file].excluded.any():
        with suppress(InputError):  # if the glitch makes the file unreadable, no boundary was drawn with it
            log = _prepared(problem, sources, file, exclude=False)
    return log.rows[log.usable] + sources.first_rows[file]


def read_whole(problem: ProblemData, files: Sequence[Path]) -> Part:
    """Any logs, read as the problem's own are, but not split. No transition joins two files."""
    sources, prepared = _read(problem, files)
    return Part(join_logs(prepared, sources.first_rows), sources)


def _read(problem: ProblemData, files: Sequence[Path]) -> tuple[Sources, list[PreparedLog]]:
    sources = Sources([read_log_file(problem, file) for file in files], problem)
    with sources.noted():
        return sources, [_prepared(problem, sources, file, exclude=True) for file in range(len(files))]


def _split(problem: ProblemData, files: Sequence[Path]) -> Parts:
    logs = problem.logs
    sources, prepared = _read(problem, files)
    whole = join_logs(prepared, sources.first_rows)

    own_files = range(len(logs.files))
    starts = np.concatenate([_transition_rows(problem, sources, file, prepared[file]) for file in own_files])
    first = math.ceil(logs.tuning_fraction * len(starts))
    last = len(starts) - math.ceil(logs.held_out_fraction * len(starts))
    if first >= last:
        with sources.noted():
            raise InputError(
                f"{problem.path}: log.tuning_fraction and held_out_fraction leave none of the {len(starts)} "
                "transitions to learn from. Lower them, or log more."
            )
    end_of_own = sum(len(sources.files[file]) for file in own_files)
    boundaries = np.append(starts, end_of_own)[[first, last]]
    learning_start, held_out_start = np.searchsorted(whole.rows, boundaries).tolist()
    # The row at a boundary ends one part's last transition, and starts the next part's first.
    stretches = {
        "tuning": whole.part(0, min(learning_start + 1, len(whole))),
        "learning": whole.part(learning_start, min(held_out_start + 1, len(whole))),
        "held_out": whole.part(held_out_start, len(whole)),
    }
    by_key = {key: Part(log, sources) for key, log in stretches.items()}
    skipped = sum(log.skipped for log in prepared)
    return Parts(whole, sources, by_key, skipped, held_out_start=int(boundaries[1]))


def read_parts(problem: ProblemData) -> Parts:
    """Read every log. No transition joins two files."""
    parts = _split(problem, [*problem.logs.files, *problem.logs.held_out_files])
    refuse_repeats(parts.sources)
    return parts


def read_tuning(problem: ProblemData) -> Part:
    """The tuning part alone. The other parts are only counted, and `held_out_files` are not opened."""
    return _split(problem, problem.logs.files).by_key["tuning"]
