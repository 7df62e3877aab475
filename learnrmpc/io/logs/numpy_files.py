"""NumPy's .npy and .npz files. Nothing is unpickled."""

from __future__ import annotations

from pathlib import Path
from typing import IO, Any

import numpy as np

from learnrmpc.io.logs.arrays import Variables, flatten
from learnrmpc.io.logs.formats import open_zip, size_of

NPY_START = b"\x93NUMPY"


def _read(file: IO[bytes]) -> Any:
    return np.lib.format.read_array(file, allow_pickle=False)


def _is_one_table(arrays: list[Any]) -> bool:
    """Whether the arrays may be successive rows. Plain vectors may as well be one signal each."""
    first = arrays[0]
    if first.dtype.names:
        return all(array.dtype == first.dtype for array in arrays)
    has_same_columns = first.ndim == 2 and all(array.shape[1:] == first.shape[1:] for array in arrays)
    return has_same_columns and sum(map(len, arrays)) >= first.shape[1]


def _appended(path: Path, file: IO[bytes]) -> tuple[Any, list[str]]:
    """The file's array, joined with those that further calls of `numpy.save` appended, and notes."""
    size = size_of(file)
    file.seek(0)
    arrays = [_read(file)]
    notes = []
    while (left := size - file.tell()) > 0:
        try:
            arrays.append(_read(file))
        except ValueError:
            notes.append(
                f"{path}: the last {left:,} bytes are no whole array of numbers, and were set aside."
            )
            break
    if len(arrays) == 1:
        return arrays[0], notes
    if _is_one_table(arrays):
        array = np.concatenate(arrays, axis=None if arrays[0].dtype.names else 0)
        verdict = "They were joined as the rows of one run"
    else:
        array = arrays[0]
        verdict = "Only the first was read"
    remedy = "If that is wrong, save one array, or name them with numpy.savez."
    return array, [f"{path} holds {len(arrays)} arrays, one after another. {verdict}. {remedy}", *notes]


def load_npy(path: Path, file: IO[bytes]) -> Variables:
    """The fields of a structured array, or else the one array, under the file's name."""
    array, notes = _appended(path, file)
    if array.dtype.names:
        return Variables(flatten(array.reshape(-1)), is_table=True, notes=notes)
    remark = " A plain array has no names: give the columns as positions, counting from 0."
    return Variables(flatten({path.name.partition(".")[0]: array}), remark=remark, notes=notes)


def load_npz(path: Path, file: IO[bytes]) -> Variables:
    """Every array of an archive."""
    variables = []
    with open_zip(path, file) as archive:
        for member in archive.infolist():
            try:
                array = _read(archive.open(member))
            except ValueError:  # pickled or cut short, which matters only if it is asked for
                array = None
            variables += flatten({member.filename.removesuffix(".npy"): array})
    return Variables(variables)
