"""The folder that `learnrmpc design` writes."""

from __future__ import annotations

import json
import math
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from learnrmpc.errors import InputError
from learnrmpc.io.controllers import FILE_NAME as CONTROLLER_FILE
from learnrmpc.io.export import export_sets
from learnrmpc.io.files import output_path
from learnrmpc.io.folders import check_replaceable, write_folder
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.figures import draw
from learnrmpc.workflow.report.page import render
from learnrmpc.workflow.report.run_table import run_as_csv
from learnrmpc.workflow.report.summary import FORMAT, DesignSummary
from learnrmpc.workflow.result import Result

NAMES = (
    *("summary.json", "W.json", CONTROLLER_FILE, "design.mat", "design.npz", "run.csv", "report.html"),
    *("band.svg", "residuals.svg", "windows.svg", "tightening.svg", "run.svg", "prediction.svg"),
)


def _written_earlier(folder: Path) -> set[str]:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        return set(summary["files"]) if summary["format"] == FORMAT else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def check_folder(problem: ProblemData, folder: Path) -> None:
    """Refuse a folder in which a file would be lost that no earlier design wrote."""
    folder = output_path(folder)
    inputs = {path.resolve() for path in (problem.path, *problem.logs.files, *problem.logs.held_out_files)}
    for path in (folder / name for name in NAMES):
        if path.resolve() in inputs:
            raise InputError(
                f"{path} is an input of this problem, and would be replaced. Choose another --out."
            )
    earlier = _written_earlier(folder)
    check_replaceable(folder, NAMES, lambda path: path.name in earlier, "design")


def _saved_objects(result: Result) -> dict[str, bytes]:
    """W, the controller and the sets as files, which only their own writers can make."""
    exported = {}
    if design := result.control:
        exported = {key: getattr(design, key) for key in ("gain", "terminal_set", "target", "target_input")}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        result.W.save(scratch / "W.json")
        if result.controller is not None:
            result.controller.save(scratch / CONTROLLER_FILE)
        for file in ("design.mat", "design.npz"):
            export_sets(scratch / file, result.W, design.tightening if design else None, **exported)
        return {path.name: path.read_bytes() for path in scratch.iterdir()}


def _as_json(value: Any) -> Any:
    """JSON has no infinity, so the open side of a limit is null."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def write_outputs(result: Result, summary: DesignSummary, folder: Path) -> None:
    """Replace an earlier design in `folder` with this one.

    The folder holds the earlier design or this one, whole, whatever interrupts the writing.
    """
    check_folder(result.problem, folder)
    pictures = draw(result, summary)
    page = render(result.problem, summary, pictures)
    contents = pictures | {"report.html": page.encode(errors="replace")}
    if result.run:
        contents["run.csv"] = run_as_csv(result.problem, result.run)
    if not result.refutations:
        contents |= _saved_objects(result)
    summary = replace(summary, files=["summary.json", *(file for file in NAMES if file in contents)])
    text = json.dumps(_as_json(asdict(summary)), indent=2, allow_nan=False) + "\n"
    # The summary vouches for the other files, which is what the first place is for.
    write_folder(folder, {"summary.json": text.encode()} | contents, remove=NAMES)
