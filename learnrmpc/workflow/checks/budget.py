"""For each length of window, how far its labels stray, and how much the sensor and the plant may add."""

from __future__ import annotations

import math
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
    process: float  # the same for process noise, the input's error, and what an ODE does within a step
    unmodelled: float


def _has_other_errors(problem: ProblemData) -> bool:
    """Whether more than the sensor and rounding is in a label's error."""
    plant = problem.plant
    return plant.ode or plant.process_noise is not None or plant.input_error is not None


def _sensor_share(problem: ProblemData, column: int, length: int) -> float:
    noise = problem.plant.sensor_noise
    window = None if noise is None else label_window(problem.plant, column, length)
    if noise is None or window is None:
        return 0.0
    return float(np.sum(noise.support(window.outputs) + noise.support(-window.outputs)) / 2)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit


def bounds_that_would_do(problem: ProblemData, labels: TermLabels, excess: Array) -> str:
    """A sentence on the bounds that take up each label's `excess` over its assumed errors. NaN is none."""
    over = excess > 0
    unmodelled = labels.term.unmodelled + (excess[over] / labels.sizes[over]).max()
    text = f" They would all fit with unmodelled = {_rounded_up(unmodelled):.2g}"
    lengths, kinds = np.unique(labels.lengths[over], return_inverse=True)
    shares = np.array([_sensor_share(problem, labels.column, length) for length in lengths.tolist()])
    if shares.all():
        factor = 1 + (excess[over] / shares[kinds]).max()
        text += f", or with about {_rounded_up(factor):.2g} times the sensor_noise"
    return text + "."


def window_budgets(problem: ProblemData, labels: TermLabels, residuals: Array) -> list[WindowBudget]:
    """Sensor noise falls with the length and a real disturbance does not, which tells them apart."""
    budgets = []
    for length in np.unique(labels.lengths).tolist():
        own = labels.lengths == length
        known = np.abs(residuals[own & np.isfinite(residuals)])
        sensor = _sensor_share(problem, labels.column, length)
        rest = max(float(labels.errors[own].max()) - sensor, 0.0)
        budgets.append(
            WindowBudget(
                length=length,
                labels=int(own.sum()),
                largest_residual=float(known.max()) if len(known) else None,
                sensor=sensor,
                process=rest if _has_other_errors(problem) else 0.0,
                unmodelled=float(labels.sizes[own].max()) * labels.term.unmodelled,
            )
        )
    return budgets
