"""Finding the header, the separator and the first row of data in a text log, by the wanted names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from learnrmpc.errors import InputError
from learnrmpc.io.logs.cells import is_data, is_fault, is_number, mostly_numbers
from learnrmpc.io.logs.lines import SEPARATORS, filled_width, header_readings, is_comment, split
from learnrmpc.io.logs.source import LogSource, quoted
from learnrmpc.io.names import choices, matches, split_index

_LINES_BELOW = 3  # within which numbers follow a header
_LONGEST_SYMBOL = 3  # a name up to this length, such as "V" or "rpm", may be a unit below the header


@dataclass(frozen=True)
class Layout:
    """Where the wanted numbers are. Lines and positions count from 0."""

    separator: str
    names: list[str]  # empty if there is no header
    header: list[str]  # the cells of its first line, by which it is known when it comes again
    positions: list[int]
    entries: list[int | None]  # for each position, the wanted entry if its cells hold lists
    first: int  # the first line that may be data
    width: int  # no row has more cells


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    names: list[str]  # one for each column
    written: list[str]
    first: int
    fits: bool  # the first row of data has as many cells

    def beats(self, earlier: _Header) -> bool:
        """A later line wins, since a preamble may mention the names too, unless it opens a second run."""
        if self.fits != earlier.fits:
            return self.fits
        repeats = self.separator == earlier.separator and sorted(self.names) == sorted(earlier.names)
        opens_a_run = repeats and self.line > earlier.first
        return self.fits and self.line > earlier.line and not opens_a_run


class _Resemblance(NamedTuple):
    """How much a line looks like the header, most telling first."""

    wanted_names: int
    numbers_follow: bool
    cells: int


def _first_data(lines: Sequence[str], start: int, separator: str, known: dict[str, int]) -> int | None:
    """`known` keeps each separator's last answer, so that a growing `start` looks at no line twice."""
    if known.get(separator, -1) < start:
        filled = (i for i in range(start, len(lines)) if not is_comment(lines[i]))
        known[separator] = next((i for i in filled if is_data(split(lines[i], separator))), len(lines))
    return known[separator] if known[separator] < len(lines) else None


def _find(column: str | int, names: list[str]) -> tuple[list[int], int | None]:
    """The positions that match, and the entry if "v[1]" is found as the column "v"."""
    if isinstance(column, int):
        return ([column] if column < len(names) else []), None
    if found := matches(column, names):
        return found, None
    name, entry = split_index(column)
    if entry is None:
        return [], None
    # A column "v[0]" is not the list v with the unit 0.
    return [i for i in matches(name, names) if split_index(names[i].strip())[1] is None], entry


def _is_delimited(header: str, row: str) -> bool:
    """Whether a separator cuts both lines alike, so that a space in the header is part of a name."""
    for separator in SEPARATORS[:-1]:
        cells = split(row, separator)
        is_alike = len(cells) == len(split(header, separator)) and filled_width(cells) > 1
        if is_alike and all(len(cell.split()) <= 1 for cell in cells):
            return True
    return False


def _leads_with_row_name(header: str, names: list[str], row: str, separator: str) -> bool:
    """Whether the lines are as R writes them: quoted names, then a quoted row name before bare numbers."""
    cells = split(row, separator)
    is_quoted = header.count('"') >= 2 * len(names) and row.startswith('"')
    return is_quoted and row.count('"') < 2 * len(cells) and filled_width(cells) == len(names) + 1


def _headers_on(
    lines: Sequence[str], i: int, columns: Sequence[str | int], known: dict[str, int]
) -> Iterator[_Header]:
    """Each reading of line `i` that has all the columns, and data below it."""
    for separator in SEPARATORS:
        for names in header_readings(lines[i], separator):
            if not all(_find(column, names)[0] for column in columns):
                continue
            first = _first_data(lines, i + 1, separator, known)
            if first is None or (separator == " " and _is_delimited(lines[i], lines[first])):
                continue
            if _leads_with_row_name(lines[i], names, lines[first], separator):
                yield _Header(i, separator, ["", *names], names, first, fits=True)
                continue
            row = split(lines[first], separator)
            fits = filled_width(row) <= len(names) and filled_width(names) <= len(row)
            # One cell alone says nothing of the separator; white space is the strictest reading.
            fits &= len(names) > 1 or separator == " "
            yield _Header(i, separator, names, names, first, fits)


def _not_found(source: LogSource, lines: Sequence[str], wanted: list[str]) -> InputError:
    """Blame the line that looks most like the header."""
    best = _Resemblance(0, False, 0)
    place = ""
    header: list[str] = []
    for i, line in enumerate(lines):
        following = lines[i + 1 : i + 1 + _LINES_BELOW]
        for separator in SEPARATORS:
            if separator == " " and any(_is_delimited(line, other) for other in following):
                continue
            names = header_readings(line, separator)[0]
            if not filled_width(names) or any(map(is_number, names)):
                continue
            below = [split(other, separator) for other in following]
            resemblance = _Resemblance(
                wanted_names=sum(bool(_find(name, names)[0]) for name in wanted),
                numbers_follow=any(len(cells) == len(names) and mostly_numbers(cells) for cells in below),
                cells=len(names),
            )
            if resemblance > best:
                best = resemblance
                place = source.at(i + 1)
                header = names
    if not (best.wanted_names or best.numbers_follow):
        return InputError(
            f"{source} has no header that names {wanted[0]!r} in its first {len(lines)} {source.unit}s. "
            "If it has no header, give the columns as positions, counting from 0."
        )
    absent = [name for name in wanted if not _find(name, header)[0]]
    if not absent:
        return InputError(f"{place}: no row of numbers with these columns follows the header.")
    return InputError(f"{place}: there is no column {absent[0]!r}. {choices(absent[0], header)}")


def _note_skipped(source: LogSource, lines: Sequence[str], header: _Header) -> None:
    """Tell of the lines before the data that are more like data than like a title or units."""
    row_name = split(lines[header.first], header.separator)[0]
    if len(header.names) > len(header.written) and not row_name.isdecimal():
        source.note(
            header.first + 1,
            f"the header has a name too few, so {quoted(row_name)} was taken for a row name, as R writes "
            "them. If it is the last column that has no name, give it one.",
        )
    for i, line in enumerate(lines[: header.first]):
        cells = split(line, header.separator)
        if i == header.line or is_comment(line) or filled_width(cells) != filled_width(header.names):
            continue
        if i < header.line and all(map(is_number, cells[: filled_width(cells)])):
            source.note(i + 1, f"{quoted(line)} stands above the header, and was set aside.")
        if i > header.line and any(map(is_fault, cells)):
            source.note(i + 1, f"{quoted(line)} holds no number, and was set aside.")


def _best_header(lines: Sequence[str], columns: Sequence[str | int]) -> _Header | None:
    best = None
    first_data: dict[str, int] = {}
    for i, line in enumerate(lines):
        if best and best.fits and i >= best.first and mostly_numbers(split(line, best.separator)):
            break
        for header in _headers_on(lines, i, columns, first_data):
            if best is None or header.beats(best):
                best = header
    return best


def _stacked_header(lines: Sequence[str], columns: Sequence[str | int]) -> _Header | None:
    """A header of several lines, with each wanted name on one of them."""
    found = {}
    for column in columns:
        if isinstance(column, str):
            header = _best_header(lines, [column])
            if header is None or not header.fits:
                return None
            found[column] = header
    top = min(found.values(), key=lambda header: header.line)
    stacked: dict[int, str] = {}
    for column, header in found.items():
        if (header.separator, header.first) != (top.separator, top.first):
            return None
        if not _find(column, top.names)[0]:
            if len(column) <= _LONGEST_SYMBOL:
                return None
            stacked |= {j: header.names[j] for j in _find(column, header.names)[0]}
    names = [stacked.get(j, name) for j, name in enumerate(top.names)]
    has_all = all(_find(column, names)[0] for column in columns)
    return replace(top, names=names) if has_all else None


def layout_by_name(source: LogSource, lines: Sequence[str], columns: Sequence[str | int]) -> Layout:
    """The layout of a file that starts with `lines`, where at least one of `columns` is a name."""
    best = _best_header(lines, columns) or _stacked_header(lines, columns)
    if best is None:
        raise _not_found(source, lines, [column for column in columns if isinstance(column, str)])
    positions = []
    entries = []
    for column in columns:
        found, entry = _find(column, best.names)
        if len(found) > 1:
            raise InputError(
                f"{source.at(best.line + 1)}: columns {found[0] + 1} and {found[1] + 1} both match "
                f"{column!r}. Rename one, or give its position ({found[0]} or {found[1]})."
            )
        positions.append(found[0])
        entries.append(entry)
    _note_skipped(source, lines, best)
    return Layout(best.separator, best.names, best.written, positions, entries, best.first, len(best.names))
