"""Excel workbooks, through openpyxl. A sheet is turned into text, so the rules for text apply to it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import IO, Any

from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size
from learnrmpc.io.logs.formats import open_zip, optional_library
from learnrmpc.io.logs.source import LogSource
from learnrmpc.io.logs.table import LogTable
from learnrmpc.io.logs.text import HEAD_LINES, TextLog
from learnrmpc.io.logs.times import DAY

# Stands for the decimal mark of true numbers until the cells of text have shown theirs. XML cannot hold it.
_MARK = "\x01"
_PIECE_ROWS = 5000
_LONGEST_CLOCK = 60  # days. A smaller serial number is a time of day or a duration, not a date in 1900
_SECOND_DECIMALS = 9
_SERIAL_SPACINGS = 3  # by which a serial number is off, once it has been worked out and written
_UNIX_EPOCH = datetime(1970, 1, 1)


def _seconds(serial: float, days_to_1970: int) -> float:
    """The roundest number of seconds that a count of days can stand for."""
    seconds = (serial - days_to_1970) * DAY
    tolerance = _SERIAL_SPACINGS * math.ulp(serial) * DAY
    candidates = (round(seconds, decimals) for decimals in range(_SECOND_DECIMALS + 1))
    return float(next((each for each in candidates if abs(each - seconds) <= tolerance), seconds))


def _cell_text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool):
        value = int(value)
    if isinstance(value, float):
        text = repr(value)
        # An exponent keeps 1.234 from being taken for a thousand.
        return (text if "e" in text else text + "e0").replace(".", _MARK)
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _rows(book: Any, sheet: Any) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """The number and the cells of each row that the file has.

    openpyxl's public reader rounds times to 1 ms, hides that a value is a formula's, and fills in every
    empty cell up to the last formatted one. The parser beneath it does none of that.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            # An empty text is a formula's true result.
            cell["is_formula"] = element.find(FORMULA_TAG) is not None and element.get("t") != "str"
            style = cell["style_id"]
            if cell["data_type"] == "n" and cell["value"] is not None and style in book._date_formats:
                is_date = style not in book._timedelta_formats and cell["value"] >= _LONGEST_CLOCK
                cell["value"] = _seconds(cell["value"], (_UNIX_EPOCH - book.epoch).days if is_date else 0)
            return cell

    with sheet._get_source() as stream:
        yield from Parser(stream, sheet._shared_strings, data_only=True).parse()


@dataclass
class _Formulas:
    """Those of one column."""

    first_row: int
    first_unsaved_row: int = 0
    unsaved: int = 0
    all_zero: bool = True


class _SheetText:
    """One line for each row, with a tab after each cell."""

    def __init__(self, source: LogSource, book: Any, last_row: float = math.inf) -> None:
        self._source = source
        self._pieces: list[str] = []
        self._width = 0
        self._size = 0
        self._formulas: dict[int, _Formulas] = {}  # by position
        lines: list[str] = []
        count = 0
        for number, cells in _rows(book, book[source.sheet]):
            if number > last_row:
                break
            line = self._line(number, cells)
            if not line:
                continue
            skipped = max(number - count - 1, 0)
            count += skipped + 1
            self._size += len(line)
            check_size(source.path, self._size + (self._width + 1) * count)
            lines.append("\n" * skipped + line + "\n")
            if len(lines) == _PIECE_ROWS:
                self._pieces.append("".join(lines))
                lines.clear()
        self._pieces.append("".join(lines))

    def _line(self, number: int, cells: list[dict[str, Any]]) -> str:
        texts = {}
        for cell in cells:
            position = cell["column"] - 1
            if cell["is_formula"]:
                self._count_formula(number, position, cell["value"])
            if cell["value"] is not None:
                texts[position] = _cell_text(cell["value"])
            elif cell["is_formula"]:
                texts[position] = "NaN"
        width = max((position + 1 for position, text in texts.items() if text), default=0)
        self._width = max(self._width, width)
        return "".join(texts.get(position, "") + "\t" for position in range(width))

    def _count_formula(self, row: int, position: int, value: Any) -> None:
        formulas = self._formulas.setdefault(position, _Formulas(row))
        formulas.all_zero &= value == 0
        if value is None:
            formulas.unsaved += 1
            formulas.first_unsaved_row = formulas.first_unsaved_row or row

    def _with_mark(self, mark: str) -> Iterator[str]:
        for piece in filter(None, self._pieces):
            lines = piece.replace(_MARK, mark).split("\n")[:-1]
            yield "".join(line + "\t" * (self._width - line.count("\t")) + "\n" for line in lines)

    def log(self, columns: Sequence[str | int], mark: str = ".") -> TextLog:
        """Raises InputError if the columns are not there."""
        source = LogSource(self._source.path, self._source.sheet)
        return TextLog(source, partial(self._with_mark, mark), self._size, columns)

    def read(self, columns: Sequence[str | int], decimal: str | None) -> LogTable:
        """All rows. Numbers that were pasted as text may have another decimal mark than a point."""
        mark = decimal
        if mark is None and any("," in piece for piece in self._pieces):
            mark = self.log(columns, mark="").shown_mark()
        log = self.log(columns, mark or ".")
        table = log.read(decimal)
        return replace(table, notes=(*self._formula_notes(log.positions), *table.notes))

    def _formula_notes(self, positions: Collection[int]) -> Iterator[str]:
        """Programs that write workbooks do not calculate. They save no value with a formula, or a 0."""
        for position in sorted(self._formulas.keys() & positions):
            formulas = self._formulas[position]
            if formulas.unsaved:
                row = formulas.first_unsaved_row
                fault = f"no value was saved with {formulas.unsaved:,} formula(s), which became NaN"
            elif formulas.all_zero:
                row = formulas.first_row
                fault = "every formula was saved with the value 0, so they may never have been calculated"
            else:
                continue
            yield (
                f"{self._source.at(row)}, column {position + 1}: {fault}. "
                "Recalculate the workbook in a spreadsheet program, and save it."
            )


def _named_sheet(path: Path, titles: list[str], columns: Sequence[str | int]) -> tuple[str | None, list[Any]]:
    """The sheet that a column such as "Run 2!speed" names, and the columns without it."""
    named = set()
    bare = []
    for column in columns:
        title, mark, name = str(column).rpartition("!")
        is_named = bool(mark) and title.strip("'") in titles
        if is_named:
            named.add(title.strip("'"))
        bare.append(name if is_named else column)
    if len(named) > 1:
        raise InputError(f"{path}: the columns must be on one sheet, not on {sorted(named)}.")
    return next(iter(named), None), bare


def read_workbook(path: Path, file: IO[bytes], columns: Sequence[str | int], decimal: str | None) -> LogTable:
    """The wanted columns from the first sheet that has them. A formula gives the value last saved."""
    openpyxl = optional_library("openpyxl", "excel", path)
    open_zip(path, file).close()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            named, wanted = _named_sheet(path, book.sheetnames, columns)
            fitting = []
            failures = []
            for title in [named] if named else [sheet.title for sheet in book.worksheets]:
                head = _SheetText(LogSource(path, title), book, HEAD_LINES)
                try:
                    head.log(wanted)
                except InputError as error:
                    failures.append(str(error))
                else:
                    fitting.append(title)
            if not fitting:
                raise InputError(" ".join(failures))
            text = _SheetText(LogSource(path, fitting[0]), book)
    table = text.read(wanted, decimal)
    if len(fitting) == 1:
        return table
    note = (
        f"{path}: only the sheet {fitting[0]!r} was read, though {fitting[1]!r} has these columns too. "
        f"Choose a sheet in a column's name, as in '{fitting[1]}!name'."
    )
    return replace(table, notes=(note, *table.notes))
