"""A short run in Python, for the export to replay on the user's compiler and chip."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.design import TubeDesign
from learnrmpc.control.tube.goal import Mask
from learnrmpc.control.tube.request import Request
from learnrmpc.control.tube.run import Run
from learnrmpc.export.literals import Constants
from learnrmpc.geometry.polytope import Polytope

_STEPS_OF_A_KIND = 6


class RecordedStep(NamedTuple):
    """What one step was given, and what it gave. `u` is None after a negative status."""

    y: Array | None
    request: Request
    status: int
    u: Array | None


def record_example(
    design: TubeDesign, initial_states: Polytope | None, wished: Mask, is_filter: bool
) -> list[RecordedStep]:
    """The learned model seeks the target, then follows a reference, and then meets a reckless input."""
    plant = design.policy.model.plant
    starts = [design.rest.x]
    for region in (initial_states, plant.states):
        if region is not None:
            starts.append(_middle(region, design.rest.x))
    runs = [_closed_loop(design, start, _requests(design, start, wished, is_filter)) for start in starts]
    # The best start has the most certified steps.
    return max(runs, key=lambda steps: sum(step.status in (0, 1) for step in steps))


def recorded_fields(name: str, steps: Sequence[RecordedStep]) -> tuple[Constants, str]:
    """The constants of a run, and the rows that point to them."""
    constants = Constants()
    rows = []
    for k, step in enumerate(steps):
        given = {key: value for key, value in step.request._asdict().items() if value is not None}
        given |= {f"{key}_rows": len(value) for key, value in given.items() if value.ndim == 2}
        y = constants.array(f"{name}_y_{k}", "double", step.y)
        request = constants.array(f"{name}_request_{k}", "lr_request", [given] if given else None)
        u = constants.array(f"{name}_u_{k}", "double", step.u)
        rows.append(f"    {{{y}, {request}, {step.status}, {u}}},")
    return constants, "\n".join(rows)


def _middle(region: Polytope, fallback: Array) -> Array:
    lower, upper = region.bounds()
    is_bounded = np.isfinite(lower) & np.isfinite(upper)
    middle = fallback.clip(lower, upper)
    middle[is_bounded] = (lower[is_bounded] + upper[is_bounded]) / 2
    return middle


def _requests(design: TubeDesign, start: Array, wished: Mask, is_filter: bool) -> list[Request]:
    model = design.policy.model
    goal = start + model.regulator.state_scale / 4
    kinds = [Request(), Request(reference=np.where(wished, goal, np.nan))]
    if is_filter:
        kinds.append(Request(wanted=model.plant.inputs.bounds()[0].copy()))
    forecast = model.measured_range.mean(axis=1)[None] if model.plant.n_measured else None
    return [kind._replace(forecast=forecast) for kind in kinds for _ in range(_STEPS_OF_A_KIND)]


def _closed_loop(design: TubeDesign, x: Array, requests: Sequence[Request]) -> list[RecordedStep]:
    model = design.policy.model
    plant = model.plant
    run = Run(design)
    waiting = [design.data.fields["initial_input"]] * plant.delay
    steps: list[RecordedStep] = []
    for request in requests:
        y = model.C @ x + model.sensor_noise.centre
        status = run.step(y, request)
        if status < 0:
            return [*steps, RecordedStep(y, request, status, None)]
        steps.append(RecordedStep(y, request, status, run.input.copy()))
        acting, *waiting = [*waiting, run.input.copy()]
        x = plant.A @ x + plant.B @ acting + plant.G @ model.mean(x, acting) + model.constant
    return steps
