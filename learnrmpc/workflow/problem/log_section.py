"""[log] of a problem file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from learnrmpc._checks import as_count, as_number
from learnrmpc.io.files import as_path
from learnrmpc.workflow.problem.model import Exclusion, Logs
from learnrmpc.workflow.problem.plant_section import Names
from learnrmpc.workflow.problem.tables import Table

_JITTER = 0.02  # of a step


def _path(table: Table, name: str) -> Path:
    """Paths start from the problem file's folder, and may be written as on Windows."""
    return table.path.parent / as_path(name.replace("\\", "/"))


def _output_key(table: Table, whole_state: bool) -> str:
    """The key that names the measured columns: `states` is its other name where all states are measured."""
    if "states" not in table:
        return "outputs"
    if "outputs" in table or not whole_state:
        raise table.error("states", "does not go with outputs. Name the measured columns in log.outputs.")
    return "states"


def _columns(table: Table, names: Names, whole_state: bool) -> dict[str, list[Any]]:
    if "measured" in table and not names.measured:
        raise table.error("measured", "needs plant.measured, which names the measured disturbances.")
    wanted: list[tuple[str, str, list[Any]]] = [
        ("outputs", _output_key(table, whole_state), names.outputs),
        ("inputs", "inputs", names.inputs),
        ("measured", "measured", names.measured),
        ("time", "time", [False]),
        ("run", "run", [False]),
    ]
    columns = {}
    used: list[Any] = []
    for signal, key, default in wanted:
        given = table.listed(key, default)
        if not default or (signal in ("time", "run") and len(given) == 1 and given[0] is False):
            continue
        if len(given) != len(default) or any(type(column) not in (str, int) for column in given):
            raise table.error(key, f"must give {len(default)} column(s), by name or by position from 0.")
        used += given
        if len(set(used)) < len(used):
            raise table.error(key, "names a column that is already in use.")
        columns[signal] = given
    return columns


def _held(table: Table, columns: dict[str, list[Any]]) -> list[Any]:
    held = table.listed("held", [])
    allowed = [column for signal, given in columns.items() if signal != "time" for column in given]
    for column in held:
        if type(column) not in (str, int) or column not in allowed:
            raise table.error("held", f"names {column!r}, but must choose among the columns {allowed}.")
    return held


def _own_step(table: Table, has_time: bool, resample: bool) -> float | None:
    if "step" in table:
        if has_time:
            raise table.error("step", "is for a log with no time column. Remove it, or log.time.")
        return table.numbers("step", as_number, minimum=0, strict=True)
    if "time" not in table:
        raise table.error(
            "time", "is missing. Name the time column, or give the time between rows as log.step."
        )
    if resample and not has_time:
        raise table.error("resample", "needs the log's own rate. Name its time column, or give log.step.")
    return None


def _exclusion(item: Table, files: list[Path]) -> Exclusion:
    if "file" in item or len(files) > 1:
        named = _path(item, item.text("file")).resolve()
        files = [file for file in files if file.resolve() == named]
        if not files:
            raise item.error("file", "must be written as in log.files or log.held_out_files.")
    first = item.numbers("from", as_count)
    last = item.numbers("to", as_count)
    if last < first:
        raise item.error("to", f"must not be below from. They are line numbers, and {last} < {first}.")
    return Exclusion(files[0], first, last)


def read_logs(table: Table, names: Names, *, whole_state: bool) -> Logs:
    """`whole_state` says that the outputs are the states themselves."""
    columns = _columns(table, names, whole_state)
    resample = table.flag("resample", False)
    step = _own_step(table, "time" in columns, resample)
    tuning = table.numbers("tuning_fraction", as_number, minimum=0, default=0)
    held_out = table.numbers("held_out_fraction", as_number, minimum=0, default=0)
    if tuning + held_out >= 1:
        raise table.error("tuning_fraction", "and held_out_fraction must add up to less than 1.")
    files = [_path(table, name) for name in table.texts("files")]
    held_out_files = [_path(table, name) for name in table.texts("held_out_files", [])]
    stretches = table.tables("exclude", ("file", "from", "to"), [])
    return Logs(
        files=files,
        held_out_files=held_out_files,
        columns=columns,
        held=_held(table, columns),
        reading={key: table.text(key) for key in ("encoding", "decimal") if key in table},
        time_scale=table.numbers("time_scale", as_number, minimum=0, strict=True, default=1),
        step=step,
        input_shift=table.numbers("input_shift", as_count, minimum=0, default=0),
        jitter=table.numbers("jitter", as_number, minimum=0, default=_JITTER),
        resample=resample,
        unwrap=tuple(table.position("unwrap", name, names.outputs) for name in table.texts("unwrap", [])),
        exclude=[_exclusion(item, [*files, *held_out_files]) for item in stretches],
        within_limits=table.flag("within_limits", False),
        tuning_fraction=tuning,
        held_out_fraction=held_out,
    )
