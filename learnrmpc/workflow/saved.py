"""Reading back the problem that a design's folder was made from."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

from learnrmpc.errors import InputError
from learnrmpc.io.files import read_bytes
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.problem.reading import parse_problem


def read_saved_problem(folder: Path) -> ProblemData:
    """The problem in `summary.json`, with no logs of its own and so no excluded lines."""
    path = folder / "summary.json"
    data = read_bytes(path)
    try:
        summary = json.loads(data)
        text = summary.get("problem")
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged. Run `learnrmpc design` again.") from None
    if not isinstance(text, str):
        raise InputError(f"{path} does not say how to read a log. Run `learnrmpc design` again to add that.")
    problem = parse_problem(text, path)
    logs = replace(problem.logs, files=[], held_out_files=[], exclude=[], within_limits=False)
    # A problem with no title has its file's name, which only the summary still knows.
    return replace(problem, logs=logs, title=str(summary.get("title", problem.title)))
