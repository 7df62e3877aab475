"""The controller that a problem file asks for, and the sets that are exported with it."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, has_exact_states, lqr, output_matrix
from learnrmpc.sets.allowance import axis_scale, plant_scales
from learnrmpc.sets.disturbance import DisturbanceSets, one_step_model
from learnrmpc.sets.tightening import Stage, tighten
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData

_NEAR = 0.01  # of each state's size


@dataclass
class ControlDesign:
    """What is known of the controller. It is filled step by step, since each step can fail."""

    settings: ControllerSettings
    initial_states: Polytope | None
    controller: RobustMPC | TubeMPC | None = None  # it never takes a step: its copies do
    gain: Array | None = None
    tightening: tuple[Stage, ...] | None = None  # Z_k, for plants that `tighten` takes
    terminal_set: Polytope | None = None  # for those plants too: for others it would be a mere projection
    target: Array | None = None
    target_input: Array | None = None
    tube_margins: tuple[Array, Array] | None = None  # for each row of X and of U


def presses_on(plant: Plant) -> bool:
    """Whether the tube goes beyond the equilibrium that it can hold for ever: with an observer or a delay."""
    return not has_exact_states(plant) or plant.delay > 0


def has_plain_loop(plant: Plant) -> bool:
    """Whether the state is exact and the input alone acts, at once, exactly and freely, as Z_k assumes."""
    extras = (plant.input_rates, plant.input_error, plant.E)
    return not presses_on(plant) and all(extra is None for extra in extras)


def plan_design(problem: ProblemData, W: DisturbanceSets, settings: ControllerSettings) -> ControlDesign:
    """An empty design. A state that no sensor shows is taken to start near the start, or the target."""
    plant = problem.plant
    if settings.initial_states is not None or np.linalg.matrix_rank(output_matrix(plant)) == plant.n_states:
        return ControlDesign(settings, settings.initial_states)
    if problem.simulation:
        centre = problem.simulation.start
    else:
        wanted = np.zeros(plant.n_states) if settings.target is None else settings.target
        centre = np.clip(wanted, *plant.states.bounds())
    sizes, _ = plant_scales(plant, W.terms)
    radius = np.array([float(f"{_NEAR * size:.3g}") for size in sizes])  # as it is reported
    return ControlDesign(settings, Polytope.box(centre - radius, centre + radius))


def _tighten(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> None:
    settings = design.settings
    design.gain = (
        lqr(one_step_model(plant, W)[0], settings.Q, settings.R)[0]
        if settings.gain is None
        else settings.gain
    )
    design.tightening = tighten(plant, W, design.gain, settings.horizon, settings.grid)


def _robust(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> RobustMPC:
    settings = design.settings
    weights = (settings.Q, settings.R, settings.horizon)
    try:
        mpc = RobustMPC(
            plant,
            W,
            *weights,
            settings.grid,
            settings.gain,
            settings.target,
            backend="daqp",
            recover=settings.recover,
        )
    except (CertificationError, InfeasibleError):
        _tighten(plant, W, design)  # to show which limit ran out
        raise
    design.gain = mpc.gain
    design.tightening = mpc.tightening
    design.terminal_set = mpc.terminal_set
    return mpc


def _tube(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> TubeMPC:
    settings = design.settings
    if has_plain_loop(plant):
        _tighten(plant, W, design)  # for other controllers: the tube does not use Z_k
    written = {"effort": settings.effort, "forecast_error": settings.forecast_error}
    options: dict[str, Any] = {key: value for key, value in written.items() if value is not None}
    mpc = TubeMPC(
        plant,
        W,
        settings.Q,
        settings.R,
        settings.horizon,
        settings.gain,
        settings.target,
        initial_states=design.initial_states,
        initial_input=settings.initial_input,
        offset_free=settings.offset_free,
        recover=settings.recover,
        **options,
    )
    design.tube_margins = mpc.margins()
    if has_plain_loop(plant):
        with suppress(CertificationError):  # the tube's guarantee does not rest on that set
            design.terminal_set = mpc.terminal_set
    else:
        design.gain = mpc.gain
    return mpc


def build_controller(problem: ProblemData, W: DisturbanceSets, design: ControlDesign) -> RobustMPC | TubeMPC:
    """Build it, and fill in `design`."""
    build = _robust if design.settings.kind == "robust" else _tube
    try:
        mpc = build(problem.plant, W, design)
    except InfeasibleError:
        wanted = problem.simulation.target if problem.simulation else None
        if design.settings.target is not None or wanted is None:
            raise
        # The origin is only a default, so the verdict must be on the one target that the file names.
        design.settings = replace(design.settings, target=wanted)
        mpc = build(problem.plant, W, design)
    design.controller = mpc
    design.target = mpc.target
    design.target_input = mpc.target_input
    return mpc


def plan_at_rest(plant: Plant, design: ControlDesign) -> Plan | None:
    """The controller's first plan from its target, or else from the middle of initial_states."""
    if design.controller is None:
        return None
    start = design.controller.target
    if design.initial_states is not None and not design.initial_states.contains(start):
        start = np.mean(np.clip(design.initial_states.bounds(), *plant.states.bounds()), axis=0)
    if not np.isfinite(start).all():
        return None
    with suppress(InfeasibleError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the user asked for no such run
        return copy.deepcopy(design.controller).solve(output_matrix(plant) @ start)
    return None


def target_warnings(plant: Plant, key: str, wanted: Array | None, found: Array) -> list[Finding]:
    """Say if the controller heads for another state than the one under `key`."""
    if wanted is None or (np.abs(found - wanted) <= _NEAR * axis_scale(plant.states)).all():
        return []
    text = f"{key} is not a safe equilibrium, so the controller steers to the nearest one."
    return [Finding("target-moved", text)]


def design_warnings(problem: ProblemData, settings: ControllerSettings, found: Array) -> list[Finding]:
    """The same for the controller's own target, which may be the default."""
    plant = problem.plant
    trial = problem.simulation
    goes_elsewhere = trial is not None and (trial.target is not None or bool(trial.reference))
    key = "controller.target"
    wanted = settings.target
    if wanted is None and not goes_elsewhere and not plant.states.contains(np.zeros(plant.n_states)):
        key += ", the origin by default,"
        wanted = np.zeros(plant.n_states)
    doubts = target_warnings(plant, key, wanted, found)
    if doubts and presses_on(plant):
        text = (
            f"{key} cannot be held by one fixed plan. The controller presses on from the nearest equilibrium "
            "that can, as far as each step is certified, and may stop short. A simulation shows how far."
        )
        return [Finding("target-moved", text)]
    return doubts
