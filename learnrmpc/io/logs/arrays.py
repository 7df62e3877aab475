"""Picking signals from a file of named arrays, whichever its format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.table import LogTable
from learnrmpc.io.names import choices, matches, split_index

FLOAT_BYTES = 8
_MOST_VARIABLES = 1_000_000  # a few links can give one array countless names


class Variable(NamedTuple):
    """One array of a file."""

    name: str  # in full, as "run.x"
    field: str  # its name within the innermost struct or group, which may have dots of its own
    value: Any  # an array, None for what cannot be read, or a function that loads either when it is wanted


@dataclass(frozen=True)
class Variables:
    """The contents of a file.

    Attributes
    ----------
    members : list of Variable
    is_table : bool
        Whether the variables are columns, so that they have positions and time runs down their rows.
    remark : str
        Added to the message about a name that is absent or unreadable.
    notes : list of str
        For the user. Loading a variable may add one.
    """

    members: list[Variable]
    is_table: bool = False
    remark: str = ""
    notes: list[str] = field(default_factory=list)


def _leaves(variable: Variable) -> Iterator[Variable]:
    name, last, value = variable
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(Variable(f"{name}.{key}" if name else key, key, item))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        for index, item in enumerate(value):
            yield from _leaves(Variable(f"{name}[{index}]", f"{last}[{index}]", item))
    else:
        yield variable


def flatten(contents: Any) -> list[Variable]:
    """Each array within nested structs and lists, under a name such as "scope.signals[1].values"."""
    variables = list(islice(_leaves(Variable("", "", contents)), _MOST_VARIABLES + 1))
    if len(variables) > _MOST_VARIABLES:
        raise ValueError(f"it names more than {_MOST_VARIABLES:,} arrays")
    return variables


def _matching(name: str, members: list[Variable]) -> list[Variable]:
    """By the whole name, or else by the last field. A struct array of one has lost its index."""
    names = [member.name for member in members]
    by_field = matches(name, [member.field for member in members])
    outside_lists = [i for i in by_field if "[" not in names[i].removesuffix(members[i].field)]
    respelled = name.replace("[0].", ".").strip("/").replace("/", ".")
    found = [
        members[i] for i in matches(name, names) or outside_lists or by_field or matches(respelled, names)
    ]
    # Links give one array several names, and then they share its loader.
    is_one_array = all(callable(member.value) and member.value is found[0].value for member in found)
    return found[:1] if is_one_array else found


def _locate(path: Path, variables: Variables, column: str | int) -> tuple[Variable, int | None]:
    """The variable that a column is in, and the signal's index if one is given."""
    members = variables.members
    names = [member.name for member in members]
    if isinstance(column, int):
        if variables.is_table and column < len(names):
            return members[column], None
        if variables.is_table:
            raise InputError(f"{path} has no column {column} (counting from 0). {choices('', names)}")
        if len(names) != 1:
            raise InputError(f"{path}: name the variable, as in 'x[{column}]'. {choices('', names)}")
        return members[0], column
    name, index = (column, None) if column in names else split_index(column)
    found = _matching(name, members)
    if not found:
        raise InputError(f"{path} has no variable {name!r}. {choices(name, names)}{variables.remark}")
    if len(found) > 1:
        raise InputError(f"{path}: {found[0].name!r} and {found[1].name!r} both match {name!r}.")
    return found[0], index


def _as_matrix(path: Path, variables: Variables, variable: Variable) -> Any:
    """A variable with one row for each time."""
    name, _, stored = variable
    value = np.asarray(stored() if callable(stored) else stored)
    if not variables.is_table:
        value = np.atleast_1d(np.squeeze(value))
    if value.dtype.kind == "M":
        value = value - np.datetime64(0, "s")
    if value.dtype.kind == "m":
        value = value / np.timedelta64(1, "s")
    if value.dtype.kind not in "biuf" or value.ndim not in (1, 2) or value.size == 0:
        raise InputError(
            f"{path}: {name!r} is not a readable vector or matrix of real numbers.{variables.remark}"
        )
    check_size(path, FLOAT_BYTES * value.size)
    # Outside a table, time runs along the longer side.
    is_upright = variables.is_table or len(value) >= value.shape[-1]
    return value.reshape(len(value), -1) if is_upright else value.T


def _signal(path: Path, variables: Variables, column: str | int) -> Array:
    variable, index = _locate(path, variables, column)
    name = variable.name
    matrix = _as_matrix(path, variables, variable)
    count = matrix.shape[1]
    if index is None and count == 1:
        index = 0
    if index is None or index >= count:
        raise InputError(
            f"{path}: {name!r} has shape {matrix.shape}. Ask for '{name}[0]' to '{name}[{count - 1}]'."
        )
    signal = matrix[:, index].astype(float, copy=False)
    if np.isinf(signal).any():
        raise InputError(f"{path}: {column!r} is infinite in row {np.isinf(signal).argmax() + 1}.")
    return signal


def pick_signals(path: Path, variables: Variables, columns: Sequence[str | int]) -> LogTable:
    """The wanted signals, side by side."""
    values = np.empty((0, 0))
    for j, column in enumerate(columns):
        signal = _signal(path, variables, column)
        if j == 0:
            check_size(path, FLOAT_BYTES * len(signal) * len(columns))
            values = np.empty((len(signal), len(columns)))
        if len(signal) != len(values):
            raise InputError(
                f"{path}: the variables must have equally many rows, but {columns[0]!r} has {len(values)}, "
                f"{column!r} has {len(signal)}."
            )
        values[:, j] = signal
    return replace(LogTable.of_array(path, values), notes=tuple(dict.fromkeys(variables.notes)))
