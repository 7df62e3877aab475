"""Pieces of HTML. Whatever they are given is escaped, so users' names stay text."""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

Pictures = dict[str, bytes]  # SVG files by name


def _text(value: Any) -> str:
    if value is None:
        return "–"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def amount(taken: float | None, share: float | None) -> str | None:
    """A cell for what is taken from a limit, with its share of the range."""
    if taken is None:
        return None
    return f"{taken:.3g}" if share is None else f"{taken:.3g} ({100 * share:.1f} %)"


def tag(name: str, value: Any, style: str = "") -> str:
    """An element that holds `value` as text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(_text(value))}</{name}>"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A table whose first column names the rows."""
    head = "".join(tag("th", cell) for cell in header)
    body = "".join(
        f"<tr>{tag('th', row[0])}{''.join(tag('td', cell) for cell in row[1:])}</tr>\n" for row in rows
    )
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'


def columns(names: Sequence[str], records: Sequence[Any], rows: dict[str, Callable[[Any], Any]]) -> str:
    """A table with a column for each record. A row that is None for all of them is left out."""
    cells = {label: [cell(record) for record in records] for label, cell in rows.items()}
    filled = [[label, *row] for label, row in cells.items() if any(cell is not None for cell in row)]
    return table(["", *names], filled)


def image(pictures: Pictures, name: str, description: str) -> str:
    """The embedded SVG file `name`, or nothing if it was not drawn."""
    if name not in pictures:
        return ""
    data = base64.b64encode(pictures[name]).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
