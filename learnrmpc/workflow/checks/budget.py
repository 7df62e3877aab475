"""For each length of window, how far its labels stray, and how much the sensor and the plant may add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.weights import label_window
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.problem.model import ProblemData


@dataclass(frozen=True)
class WindowBudget:
    """The labels of one length, in all parts. The sizes are in the unit of the term."""

    length: int
    labels: int
    largest_residual: float | None  # within the limits and outside the zones
    sensor: float  # the most that sensor noise adds to a label
    process: float  # the same for process noise
    unmodelled: float


def _sensor_share(problem: ProblemData, column: int, length: int) -> float:
    noise = problem.plant.sensor_noise
    window = None if noise is None else label_window(problem.plant, column, length)
    if noise is None or window is None:
        return 0.0
    return float(np.sum(noise.support(window.outputs) + noise.support(-window.outputs)) / 2)


def window_budgets(problem: ProblemData, labels: TermLabels, residuals: Array) -> list[WindowBudget]:
    """Sensor noise falls with the length and a real disturbance does not, which tells them apart."""
    budgets = []
    for length in np.unique(labels.lengths).tolist():
        own = labels.lengths == length
        known = np.abs(residuals[own & np.isfinite(residuals)])
        sensor = _sensor_share(problem, labels.column, length)
        rest = max(float(labels.errors[own].max()) - sensor, 0.0)  # with no process noise, only rounding
        budgets.append(
            WindowBudget(
                length=length,
                labels=int(own.sum()),
                largest_residual=float(known.max()) if len(known) else None,
                sensor=sensor,
                process=0.0 if problem.plant.process_noise is None else rest,
                unmodelled=float(labels.sizes[own].max()) * labels.term.unmodelled,
            )
        )
    return budgets
