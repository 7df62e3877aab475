"""Writing a command's files into a folder: all of them or none, and never over a user's own."""

from __future__ import annotations

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from learnrmpc.errors import InputError
from learnrmpc.io.files import make_folder, output_path, write_durably


def check_replaceable(folder: Path, names: Iterable[str], is_ours: Callable[[Path], bool], work: str) -> None:
    """Refuse a folder in which one of `names` is taken by a file that no earlier `work` wrote."""
    folder = output_path(folder)
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} cannot be a folder, since a file is in the way. Choose another --out.")
    for name in names:
        path = folder / name
        if os.path.lexists(path) and not (path.is_file() and is_ours(path)):
            raise InputError(
                f"{path} is not from an earlier {work}, and would be replaced. Move it, or choose another "
                "--out."
            )


def write_folder(folder: Path, contents: Mapping[str, bytes], remove: Iterable[str] = ()) -> None:
    """Write `contents` by relative path, and delete the other files named in `remove`.

    After an error or Ctrl-C the folder has all of these changes or none, and a folder that was made
    for nothing is gone again. Only a power cut or a kill within the few renames at the end can split
    them. The first file of `contents` leaves first and arrives last, so even then it stands only
    beside a whole set, and the earlier files are in a folder named ``.learnrmpc-*``.
    """
    folder = output_path(folder)
    names = list(dict.fromkeys([*contents, *remove]))
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"Cannot write {folder / name}: it is a folder. Move it.")
    parents = {parent for name in names for parent in Path(name).parents}
    subfolders = sorted(parents - {Path()})
    deepest_first = [*(folder / path for path in reversed(subfolders)), folder, *folder.parents]
    made = [path for path in deepest_first if not os.path.lexists(path)]
    try:
        make_folder(folder)
        with _scratch_in(folder) as scratch:
            for path in subfolders:
                with _blaming(folder / path):
                    for root in (folder, scratch / "new", scratch / "old"):
                        (root / path).mkdir(exist_ok=True)
            for name, data in contents.items():
                with _blaming(folder / name):
                    write_durably(scratch / "new" / name, data, like=folder / name)
            with _interrupts_deferred():
                _swap(folder, scratch, names, list(contents))
    except BaseException:
        for path in made:
            with suppress(OSError):  # it is not empty
                path.rmdir()
        raise


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the user's path in an error, in place of the scratch file's or none."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.") from error


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """A folder on the same disk, with "new" and "old" in it. It stays only if it holds an old file."""
    with _blaming(folder):
        scratch = Path(tempfile.mkdtemp(prefix=".learnrmpc-", dir=folder))
    try:
        with _blaming(folder):
            (scratch / "new").mkdir()
            (scratch / "old").mkdir()
        yield scratch
    finally:
        if all(path.is_dir() for path in scratch.glob("old/**/*")):
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends, so that a second one cannot cut an undo short."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield  # no handler can be set here
        return
    caught = []
    signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)


def _swap(folder: Path, scratch: Path, outgoing: list[str], incoming: list[str]) -> None:
    try:
        for name in outgoing:
            if os.path.lexists(folder / name):
                with _blaming(folder / name):
                    os.replace(folder / name, scratch / "old" / name)
        for name in reversed(incoming):
            with _blaming(folder / name):
                os.replace(scratch / "new" / name, folder / name)
    except BaseException:
        _undo(folder, scratch, outgoing, incoming)
        raise
    shutil.rmtree(scratch, ignore_errors=True)


def _undo(folder: Path, scratch: Path, outgoing: list[str], incoming: list[str]) -> None:
    """Go by what is on the disk, since the swap may have stopped anywhere."""
    old = scratch / "old"
    try:
        for name in incoming:
            if not (scratch / "new" / name).exists():
                (folder / name).unlink()
        for name in reversed(outgoing):
            if os.path.lexists(old / name):
                (old / name).rename(folder / name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Its earlier files are kept in {old}."
        ) from error
