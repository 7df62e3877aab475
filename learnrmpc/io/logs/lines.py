"""Cutting text into lines, and a line into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

SEPARATORS = ("\t", ";", ",", "|", " ")  # " " stands for any run of white space
COMMENT_START = r"[^\S\n]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)"
_COMMENT = re.compile(COMMENT_START)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_NAME = re.compile(r'"([^"]*)"|(\S+(?:\s+[\[(][^\])]{0,100}[\])])?)')  # keeps "time [s]" in one piece


def after_lines(pieces: Iterable[str], count: int) -> Iterator[str]:
    """Pieces of whole lines, without the first `count` lines."""
    for piece in pieces:
        *dropped, rest = piece.split("\n", count)
        count -= len(dropped)
        if rest:
            yield rest


def is_blank(text: str, separator: str) -> bool:
    """Whether lines hold nothing but white space and separators."""
    return re.fullmatch(rf"[\s{re.escape(separator)}]*+", text) is not None


def filled_lines(piece: str, first_number: int, separator: str) -> Iterator[tuple[int, str]]:
    """The number and the text of each line that holds anything.

    Of successive blank lines, which may be millions, only the first row of empty cells is given.
    """
    number = first_number
    for match in re.finditer(rf"([\s{re.escape(separator)}]*\n)|(.*)\n", piece):
        blanks, line = match.groups()
        if blanks is None:
            yield number, line
            number += 1
            continue
        if separator != " " and separator in blanks:
            start = blanks.rfind("\n", 0, blanks.index(separator)) + 1
            yield number + blanks.count("\n", 0, start), blanks[start : blanks.index("\n", start)]
        number += blanks.count("\n")


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    if separator == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, not counting trailing separators."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A spreadsheet's error, such as #DIV/0!, in the first column is not."""
    return _COMMENT.match(line) is not None


def header_readings(line: str, separator: str) -> list[list[str]]:
    """The ways to read a line as names, with and without a comment mark in front."""
    texts = [line]
    if is_comment(line):
        bare = line.lstrip().lstrip("#%/").lstrip(" ")
        texts = [bare, line]
        if bare.startswith("\t"):
            texts.append(bare[1:])
    if separator != " ":
        return [split(text, separator) for text in texts]
    words = [quoted or name for quoted, name in _NAME.findall(texts[0])]
    return [words, re.split(r"\s{2,}|\t", texts[0].strip())]
