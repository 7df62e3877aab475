"""The simulated run of a problem file: its d, its noises and its reference."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.simulation import simulate
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import InfeasibleError, InputError, LearnRMPCError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.features import feature_bounds
from learnrmpc.sets.term import interpolate, locate
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.loop.controller import presses_on, target_warnings
from learnrmpc.workflow.messages import vector
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData, Simulation

_CONCENTRATION = 0.3  # of the weights on a set's vertices: below 1, the draws reach its edges
_SUBSTEPS = 10  # of each step of an ODE
_INSIDE = 1 - 1e-9  # so that rounding keeps v in its set
_FAR_SHORT = 0.2  # of the way from the start to the target


def draw_noise(region: Polytope | None, count: int, rng: np.random.Generator) -> Array | None:
    """Points of a bounded set: uniform in a box, and otherwise random mixtures of its vertices."""
    if region is None:
        return None
    if (np.count_nonzero(region.A, axis=1) <= 1).all():
        return rng.uniform(*region.bounds(), size=(count, region.dim))
    vertices = region.vertices()
    return rng.dirichlet(np.full(len(vertices), _CONCENTRATION), count) @ vertices


def swing(plant: Plant, steps: int, rows: int) -> Array:
    """A v that swings once across its set and back within `steps`, or slower if its rates demand that."""
    assert plant.measured_disturbances is not None
    vertices = plant.measured_disturbances.vertices()
    ends = vertices[np.argsort(vertices.sum(axis=1))[[0, -1]]]
    half_way = _INSIDE * (ends[1] - ends[0]) / 2
    pace = 2 * np.pi / steps
    if plant.measured_rates is not None:
        changes = np.abs(plant.measured_rates.A @ half_way)
        pace = np.min(plant.measured_rates.b[changes > 0] / changes[changes > 0], initial=pace)
    return ends.mean(axis=0) + np.outer(np.sin(pace * np.arange(rows)), half_way)


class Trial:
    """One run. `trajectory` has as much of it as there was, also after an error."""

    def __init__(self, problem: ProblemData, settings: Simulation, W: DisturbanceSets) -> None:
        self.settings = settings
        self.trajectory: Trajectory | None = None
        self.goal: Array | None = None  # the equilibrium that the run heads for, unless it has a reference
        self.warnings: list[Finding] = []
        self._problem = problem
        self._W = W
        self._left_W = False
        self._limits = feature_bounds(problem.plant)

    def run(self, mpc: RobustMPC | TubeMPC) -> None:
        """Simulate. It is an error if a limit is broken."""
        plant = self._problem.plant
        settings = self.settings
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a target that moved has its own finding below
            self.goal = mpc.target if settings.target is None else mpc.set_target(settings.target)
        rng = np.random.default_rng(settings.seed)
        signals: dict[str, Any] = {
            "w": draw_noise(plant.process_noise, settings.steps, rng),
            "sensor_noise": draw_noise(plant.sensor_noise, settings.steps, rng),
            "reference": self._reference if settings.reference else None,
            "substeps": _SUBSTEPS,
        }
        if (errors := draw_noise(plant.input_error, settings.steps, rng)) is not None:
            each_error = iter(errors)
            signals["actuator"] = lambda u: u + next(each_error)
        if plant.n_measured:
            signals |= self._weather(mpc.horizon, rng)
        try:
            self.trajectory = simulate(plant, mpc, self._d, settings.start, settings.steps, **signals)
        except LearnRMPCError as error:
            if error.trajectory and len(error.trajectory.inputs):
                self.trajectory = error.trajectory
            raise
        finally:
            if self.trajectory and not settings.reference and presses_on(plant):
                self.goal = self.trajectory.plans[-1].target
            self.warnings += target_warnings(plant, "simulation.target", settings.target, self.goal)
        lost = [step for step, plan in enumerate(self.trajectory.plans) if not plan.certified]
        if lost:  # which only `recover` lets pass
            text = (
                f"{len(lost)} simulated step(s) had no certified plan, the first at step {lost[0]}. Their "
                "inputs were a best effort, so the guarantee does not cover this run."
            )
            self.warnings.append(Finding("uncertified-steps", text))
        if self.trajectory.margin < 0:
            raise InfeasibleError(f"The simulation breaks a constraint by {-self.trajectory.margin:.3g}.")

    def shortfall_warnings(self, controller: ControllerSettings) -> list[Finding]:
        """A run that ends far short of its target, in Q's norm as the controller measures distances."""
        settings = self.settings
        if self.trajectory is None or self.goal is None or settings.reference:
            return []
        wanted = self.goal if settings.target is None else settings.target
        end = self.trajectory.states[-1]
        way, left = (
            math.sqrt(max(gap @ controller.Q @ gap, 0)) for gap in (wanted - settings.start, wanted - end)
        )
        if way == 0 or left <= _FAR_SHORT * way:
            return []
        text = (
            f"The simulation heads for {vector(wanted.tolist())}, but ends at {vector(end.tolist())}. "
            "If it is still moving, raise simulation.steps. Otherwise narrow W(x), lengthen the horizon, or "
            "set offset_free against a constant load."
        )
        return [Finding("target-not-reached", text)]

    def tracking_errors(self) -> dict[str, float]:
        """The root mean square error of each state with a reference, after the first half of the run."""
        run = self.trajectory
        if run is None or run.reference is None:
            return {}
        errors = (run.states - run.reference)[len(run.states) // 2 :]
        sizes = np.sqrt(np.mean(errors**2, axis=0))
        return {self._problem.state_names[state]: float(sizes[state]) for state in self.settings.reference}

    def _weather(self, horizon: int, rng: np.random.Generator) -> dict[str, Array]:
        """The true v, and a forecast of it that errs at random within `forecast_error`."""
        problem = self._problem
        measured = swing(problem.plant, self.settings.steps, self.settings.steps + horizon + 1)
        error = problem.controller.forecast_error if problem.controller else None
        shares = _INSIDE * rng.uniform(-1, 1, measured.shape)
        return {"measured": measured, "forecast": measured if error is None else measured + error * shares}

    def _reference(self, time: float) -> Array:
        wishes = np.full(self._problem.plant.n_states, np.nan)
        for state, formula in self.settings.reference.items():
            wishes[state] = formula({"t": time})
            if not np.isfinite(wishes[state]):
                raise InputError(
                    f"simulation.reference = {formula.text!r} is {wishes[state]} at t = {time:g}."
                )
        return wishes

    def _band_at(self, point: Array) -> Array:
        """The lower and the upper ends of the terms at one (x, u). For an ODE they hold at that instant."""
        ends = []
        for table in self._W.terms if self._W.ode is None else self._W.ode.band:
            places = [locate(axis, point[[j]]) for j, axis in zip(table.features, table.axes, strict=True)]
            ends.append([interpolate(side, places).item() for side in (table.lower, table.upper)])
        return np.transpose(ends)

    def _d(self, x: Array, u: Array) -> list[float]:
        problem = self._problem
        point = np.append(x, u)
        variables = problem.variables(point)
        states = dict(zip(problem.state_names, x, strict=True))
        # A run that has broken a limit is reported as such, and not as a point outside W's table.
        lower, upper = self._band_at(np.clip(point, *self._limits))
        values = []
        for formula, low, high in zip(self.settings.d, lower, upper, strict=True):
            band = {"lower": low, "middle": (low + high) / 2, "upper": high}
            value = float(formula(variables | band | states))
            if not np.isfinite(value):
                raise InputError(f"simulation.d = {formula.text!r} is {value} at x = {x.tolist()}.")
            if not low <= value <= high and not self._left_W:
                self._left_W = True
                text = (
                    "The simulated d leaves W(x), so the guarantee does not cover this run: "
                    f"{formula.text!r} is {value:.4g} at x = {x.round(6).tolist()}, "
                    f"not in [{low:.4g}, {high:.4g}]."
                )
                self.warnings.append(Finding("simulation-leaves-w", text))
            values.append(value)
        return values
