"""Whether the log moves the inputs as briskly as a controller may.

A smooth log hides what only quick changes excite, such as a sensor's filter or an actuator's lag.
"""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import PreparedLog, column_sizes
from learnrmpc.plant import Plant
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ProblemData

_FAR_LESS = 0.1  # of the change that the controller may make


def _allowed_changes(plant: Plant) -> Array:
    allowed = np.ptp(plant.inputs.bounds(), axis=0)
    if plant.input_rates is not None:
        allowed = np.minimum(allowed, np.abs(plant.input_rates.bounds()).max(axis=0))
    return allowed


def covered_rates(plant: Plant, logged: Array) -> dict[str, list[float]] | None:
    """`input_rates` within the `logged` changes in a step, or None if those are large enough."""
    allowed = _allowed_changes(plant)
    is_smooth = (logged > 0) & (logged < _FAR_LESS * allowed) & np.isfinite(allowed)
    if not is_smooth.any():
        return None
    sizes = [float(f"{size:.3g}") for size in np.where(is_smooth, logged, allowed)]
    return {"lower": [-size for size in sizes], "upper": sizes}


def rate_warnings(problem: ProblemData, log: PreparedLog) -> list[Finding]:
    """Warn if the controller may change an input far more in one step than the learning part ever did."""
    plant = problem.plant
    rates = covered_rates(plant, column_sizes(np.diff(log.inputs, axis=0)[log.joined[:-1]]))
    if rates is None:
        return []
    name, logged, allowed = min(
        zip(problem.input_names, rates["upper"], _allowed_changes(plant), strict=True),
        key=lambda each: each[1] / each[2] if np.isfinite(each[2]) else np.inf,
    )
    text = (
        f"In the log, {name} changes by at most {logged:.3g} in a step, but the controller may change it by "
        f"{allowed:.3g}. A lag in the sensor or the actuator would not have shown. Log some jumps of the "
        "input, or write under [limits]: "
        f"input_rates = {{ lower = {rates['lower']}, upper = {rates['upper']} }}"
    )
    return [Finding("smooth-input", text)]
