"""The problem file that `learnrmpc init --log` writes: the columns, and limits that the log covers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomlkit

from learnrmpc._checks import Array, as_number
from learnrmpc.errors import InputError
from learnrmpc.io.folders import write_folder
from learnrmpc.io.logs.reading import read_table
from learnrmpc.workflow.problem.reading import parse_problem
from learnrmpc.workflow.problem.tables import plain_text
from learnrmpc.workflow.suggest.filling import path_from

_EDGE = 0.02  # of the output's range, left out at each end, where a sensor or a plant may saturate
_RARE = 0.001  # of the readings at each end, which may be spikes
_WEATHER = 0.05  # of a measured disturbance's range, added at each end
_DIGITS = 3  # of a range, to which its ends are rounded

_HEADING = """\
# Review the limits: the controller will keep them. They are what the log covers, not what your rig allows.
#
#     learnrmpc suggest problem.toml --out filled.toml     finds a model and everything else that is missing
#     learnrmpc design filled.toml --out design            learns what the model misses, designs a controller
version = 1
"""


@dataclass(frozen=True)
class Columns:
    """What the user named. The rows are either stamped in the column `time`, or `step` apart."""

    outputs: Sequence[str]
    inputs: Sequence[str]
    measured: Sequence[str] = ()
    time: str | None = None
    step: float | None = None

    @property
    def signals(self) -> list[str]:
        """All but the time."""
        return [*self.outputs, *self.inputs, *self.measured]


def rounded(lower: float, upper: float, *, inward: bool) -> tuple[float, float]:
    """The ends of a range, with few digits."""
    places = _DIGITS - 1 - math.floor(math.log10(upper - lower))
    up, down = (math.ceil, math.floor) if inward else (math.floor, math.ceil)
    # The inner rounding keeps an end such as 0.3 where it is.
    ends = (way(round(end * 10.0**places, _DIGITS)) for way, end in ((up, lower), (down, upper)))
    low, high = (float(round(end / 10.0**places, places)) for end in ends)
    return low, high


def _output_limits(values: Array) -> tuple[float, float]:
    low, high = np.quantile(values, [_RARE, 1 - _RARE])
    if low == high:
        low, high = values.min(), values.max()
    edge = _EDGE * (high - low)
    return rounded(low + edge, high - edge, inward=True)


def _input_limits(values: Array) -> tuple[float, float]:
    return rounded(values.min(), values.max(), inward=True)


def _measured_limits(values: Array) -> tuple[float, float]:
    room = _WEATHER * np.ptp(values)
    return rounded(values.min() - room, values.max() + room, inward=False)


def _check(columns: Columns) -> None:
    if len(columns.outputs) != 1:
        raise InputError(
            "--outputs must name one column, since suggest finds a model for one output. For several, "
            "write their model into the file that `learnrmpc init --bare` gives."
        )
    if not columns.inputs:
        raise InputError("--inputs must name the columns that the controller will set.")
    if (columns.time is None) == (columns.step is None):
        raise InputError("Give either --time, the column of time stamps, or --step, the time between rows.")
    if columns.step is not None:
        as_number("--step", columns.step, minimum=0, strict=True)
    named = [*columns.signals, *filter(None, [columns.time])]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise InputError(f"The column {repeated[0]!r} is named twice. Each column has one role.")


def _read(files: Sequence[Path], columns: Columns) -> tuple[dict[str, Array], list[str]]:
    """The values that each signal takes, and the reader's notes."""
    tables = [read_table(file, [*columns.signals, *filter(None, [columns.time])]) for file in files]
    values = {}
    for name, column in zip(columns.signals, np.vstack([table.values for table in tables]).T, strict=False):
        values[name] = column[np.isfinite(column)]
        if not len(values[name]) or not np.ptp(values[name]):
            raise InputError(
                f"The column {name!r} is empty or constant in {', '.join(map(str, files))}, so nothing can "
                "be learned from it. Check its name, or log a run in which it moves."
            )
    return values, [note for table in tables for note in table.notes]


def _line(key: str, value: object) -> str:
    return tomlkit.dumps({key: value}).rstrip("\n")


def _text(files: Sequence[Path], columns: Columns, values: dict[str, Array], folder: Path) -> str:
    roles = [
        ("outputs", columns.outputs, _output_limits),
        ("inputs", columns.inputs, _input_limits),
        ("measured", columns.measured, _measured_limits),
    ]
    plant = []
    limits = []
    for role, names, limits_of in roles:
        if not names:
            continue
        lower, upper = map(list, zip(*(limits_of(values[name]) for name in names), strict=True))
        logged = ", ".join(f"{values[name].min():.6g} to {values[name].max():.6g}" for name in names)
        plant.append(_line(role, list(names)))
        limits.append(f"{role} = {{ lower = {lower}, upper = {upper} }}  # the log has {logged}")
    log = [
        _line("files", [path_from(folder, file) for file in files]),
        _line("step", columns.step) if columns.time is None else _line("time", columns.time),
    ]
    tables = {"plant": plant, "limits": limits, "log": log}
    lines = [_line("title", f"Control of {columns.outputs[0]}")]
    for name, entries in tables.items():
        lines += ["", f"[{name}]", *entries]
    return _HEADING + "\n".join(lines) + "\n"


def write_first_file(folder: Path, files: Sequence[Path], columns: Columns) -> tuple[Path, list[str]]:
    """Write problem.toml, unless it is there. Return its path, and what the reader of the logs set aside."""
    _check(columns)
    path = folder / "problem.toml"
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists already. Name another folder: learnrmpc init FOLDER --log …")
    values, notes = _read(files, columns)
    text = _text(files, columns, values, folder)
    try:
        data = text.encode()
    except UnicodeEncodeError:
        raise InputError("A file or a column has a name that is not valid Unicode. Rename it.") from None
    parse_problem(plain_text(path, data), path)  # so that no file is written which `suggest` would refuse
    write_folder(folder, {path.name: data})
    return path, notes
