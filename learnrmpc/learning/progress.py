"""How a long computation tells its caller how far it is. The library itself prints nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Progress = Callable[[float], object]  # is told the share of the work that is done, from 0 to 1
Item = TypeVar("Item")


def silent(done: float) -> None:
    """The progress that nobody watches."""


def part_of(progress: Progress, index: int, count: int) -> Progress:
    """The progress of one of `count` equal parts of the work."""
    return lambda done: progress((index + done) / count)


def between(progress: Progress, start: float, end: float) -> Progress:
    """The progress of the part of the work that lies between these shares."""
    return lambda done: progress(min(start + done * (end - start), end))


def reported(items: Sequence[Item], progress: Progress) -> Iterator[Item]:
    """The items, with a report after the work on each."""
    for count, item in enumerate(items, 1):
        yield item
        progress(count / len(items))
