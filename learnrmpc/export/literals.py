"""Python's values as C literals that read back exactly, and users' words as text in a comment."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from learnrmpc.control.tube.binding import ffi

_WIDTH = 100
_INDENT = "    "
_LARGEST_PLAIN = 1e9  # whole numbers below this are written in decimal


def double(value: float) -> str:
    """C99 lets a compiler misround a decimal fraction, but not a hexadecimal one."""
    if math.isnan(value):
        return "(double)NAN"
    if math.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    if abs(value) < _LARGEST_PLAIN and value == int(value):
        return f"{value:.1f}"
    return re.sub(r"\.?0*p", "p", float(value).hex())


def quoted(text: str) -> str:
    """One line in quotes, which can neither open nor close a comment, and has no trigraph."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line) + '"'


def _braces(entries: Iterable[str]) -> str:
    """An initialiser with one entry to a line."""
    return "{\n" + textwrap.indent("".join(f"{entry},\n" for entry in entries), _INDENT) + "}"


def _packed(entries: Iterable[str]) -> str:
    """An initialiser with as many entries to a line as fit."""
    lines = textwrap.wrap(", ".join(entries), _WIDTH - len(_INDENT), break_on_hyphens=False)
    return "{\n" + textwrap.indent("\n".join(lines), _INDENT) + "\n}"


class Constants:
    """Definitions of static constants, from the values that `Struct` takes. Equal ones are shared.

    The structs are those of cffi's view of `types.h`, so a new field needs no change here.

    Attributes
    ----------
    sizes : dict
        The bytes of each constant, with this machine's pointers.
    """

    def __init__(self) -> None:
        self.sizes: dict[str, int] = {}
        self._names: dict[tuple[str, str], str] = {}

    def __str__(self) -> str:
        return "\n".join(
            f"static const {kind} {name}[] = {value};" for (kind, value), name in self._names.items()
        )

    def array(self, name: str, kind: str, value: Any) -> str:
        """Define an array of the C type `kind`, and return a pointer to it. Structs come as a list."""
        if value is None:
            return "NULL"
        item = ffi.typeof(kind)
        if item.kind == "struct" and isinstance(value, list):
            label = "{}" if len(value) == 1 else "{}_{}"
            entries = [self.value(label.format(name, i), item, each) for i, each in enumerate(value)]
            initialiser = _braces(entries)
        else:
            entries = _numbers(item, value)
            initialiser = _packed(entries)
        if not entries:  # C has no empty array, and NULL would mean that it is absent
            initialiser = "{{0}}" if item.kind == "struct" else "{0}"
        name = self._names.setdefault((kind, initialiser), name)
        self.sizes[name] = ffi.sizeof(item) * max(len(entries), 1)
        return name

    def value(self, name: str, kind: Any, value: Any) -> str:
        """The initialiser for one value of a cffi type. The arrays that it points to are defined."""
        if kind.kind == "pointer":
            return self.array(name, kind.item.cname, value)
        if kind.kind == "primitive":
            return _numbers(kind, value)[0]
        if kind.kind == "array":
            entries = [self.value(f"{name}_{i}", kind.item, each) for i, each in enumerate(value)]
            return _braces(entries or ["{0}"])
        entries = [
            f".{key} = {self.value(f'{name}_{key}', field.type, value[key])}"
            for key, field in kind.fields
            if key in value
        ]
        return _braces(entries) if entries else "{0}"


def _numbers(kind: Any, value: Any) -> list[str]:
    """The entries of an array of ints, of doubles, or of structs of doubles."""
    if kind.kind == "struct":
        rows = np.reshape(value, (-1, len(kind.fields)))
        return ["{" + ",".join(map(double, row.astype(float))) + "}" for row in rows]
    if kind.cname == "double":
        return [double(number) for number in np.ravel(value).astype(float)]
    return [str(int(number)) for number in np.ravel(value)]
