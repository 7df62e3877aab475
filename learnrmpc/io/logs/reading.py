"""Reading a log, whichever way it was saved."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

from learnrmpc._checks import Array, as_count
from learnrmpc.errors import InputError
from learnrmpc.io.files import PathLike, as_path
from learnrmpc.io.logs.arrays import Variables, pick_signals
from learnrmpc.io.logs.formats import chunks, head_of, parsing, unpacked
from learnrmpc.io.logs.hdf5 import is_hdf5, open_hdf5
from learnrmpc.io.logs.held import Clock, hold
from learnrmpc.io.logs.matlab import load_mat
from learnrmpc.io.logs.numpy_files import NPY_START, load_npy, load_npz
from learnrmpc.io.logs.octave import is_octave_text, load_octave
from learnrmpc.io.logs.parquet import is_parquet, load_parquet
from learnrmpc.io.logs.sheets import read_workbook
from learnrmpc.io.logs.table import LogTable
from learnrmpc.io.logs.text import open_text

# MATLAB's `save -ascii` writes nothing but numbers, whatever the file is called.
_ONLY_NUMBERS = re.compile(rb"[\s\d.eE+\-NaInf]+")


def read_log(
    path: PathLike,
    columns: str | Iterable[str | int],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    held: str | Iterable[str | int] = (),
) -> Array:
    """Read columns of a log from text, or from a MATLAB, Octave, NumPy, Excel, Parquet or HDF5 file.

    The compression, the encoding, the separator, the decimal mark and the header line are found from
    the file.

    Parameters
    ----------
    path : str or path
    columns : list of str or int
        Names, matched up to case, spacing and a unit in brackets, or positions counting from 0.
        ``"x[1]"`` is the second signal of the matrix or the column of lists ``x``, ``"run.x"`` is a
        field of a struct, and ``"Run 2!x"`` is a column of that sheet.
    encoding : str, optional
        The code page of a text file, if its names are not found without it.
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show it. The other mark then groups thousands.
    held : list of str or int, optional
        Those of `columns` that are written only when they change. Each value is repeated down to the
        next one, or to the end of its run.

    Returns
    -------
    ndarray of shape (rows, len(columns))
        A missing value is NaN. A comment or a repeated header between rows of data becomes a row of
        NaN, so that `labels_from_log` does not join the runs on either side.

    Warns
    -----
    UserWarning
        For each row that might or might not be a sample, such as a "Mean" footer, with its line and
        what was done with it.

    Raises
    ------
    InputError
        If the file is malformed or ambiguous. The message gives the file, the line and the column.
    """
    wanted = _as_columns("columns", columns)
    table = read_table(path, wanted, encoding=encoding, decimal=decimal)
    table = hold(table, wanted, _as_columns("held", held, may_be_empty=True), Clock())
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    return table.values


def read_table(
    path: PathLike,
    columns: str | Iterable[str | int],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> LogTable:
    """As `read_log`, with each row's place in the file. The caller must show the table's notes."""
    path = as_path(path)
    wanted = _as_columns("columns", columns)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    with unpacked(path) as (file, suffix):
        if suffix in (".xls", ".xlsb", ".ods"):
            raise InputError(
                f"{path} is a spreadsheet in a format that is not read. Save it as .xlsx or CSV."
            )
        if suffix in (".xlsx", ".xlsm"):
            with parsing(path, suffix):
                return read_workbook(path, file, wanted, decimal)
        if is_hdf5(head_of(file)):
            with parsing(path, "whole HDF5"), open_hdf5(path, file) as variables:
                return pick_signals(path, variables, wanted)
        if load := _array_loader(file, suffix):
            with parsing(path, suffix or "log"):
                return pick_signals(path, load(path, file), wanted)
        return open_text(path, file, wanted, encoding).read(decimal)


def _as_columns(
    what: str, columns: str | Iterable[str | int], *, may_be_empty: bool = False
) -> list[str | int]:
    listed = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    is_unordered = isinstance(columns, set | frozenset)
    if is_unordered or not (listed or may_be_empty) or any(not str(name).strip() for name in listed):
        raise InputError(f"{what} must be a list of names or positions, not {columns!r}.")
    return [
        name if isinstance(name, str) else as_count(f"A position in {what}", name, minimum=0)
        for name in listed
    ]


def _array_loader(file: IO[bytes], suffix: str) -> Callable[[Path, IO[bytes]], Variables] | None:
    """The loader for a file of named arrays, or None for delimited text."""
    head = head_of(file)
    if head.startswith(NPY_START):
        return load_npy
    if is_parquet(file, suffix):
        return load_parquet
    if suffix == ".npz":
        return load_npz
    if suffix == ".mat" and is_octave_text(head):
        return load_octave
    if suffix == ".mat" and not (head and all(map(_ONLY_NUMBERS.fullmatch, chunks(file)))):
        return load_mat
    return None
