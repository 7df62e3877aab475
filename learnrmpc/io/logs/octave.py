"""The text that Octave's `save` writes by default, which SciPy does not read.

Each variable is a few lines such as "# name: x" and "# rows: 5", and then its numbers. A struct or a
cell is followed by its members, written in the same way.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.arrays import FLOAT_BYTES, Variables, flatten
from learnrmpc.io.logs.formats import whole

_START = re.compile(rb"(?:#.*\n)?# name: .*\n# type: ")
_NAME = re.compile(r"^# name: ", re.MULTILINE)
_KEYWORD = re.compile(r"^# (\w+): (.*)$", re.MULTILINE)
_COMMENT = re.compile(r"^#.*$", re.MULTILINE)
_REAL = re.compile(r"(?:float |u?int\d+ )?(?:scalar|matrix)|bool(?: matrix)?")
_RANGE_TOLERANCE = 3 * np.finfo(float).eps  # within which a range still reaches its limit


def is_octave_text(data: bytes) -> bool:
    """Whether a file starts as Octave's text does."""
    return _START.match(data) is not None


def _range(path: Path, base: float, limit: float, increment: float) -> Array:
    steps = round((limit - base) / increment)
    overshoot = (base + steps * increment - limit) * math.copysign(1, increment)
    if overshoot > _RANGE_TOLERANCE * max(abs(base), abs(limit)):
        steps -= 1
    check_size(path, FLOAT_BYTES * (steps + 1))
    return base + increment * np.arange(steps + 1)


def _variable(path: Path, entry: str, following: Iterator[str]) -> tuple[str, Any]:
    """The name and the value of an entry. A struct or a cell takes its members from `following`."""
    name, _, text = entry.partition("\n")
    keywords = dict(_KEYWORD.findall(text))
    kind = keywords["type"].strip().removeprefix("global ")
    words = _COMMENT.sub("", text).replace("NA", "NaN").split()
    if "ndims" in keywords:  # the shape comes first, and then the numbers column by column
        count = int(keywords["ndims"])
        shape = [int(word) for word in words[:count]]
        words = words[count:]
    else:
        shape = [int(keywords.get("rows", 1)), int(keywords.get("columns", 1))]

    value: Any = None
    if _REAL.fullmatch(kind):
        value = np.array(words, dtype=float).reshape(shape, order="F" if "ndims" in keywords else "C")
    elif kind in ("range", "double_range"):
        value = _range(path, *map(float, words[:3]))
    elif kind == "cell":
        value = [_variable(path, next(following), following)[1] for _ in range(math.prod(shape))]
    elif kind in ("scalar struct", "struct", "class"):
        value = dict(_variable(path, next(following), following) for _ in range(int(keywords["length"])))
        if kind != "scalar struct":  # each field is a cell with one value for each element
            value = [dict(zip(value, element, strict=True)) for element in zip(*value.values(), strict=True)]
            value = value[0] if len(value) == 1 else value
    return name.strip(), value


def load_octave(path: Path, file: IO[bytes]) -> Variables:
    """Every real array of a file, with those in structs and cells."""
    entries = iter(_NAME.split(whole(file).decode(errors="replace"))[1:])
    variables = dict(_variable(path, entry, entries) for entry in entries)
    return Variables(flatten(variables))
