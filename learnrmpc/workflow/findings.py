"""A doubt or a breach, in a form that a person and a script can both read."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

MOST_PLACES = 1000  # of one finding


@dataclass(frozen=True)
class Place:
    """Some lines of one log.

    Attributes
    ----------
    file : Path
    first, last : int or None
        Line numbers as an editor shows them, with both ends included. In a file without lines, such as
        `.mat`, they count rows from 1. Both are None if the whole file is meant.
    """

    file: Path
    first: int | None = None
    last: int | None = None


@dataclass(frozen=True)
class Finding:
    """One thing that the user should know before relying on a result.

    Attributes
    ----------
    code : str
        Its kind, such as ``"unvisited-features"``. Codes stay the same from release to release, so test
        these in a script. The page "The report" lists them.
    text : str
        What was found and what to do about it. The wording may change.
    places : tuple of Place
        The files and lines that it is about, at most 1,000, and the worst first where they differ.
        It is empty if no lines are to blame.
    """

    code: str
    text: str
    places: tuple[Place, ...] = ()

    def __str__(self) -> str:
        return self.text
