"""Finding the separator and the first row of data in a text log whose columns are given by position."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from learnrmpc.errors import InputError
from learnrmpc.io.logs.cells import is_data, is_missing, is_number, is_word, mostly_numbers
from learnrmpc.io.logs.layout import Layout
from learnrmpc.io.logs.lines import SEPARATORS, filled_width, is_comment, split
from learnrmpc.io.logs.source import LogSource, quoted

_COMPARED_ROWS = 20  # that a row 0, 1, 2 is held against
_FRACTION = re.compile(r"[.,]\d")
_WHOLE_WITH_ZERO = re.compile(r"-?\d+[.,]0+")


def _readings(line: str, columns: list[int]) -> Iterator[tuple[str, list[str]]]:
    """Each separator that gives the line enough cells, with those cells."""
    if is_comment(line):
        return
    words = line.split()
    for separator in SEPARATORS:
        # "1,5 2,5" has decimal commas, although a split at the commas yields numbers too.
        if separator == "," and len(words) > 1 and all(map(is_number, words)):
            continue
        cells = split(line, separator)
        if len(cells) > max(columns) and (len(cells) > 1 or separator == " "):
            yield separator, cells


def _has_values(cells: list[str], columns: list[int]) -> bool:
    """Whether each wanted cell is there, and is a number or missing."""
    return len(cells) > max(columns) and all(is_number(cells[j]) or is_missing(cells[j]) for j in columns)


def _clear_row(lines: Sequence[str], columns: list[int]) -> tuple[int, str] | None:
    """A line that is surely a row, and its separator: the first of mostly numbers, if there is one."""
    for i, line in enumerate(lines):
        readings = list(_readings(line, columns))
        if any(mostly_numbers(cells) for _, cells in readings):
            for separator, cells in readings:
                # "0,5;on;ok;1,5" is mostly numbers only at the wrong separator.
                if mostly_numbers(cells) or (_has_values(cells, columns) and sum(map(is_number, cells)) > 1):
                    return i, separator
    # Most columns are text or missing. A preamble has such lines too, so trust the commonest width.
    by_shape: dict[tuple[str, int], list[int]] = {}
    for i, line in enumerate(lines):
        for separator, cells in _readings(line, columns):
            if _has_values(cells, columns) and any(map(is_number, cells)):
                by_shape.setdefault((separator, len(cells)), []).append(i)
                break
    if not by_shape:
        return None
    (separator, _), found = max(by_shape.items(), key=lambda item: len(item[1]))
    return found[0], separator


def _first_row(
    source: LogSource, lines: Sequence[str], clear: int, separator: str, columns: list[int]
) -> int:
    """Go up from the clear row, over rows that only have more text or missing values than it has."""
    model = split(lines[clear], separator)
    first = clear
    in_data = True
    for i in reversed(range(clear)):
        cells = split(lines[i], separator)
        if is_comment(lines[i]) or not filled_width(cells):
            continue
        could_be_data = len(cells) == len(model) and is_data(cells) and _has_values(cells, columns)
        has_label = is_word(cells[0]) and not is_word(model[0])
        in_data &= could_be_data and not has_label
        if in_data:
            first = i
        elif could_be_data:
            source.note(i + 1, f"{quoted(lines[i])} was taken for part of a preamble, and set aside.")
    return first


def _numbering_is_header(cells: list[str], below: list[str]) -> bool | None:
    """Whether a row such as 0, 1, 2 numbers the columns of the cells below. None if it is plainly data."""
    has_index = cells[0] == ""
    numbering = cells[1:] if has_index else cells
    has_fractions = any(map(_FRACTION.search, below))
    writes_zeros = any(map(_WHOLE_WITH_ZERO.fullmatch, below))  # so a sample would be 0.0, 1.0, 2.0
    if numbering == [str(j + 1) for j in range(len(numbering))]:  # channels, or just as well a sample
        return False if len(numbering) > 2 and has_fractions else None
    if numbering != [str(j) for j in range(len(numbering))]:
        return None
    if has_index:
        return below[0] != ""
    if len(cells) == 1:
        return False if writes_zeros else None
    if len(cells) == 2:  # many signals start at (0, 1)
        return writes_zeros
    return has_fractions


def _is_numbering(source: LogSource, lines: Sequence[str], first: int, separator: str) -> bool:
    """Whether the first row is the header that pandas gives to columns without names.

    It may as well be a sample, so either verdict gets a note.
    """
    cells = [cell.strip() for cell in split(lines[first], separator)]
    following = lines[first + 1 : first + 1 + _COMPARED_ROWS]
    below = [cell.strip() for line in following for cell in split(line, separator)]
    is_header = _numbering_is_header(cells, below) if below else None
    if is_header is None:
        return False
    if is_header:
        verdict = "was taken for a header that numbers the columns. If it is data, write its 0 as 0.0."
    else:
        verdict = "was read as data. If it is a header that numbers the columns, start it with #."
    source.note(first + 1, f"{quoted(lines[first])} {verdict}")
    return is_header


def layout_by_position(source: LogSource, lines: Sequence[str], columns: list[int]) -> Layout:
    """The layout of a file that starts with `lines`, and may or may not have a header."""
    found = _clear_row(lines, columns)
    if found is None:
        raise InputError(
            f"{source} has no row of numbers with a column {max(columns)} (counting from 0) in its first "
            f"{len(lines)} {source.unit}s."
        )
    clear, separator = found
    first = _first_row(source, lines, clear, separator, columns)
    below_a_header = first > 0 and len(split(lines[first - 1], separator)) == len(
        split(lines[first], separator)
    )
    if not below_a_header and _is_numbering(source, lines, first, separator):
        first += 1
    width = len(split(lines[clear], separator))
    return Layout(separator, [], [], columns, [None] * len(columns), first, width)
