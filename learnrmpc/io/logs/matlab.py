"""MATLAB's binary files up to -v7, through SciPy."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO

from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.arrays import Variables, flatten
from learnrmpc.io.logs.formats import whole

OBJECTS_REMARK = (
    " The file holds objects, such as tables, strings or timeseries, that only MATLAB reads. Save the "
    "signals as plain arrays, or use writetable."
)
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15  # the type of an element
_PIECE_BYTES = 2**14  # unpacks to 17 MB at most
_VERSION_5 = 1  # as SciPy numbers the format of -v6 and -v7


def _check_unpacked_size(path: Path, data: bytes) -> None:
    """Count what the compressed elements of a version 5 file unpack to, without keeping it."""
    order = "<" if data[:_HEADER_BYTES].endswith(b"IM") else ">"
    position = _HEADER_BYTES
    total = 0
    while position + _TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start = position + _TAG_BYTES
        position = start + size
        if kind == _COMPRESSED:
            element = memoryview(data)[start:position]
            stream = zlib.decompressobj()
            for offset in range(0, len(element), _PIECE_BYTES):
                total += len(stream.decompress(element[offset : offset + _PIECE_BYTES]))
                check_size(path, total)


def load_mat(path: Path, file: IO[bytes]) -> Variables:
    """Every array of a file, with those in structs and cells."""
    from scipy.io import loadmat, matlab, whosmat

    data = whole(file)
    if data.startswith(b"Octave-1-"):
        raise InputError(f"{path} is in Octave's own binary format. Save it again with the option -v7.")
    if matlab.matfile_version(io.BytesIO(data))[0] == _VERSION_5:
        _check_unpacked_size(path, data)
    with suppress(TypeError):  # whosmat fails on an object, though loadmat reads the other variables
        check_size(path, sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # SciPy's name for every object
        loaded = loadmat(io.BytesIO(data), simplify_cells=True)
    arrays = {
        name: value
        for name, value in loaded.items()
        if not name.startswith("__") and not isinstance(value, matlab.MatlabOpaque)
    }
    has_objects = any(isinstance(value, matlab.MatlabOpaque) for value in loaded.values())
    # MATLAB keeps the contents of objects here, also of those within a struct.
    has_objects |= "__function_workspace__" in loaded
    return Variables(flatten(arrays), remark=OBJECTS_REMARK if has_objects else "")
