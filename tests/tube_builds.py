"""Libraries that are compiled from a patched copy of the runtime, so that it needs no hooks for tests."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
from typing import NamedTuple

from tools import missing

from learnrmpc.control.tube import binding

PACKAGE = binding.RUNTIME.parent
LIBRARY = "control/tube/library.c"
FLAGS = ["-std=c99", "-ffp-contract=off", "-fPIC", "-shared", "-fvisibility=hidden"]
# Every patched library has one word of switches, which `set_switches` writes.
SWITCHES = """
__attribute__((visibility("default"))) long long switches;
#define IS_ON(bit) (switches >> (bit) & 1)
"""
DESIGN = {"learnrmpc.control.tube.model", "learnrmpc.control.tube.tail"}


class Patch(NamedTuple):
    """Replaces text that occurs once in a file of runtime/. In `new`, @ stands for the old text."""

    file: str
    old: str
    new: str


def compiler():
    command = shlex.split(os.environ.get("CC", "cc"))
    if sys.platform == "win32" or not shutil.which(command[0]):
        missing("no C compiler that takes gcc's flags")
    return command


def build(folder, patches, preamble="", flags=("-O0",)):
    """Compile the patched library in `folder`, and return its path. `preamble` comes before the runtime."""
    shutil.copytree(binding.RUNTIME, folder / "runtime")
    source = folder / LIBRARY
    source.parent.mkdir(parents=True)
    shutil.copy((PACKAGE / LIBRARY).with_suffix(".h"), source.parent)
    source.write_text(SWITCHES + preamble + (PACKAGE / LIBRARY).read_text(encoding="utf-8"), encoding="utf-8")
    for file, old, new in patches:
        path = folder / "runtime" / file
        text = path.read_text(encoding="utf-8")
        assert text.count(old) == 1, f"A patch no longer applies: {file} has {old!r} {text.count(old)} times."
        path.write_text(text.replace(old, new.replace("@", old)), encoding="utf-8")
    library = folder / "patched.so"
    subprocess.run([*compiler(), *FLAGS, *flags, source, "-o", library, "-lm"], check=True)
    return library


def use(library, monkeypatch, in_design=False):
    """Have new runs call this library. Designs keep the real one, unless `in_design`."""
    patched = binding.ffi.dlopen(str(library))
    for name, module in list(sys.modules.items()):
        is_caller = name.startswith("learnrmpc.") and module is not binding and hasattr(module, "lib")
        if is_caller and (in_design or name not in DESIGN):
            monkeypatch.setattr(module, "lib", patched)


def set_switches(library, bits):
    ctypes.c_longlong.in_dll(ctypes.CDLL(str(library)), "switches").value = sum(1 << bit for bit in bits)
