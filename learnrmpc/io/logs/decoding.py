"""The text of a file in pieces of whole lines, so that a long log is never in memory at once."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

from learnrmpc.errors import InputError
from learnrmpc.io.files import decode, unicode_encoding
from learnrmpc.io.logs.formats import chunks, head_of, whole

MAX_LINE_CHARACTERS = 1_000_000  # above the size of a chunk, so only a line that spans two can break it
_PADDING = "\0\x1a"  # after the end of a file that was laid out in advance


def unicode_encoding_of(file: IO[bytes]) -> str | None:
    """The Unicode encoding of a whole file, or None for a legacy code page."""
    head = head_of(file)
    encoding = unicode_encoding(head)
    if encoding not in (None, "utf-8") or head.startswith(codecs.BOM_UTF8):
        return encoding
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in chain(chunks(file), [b""]):
            decoder.decode(chunk, final=not chunk)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _decoded(path: Path, file: IO[bytes], encoding: str, errors: str) -> Iterator[str]:
    head = head_of(file)
    decode(path, head, encoding, errors="replace")  # refuses a name that is no encoding
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32") and not head.startswith(("\ufeff".encode(f"{name}-be"), codecs.BOM_LE)):
        name += "-le"  # Python's stream decoders insist on a byte-order mark
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(name)(errors), translate=True)
    try:
        for chunk in chain(chunks(file), [b""]):
            yield decoder.decode(chunk, final=not chunk).replace("\ufeff", "")
    except UnicodeError:
        decode(path, whole(file), encoding)  # names the line
        raise InputError(f"{path} is not {encoding} text. Save it as UTF-8.") from None


def text_pieces(path: Path, file: IO[bytes], encoding: str, errors: str) -> Iterator[str]:
    """The text without byte-order marks and padding. Each piece ends with a newline."""
    unfinished = ""
    line = 1
    for decoded in _decoded(path, file, encoding, errors):
        text = unfinished + decoded
        if len(text.partition("\n")[0].rstrip(_PADDING)) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {line}: the line is longer than the limit of {MAX_LINE_CHARACTERS:,} "
                "characters. Write one line for each sample."
            )
        end = text.rfind("\n") + 1
        unfinished = text[end : end + MAX_LINE_CHARACTERS + 1]  # more can only be padding
        if end:
            yield text[:end]
            line += text.count("\n")
    if last := unfinished.rstrip(_PADDING):
        yield last + "\n"
