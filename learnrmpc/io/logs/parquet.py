"""Parquet files, through pyarrow."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.arrays import FLOAT_BYTES, Variable, Variables
from learnrmpc.io.logs.formats import head_of, optional_library

_SIGNATURE = b"PAR1"
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def is_parquet(file: IO[bytes], suffix: str) -> bool:
    """Whether the signature is at both ends. A file that was cut short is known by its suffix."""
    if not head_of(file).startswith(_SIGNATURE):
        return False
    file.seek(-len(_SIGNATURE), os.SEEK_END)
    return suffix == ".parquet" or file.read() == _SIGNATURE


def _columns(path: Path, file: Any, fields: Any, prefix: str = "") -> Iterator[Variable]:
    """Each column, with a struct's fields as columns of their own."""
    from pyarrow import types

    for field in fields:
        name = prefix + field.name
        if types.is_struct(field.type):
            yield from _columns(path, file, field.type, f"{name}.")
        else:
            yield Variable(name, field.name, partial(_load, path, file, name, field.type))


def _range_indexes(path: Path, file: Any) -> Iterator[Variable]:
    """pandas keeps an evenly spaced index of integers, such as a time in ms, only in the metadata."""

    def load(values: range) -> Any:
        check_size(path, FLOAT_BYTES * len(values))
        return np.arange(values.start, values.stop, values.step)

    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if not isinstance(index, dict) or index.get("kind") != "range" or index.get("name") is None:
            continue
        name = str(index["name"])
        values = range(index["start"], index["stop"], index["step"])
        # Rows that were dropped after pandas wrote them leave the metadata as it was.
        if name not in file.schema_arrow.names and len(values) == file.metadata.num_rows:
            yield Variable(name, name, partial(load, values))


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _is_time(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind))


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null, _is_time)
    return any(test(kind) for test in tests)


def _check_unpacked_size(path: Path, metadata: Any, name: str) -> None:
    """A constant column takes a few bytes in the file, so count its values too."""
    size = 0
    for i in range(metadata.num_row_groups):
        group = metadata.row_group(i)
        for chunk in map(group.column, range(group.num_columns)):
            if f"{chunk.path_in_schema}.".startswith(f"{name}."):
                size += max(chunk.total_uncompressed_size, FLOAT_BYTES * chunk.num_values)
    check_size(path, size)


def _floats(column: Any) -> Any:
    """Numbers, or times in seconds, with NaN for null."""
    if _is_time(column.type):
        ticks = column.cast(f"int{column.type.bit_width}")
        per_second = _PER_SECOND[column.type.unit]
        # Nanoseconds since 1970 have more digits than a float, so divide before converting.
        whole, rest = np.divmod(ticks.fill_null(0).to_numpy().astype(np.int64), per_second)
        return np.where(ticks.is_null().to_numpy(zero_copy_only=False), np.nan, whole + rest / per_second)
    return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)


def _matrix(path: Path, name: str, column: Any) -> Any:
    """A column of lists, with a row of NaN for one that is null or empty."""
    lengths = column.value_lengths().fill_null(0).to_numpy()
    width = int(lengths.max(initial=0))
    uneven = (lengths != 0) & (lengths != width)
    if uneven.any():
        row = uneven.argmax()
        raise InputError(
            f"{path}, row {row + 1}: {name!r} has {lengths[row]} entries, and elsewhere {width}."
        )
    check_size(path, FLOAT_BYTES * len(lengths) * width)
    matrix = np.full((len(lengths), width), np.nan)
    matrix[np.broadcast_to(lengths[:, None] > 0, matrix.shape)] = _floats(column.flatten())
    return matrix


def _load(path: Path, file: Any, name: str, kind: Any) -> Any:
    if not _is_numeric(kind.value_type if _is_list(kind) else kind):
        return None
    _check_unpacked_size(path, file.metadata, name)
    table = file.read(columns=[name], use_threads=False)
    while name not in table.column_names and table.flatten().column_names != table.column_names:
        table = table.flatten()
    column = table.column(name).combine_chunks()
    return _matrix(path, name, column) if _is_list(kind) else _floats(column)


def load_parquet(path: Path, stream: IO[bytes]) -> Variables:
    """The columns of a file. Only the wanted ones are unpacked."""
    file = optional_library("pyarrow.parquet", "parquet", path).ParquetFile(stream)
    return Variables([*_columns(path, file, file.schema_arrow), *_range_indexes(path, file)], is_table=True)
