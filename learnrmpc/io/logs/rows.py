"""Going through the lines of a text log: which are data, where runs end, and what is set aside."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from learnrmpc.errors import InputError
from learnrmpc.io.logs.cells import is_data, is_word
from learnrmpc.io.logs.kinds import RowJudge, RowKind
from learnrmpc.io.logs.layout import Layout
from learnrmpc.io.logs.lines import filled_lines, filled_width, split
from learnrmpc.io.logs.source import LogSource, quoted

_MAX_LABELLED_ROWS = 50  # of settings or statistics in one place; more are data
MAX_OTHER_LINES = 100_000  # in a row, that are neither blank nor samples

Row = tuple[int, list[str] | None]  # a line number with its cells, or with None before a new run


class _Pending(NamedTuple):
    number: int
    line: str
    cells: list[str]
    kind: RowKind


class RowSorter:
    """Passes on rows of data. Other lines wait until the next row shows where they stood.

    A labelled row at the start or the end of a run is a setting or a statistic. Within a run it is a
    sample with a word in one cell.
    """

    def __init__(self, source: LogSource, layout: Layout, judge: RowJudge) -> None:
        self._source = source
        self._layout = layout
        self._judge = judge
        self._pending: list[_Pending] = []
        self._others = 0  # of the pending lines, those that cannot turn out to be samples
        self._started = False
        self._after_header = False

    def sort(self, piece: str, first_number: int) -> Iterator[Row]:
        """The rows among the next whole lines of the file."""
        for number, line in filled_lines(piece, first_number, self._layout.separator):
            cells = split(line, self._layout.separator)
            kind = self._kind(number, line, cells)
            if kind is RowKind.DATA:
                if self._pending or not self._started:
                    yield from self.before_data(number)
                yield number, self._checked(number, cells)
            elif kind is not RowKind.BLANK or len(cells) > 1 or '"' in line:  # an empty line is no row
                self._pending.append(_Pending(number, line, cells, kind))
                self._others += kind is not RowKind.LABELLED
                if self._others > MAX_OTHER_LINES:
                    raise InputError(
                        f"{self._source.at(self._pending[0].number)}: from here on, more than the limit of "
                        f"{MAX_OTHER_LINES:,} {self._source.unit}s in a row hold no sample. Remove them."
                    )

    def before_data(self, number: int) -> Iterator[Row]:
        """Settle the pending lines, now that data follow on line `number`."""
        yield from self._release_samples(at_end=False)
        yield from self._interrupt(number)

    def finish(self) -> Iterator[Row]:
        """Settle the pending lines at the end of the file."""
        yield from self._release_samples(at_end=True)
        self._note_set_aside(self._pending, at_end=True)

    def _kind(self, number: int, line: str, cells: list[str]) -> RowKind:
        kind = self._judge.kind(line, cells)
        if kind is RowKind.REORDERED:
            raise InputError(f"{self._source.at(number)}: the columns change order. Split the file here.")
        self._after_header |= kind is RowKind.HEADER
        if kind is RowKind.WORDS and self._layout.width == len(cells) == 1 and not self._after_header:
            # In a file of one column, any cell may be meant as a value.
            return RowKind.LABELLED if is_word(cells[0]) else RowKind.DATA
        return kind

    def _labelled_are_samples(self, at_end: bool) -> bool:
        labelled = [pending.cells for pending in self._pending if pending.kind is RowKind.LABELLED]
        labels = Counter(map(self._judge.label, labelled))
        if not labels:
            return False
        if not self._after_header and self._started != at_end:  # within a run, or all that the file has
            return True
        # A table of settings names each once. LabVIEW's come twice, for the file and for the run.
        most_repeats = 2 if self._after_header else 1
        return max(labels.values()) > most_repeats or labels.total() > _MAX_LABELLED_ROWS

    def _release_samples(self, at_end: bool) -> Iterator[Row]:
        if not self._labelled_are_samples(at_end):
            return
        all_pending = self._pending
        self._pending = []
        for pending in all_pending:
            if pending.kind is not RowKind.LABELLED:
                self._pending.append(pending)
                continue
            if self._judge.numbers_lead or not is_word(pending.cells[0]):  # else a column of text
                self._source.note(
                    pending.number,
                    f"{quoted(pending.line)} was read as data, although it has a word in place of a number. "
                    "If it is not data, start it with #.",
                )
            yield from self._interrupt(pending.number)
            yield pending.number, self._checked(pending.number, pending.cells)

    def _interrupt(self, number: int) -> Iterator[Row]:
        """Set the pending lines aside, and start a new run on line `number` if they end one."""
        kinds = {pending.kind for pending in self._pending}
        if self._started and RowKind.WORDS in kinds and RowKind.HEADER not in kinds:
            words = next(pending for pending in self._pending if pending.kind is RowKind.WORDS)
            raise InputError(
                f"{self._source.at(words.number)}: {quoted(words.line)} stands between rows of data. "
                "Start it with # if it separates two runs."
            )
        self._note_set_aside(self._pending, at_end=False)
        if self._started and kinds == {RowKind.BLANK}:
            self._source.note(
                self._pending[0].number,
                "a row of empty cells was skipped. If a sample is missing here, write NaN in it.",
            )
        elif self._started and kinds:
            yield number, None
        self._pending = []
        self._others = 0
        self._started = True
        self._after_header = False

    def _note_set_aside(self, all_pending: list[_Pending], at_end: bool) -> None:
        """Tell of the lines that someone could take for data. Titles, units and comments are not such."""

        def resembles_data(pending: _Pending) -> bool:
            if pending.kind is RowKind.WORDS:
                return at_end and filled_width(pending.cells) >= self._judge.needed
            if pending.kind is RowKind.HEADER:
                return is_data(pending.cells)
            if self._after_header and pending.cells[0].strip() in self._judge.settings:
                return False  # the preamble once more
            return pending.kind in (RowKind.STATISTIC, RowKind.LABELLED)

        doubtful = list(filter(resembles_data, all_pending))
        if not doubtful:
            return
        sentence = f"{quoted(doubtful[0].line)} is not a sample, and was set aside"
        if len(doubtful) > 1:
            sentence += f", with {len(doubtful) - 1} more up to {self._source.unit} {doubtful[-1].number}"
        self._source.note(doubtful[0].number, sentence + ".")

    def _checked(self, number: int, cells: list[str]) -> list[str]:
        width = self._layout.width
        if len(cells) < self._judge.needed or (len(cells) > width and filled_width(cells) > width):
            raise InputError(
                f"{self._source.at(number)}, column {min(len(cells), width) + 1}: the row has "
                f"{len(cells)} cells where {width} are expected, so its values cannot be assigned. "
                "Mend or remove it, and write a missing value as NaN."
            )
        return cells
