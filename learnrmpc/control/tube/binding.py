"""The C runtime as Python sees it: the shared library, and its structs built from arrays."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import cffi
import numpy as np

RUNTIME = Path(__file__).parents[2] / "runtime"
_HERE = Path(__file__).parent
_LIBRARY_NAMES = ("_library.so", "_library.dylib", "_library.dll")


def _declarations(header: Path) -> str:
    """A header as cffi takes it, which is without the preprocessor."""
    return re.sub(r"^#.*$|LR_EXPORT ", "", header.read_text(encoding="utf-8"), flags=re.MULTILINE)


def _library_path() -> Path:
    for name in _LIBRARY_NAMES:
        if (_HERE / name).exists():
            return _HERE / name
    raise ImportError(
        f"learnrmpc's compiled library is missing from {_HERE}. Install the package with pip, which builds "
        "it; in a clone, `pip install -e .` does."
    )


ffi = cffi.FFI()
ffi.cdef(_declarations(RUNTIME / "types.h") + _declarations(_HERE / "library.h"))
lib: Any = ffi.dlopen(str(_library_path()))


def pointer(array: np.ndarray) -> Any:
    """A C pointer to a contiguous array of floats, which it keeps alive."""
    return ffi.from_buffer("double[]", array)


def read(address: Any, *shape: int) -> np.ndarray:
    """A copy of the doubles at a C pointer."""
    size = ffi.sizeof("double")
    for length in shape:
        size *= length
    return np.frombuffer(ffi.buffer(address, size)).reshape(shape).copy()


class Struct:
    """A constant C struct, with the Python values that it was built from.

    A pointer takes an array, a list of dicts for an array of structs, or None. An array of intervals is
    one of floats. A struct within takes a dict. Fields that are left out are zero.
    """

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.name = name
        self.fields = fields
        self._kept_alive: list[Any] = []
        self.c = ffi.new(f"{name} *")
        self._fill(self.c[0], fields)

    def replace(self, **changes: Any) -> Struct:
        """A copy with some other fields. It shares the arrays of the rest."""
        other = Struct(self.name, {})
        other.fields = self.fields | changes
        other._kept_alive += self._kept_alive
        other.c[0] = self.c[0]
        other._fill(other.c[0], changes)
        return other

    def __reduce__(self) -> tuple[type[Struct], tuple[str, dict[str, Any]]]:
        return Struct, (self.name, self.fields)

    def _fill(self, struct: Any, fields: dict[str, Any]) -> None:
        layout = dict(ffi.typeof(struct).fields)
        for name, value in fields.items():
            kind = layout[name].type
            if kind.kind == "struct":
                self._fill(getattr(struct, name), value)
            elif kind.kind == "array":
                for index, item in enumerate(value):
                    self._fill(getattr(struct, name)[index], item)
            elif kind.kind == "pointer":
                setattr(struct, name, ffi.NULL if value is None else self._array(kind, value))
            else:
                setattr(struct, name, value)

    def _array(self, kind: Any, value: Any) -> Any:
        if isinstance(value, list):
            array = ffi.new(ffi.getctype(kind.item, "[]"), len(value))
            for index, item in enumerate(value):
                self._fill(array[index], item)
        else:
            dtype = np.intc if kind.item.cname == "int" else float
            array = ffi.from_buffer(np.ascontiguousarray(value, dtype))
        self._kept_alive.append(array)
        return ffi.cast(kind, array)
