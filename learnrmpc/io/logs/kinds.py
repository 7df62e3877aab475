"""Telling a row of data from the other lines that a logger or a spreadsheet puts among them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from enum import Enum, auto
from functools import cache
from itertools import islice

from learnrmpc.io.logs.cells import is_data, is_number, is_word
from learnrmpc.io.logs.layout import Layout
from learnrmpc.io.logs.lines import COMMENT_START, filled_width, header_readings, is_comment, split

_SAMPLE_ROWS = 50  # that show what the columns hold
_DIGIT = re.compile(r"\d")
_STATISTICS = (
    *("mean", "average", "avg", "median", "sum", "total", "subtotal", "count"),
    *("min", "minimum", "max", "maximum", "std", "stdev", "stddev", "standard deviation", "variance", "rms"),
    *("gain", "offset", "scale"),
)


class RowKind(Enum):
    """What a line is, before its neighbours are known."""

    DATA = auto()
    BLANK = auto()
    COMMENT = auto()
    HEADER = auto()  # once more
    REORDERED = auto()  # the header's names in another order
    WORDS = auto()  # no number at all: units, a title or a footer
    STATISTIC = auto()  # "Mean" or the like, in a column of numbers
    LABELLED = auto()  # a word beside numbers, which may be a setting or a sample


def _any_of(words: Iterable[str], separator: str) -> str:
    """A pattern for one of `words` at the start of a line's first filled cell."""
    return rf'[ \t"{re.escape(separator)}]*(?:{"|".join(map(re.escape, words))})\b'


class RowJudge:
    """Judges lines by what the first rows of the file, `head`, show to be usual.

    Attributes
    ----------
    numbers_lead : bool
        Whether the first column holds numbers or times.
    settings : set of str
        The words in front of numbers in the preamble, which a file may repeat before each run.
    needed : int
        The cells that a row must have. Only trailing columns of text, such as remarks, may be left off.
    """

    def __init__(self, layout: Layout, head: Sequence[str]) -> None:
        self._layout = layout
        separator = layout.separator
        preamble = [split(line, separator) for line in head[: layout.first] if not is_comment(line)]
        self.settings = {cells[0].strip() for cells in preamble if is_data(cells) and is_word(cells[0])}
        self._statistic = re.compile(_any_of(_STATISTICS, separator), re.IGNORECASE)
        # Only the last of a run of spaces starts a cell, or the search would take quadratic time.
        cell_start = r'\s"?' if separator == " " else f'{re.escape(separator)}[ "]*'
        self._later_statistic = re.compile(rf"{cell_start}(?:{'|'.join(_STATISTICS)})\b", re.IGNORECASE)
        label = _any_of([*_STATISTICS, *sorted(self.settings)], separator)
        self._label = re.compile(label, re.IGNORECASE)
        self._comment_or_label = re.compile(rf"\n(?:{COMMENT_START}|{label})", re.IGNORECASE)
        self._no_digit_in_front = re.compile(rf'\n[ "]*[^0-9\n "{re.escape(separator)}]')

        lines = [line for line in head[layout.first :] if not is_comment(line)]
        rows = (split(line, separator) for line in lines if not self._label.match(line))
        self._sample = list(islice(filter(is_data, rows), _SAMPLE_ROWS))
        self.numbers_lead = self._is_usual(sum(is_number(cells[0]) for cells in self._sample))
        self._digit_columns = set(filter(self._usually_has_digits, range(layout.width)))
        self._has_numeric_name = any(map(is_number, layout.names))
        self._headings = set() if layout.names else self._headings_in(head)
        self.needed = self._needed_cells()

    def _is_usual(self, count: int) -> bool:
        return count > 0 and 2 * count >= len(self._sample)

    def _usually_has_digits(self, column: int) -> bool:
        cells = (row[column] for row in self._sample if column < len(row))
        return self._is_usual(sum(_DIGIT.search(cell) is not None for cell in cells))

    def _headings_in(self, head: Sequence[str]) -> set[str]:
        """The lines of words above the data, which stand in for the header if no name is given."""
        headings = set()
        for i, line in enumerate(head):
            cells = split(line, self._layout.separator)
            if not is_data(cells):
                headings.add(line)
            elif i >= self._layout.first and not (self.numbers_lead and is_word(cells[0])):
                break
        return headings

    def _needed_cells(self) -> int:
        if self._layout.separator == " ":  # a gap leaves no trace, so every cell must be there
            return self._layout.width
        rows = (cells for cells in self._sample if not (self.numbers_lead and is_word(cells[0])))
        numbers = [j for j, cell in enumerate(next(rows, [])) if is_number(cell)]
        return max(numbers + self._layout.positions) + 1

    def kind(self, line: str, cells: list[str]) -> RowKind:
        """The kind of a line with these cells."""
        # The first case is a shortcut for the usual row.
        if cells and (cells[0].lstrip("- ").replace(".", "", 1).isdecimal() or is_number(cells[0])):
            return self._kind_by_later_cells(line, cells)
        if not filled_width(cells):
            return RowKind.BLANK
        names = self._layout.header
        readings = header_readings(line, self._layout.separator) if names else []
        if names in readings:
            return RowKind.HEADER
        if sorted(names) in map(sorted, readings):
            return RowKind.REORDERED
        if is_comment(line):
            return RowKind.COMMENT
        if line in self._headings:
            return RowKind.HEADER
        if not is_data(cells):
            return RowKind.WORDS
        first_filled = next(j for j, cell in enumerate(cells) if cell.strip())
        if self._statistic.match(line) and self._is_statistic(cells, first_filled):
            return RowKind.STATISTIC
        if self._label.match(line) or (self.numbers_lead and is_word(cells[0])):
            return RowKind.LABELLED
        return self._kind_by_later_cells(line, cells)

    def _kind_by_later_cells(self, line: str, cells: list[str]) -> RowKind:
        """A footer has its word in the column of times, which need not be the first."""
        if self._later_statistic.search(line) and any(
            self._is_statistic(cells, j) for j in range(len(cells))
        ):
            return RowKind.LABELLED
        return RowKind.DATA

    def _is_statistic(self, cells: list[str], column: int) -> bool:
        """Whether a cell names a statistic, and has no digit unlike the rest of its column."""
        cell = cells[column]
        return column in self._digit_columns and bool(self._statistic.match(cell)) and not _DIGIT.search(cell)

    def label(self, cells: list[str]) -> str:
        """The word of a labelled row."""
        statistics = (cell for j, cell in enumerate(cells) if self._is_statistic(cells, j))
        return next(statistics, cells[0]).strip()

    def may_hide_statistic(self, block: str, parsed: Collection[int]) -> bool:
        """Whether `block` may name a statistic outside the columns that were `parsed` as numbers."""
        if self._digit_columns.issubset(parsed):
            return False
        # Looking for a letter is far quicker than for a word, and most blocks lack one of each word's.
        has = cache(lambda letter: letter in block or letter.upper() in block)
        could_occur = any(all(map(has, word)) for word in _STATISTICS)
        return could_occur and self._later_statistic.search(block) is not None

    def are_all_data(self, block: str) -> bool:
        """Whether every line of `block` is surely data, given that each holds a number. May err to False."""
        block = "\n" + block
        if self._has_numeric_name or self._comment_or_label.search(block):
            return False
        return not (self.numbers_lead and ("%" in block or self._no_digit_in_front.search(block)))
