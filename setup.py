"""Builds the runtime as a plain shared library, which cffi loads. All else is in pyproject.toml."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

SOURCE = "learnrmpc/control/tube/library.c"
# Without contraction, every compiler and chip gives the same bits.
FLAGS = ["-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-fPIC", "-shared"]
SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def system_compiler() -> list[str] | None:
    """The command in CC, or else cc. Windows' own compiler takes other flags, so it is never used."""
    command = shlex.split(os.environ.get("CC", "cc"))
    return command if sys.platform != "win32" and command and shutil.which(command[0]) else None


class BuildLibrary(build_ext):
    def get_ext_filename(self, name: str) -> str:
        return os.path.join(*name.split(".")) + SUFFIX

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        compiler = system_compiler() or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
        self.spawn([*compiler, *FLAGS, SOURCE, "-o", str(target), "-lm"])


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("learnrmpc.control.tube._library", [SOURCE])],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForAnyPython},
    setup_requires=[] if system_compiler() else ["ziglang>=0.13"],
)
