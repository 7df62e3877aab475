"""Logs as delimited text: the encoding, the layout, the notation, and then the rows."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.io.logs.blocks import BlockReader
from learnrmpc.io.logs.cells import clean, decimal_mark
from learnrmpc.io.logs.decoding import text_pieces, unicode_encoding_of
from learnrmpc.io.logs.formats import size_of
from learnrmpc.io.logs.kinds import RowJudge
from learnrmpc.io.logs.layout import Layout, layout_by_name
from learnrmpc.io.logs.lines import after_lines
from learnrmpc.io.logs.positions import layout_by_position
from learnrmpc.io.logs.rows import Row, RowSorter
from learnrmpc.io.logs.source import LogSource
from learnrmpc.io.logs.table import LogTable
from learnrmpc.io.logs.values import CellReader, Notation

HEAD_LINES = 1000  # searched for the header
_SNIFFED_CHARACTERS = 4096  # searched for a zero, the sign of a binary file
# Digits are the same in all of these, so the choice only decides whether the wanted names are found.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "gbk", "cp949", "big5", "cp437", "cp850", "mac_roman"),
)


class _Collector:
    """The rows read so far. The arrays grow in place, so the rows are never in memory twice."""

    def __init__(self, cells: CellReader, width: int) -> None:
        self._cells = cells
        self._width = width
        self._values = array("d")
        self._lines = array("q")
        self._separators: list[int] = []

    def add_block(self, values: Array, lines: NDArray[np.int64]) -> None:
        self._values.frombytes(values.tobytes())
        self._lines.frombytes(lines.astype(np.int64).tobytes())

    def add_rows(self, rows: Iterable[Row]) -> None:
        for line, cells in rows:
            if cells is None:
                self._separators.append(len(self._lines))
            self._values.extend([math.nan] * self._width if cells is None else self._cells.read(line, cells))
            self._lines.append(line)

    def table(self, source: LogSource) -> LogTable:
        if not self._lines:
            raise InputError(f"{source} has no row of samples. {' '.join(source.notes())}".strip())
        values = np.frombuffer(self._values).reshape(-1, self._width)
        lines = np.frombuffer(self._lines, dtype=np.int64)
        separators = np.zeros(len(lines), dtype=bool)
        separators[self._separators] = True
        return LogTable(source.path, values, lines, separators, source.unit, source.notes())


class TextLog:
    """A text in which the wanted columns have been found. Raises InputError if they are not there.

    Each call of `pieces` gives the text anew, in pieces of whole lines. `size` is roughly its length.
    """

    def __init__(
        self, source: LogSource, pieces: Callable[[], Iterator[str]], size: int, columns: Sequence[str | int]
    ) -> None:
        self._source = source
        self._pieces = pieces
        self._size = size
        self._head = _first_lines(pieces())
        self._layout = _find_layout(source, self._head, columns)
        self._judge = RowJudge(self._layout, self._head)
        self.positions = self._layout.positions

    def read(self, decimal: str | None) -> LogTable:
        """All rows. The first lines nearly always show the decimal mark, which saves a pass."""
        if decimal:
            return self._read(Notation(decimal, stated=True))
        mark, is_sure = self._shown_mark(line + "\n" for line in self._head)
        try:
            return self._read(Notation(mark))
        except InputError:
            later_mark = mark if is_sure else self.shown_mark()
            if later_mark == mark:
                raise
        return self._read(Notation(later_mark))

    def shown_mark(self) -> str | None:
        """The decimal mark, if any cell of the whole text shows it."""
        return self._shown_mark(self._pieces())[0]

    def _rows(self, pieces: Iterable[str]) -> Iterator[Row]:
        """The rows one by one, without a note of them."""
        sorter = RowSorter(LogSource(self._source.path, self._source.sheet), self._layout, self._judge)
        number = self._layout.first + 1
        for piece in after_lines(pieces, self._layout.first):
            yield from sorter.sort(piece, number)
            number += piece.count("\n")

    def _shown_mark(self, pieces: Iterable[str]) -> tuple[str | None, bool]:
        """The mark of the first cell that can be read in one way only, and whether that is a wanted cell.

        Wanted cells count first.
        """
        elsewhere = None
        for _, cells in self._rows(pieces):
            for position, cell in enumerate(cells or ()):
                is_wanted = position in self.positions
                if ("." in cell or "," in cell) and (is_wanted or not elsewhere):
                    mark = decimal_mark(clean(cell))
                    if mark and is_wanted:
                        return mark, True
                    elsewhere = elsewhere or mark
        return elsewhere, False

    def _read(self, notation: Notation) -> LogTable:
        layout = self._layout
        sorter = RowSorter(self._source, layout, self._judge)
        cells = CellReader(self._source, layout, notation)
        reader = BlockReader(layout, self._judge, notation, self._size)
        collector = _Collector(cells, len(layout.positions))

        for block in reader.blocks(after_lines(self._pieces(), layout.first), layout.first + 1):
            if block.values is None or block.lines is None:
                collector.add_rows(sorter.sort(block.text, block.first_line))
            else:
                collector.add_rows(sorter.before_data(int(block.lines[0])))
                collector.add_block(block.values, block.lines)
        collector.add_rows(sorter.finish())

        if cells.day_comes_first() and not notation.day_first:
            return self._read(replace(notation, day_first=True))
        return collector.table(self._source)


def _first_lines(pieces: Iterable[str]) -> list[str]:
    lines: list[str] = []
    for piece in pieces:
        lines += piece.split("\n", HEAD_LINES - len(lines))[:-1]
        if len(lines) == HEAD_LINES:
            break
    return lines


def _find_layout(source: LogSource, head: Sequence[str], columns: Sequence[str | int]) -> Layout:
    if any(isinstance(column, str) for column in columns):
        return layout_by_name(source, head, columns)
    return layout_by_position(source, head, [int(column) for column in columns])


def open_text(path: Path, file: IO[bytes], columns: Sequence[str | int], encoding: str | None) -> TextLog:
    """Decode a file so that the wanted columns are found."""
    encoding = encoding or unicode_encoding_of(file)
    needs_code_page = not encoding and not all(str(column).isascii() for column in columns)
    candidates = _CODE_PAGES if needs_code_page else [encoding or _CODE_PAGES[0]]
    has_names = any(isinstance(column, str) for column in columns)
    failures = []
    for candidate in candidates:
        pieces = partial(text_pieces, path, file, candidate, "strict" if encoding else "replace")
        if all(piece.isspace() for piece in pieces()):
            raise InputError(f"{path} is empty.")
        # A logger may pad its words with zeros. Only a header shows that such a file is text.
        looks_binary = "\0" in next(pieces())[:_SNIFFED_CHARACTERS]
        if has_names or not looks_binary:
            try:
                return TextLog(LogSource(path), pieces, size_of(file), columns)
            except InputError as error:
                failures.append(error)
        if looks_binary:
            raise InputError(f"{path} is not text, MAT, NumPy, Excel, Parquet or HDF5. Save the log as CSV.")
    hint = " The file is not Unicode: name its code page with `encoding`." if needs_code_page else ""
    raise InputError(f"{failures[0]}{hint}")
