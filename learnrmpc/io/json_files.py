"""What all versioned JSON files share: writing, reading, the version's check, and errors for damage."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from learnrmpc.errors import InputError
from learnrmpc.io.files import (
    PathLike,
    as_path,
    check_size,
    decode,
    read_bytes,
    unicode_encoding,
    write_atomically,
)

_EXPORT_SIGNATURES = (b"PK\x03\x04", b"MATLAB")  # how .npz and .mat files start
_PICKLE_SIGNATURE = b"\x80"


def write_json(path: PathLike, document: dict[str, Any]) -> None:
    """Write atomically, with a line for each key. Only W's `assumptions` can hold what JSON cannot."""
    try:
        lines = [f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"assumptions must hold only text, finite numbers, lists and dicts ({error})."
        ) from None
    data = ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")
    check_size(as_path(path), len(data))
    write_atomically(path, data)


def read_json(file: Path, writer: str) -> Any:
    """The file's contents. `writer` is the call that writes the right kind of file, for messages."""
    data = read_bytes(file)
    if data.startswith(_EXPORT_SIGNATURES):
        raise InputError(f"{file} is an export for other tools. Load the JSON file that {writer} writes.")
    if data.startswith(_PICKLE_SIGNATURE):
        raise InputError(
            f"{file} looks like a pickle, which is never loaded. Write it with {writer} instead."
        )
    text = decode(file, data, unicode_encoding(data) or "utf-8")
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is damaged, or is not JSON: {error}.") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key!r} appears twice")
        members[key] = value
    return members


def check_version(source: str, document: Any, what: str, format_name: str, newest: int) -> None:
    """Refuse a document of another format, or of a version after `newest`."""
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise InputError(f'{source} is not {what}: it lacks "format": "{format_name}".')
    version = document.get("version")
    if not isinstance(version, int | float) or not (version >= 1 and version % 1 == 0):
        raise InputError(f'{source} is damaged: "version" must be a whole number, not {version!r}.')
    if version > newest:
        raise InputError(
            f"{source} has format version {version}, which is newer than this learnrmpc reads "
            f"({newest}). Upgrade learnrmpc."
        )


@contextmanager
def reporting_damage(file: Path) -> Iterator[None]:
    """Around the use of a document: whatever it lacks or holds wrongly is an error that names the file."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{file} is damaged: the key {error} is missing.") from None
    except (TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"{file} is damaged: {str(error).rstrip('.')}.") from None
