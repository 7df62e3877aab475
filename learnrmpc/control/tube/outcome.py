"""What one step came to, and how that is told to the user."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan, limits_less
from learnrmpc.control.precision import rounding_warning
from learnrmpc.control.tube.binding import lib, read
from learnrmpc.control.tube.noise import Zonotope
from learnrmpc.control.tube.request import Request
from learnrmpc.control.tube.run import Run
from learnrmpc.errors import InfeasibleError, InputError, LearnRMPCError
from learnrmpc.geometry.polytope import box_support
from learnrmpc.plant import Plant
from learnrmpc.sets.tightening import Stage


def error_set(run: Run, view: Any) -> Zonotope:
    """The set that holds x less its estimate."""
    n = run.design.policy.model.plant.n_states
    generators = read(view.error_generators, n, run.report.error_capacity)[:, : run.report.error_count]
    return Zonotope(read(view.error_centre, n), np.vstack([generators.T, np.diag(read(view.error_box, n))]))


def as_plan(run: Run, status: int, follows_reference: bool) -> Plan:
    """The last step, in the user's own coordinates."""
    design = run.design
    model = design.policy.model
    signals = model.signals
    n = model.plant.n_states
    N = model.regulator.N
    view = lib.lr_controller_view(run.c)
    path = read(view.path, N + 1, signals.size)
    path[0, signals.input] = run.input
    tube = read(view.tube, N + 2, model.limits.gauges_until[-1], 2)
    stages = np.minimum(np.arange(N + 1) + run.report.age, N + 1)
    lower, upper = np.moveaxis(tube[stages, :n], -1, 0).copy()

    estimate = run.planned[:n].copy()
    error = error_set(run, view)
    radius = np.abs(error.generators).sum(axis=0)
    if status == lib.LR_BEST_EFFORT:  # its tube is that of the last try
        lower[0], upper[0] = -np.inf, np.inf
    lower[0] = np.maximum(lower[0], estimate + error.centre - radius)
    upper[0] = np.minimum(upper[0], estimate + error.centre + radius)

    # The inputs of the last stage stand for all that follows.
    tube[N, model.limits.gauges_until[0] :] = tube[N + 1, model.limits.gauges_until[0] :]
    reached = model.limits.reached(tube[stages])[:, : model.limits.on_rates.start]
    states = path[:, signals.estimate]
    inputs = path[:, signals.input]
    aim = read(view.wanted, N + 1, len(run.planned))[-1] if follows_reference else design.aim
    return Plan(
        input=run.input.copy(),
        states=states.copy(),
        inputs=inputs[:-1].copy(),
        cost=view.cost,
        stored=run.report.age > 0,
        target=aim[:n].copy(),
        lower=lower,
        upper=upper,
        certified=status != lib.LR_BEST_EFFORT,
        estimate=estimate,
        limits_kept=bool(run.report.limits_kept),
        _find_tightening=partial(
            _tightening, model.plant, reached, states, inputs, (lower[0].copy(), upper[0].copy())
        ),
    )


def _tightening(
    plant: Plant, reached: Array, states: Array, inputs: Array, now: tuple[Array, Array]
) -> tuple[Stage, ...]:
    """The limits less how far the tube reaches beyond the nominal path. `now` is a box around x."""
    X = plant.states
    with np.errstate(all="ignore"):  # the tube of a best effort may have overflowed
        margins = reached - np.hstack([states @ X.A.T, inputs @ plant.inputs.A.T])
        margins[0, : len(X.b)] = np.fmin(margins[0, : len(X.b)], box_support(X.A, *now) - X.A @ states[0])
    margins[0, len(X.b) :] = 0.0  # the first input is one point
    return limits_less(plant, margins)


def obstacle(run: Run) -> str:
    """Why the last step certified nothing."""
    found = run.report.obstacle
    model = run.design.policy.model
    if found.cause == lib.LR_NO_STATE_FITS:
        return (
            "no state within the limits fits the measurement, or an unmeasured state has no limits to start "
            "the estimate from. In that case give it limits, or call reset() once x is in initial_states"
        )
    if found.cause == lib.LR_TAIL_GROWS:
        return "no plan ends where its tube stops growing, since W is too wide or bends too much there"
    if found.cause == lib.LR_WILD_READING:
        return "the reading was set aside"
    if found.cause == lib.LR_NOT_SEARCHED:
        return "the stored plan no longer holds, and effort=0 allows no search for another"
    row = model.limits.row_of(found.gauge, found.is_upper)
    limit = f"the moving limit on x[{found.gauge}]" if row is None else model.limits.describe(row)
    if found.stage == model.regulator.N:
        return f"no certified plan keeps {limit} after the horizon"
    if found.stage > 0 or found.gauge >= model.limits.gauges_until[0]:
        return f"no certified plan keeps {limit} at stage {found.stage}"
    pulled_in = " (with ode, the limits are pulled in to W.plant.states)" if model.W.ode else ""
    if model.signals.has_observer:
        return f"the states that fit the measurement do not all keep {limit}{pulled_in}"
    return f"x is outside the plant's states: it breaks {limit}{pulled_in}"


def failure(run: Run, status: int, y: Array | None) -> LearnRMPCError:
    """The error for a step that gave no input."""
    if status == lib.LR_BAD_READING:
        return InputError(
            "The reading is lost or has NaN, but a run must start from one that bounds every state. "
            "Call again with the next reading."
        )
    name = "x" if run.design.policy.model.plant.C is None else "y"
    where = "without a reading" if y is None else f"at {name} = {y.tolist()}"
    return InfeasibleError(
        f"No safe input was found {where}: {obstacle(run)}. Start further from the constraints, lengthen "
        "the horizon, or narrow W with more samples. With recover=True, the controller returns its best "
        "effort instead."
    )


def broken_assumptions(
    run: Run, y: Array | None, request: Request, before: Array, step: int
) -> Iterator[str]:
    """A warning for each that this step has shown. `before` is the last step's (x̂, past, u)."""
    events = run.report.events
    if y is not None and events & (lib.LR_UNEXPLAINED | lib.LR_BAD_START):
        yield _breach(run, y, before, step - 1)
    if events & lib.LR_BAD_FORECAST:
        yield (
            f"The forecast at step {step} leaves measured_disturbances: it ranges from "
            f"{request.forecast.min(axis=0).tolist()} to {request.forecast.max(axis=0).tolist()}. The "
            "guarantee holds only while v is in that set, so widen it."
        )
    elif events & lib.LR_FORECAST_MISSED:
        yield (
            f"At step {step}, v = {request.forecast[0].tolist()} is further from its forecast than "
            "forecast_error. The guarantee does not cover this, so the stored plan is dropped. Raise "
            "forecast_error, or pass fewer rows."
        )


def _breach(run: Run, y: Array, before: Array, step: int) -> str:
    """The warning for a reading that W and the noises cannot explain."""
    model = run.design.policy.model
    signals = model.signals
    report = run.report
    if report.events & lib.LR_BAD_START:
        what = f"The first measurement, y = {y.tolist()}, does not fit initial_states"
    else:
        sensor = ", or the sensor's error outside sensor_noise" if signals.has_observer else ""
        what = f"The disturbance at step {step} was outside W(x){sensor}: {_unexplained(run, y)}"
    if report.events & lib.LR_SET_ASIDE:
        remedy = (
            "the reading is set aside as lost, and this step is not certified. After a second in a row, the "
            "estimate starts again from the measurement, and assumes that x is within the plant's states. If "
            "it recurs, widen sensor_noise, unmodelled or process_noise"
        )
    elif signals.has_observer:
        remedy = (
            "the estimate starts again from the measurement, and assumes that x is within the plant's "
            "states. Widen sensor_noise, unmodelled, process_noise or initial_states"
        )
    else:
        values = np.zeros(signals.size)
        values[signals.planned] = before
        if rounding := rounding_warning(
            model.plant, model.W, values[signals.estimate], values[signals.acting], y
        ):
            return rounding
        remedy = "the stored plan is dropped. Widen unmodelled or process_noise"
    return f"{what}. The guarantee does not cover this, so {remedy}, or call reset() before a new run."


def _unexplained(run: Run, y: Array) -> str:
    report = run.report
    name = "y" if run.design.policy.model.signals.has_observer else "x"
    if report.suspect < 0:
        return f"the entries of {name} = {y.tolist()} contradict one another"
    j = report.suspect
    surprise = f"{report.surprise:+.3g} off its prediction, beyond ±{report.expected:.3g}"
    return f"{name}[{j}] = {y[j]:.6g} is {surprise}"
