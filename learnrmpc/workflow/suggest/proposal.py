"""What `suggest` proposes, as entries of a problem file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from learnrmpc.workflow.findings import Finding

TablePath = tuple[str | int, ...]  # such as ("limits",) or ("unknown", 0)


@dataclass(frozen=True)
class Entry:
    """One key of a problem file, with its new value and a few words for a comment beside it."""

    table: TablePath
    key: str
    value: Any
    remark: str = ""


@dataclass
class FileProposal:
    """The entries to write, and what the user should know about them."""

    term_names: list[str]
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    alternatives: list[Entry] = field(default_factory=list)  # to the user's own kernels, which stay

    def warn(self, code: str, text: str) -> None:
        """Record a finding that is about no lines of the log."""
        self.warnings.append(Finding(code, text))

    def add(self, table: TablePath, key: str, value: Any, remark: str = "") -> None:
        """Propose a value for a key."""
        self.entries.append(Entry(table, key, value, remark))

    def overrule(self, table: TablePath, key: str, value: Any, was: str) -> None:
        """Propose a value in place of the user's own, which `was` describes."""
        self.add(table, key, value, f"was {was}, which the log contradicts")
        owner = f" of {self.term_names[int(table[1])]!r}" if table[0] == "unknown" else ""
        self.warn(
            "value-replaced",
            f"The log contradicts {key}{owner}, which was {was}, so a larger one is proposed.",
        )


def written_table(contents: dict[str, Any], table: TablePath) -> dict[str, Any]:
    """One table of a problem file as the user wrote it, or an empty one."""
    found = contents.get(str(table[0]), {})
    return found[int(table[1])] if isinstance(found, list) else found
