"""Turning the wanted cells of a row into numbers, one careful cell at a time."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from learnrmpc.errors import InputError
from learnrmpc.io.logs.cells import clean, is_missing, list_entries, number
from learnrmpc.io.logs.layout import Layout
from learnrmpc.io.logs.source import LogSource, quoted
from learnrmpc.io.logs.times import OpenDate, is_day_first, open_date

_LIKE_A_TIME = re.compile(r"\d:\d\d|\d[/.-]\d\d?[/.-]\d")
_LIKE_A_DEBIT = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # as accounting formats write a negative number
_TIME_REMEDY = "Write times in seconds, or as 2026-03-01 22:00:00."


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers and dates."""

    mark: str | None  # the decimal mark, or None if the file does not show it
    stated: bool = False  # by the user, so that the other mark groups thousands
    day_first: bool = False

    def fraction_mark(self, separator: str) -> str | None:
        """The mark that makes "1.234" or "1,234" a fraction. Files with semicolons use either."""
        return self.mark or (None if separator == ";" else ".")


class CellReader:
    """Reads the wanted cells, and keeps track of the dates whose order is open."""

    def __init__(self, source: LogSource, layout: Layout, notation: Notation) -> None:
        self._source = source
        self._layout = layout
        self._notation = notation
        self._fraction_mark = notation.fraction_mark(layout.separator)
        self._wanted = list(zip(layout.positions, layout.entries, strict=True))
        self._open_dates: dict[OpenDate, tuple[int, int]] = {}  # the line and position of the first of each

    def read(self, line: int, cells: list[str]) -> list[float]:
        """The wanted values of one row."""
        values = []
        for position, entry in self._wanted:
            cell = cells[position]
            value = self._plain(cell) if entry is None else None
            if value is None:
                cell = clean(cell)
                try:
                    value = self._value(cell, position) if entry is None else self._entry(cell, entry)
                except ValueError as error:
                    raise InputError(f"{self._place(line, position)}: {error}") from None
                if date := open_date(cell):
                    self._open_dates.setdefault(date, (line, position))
            values.append(value)
        return values

    def day_comes_first(self) -> bool:
        """The order of the dates read so far. Where it changes no time difference, the month is first."""
        day_first = is_day_first(self._open_dates)
        if day_first is None:
            second_date = list(self._open_dates.values())[1]
            raise InputError(
                f"{self._place(*second_date)}: the date changes here, and the file does not show whether "
                f"the day or the month comes first. {_TIME_REMEDY}"
            )
        return day_first

    def _place(self, line: int, position: int) -> str:
        name = f" ({self._name(position)!r})" if self._layout.names else ""
        return f"{self._source.at(line)}, column {position + 1}{name}"

    def _name(self, position: int) -> str:
        return self._layout.names[position].strip() if self._layout.names else "name"

    def _plain(self, cell: str) -> float | None:
        """A shortcut for the usual cell. None leaves the cell to `_value`."""
        if self._fraction_mark != ".":
            if "." in cell or cell.endswith(",") or (self._fraction_mark is None and "," in cell):
                return None
            cell = cell.replace(",", ".")
        try:
            value = float(cell)
        except ValueError:
            return None
        return value if math.isfinite(value) and "_" not in cell else None

    def _value(self, cell: str, position: int) -> float:
        """Raises ValueError with the reason."""
        if is_missing(cell):
            return math.nan
        notation = self._notation
        point = number(cell, ".", notation.day_first)
        comma = point if ":" in cell else number(cell, ",")
        value = comma if notation.mark == "," else point
        if value is None:
            raise ValueError(self._why_not(cell, position, fits_a_mark=(point, comma) != (None, None)))
        # "1,234" and "1.234" are taken as fractions if the file shows that mark, never as thousands.
        is_fraction = self._fraction_mark is not None and self._fraction_mark in cell
        if (
            point is not None
            and comma is not None
            and point != comma
            and not (notation.stated or is_fraction)
        ):
            raise ValueError(f"{cell!r} can mean {point:g} or {comma:g}. Set `decimal` to '.' or ','.")
        return value

    def _why_not(self, cell: str, position: int, fits_a_mark: bool) -> str:
        entries = list_entries(cell) or []
        if len(entries) > 1:
            name = self._name(position)
            return f"{quoted(cell)} is a list. Ask for '{name}[0]' to '{name}[{len(entries) - 1}]'."
        if _LIKE_A_TIME.search(cell):
            return f"{quoted(cell)} is not a number, or a time in a known form. {_TIME_REMEDY}"
        if _LIKE_A_DEBIT.fullmatch(cell):
            return f"{quoted(cell)} is not a plain number. Write a negative one with its minus in front."
        under = f" with the decimal mark {self._notation.mark or '.'!r}" if fits_a_mark else ""
        return f"{quoted(cell)} is not a finite number{under}. Write a missing value as NaN."

    def _entry(self, cell: str, entry: int) -> float:
        """One entry of a list. Programs write lists, so the decimal mark is a point."""
        entries = list_entries(cell)
        if is_missing(cell) or entries == []:
            return math.nan
        if entries is None or entry >= len(entries):
            raise ValueError(f"{quoted(cell)} is not a list with an entry {entry}, counting from 0.")
        if is_missing(entries[entry]):
            return math.nan
        value = None if "," in entries[entry] else number(entries[entry], ".")
        if value is None:
            raise ValueError(f"entry {entry} of {quoted(cell)} is not a finite number.")
        return value
