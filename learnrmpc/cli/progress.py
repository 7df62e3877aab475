"""Telling the user what a long command is doing, on a terminal and through a pipe."""

from __future__ import annotations

import sys
import threading
import time

TERMINAL_SECONDS = 1.0  # between updates of one line
PIPE_SECONDS = 15.0  # between lines, which stay in a log
_BAR = 10  # characters


class ProgressDisplay:
    """While it is entered, shows the stage that it was last called with on standard error.

    A thread keeps the time, so a stage that reports nothing is shown too. Quick work prints nothing.
    """

    def __init__(self) -> None:
        self._stage = "Starting"
        self._stream = sys.stderr
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __call__(self, stage: str, done: float | None) -> None:
        """Note the stage, and the share of it that is done if that is known."""
        if done is not None:
            stage = f"{stage}, {min(done, 1.0):.0%}"
            if self._stream.isatty():
                stage += f" [{'#' * round(_BAR * min(done, 1.0)):.<{_BAR}}]"
        self._stage = stage

    def __enter__(self) -> ProgressDisplay:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._thread.join()

    def _show(self) -> None:
        start = time.monotonic()
        on_terminal = self._stream.isatty()
        width = 0  # of what the terminal's line holds
        while not self._finished.wait(TERMINAL_SECONDS if on_terminal else PIPE_SECONDS):
            line = f"learnrmpc: {self._stage} ({time.monotonic() - start:.0f} s)"
            if on_terminal:
                width = max(width, len(line))
                print(line.ljust(width), end="\r", file=self._stream, flush=True)
            else:
                print(line, file=self._stream, flush=True)
        if width:
            print(" " * width, end="\r", file=self._stream, flush=True)
