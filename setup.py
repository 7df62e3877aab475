"""Builds the runtime as a plain shared library, which cffi loads. All else is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCE = "learnrmpc/control/tube/library.c"
# Without contraction, every compiler and chip gives the same bits. CFLAGS is not read, since it could
# void the guarantee.
FLAGS = ["-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-fPIC", "-shared"]
SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
# Zig would otherwise use every instruction of this CPU, and a cached wheel could crash on another.
ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]


def system_compiler() -> list[str] | None:
    """The command in CC, or else cc, if it works. Windows' own compiler takes other flags."""
    if sys.platform == "win32":
        return None
    command = shlex.split(os.environ.get("CC") or "cc")
    try:  # macOS has a cc even without its developer tools, and Linux may lack the C library's headers
        trial = [*command, "-E", "-x", "c", "-"]
        subprocess.run(trial, input=b"#include <math.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return command


COMPILER = system_compiler()


class BuildLibrary(build_ext):
    def get_ext_filename(self, name: str) -> str:
        return os.path.join(*name.split(".")) + SUFFIX

    def build_extension(self, extension: Extension) -> None:
        if COMPILER is None and find_spec("ziglang") is None:
            raise CompileError("No C compiler works here. Install one, or run `pip install ziglang`.")
        target = Path(self.get_ext_fullpath(extension.name))
        built = Path(self.build_temp, target.name)  # on Windows, other files appear beside it
        for path in (target, built):
            path.parent.mkdir(parents=True, exist_ok=True)
        command = [*(COMPILER or ZIG), *FLAGS, SOURCE, "-o", str(built), "-lm"]
        if subprocess.run(command).returncode:
            raise CompileError(f"This command failed: {shlex.join(command)}")
        shutil.copy(built, target)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("learnrmpc.control.tube._library", [SOURCE])],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForAnyPython},
    # pip fetches these for the build alone.
    setup_requires=[] if COMPILER else ["ziglang>=0.13"],
)
