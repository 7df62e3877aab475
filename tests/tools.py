"""Programs that some tests need beside Python. CI sets LEARNRMPC_REQUIRE_TOOLS, so there none is skipped."""

import os
import shutil

import pytest


def missing(reason):
    if os.environ.get("LEARNRMPC_REQUIRE_TOOLS"):
        pytest.fail(f"This test may not be skipped here: {reason}")
    pytest.skip(reason)


def require(*programs):
    absent = [program for program in programs if not shutil.which(program)]
    if absent:
        missing(f"it needs {' and '.join(absent)} on the PATH")
