"""What the readers of binary formats share: unpacking, optional libraries, and damaged files."""

from __future__ import annotations

import importlib
import os
import re
import stat
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from learnrmpc.errors import InputError
from learnrmpc.io.files import check_size

# The standard library's module for each compression, by the first bytes of the file.
_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9]1AY&SY"),
    "lzma": re.compile(rb"\xfd7zXZ\0"),
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_HEAD_BYTES = 4096  # that tell a file's format and its encoding
_CHUNK_BYTES = 2**19
_SPOOLED_BYTES = 2**24  # what unpacks to more goes to a temporary file


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for whatever a library raises on it. They raise a dozen types."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a {kind} file ({error}).") from None


def optional_library(module: str, extra: str, path: Path) -> Any:
    """Import a library that only some logs need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        remedy = f"pip install {library}, as the extra {extra!r} does"
        raise InputError(f"Reading {path} needs {library}: {remedy}.") from error


def size_of(file: IO[bytes]) -> int:
    """In bytes."""
    return file.seek(0, os.SEEK_END)


def head_of(file: IO[bytes]) -> bytes:
    """The first few thousand bytes."""
    file.seek(0)
    return file.read(_HEAD_BYTES)


def whole(file: IO[bytes]) -> bytes:
    """All bytes at once."""
    file.seek(0)
    return file.read()


def chunks(file: IO[bytes]) -> Iterator[bytes]:
    """All bytes, a part at a time. The file may be read elsewhere in between."""
    for offset in range(0, size_of(file), _CHUNK_BYTES):
        file.seek(offset)
        yield file.read(_CHUNK_BYTES)


def open_zip(path: Path, file: IO[bytes]) -> zipfile.ZipFile:
    """An archive that unpacks within the size limit. No member is read past its stated size."""
    archive = zipfile.ZipFile(file)
    check_size(path, sum(member.file_size for member in archive.infolist()))
    return archive


def _copy(path: Path, stream: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    while chunk := stream.read(_CHUNK_BYTES):
        copy.write(chunk)
        check_size(path, copy.tell())
    return copy


def _unpack(path: Path, file: IO[bytes], copy: IO[bytes]) -> tuple[IO[bytes], str]:
    name = Path(path.name.lower())
    suffix = Path(name.stem).suffix if name.suffix in _PACKED_SUFFIXES else name.suffix
    for module, start in _COMPRESSIONS.items():
        if start.match(head_of(file)):
            file.seek(0)
            with parsing(path, module), importlib.import_module(module).open(file) as stream:
                return _copy(path, stream, copy), suffix
    if suffix == ".zip":
        with parsing(path, ".zip"), open_zip(path, file) as archive:
            members = [member for member in archive.namelist() if not member.endswith("/")]
            members = [member for member in members if not member.startswith("__MACOSX/")]
            if len(members) != 1:
                raise InputError(f"{path} holds {len(members)} files. Unpack it, and name the log.")
            with archive.open(members[0]) as stream:
                return _copy(path, stream, copy), Path(members[0]).suffix.lower()
    return file, suffix


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The contents without compression, which can seek, and their suffix: ".csv" for "run.csv.gz"."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):  # a pipe can be read only once
                file = _copy(path, file, stack.enter_context(SpooledTemporaryFile(_SPOOLED_BYTES)))
            check_size(path, size_of(file))
            yield _unpack(path, file, stack.enter_context(SpooledTemporaryFile(_SPOOLED_BYTES)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
