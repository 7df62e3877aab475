"""A copy of a problem file with some entries changed, and all of the user's own text kept."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Comment, InlineTable, Table, Whitespace

from learnrmpc.errors import InputError
from learnrmpc.io.files import as_path, output_path, read_bytes, unicode_encoding
from learnrmpc.workflow.problem.tables import with_plain_spaces
from learnrmpc.workflow.suggest.proposal import Entry

MARK = "suggested"
_LEGACY = "latin-1"  # maps each byte to itself, so comments in any legacy code page come back unchanged
_STAMP = "# Filled in by `learnrmpc suggest`, which may replace this file until you edit it. Checksum {}.\n"
_FIRST_UNKNOWN = re.compile(r"^(#.*\n)*\[\[unknown\]\]", re.MULTILINE)  # with the comments that head it
_CHECKSUM_DIGITS = 12
_STAMP_PATTERN = re.compile(re.escape(_STAMP).replace(r"\{\}", f"([0-9a-f]{{{_CHECKSUM_DIGITS}}})"))


@dataclass(frozen=True)
class _FileText:
    """A file's text with plain line ends, and what it takes to write it back in the same form."""

    text: str
    encoding: str
    line_end: str

    @classmethod
    def of(cls, data: bytes) -> _FileText:
        encoding = unicode_encoding(data) or _LEGACY
        text = data.decode(encoding, "replace").rstrip("\0\x1a")
        if encoding == "utf-8" and text.startswith("\ufeff"):
            encoding = "utf-8-sig"
        line_ends = re.findall(r"\r\n|\r|\n", text) or ["\n"]
        usual = max(dict.fromkeys(line_ends), key=line_ends.count)
        return cls(re.sub(r"\r\n?", "\n", text.replace("\ufeff", "")), encoding, usual)

    def encoded(self, text: str) -> bytes:
        """Other text in this file's form."""
        return text.replace("\n", self.line_end).encode(self.encoding)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_CHECKSUM_DIGITS]


def check_destination(source: Path, destination: Path) -> None:
    """Refuse to replace anything but a copy that `suggest` wrote and nobody has edited."""
    destination = output_path(destination)
    if not destination.exists():
        return
    if destination.is_file() and not (source.exists() and destination.samefile(source)):
        text = _FileText.of(read_bytes(destination)).text
        stamp = _STAMP_PATTERN.search(text)
        if stamp and stamp[1] == _checksum(text.replace(stamp[0], "", 1)):
            return
    raise InputError(
        f"{destination} exists, and suggest replaces only an unedited copy that it wrote from another file. "
        "Name a new file after --out."
    )


def _item(value: Any) -> Any:
    """A value for tomlkit, with any table written on one line."""
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        tables = tomlkit.array()
        tables.extend(map(_item, value))
        return tables.multiline(len(value) > 1)
    if not isinstance(value, dict):
        return tomlkit.item(value)
    pairs = (f"{key} = {_item(each).as_string()}" for key, each in value.items())
    return tomlkit.value("{ " + ", ".join(pairs) + " }")


def as_line(entry: Entry) -> str:
    """The entry as a line of TOML."""
    remark = f"  # {entry.remark}" if entry.remark else ""
    return f"{entry.key} = {_item(entry.value).as_string()}{remark}"


def _replace(holder: Any, key: str | int, value: Any) -> None:
    """Change only the numbers that differ, so that the layout of a matrix and the comments in it stay."""
    old = holder[key]
    if isinstance(old, list) and isinstance(value, list) and len(old) == len(value):
        for index, each in enumerate(value):
            _replace(old, index, each)
    elif isinstance(old, dict) and isinstance(value, dict):
        for name, each in value.items():
            if name in old:
                _replace(old, name, each)
            else:
                _append(old, name, _item(each))
        for name in set(old) - set(value):
            del old[name]
    elif old != value:
        holder[key] = _item(value)


def _append(table: Any, key: str, item: Any) -> None:
    """Add a key before the comments at the end of a table, since those often head the next table."""
    body = table.value.body if isinstance(table, Table) else []
    tail: list[Any] = []
    while body and isinstance(body[-1][1], Comment | Whitespace):
        tail.insert(0, body.pop())
    table[key] = item
    body.extend(tail)


def _remark(table: Any, key: str, words: str) -> None:
    """Put words at the end of a key's line, after any comment of the user's."""
    item = table.item(key) if isinstance(table, Table) else table[key]
    if isinstance(table, InlineTable) or not hasattr(item, "trivia"):
        return  # there is no end of line to put them on
    trivia = item.trivia
    trivia.comment_ws = trivia.comment_ws or "  "
    trivia.comment = f"{trivia.comment}  # {words}".lstrip()


def _enter(document: tomlkit.TOMLDocument, entry: Entry) -> None:
    if entry.table[0] == "unknown" and "unknown" not in document:
        document["unknown"] = [{}]
    table: Any = document
    for name in entry.table:
        if isinstance(name, str):
            table = table.setdefault(name, tomlkit.table())
        elif isinstance(table, list):  # a lone [unknown] may stand for [[unknown]]
            if name == len(table):
                table.append(tomlkit.table())
            table = table[name]
    if entry.key in table:
        _replace(table, entry.key, entry.value)
    else:
        _append(table, entry.key, _item(entry.value))
    _remark(table, entry.key, f"{MARK}: {entry.remark}" if entry.remark else MARK)


def _with_learning_table(text: str) -> str:
    """An empty [learning] above the first [[unknown]], if there is none, rather than after the simulation."""
    contents = tomlkit.parse(text).unwrap()
    if "learning" in contents:
        return text
    headed = _FIRST_UNKNOWN.sub(r"[learning]\n\n\g<0>", text, count=1)
    # What looked like a header might be inside a string.
    return headed if tomlkit.parse(headed).unwrap() == contents | {"learning": {}} else text


def _log_paths(log: Any) -> Iterator[tuple[Any, str | int]]:
    """Each place in [log] that holds a path."""
    for key in ("files", "held_out_files"):
        if isinstance(log.get(key), list):
            yield from ((log[key], index) for index in range(len(log[key])))
        elif key in log:
            yield log, key
    exclusions = log.get("exclude", [])
    for exclusion in exclusions if isinstance(exclusions, list | AoT) else [exclusions]:
        if "file" in exclusion:
            yield exclusion, "file"


def path_from(folder: Path, file: Path) -> str:
    """How a problem file in `folder` names `file`."""
    # Links are resolved, since ".." leaves the folder that a link points to.
    real = file.parent.resolve() / file.name
    try:
        return Path(os.path.relpath(real, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return real.as_posix()


def _move_paths(document: tomlkit.TOMLDocument, old: Path, new: Path, *, only_ascii: bool) -> None:
    if old.resolve() == new.resolve():
        return
    for holder, key in _log_paths(document["log"]):
        path = as_path(holder[key].replace("\\", "/"))
        if not path.is_absolute():
            quoted = tomlkit.string(path_from(new, old / path)).as_string()
            if only_ascii:
                quoted = "".join(c if c.isascii() else f"\\U{ord(c):08x}" for c in quoted)
            holder[key] = tomlkit.value(quoted)


def filled_copy(source: Path, data: bytes, entries: Sequence[Entry], folder: Path) -> bytes:
    """The `data` of the file `source` with the entries, and with paths that find the logs from `folder`."""
    original = _FileText.of(data)
    text = with_plain_spaces(_STAMP_PATTERN.sub("", original.text)).removesuffix("\n") + "\n"
    try:
        if any(entry.table == ("learning",) for entry in entries):
            text = _with_learning_table(text)
        document = tomlkit.parse(text)
        for entry in entries:
            _enter(document, entry)
        _move_paths(document, source.parent, folder, only_ascii=original.encoding == _LEGACY)
        filled = document.as_string()
        is_faithful = tomlkit.parse(filled).unwrap() == document.unwrap()
    except (TOMLKitError, ValueError, LookupError):
        is_faithful = False
    if not is_faithful:
        raise InputError(
            f"{source} is laid out in a way that suggest cannot edit. Run it without --out and paste its "
            "lines, or give each table a header such as [limits]."
        )
    return original.encoded(filled + _STAMP.format(_checksum(filled)))
