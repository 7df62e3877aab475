"""The fast path: a compiled parser reads a block of lines at once, if all of them are plain rows.

It never decides anything. On the least doubt it declines, and the block is read line by line.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.io.logs.kinds import RowJudge
from learnrmpc.io.logs.layout import Layout
from learnrmpc.io.logs.lines import is_blank, split
from learnrmpc.io.logs.parsers import Columns, parsers_for
from learnrmpc.io.logs.values import Notation

# In characters. A large block that is declined is tried in small ones, so one odd line slows few others.
BLOCK_SIZES = (2**19, 2**14)
_FILLED_LINE = re.compile(r".+")


class Block(NamedTuple):
    """Whole lines, each with its newline, and the wanted values if the fast path could read them."""

    text: str
    first_line: int  # counting from 1
    line_count: int
    values: Array | None = None
    lines: NDArray[np.int64] | None = None  # of each row of values


def _cut(pieces: Iterable[str], size: int) -> Iterator[str]:
    for text in pieces:
        start = 0
        while start < len(text):
            end = text.find("\n", start + size) + 1 or len(text)
            yield text[start:end]
            start = end


class BlockReader:
    """Gives the same rows as `RowSorter` and `CellReader` would, or none."""

    def __init__(self, layout: Layout, judge: RowJudge, notation: Notation, characters: int) -> None:
        self._layout = layout
        self._judge = judge
        self._separator = layout.separator
        self._mark = notation.fraction_mark(layout.separator)
        self._parsers = parsers_for(characters)

    def blocks(self, pieces: Iterable[str], first_line: int, level: int = 0) -> Iterator[Block]:
        """Pieces of whole lines, of which the first opens the line `first_line`."""
        for piece in _cut(pieces, BLOCK_SIZES[level]):
            block = Block(piece, first_line, piece.count("\n"))
            if is_blank(piece, self._separator):
                yield block
            elif (block := self.read(block)).values is None and level + 1 < len(BLOCK_SIZES):
                yield from self.blocks([piece], first_line, level + 1)
            else:
                yield block
            first_line += block.line_count

    def read(self, block: Block) -> Block:
        """The block with its values, or as it was."""
        columns = self._parse(block.text)
        if columns is None:
            return block
        values = np.column_stack([columns[j] for j in self._layout.positions])
        if np.isinf(values).any() or not self._are_all_data(block.text, values, columns.get(0)):
            return block
        if self._judge.may_hide_statistic(block.text, columns):
            return block
        if len(values) == block.line_count:
            offsets = np.arange(block.line_count)
        else:
            offsets = np.flatnonzero(list(map(len, block.text.split("\n"))))
        if len(values) != len(offsets):  # a quotation joined two lines, or a line of spaces was skipped
            return block
        return block._replace(values=values, lines=block.first_line + offsets)

    def _are_all_data(self, text: str, values: Array, first_column: Array | None) -> bool:
        """A number in front settles that a line is data. Other lines need a closer look."""
        has_lead = np.zeros(len(values), dtype=bool) if first_column is None else np.isfinite(first_column)
        if has_lead.all():
            return True
        has_number = has_lead | np.isfinite(values).any(axis=1)
        return bool(has_number.all()) and self._judge.are_all_data(text)

    def _parse(self, original: str) -> Columns | None:
        text = self._with_decimal_points(original) if self._splits_alike(original) else None
        first_line = _FILLED_LINE.search(text or "")
        if text is None or first_line is None:
            return None
        first_row = split(first_line[0], self._separator)
        width = min(len(first_row), self._layout.width)
        if width < self._judge.needed:
            return None
        if len(first_row) > width and self._separator != " ":
            trailing = self._separator * (len(first_row) - width)
            text = text.replace(trailing + "\n", "\n")
        numeric = set(self._layout.positions)
        if self._judge.numbers_lead and _is_float(first_row[0]):
            numeric.add(0)
        attempts = (parse(text, self._separator, width, numeric) for parse in self._parsers)
        return next(filter(None, attempts), None)

    def _splits_alike(self, text: str) -> bool:
        """Whether the parsers find the same cells as `split`, and the wanted ones are whole cells."""
        if "\0" in text or any(entry is not None for entry in self._layout.entries):
            return False
        return '"' not in text or (self._separator != " " and ' "' not in text)

    def _with_decimal_points(self, text: str) -> str | None:
        """The text in the parsers' notation, where a cell that needs thought is no longer a number."""
        if self._mark == ".":
            return text
        text = text.replace(".", "!")
        if self._mark is None:
            return text
        if self._separator == ",":
            return None
        data = np.frombuffer(text.encode(errors="replace"), dtype=np.uint8).copy()
        commas = np.flatnonzero(data == ord(","))
        following = data[commas + 1]
        # A comma is a decimal mark only before a digit: "1," is no number, although "1." is.
        data[commas[(following >= ord("0")) & (following <= ord("9"))]] = ord(".")
        return data.tobytes().decode()


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
