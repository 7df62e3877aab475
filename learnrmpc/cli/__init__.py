"""The `learnrmpc` command. Its modules import heavy libraries only once a command runs."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from learnrmpc._version import __version__
from learnrmpc.cli import check, demo, export, problem, reproduce
from learnrmpc.errors import InputError, LearnRMPCError


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"learnrmpc: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 if nothing could be certified, or 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="learnrmpc", description="Learning-based robust MPC with rigorous error bounds."
    )
    parser.add_argument("--version", action="version", version=f"learnrmpc {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for module in (demo, problem, check, export, reproduce):
        module.register(commands)
    arguments = parser.parse_args(argv)
    # A console in a legacy code page must not lose a finished run to a Greek letter.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.run(arguments) or 0)
    except (LearnRMPCError, OSError) as error:
        print(f"learnrmpc: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError | OSError) else 1
    except KeyboardInterrupt:
        return 130
