"""The simulation as a CSV file."""

from __future__ import annotations

import csv
import io

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.problem.model import ProblemData


def _columns(problem: ProblemData, run: Trajectory) -> list[tuple[str, Array]]:
    step = problem.plant.step or 1
    time = np.array([float(f"{k * step:.12g}") for k in range(len(run.states))])
    blocks: list[tuple[str, list[str], Array | None]] = [
        ("", problem.state_names, run.states),
        ("", problem.input_names, run.inputs),
        ("", problem.measured_names, run.measured),
    ]
    if not has_exact_states(problem.plant):
        blocks += [("measured ", problem.output_names, run.outputs)]
        blocks += [("estimated ", problem.state_names, run.estimates)]
    blocks += [("wanted ", problem.state_names, run.reference)]
    columns = [("time", time)]
    for prefix, names, block in blocks:
        if block is not None:
            columns += [(prefix + name, values) for name, values in zip(names, block.T, strict=True)]
    return [(name, values) for name, values in columns if not np.isnan(values).all()]


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(tuple("=+-@")) else name


def run_as_csv(problem: ProblemData, run: Trajectory) -> bytes:
    """A row for each state of the run. What belongs to a step is NaN in the last."""
    columns = _columns(problem, run)
    table = np.full((len(run.states), len(columns)), np.nan)
    for j, (_, values) in enumerate(columns):
        table[: len(values), j] = values
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(_as_text(name) for name, _ in columns)
    writer.writerows(table.tolist())
    text = buffer.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
