"""Matching the names that a user asks for with the names in a file."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

_BRACKETS = {"]": "[", ")": "("}
_FILLER = re.compile(r"[\s_\u200b]+|(?<=\w)-(?=\w)")
_INDEXED = re.compile(r"(.+)\[(\d{1,9})\]")
_MAX_LISTED = 30  # names in a message
_MAX_NAME_LENGTH = 60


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


def choices(name: str, names: Iterable[str]) -> str:
    """A sentence or two that suggest the nearest of `names` and list them."""
    known = {other.strip().casefold(): other.strip()[:_MAX_NAME_LENGTH] for other in names if other.strip()}
    nearest = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.5)
    hint = f"Did you mean {known[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(repr(other) for other in list(known.values())[:_MAX_LISTED]) or "none"
    end = ", …" if len(known) > _MAX_LISTED else "."
    return f"{hint}The choices are {listed}{end}"
