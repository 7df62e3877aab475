"""Reading users' files within the size limit, decoding their text, and writing atomically."""

from __future__ import annotations

import codecs
import os
import tempfile
import uuid
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from learnrmpc import limits
from learnrmpc.errors import InputError

PathLike = str | os.PathLike[str]

_CHUNK_BYTES = 2**22
_SAMPLE_BYTES = 4096  # looked at to tell an encoding
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def as_path(path: PathLike) -> Path:
    """A `Path`, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be a file name, not {path!r}.")
    return Path(os.path.expanduser(path))


def output_path(path: PathLike) -> Path:
    """A path to write to, in a form whose checks see the file that would really be written.

    "new/../log.csv" does not exist until the folder "new" is made, and then it is the log.
    """
    given = as_path(path)
    return Path(os.path.realpath(given)) if ".." in given.parts else given


def check_size(path: Path, size: int) -> None:
    """Refuse a file that holds, or unpacks to, `size` bytes if that is too many."""
    limits.check_limit(f"The size of {path} in bytes", size, limits.MAX_FILE_BYTES, "Split or shorten it.")


def read_bytes(path: Path) -> bytes:
    """The whole file. Its size is checked first, and again while reading, as a pipe states none."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(path, size)
            return read_stream(path, file, size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_stream(path: Path, stream: BufferedIOBase | IO[bytes], expected: int = 0) -> bytes:
    """All that `stream` gives, as long as that is within the size limit."""
    chunks = [stream.read(expected)]  # in one piece, which saves a copy
    size = len(chunks[0])
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        check_size(path, size)
        chunks.append(chunk)
    return b"".join(chunks)


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding that `data` is marked or laid out as, or None for a legacy code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of digits and separators.
    sample = data[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > 4 * fewer + len(sample) // 8:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    if data.isascii():
        return "utf-8"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(path: Path, data: bytes, encoding: str, *, errors: str = "strict") -> str:
    """Text without byte-order marks or padding at its end, and with every line ending in \\n."""
    try:
        text = data.decode(encoding, errors)
    except (LookupError, TypeError):
        raise InputError(f"encoding must name a text encoding, such as 'cp1252', not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not {encoding} text. Save it as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text


def make_folder(folder: Path) -> Path:
    """Make the folder and try it, so that work is not lost to a typing error."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    return folder


def write_durably(path: Path, data: bytes, like: Path) -> None:
    """Write a new file through to the disk, with the permissions of the file `like` if that exists."""
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    if like.is_file():
        path.chmod(like.stat().st_mode)


def write_atomically(path: PathLike, data: bytes) -> None:
    """Write a file so that a failure at any point leaves the old one as it was."""
    given = as_path(path)
    target = Path(os.path.realpath(given))  # write through a symbolic link
    scratch = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        write_durably(scratch, data, like=target)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {given}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()
