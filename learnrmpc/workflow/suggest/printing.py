"""A proposal as text: lines to paste, which are also those that were filled in."""

from __future__ import annotations

import textwrap

from learnrmpc.workflow.suggest.filling import as_line
from learnrmpc.workflow.suggest.proposal import FileProposal, TablePath

_WIDTH = 100
_ORDER = ("plant", "limits", "log", "learning", "unknown", "controller", "simulation")


def _heading(proposal: FileProposal, table: TablePath) -> str:
    if table[0] == "unknown":
        return f"# For the [[unknown]] {proposal.term_names[int(table[1])]!r}:"
    return f"# Under [{table[0]}]:"


def as_toml(proposal: FileProposal) -> str:
    """The notes as comments, and then each table's lines under a comment that names it."""
    lines = []
    for note in proposal.notes:
        lines += textwrap.wrap(note, _WIDTH, initial_indent="# ", subsequent_indent="#   ")
    tables = {entry.table for entry in proposal.entries}
    for table in sorted(tables, key=lambda table: (_ORDER.index(table[0]), table[1:])):
        lines += ["", _heading(proposal, table)]
        lines += [as_line(entry) for entry in proposal.entries if entry.table == table]
    for table in dict.fromkeys(entry.table for entry in proposal.alternatives):
        name = proposal.term_names[int(table[1])]
        lines += [
            "",
            f"# {name!r} keeps your own values. To take those of this log alone, paste all of these:",
        ]
        lines += [as_line(entry) for entry in proposal.alternatives if entry.table == table]
    return "\n".join(lines)
