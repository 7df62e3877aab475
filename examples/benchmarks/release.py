"""The last release as a baseline, taken from this clone's history."""

import atexit
import functools
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT = "2a411bb"
CLONE = Path(__file__).parents[2]


@functools.cache
def release_folder() -> str:
    """A temporary folder that holds the release's package."""
    command = ["git", "archive", COMMIT, "learnrmpc"]
    archive = subprocess.run(command, cwd=CLONE, capture_output=True, check=True).stdout
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def release_environment() -> dict[str, str]:
    """The environment of a script in which `import learnrmpc` gives the release."""
    return os.environ | {"PYTHONPATH": release_folder()}
