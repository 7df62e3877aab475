"""The controller that a problem file asks for, and the sets that are exported with it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, lqr, output_matrix
from learnrmpc.sets.allowance import axis_scale, plant_scales
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.tightening import Stage, tighten
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData

_NEAR = 0.01  # of each state's size


@dataclass
class ControlDesign:
    """What is known of the controller. It is filled step by step, since each step can fail."""

    settings: ControllerSettings
    initial_states: Polytope | None
    gain: Array | None = None
    tightening: tuple[Stage, ...] | None = None  # Z_k, for plants that `tighten` takes
    terminal_set: Polytope | None = None  # for those plants too: for others it would be a mere projection
    target: Array | None = None
    target_input: Array | None = None
    tube_margins: tuple[Array, Array] | None = None  # for each row of X and of U


def presses_on(plant: Plant) -> bool:
    """Whether the tube goes beyond the equilibrium that it can hold for ever: with an observer or a delay."""
    return plant.C is not None or plant.sensor_noise is not None or plant.delay > 0


def has_plain_loop(plant: Plant) -> bool:
    """Whether the state is exact and the input acts at once and freely, as Z_k assumes."""
    return not presses_on(plant) and plant.input_rates is None


def plan_design(problem: ProblemData, settings: ControllerSettings) -> ControlDesign:
    """An empty design. A state that no sensor shows is taken to start near the start, or the target."""
    plant = problem.plant
    if settings.initial_states is not None or np.linalg.matrix_rank(output_matrix(plant)) == plant.n_states:
        return ControlDesign(settings, settings.initial_states)
    if problem.simulation:
        centre = problem.simulation.start
    else:
        wanted = np.zeros(plant.n_states) if settings.target is None else settings.target
        centre = np.clip(wanted, *plant.states.bounds())
    radius = np.array([float(f"{_NEAR * size:.3g}") for size in plant_scales(plant)[0]])  # as it is reported
    return ControlDesign(settings, Polytope.box(centre - radius, centre + radius))


def _tighten(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> None:
    settings = design.settings
    design.gain = lqr(plant, settings.Q, settings.R)[0] if settings.gain is None else settings.gain
    design.tightening = tighten(plant, W, design.gain, settings.horizon, settings.grid)


def _robust(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> RobustMPC:
    settings = design.settings
    weights = (settings.Q, settings.R, settings.horizon)
    try:
        mpc = RobustMPC(plant, W, *weights, settings.grid, settings.gain, settings.target, backend="daqp")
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
    )
    design.tube_margins = mpc.margins()
    if has_plain_loop(plant):
        with suppress(CertificationError):  # the tube's guarantee does not rest on that set
            design.terminal_set = mpc.terminal_set
    else:
        design.gain = mpc.gain
    return mpc


def build_controller(plant: Plant, W: DisturbanceSets, design: ControlDesign) -> RobustMPC | TubeMPC:
    """Build it, and fill in `design`."""
    mpc = _robust(plant, W, design) if design.settings.kind == "robust" else _tube(plant, W, design)
    design.target = mpc.target
    design.target_input = mpc.target_input
    return mpc


def target_warnings(plant: Plant, key: str, wanted: Array | None, found: Array) -> list[str]:
    """Say if the controller heads for another state than the one under `key`."""
    if wanted is None or (np.abs(found - wanted) <= _NEAR * axis_scale(plant.states)).all():
        return []
    return [f"{key} is not a safe equilibrium, so the controller steers to the nearest one."]


def design_warnings(problem: ProblemData, settings: ControllerSettings, found: Array) -> list[str]:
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
        return [
            f"{key} cannot be held by one fixed plan. The controller presses on from the nearest equilibrium "
            "that can, as far as each step is certified, and may stop short. A simulation shows how far."
        ]
    return doubts
