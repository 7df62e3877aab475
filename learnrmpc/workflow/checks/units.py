"""Process noise that reaches the labels only because of the states' units."""

from __future__ import annotations

import numpy as np

from learnrmpc.learning.labels.weights import label_window
from learnrmpc.workflow.checks.fit import Comparison
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ProblemData

_MATTERS = 0.2  # of W's mean half-width


def unit_warnings(problem: ProblemData, comparison: Comparison) -> list[Finding]:
    """G⁺ weighs the states by their numbers, so a state in small units drowns the better ones."""
    plant = problem.plant
    if problem.bound.takes_windows or plant.process_noise is None:
        return []
    window = label_window(plant, comparison.labels.column, 1)
    half_width = comparison.fit().half_width
    if window is None or half_width is None:
        return []
    present = comparison.labels.errors.max()
    least = np.abs(window.noise_range(plant)).max()
    if present - least <= max(least, _MATTERS * half_width):
        return []
    text = (
        f"Process noise enters the labels of {comparison.labels.term.name!r} as {present:.3g}, where "
        f"{least:.3g} would do, because this bound weighs the states by their units. Choose units in which "
        'each state has about the same process noise, or use bound = "membership", which ignores units.'
    )
    return [Finding("uneven-units", text)]
