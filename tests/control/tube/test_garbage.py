"""No garbage makes the C step break a limit, claim a false certificate or overrun an array."""

import os
import pickle
import subprocess
import sys

import pytest
import tube_garbage
from tools import missing
from tube_adversary import shared_rig
from tube_builds import PACKAGE, build, compiler

from learnrmpc.control.tube.binding import lib

SANITIZED = ["-O0", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
SANITIZED_RIGS = (1, 2, 3, 8, 10, 12)  # between them, they have every feature


@pytest.mark.parametrize("seed", range(16))
def test_garbage_in_the_reading_or_the_request(seed):
    counts = tube_garbage.feed_garbage(shared_rig(seed), seed, 48, oracle_every=16)
    assert counts[lib.LR_NEW_PLAN] and min(counts) < 0


def sanitizer_runtime():
    """Python was not built with the address sanitizer, so its runtime must be loaded first."""
    command = [*compiler(), "-print-file-name=libasan.so"]
    path = subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    if sys.platform != "linux" or not os.path.isabs(path):
        missing("it needs Linux, and a C compiler that has libasan.so")
    return path


def test_the_adversary_and_a_spoiled_search_under_the_sanitizers(tmp_path):
    environment = os.environ | {
        "LD_PRELOAD": sanitizer_runtime(),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        "PYTHONPATH": str(PACKAGE.parent),
    }
    library = build(tmp_path, tube_garbage.PATCHES, tube_garbage.PREAMBLE, SANITIZED)
    rigs = tmp_path / "rigs.pickle"
    rigs.write_bytes(pickle.dumps([shared_rig(seed) for seed in SANITIZED_RIGS]))
    command = [sys.executable, tube_garbage.__file__, library, rigs]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert tube_garbage.PASSED in result.stdout, result.stderr
    # The script ends by making one array too short, which shows that the gaps between them are watched.
    assert "AddressSanitizer: use-after-poison" in result.stderr
