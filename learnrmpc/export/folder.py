"""`export_c`: what it accepts, and how it replaces an earlier export but nothing else."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from learnrmpc._checks import as_count
from learnrmpc.control.robust import RobustMPC
from learnrmpc.control.tube.goal import Mask
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.control.tube.safety_filter import SafetyFilter
from learnrmpc.errors import InputError
from learnrmpc.export.example import record_example
from learnrmpc.export.footprint import Footprint
from learnrmpc.export.sources import Captions, describe_signals, sources
from learnrmpc.io.files import PathLike, output_path, read_bytes
from learnrmpc.io.folders import check_replaceable, write_folder

MANIFEST = "learnrmpc-export.json"
_FORMAT = "learnrmpc.export"
_LONGEST_NAME = 40
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if inline
int long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while"""
# NAME.h would hide these headers, or be a device on Windows. The runtime's own names start with lr_.
_TAKEN = re.compile(
    r"assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|strings?|tgmath"
    r"|time|wchar|wctype|std(arg|bool|def|int|io|lib)|features|endian|alloca|newlib|unistd|arduino"
    r"|con|prn|aux|nul|(com|lpt)\d|lr(_.*)?",
    re.IGNORECASE,
)


def export_c(
    mpc: TubeMPC,
    folder: PathLike,
    name: str = "controller",
    *,
    reference_states: Sequence[int] | None = None,
    reference_rows: int = 1,
) -> Footprint:
    """Write a `TubeMPC` or `SafetyFilter` as C99 that needs no Python, no heap and no library.

    The C gives the same inputs as `mpc` would after `reset()`, and `mpc` itself is left as it is. An
    earlier export in `folder` is replaced whole. A file that the user wrote or edited is never replaced.

    Parameters
    ----------
    mpc : TubeMPC or SafetyFilter
    folder : str or path
    name : str
        A C identifier, which starts the names of the files, the functions and the types.
    reference_states : sequence of int, optional
        The states that a reference names, by index. The others are free, as with NaN in Python. By
        default it names all.
    reference_rows : int
        The most rows of a reference that are used: 1 for a set point, and up to horizon + delay + 1 for
        a preview.

    Returns
    -------
    Footprint
        The bytes of `.ram` and `.flash`. Print it to see what would shrink them.
    """
    _, needs = write_export(mpc, folder, name, reference_states, reference_rows, Captions())
    return needs


def write_export(
    mpc: object,
    folder: PathLike,
    name: str,
    reference_states: Sequence[int] | None,
    reference_rows: int,
    captions: Captions,
) -> tuple[str, Footprint]:
    """`export_c`, with the user's own words in the comments. It also returns the header's list of signals."""
    if not isinstance(mpc, TubeMPC):
        remedy = (
            'Build a TubeMPC from the same plant and W, or set type = "tube" under [controller].'
            if isinstance(mpc, RobustMPC)
            else "Pass the controller itself: design.controller, or load_controller(folder)."
        )
        raise InputError(
            f"Only TubeMPC and SafetyFilter can be exported to C, not {type(mpc).__name__}. {remedy}"
        )
    _check_name(name)
    path = output_path(folder)
    wished = _wished(mpc, reference_states, reference_rows)
    design = mpc._next_design
    example = record_example(design, mpc._options.initial_states, wished, isinstance(mpc, SafetyFilter))
    files, needs = sources(mpc, name, wished, example, captions)
    _replace(path, files)
    return describe_signals(mpc, wished, captions), needs


def _check_name(name: object) -> None:
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
        or name in _KEYWORDS.split()
        or len(name) > _LONGEST_NAME
    ):
        raise InputError(
            f"name must be a C identifier, such as 'cart', not {name!r}: up to {_LONGEST_NAME} ASCII "
            "letters, digits and underscores that start with a letter, and no keyword."
        )
    if _TAKEN.fullmatch(name):
        raise InputError(
            f"The name {name!r} would clash with the runtime, a standard header or a device. Choose another, "
            f"such as 'my_{name}'."
        )


def _wished(mpc: TubeMPC, states: Sequence[int] | None, rows: int) -> Mask:
    """The pattern of a reference: a row for each step, with the states that it names."""
    n = mpc.plant.n_states
    most = mpc.horizon + mpc.plant.delay + 1
    if as_count("reference_rows", rows) > most:
        raise InputError(f"reference_rows must be at most horizon + delay + 1 = {most}, not {rows}.")
    indices = np.ravel(np.array(range(n) if states is None else states, dtype=object))
    if not len(indices) or max(as_count("Each of reference_states", i, minimum=0) for i in indices) >= n:
        raise InputError(f"reference_states must list one or more states from 0 to {n - 1}, not {states!r}.")
    wished = np.zeros((int(rows), n), dtype=bool)
    wished[:, indices.astype(int)] = True
    return wished


def _digest(data: bytes) -> str:
    """Git may change the ends of lines, which is no edit."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()


def _written_earlier(folder: Path) -> set[str]:
    """The files of an earlier export that are still as it wrote them."""
    try:
        manifest = json.loads(read_bytes(folder / MANIFEST))
        if manifest["format"] != _FORMAT:
            return set()
        return {MANIFEST} | {
            name
            for name, digest in manifest["files"].items()
            if re.fullmatch(r"(\w+/)*\w+\.\w+", name)  # so it lies within the folder
            and (folder / name).is_file()
            and _digest(read_bytes(folder / name)) == digest
        }
    except (InputError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return set()


def _replace(folder: Path, files: Mapping[str, bytes]) -> None:
    earlier = _written_earlier(folder)
    ours = {folder / name for name in earlier}
    check_replaceable(folder, [MANIFEST, *files], ours.__contains__, "export, or was edited since")
    digests = {name: _digest(data) for name, data in files.items()}
    manifest = json.dumps({"format": _FORMAT, "version": 1, "files": digests}, indent=2) + "\n"
    write_folder(folder, {MANIFEST: manifest.encode(), **files}, remove=sorted(earlier))
