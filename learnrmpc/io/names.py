"""Matching the names that a user asks for with the names in a file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from learnrmpc._checks import choices as choices

_BRACKETS = {"]": "[", ")": "("}
_FILLER = re.compile(r"[\s_\u200b]+|(?<=\w)-(?=\w)")
_INDEXED = re.compile(r"(.+)\[(\d{1,9})\]")


def split_index(name: str) -> tuple[str, int | None]:
    """The name and the index in "x[1]", or the name alone and None."""
    indexed = _INDEXED.fullmatch(name)
    return (indexed[1], int(indexed[2])) if indexed else (name, None)


def _plain(name: str) -> str:
    return _FILLER.sub("", unicodedata.normalize("NFKC", name)).casefold()


def _without_unit(name: str) -> str:
    """The name without the brackets at its end. A pattern would take quadratic time on a long name."""
    name = name.rstrip()
    closing = name[-1:]
    if closing not in _BRACKETS:
        return name
    start = name.find(_BRACKETS[closing], name.rfind(closing, 0, -1) + 1)
    return name if start < 0 else name[:start]


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Positions of the closest matches: exact, else up to case and spacing, else up to a unit too.

    The order lets "v" and "V" be two columns of one file.
    """
    plain = _plain(name)
    return (
        [i for i, other in enumerate(names) if other.strip() == name.strip()]
        or [i for i, other in enumerate(names) if _plain(other) == plain]
        or [i for i, other in enumerate(names) if _plain(_without_unit(other)) == plain]
    )
