"""HDF5 files, which MATLAB's -v7.3 files are too, through h5py."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.arrays import FLOAT_BYTES, Variables, flatten
from learnrmpc.io.logs.formats import optional_library
from learnrmpc.io.logs.matlab import OBJECTS_REMARK

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512
# MATLAB stores text and objects as integers too, so the class must be asked.
_NUMERIC_CLASSES = {
    *("", "double", "single", "logical"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_MOST_LINKS = 16  # on the way to one dataset, as in the HDF5 library


def is_hdf5(data: bytes) -> bool:
    """Whether the signature is at the start, or after MATLAB's header."""
    return data.startswith(_SIGNATURE) or data.startswith(_SIGNATURE, _MATLAB_HEADER_BYTES)


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


class _Walker:
    """Turns groups into dicts and references into lists. An array is loaded only when it is wanted."""

    def __init__(self, path: Path, h5py: Any, file: Any) -> None:
        self._path = path
        self._h5py = h5py
        self._file = file
        self._known: dict[Any, Any] = {}
        self.notes: list[str] = []

    def contents(self, node: Any) -> Any:
        """The same object for each link to a node."""
        if node.id not in self._known:
            self._known[node.id] = None  # links and references may run in a circle
            self._known[node.id] = self._walk(node)
        return self._known[node.id]

    def _walk(self, node: Any) -> Any:
        is_group = isinstance(node, self._h5py.Group)
        if not is_group and not isinstance(node, self._h5py.Dataset):
            return None
        if not is_group and node.dtype.names and not _matlab_class(node):
            return {field: partial(self._load, node, field) for field in node.dtype.names}
        if not is_group and not self._h5py.check_ref_dtype(node.dtype):
            return partial(self._load, node)
        if "MATLAB_sparse" in node.attrs:
            return None
        if is_group:
            return self._members(node)
        items = [self.contents(self._file[reference]) for reference in self._read(node).ravel()]
        return items[0] if len(items) == 1 else items

    def _target(self, group: Any, name: str) -> Any:
        """The node that a member leads to, or None. h5py would follow a soft link into another file."""
        node = group
        ahead = [name]
        links = 0
        while ahead:
            step = ahead.pop(0)
            link = node.get(step, getlink=True) if isinstance(node, self._h5py.Group) else None
            if isinstance(link, self._h5py.HardLink):
                node = node[step]
            elif isinstance(link, self._h5py.SoftLink) and links < _MOST_LINKS:
                links += 1
                node = self._file if link.path.startswith("/") else node
                ahead[:0] = [part for part in link.path.split("/") if part not in ("", ".")]
            else:
                return None
        return node

    def _member(self, group: Any, name: str) -> Any:
        """A link that is not followed keeps its name, so that no namesake is read in its place."""

        def refuse() -> None:
            raise InputError(
                f"{self._path}: {name!r} is a link to another file, or to nothing. Save its data in this one."
            )

        target = self._target(group, name)
        return refuse if target is None else self.contents(target)

    def _members(self, group: Any) -> Any:
        names = [name for name in group if not name.startswith("#")]  # those are MATLAB's own stores
        members = {name: self._member(group, name) for name in names}
        # The fields of a struct array have no class, and hold one reference for each element.
        is_struct_array = _matlab_class(group) == "struct" and all(
            isinstance(members[name], list) and not _matlab_class(group[name]) for name in names
        )
        if not is_struct_array:
            return members
        return [dict(zip(names, element, strict=True)) for element in zip(*members.values(), strict=True)]

    def _read(self, dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external:
            raise InputError(
                f"{self._path}: {dataset.name!r} is stored in another file. Save it in this one."
            )
        check_size(self._path, dataset.size * max(dataset.dtype.itemsize, FLOAT_BYTES))
        return np.asarray(dataset[()])

    def _load(self, dataset: Any, field: str | None = None) -> Any:
        matlab_class = _matlab_class(dataset)
        if matlab_class not in _NUMERIC_CLASSES or "MATLAB_empty" in dataset.attrs:
            return None
        if dataset.dtype.kind == "O" or dataset.shape is None:
            return None
        array = self._read(dataset)
        if field is not None:
            return array[field]
        if matlab_class:
            return array.T  # MATLAB stores columns first
        return self._readings(dataset, array) if array.dtype.kind in "iuf" else array

    def _readings(self, dataset: Any, stored: Any) -> Any:
        """The stored numbers as the attributes of netCDF's conventions define them."""
        attributes = dataset.attrs
        marks = [np.ravel(attributes[name]) for name in ("_FillValue", "missing_value") if name in attributes]
        if not marks and dataset.fillvalue != 0 and (count := np.count_nonzero(stored == dataset.fillvalue)):
            marks.append(np.ravel(dataset.fillvalue))
            self.notes.append(
                f"{self._path}: {dataset.name!r} has its fill value, {dataset.fillvalue:g}, in {count:,} "
                "places. They were taken as never written, and became NaN."
            )
        is_missing = np.zeros(stored.shape, dtype=bool)
        for mark in marks:
            is_missing |= np.isin(stored, mark.astype(stored.dtype if stored.dtype.kind == "f" else float))
        is_unsigned = attributes.get("_Unsigned") in ("true", b"true")

        def as_numbers(packed: Any) -> Any:
            packed = np.asarray(packed)
            if is_unsigned and packed.dtype.kind == "i":  # netCDF 3 has no unsigned types
                packed = packed.view(packed.dtype.str.replace("i", "u"))
            return packed.astype(float, copy=False)

        values = as_numbers(stored)
        lowest, highest = as_numbers(attributes.get("valid_range", (-np.inf, np.inf)))
        is_missing |= values < as_numbers(attributes.get("valid_min", lowest))
        is_missing |= values > as_numbers(attributes.get("valid_max", highest))
        values[is_missing] = np.nan
        if "scale_factor" in attributes:
            values *= float(np.asarray(attributes["scale_factor"]).item())
        if "add_offset" in attributes:
            values += float(np.asarray(attributes["add_offset"]).item())
        return values


@contextmanager
def open_hdf5(path: Path, stream: IO[bytes]) -> Iterator[Variables]:
    """The arrays of a file, with a group's members named as a struct's fields."""
    h5py = optional_library("h5py", "hdf5", path)
    with h5py.File(stream, "r") as file:
        walker = _Walker(path, h5py, file)
        remark = OBJECTS_REMARK if "#subsystem#" in file else ""
        yield Variables(flatten(walker.contents(file)), remark=remark, notes=walker.notes)
