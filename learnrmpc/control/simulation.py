"""Closed-loop simulation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_count, as_matrix, as_vector
from learnrmpc.control.plan import Plan
from learnrmpc.control.resting import resting_input
from learnrmpc.control.schedule import Reference, Schedule
from learnrmpc.control.trajectory import Trajectory as Trajectory
from learnrmpc.control.trajectory import margin
from learnrmpc.errors import InputError
from learnrmpc.limits import MAX_HORIZON, MAX_STEPS, check_limit
from learnrmpc.plant import Plant, check_plant, held_forms

Noise = Callable[[Array], ArrayLike] | ArrayLike | None

_SUBSTEPS = 50


def simulate(
    plant: Plant,
    controller: Callable[..., ArrayLike],
    d: Callable[..., ArrayLike],
    x0: ArrayLike,
    steps: int,
    *,
    w: Noise = None,
    reset: bool = True,
    sensor_noise: Noise = None,
    reference: Reference = None,
    initial_input: ArrayLike | None = None,
    substeps: int = _SUBSTEPS,
) -> Trajectory:
    """Run x⁺ = A x + B u + G d(x, u) + w in closed loop, with the controller seeing y = C x + n.

    The u in that equation is the one that the controller returned `plant.delay` steps before. An error
    that stops the run, whatever its type, has the run so far as `error.trajectory`.

    A plant with `ode` follows ẋ = A x + B u + G d(x, u) + w / step instead, and the run's margin covers
    the path between the samples too.

    Parameters
    ----------
    plant : Plant
    controller : callable
        One of the controllers, or any function from a measurement to an input.
    d : callable
        The true unknown terms: `d(x)` of the whole state, or `d(x, u)` or `d(x, u=None)`.
    x0 : array_like
        The true state at the start.
    steps : int
    w : callable or array_like of shape (steps, n), optional
        The process noise, as a function of the state or one row per step. Zero by default.
    reset : bool
        Pass False to continue an earlier run from its last state, with the stored plan.
    sensor_noise : callable or array_like of shape (steps, outputs), optional
        The sensor's error n, given as `w` is. Zero by default.
    reference : callable or array_like of shape (rows, n), optional
        The wanted state, with NaN for no wish: one row per step, of which the last is held, or a function
        of the time since the start of this call. The controller is shown the steps ahead too.
    initial_input : array_like, optional
        The input before the run, which fills a delay and starts the rate limit. By default the
        controller's past inputs; for a plain function, the point of U nearest to 0.
    substeps : int
        For a plant with `ode`: the parts of a step over which d is taken to change linearly. The rest is
        integrated exactly. Raise it if d alone has a time constant below a tenth of the step.
    """
    check_plant(plant)
    steps = as_count("steps", steps, minimum=0)
    check_limit("steps", steps, MAX_STEPS, "Split the run, and continue it with reset=False.")
    if not callable(controller) or not callable(d):
        raise InputError("controller and d must be callable, for example d=lambda x: r(x[1]).")
    start = as_vector("x0", x0, plant.n_states)
    truth = _Truth(plant, d, w, sensor_noise, steps)
    integrator = _Integrator(plant, truth, as_count("substeps", substeps)) if plant.ode else None
    driver = _Driver(plant, controller, reference)
    if reset and hasattr(controller, "reset"):
        controller.reset()
    record = _Record(plant, start, _past_inputs(plant, controller, initial_input), steps)

    for k in range(steps):
        try:
            x = record.states[k]
            record.outputs[k] = truth.measure(k, x)
            record.inputs[k] = driver.step(k, record.outputs[k])
            if integrator is None:
                record.states[k + 1] = truth.advance(k, x, record.acting_input(k))
            else:
                record.add_path(k, integrator.path(k, x, record.acting_input(k)))
        except BaseException as error:
            vars(error)["trajectory"] = record.trajectory(k, driver)
            error.add_note(f"The run stopped at step {k}. This error's .trajectory has it so far.")
            raise
    return record.trajectory(steps, driver)


class _Truth:
    """The simulated plant and its sensor."""

    def __init__(
        self, plant: Plant, d: Callable[..., ArrayLike], w: Noise, sensor_noise: Noise, steps: int
    ) -> None:
        self._plant = plant
        self._d = d
        self._d_takes_input = _takes_input(d)
        self.w = _noise("w", w, steps, plant.n_states)
        self._n = _noise("sensor_noise", sensor_noise, steps, plant.n_outputs)

    def measure(self, k: int, x: Array) -> Array:
        """y = C x + n"""
        C = self._plant.C
        return (x if C is None else C @ x) + self._n(k, x)

    def d(self, x: Array, u: Array) -> Array:
        """The unknown terms."""
        if self._d_takes_input:
            return as_vector("d(x, u)", self._d(x.copy(), u.copy()), self._plant.n_terms)
        return as_vector("d(x)", self._d(x.copy()), self._plant.n_terms)

    def advance(self, k: int, x: Array, u: Array) -> Array:
        """x⁺ = A x + B u + G d(x, u) + w"""
        plant = self._plant
        d = self.d(x, u)
        return as_vector("The simulated state", plant.A @ x + plant.B @ u + plant.G @ d + self.w(k, x))


class _Integrator:
    """The path of an ODE over one step, by the exponential Runge–Kutta method of second order.

    Its substeps are fixed, since an adaptive method stalls where d jumps, as dry friction does.
    """

    def __init__(self, plant: Plant, truth: _Truth, substeps: int) -> None:
        assert plant.continuous is not None and plant.step is not None
        check_limit("substeps", substeps, MAX_STEPS, "Use fewer.")
        A, self._B, G, _ = plant.continuous
        n, p = G.shape
        width = plant.step / substeps
        self._step = plant.step
        self._truth = truth
        self._substeps = substeps
        self._transition, self._held = held_forms(A, np.eye(n), width)
        self._held_term = self._held @ G
        # With d as a further state, a held rate of 1 / width makes it rise from 0 to 1.
        with_d = np.block([[A, G], [np.zeros((p, n + p))]])
        self._rising_term = held_forms(with_d, np.eye(n + p)[:, n:] / width, width)[1][:n]

    def path(self, k: int, x: Array, u: Array) -> Array:
        """The state after each substep."""
        forced = self._held @ (self._B @ u + self._truth.w(k, x) / self._step)
        path = np.empty((self._substeps, len(x)))
        for row in path:
            d = self._truth.d(x, u)
            guess = self._transition @ x + forced + self._held_term @ d
            x = row[:] = as_vector(
                "The simulated state", guess + self._rising_term @ (self._truth.d(guess, u) - d)
            )
        return path


class _Driver:
    """Calls the controller with its part of the reference, and keeps its plans."""

    def __init__(self, plant: Plant, controller: Any, reference: Reference) -> None:
        self._n_inputs = plant.n_inputs
        self._gives_plans = bool(getattr(controller, "solve", None))
        self._call = controller.solve if self._gives_plans else controller
        self.plans: list[Plan] = []
        self.schedule: Schedule | None = None
        if reference is None:
            return
        if not _accepts(self._call, "y", reference=None):
            raise InputError("reference needs a controller with a keyword of that name, such as TubeMPC.")
        self.schedule = Schedule(plant, reference, getattr(controller, "horizon", MAX_HORIZON))

    def step(self, k: int, y: Array) -> Array:
        """The input that the controller returns at step k."""
        if self.schedule is None:
            answer = self._call(y.copy())
        else:
            answer = self._call(y.copy(), reference=self.schedule.preview(k))
        if self._gives_plans:
            self.plans.append(answer)
            answer = answer.input
        return as_vector("The controller's input", answer, self._n_inputs)


class _Record:
    """The signals of a run, with the inputs from before its start."""

    def __init__(self, plant: Plant, x0: Array, past_inputs: Array, steps: int) -> None:
        self._plant = plant
        self._before = len(past_inputs)
        self._all_inputs = np.vstack([past_inputs, np.empty((steps, plant.n_inputs))])
        self.inputs = self._all_inputs[self._before :]
        self.outputs = np.empty((steps, plant.n_outputs))
        self.states = np.empty((steps + 1, plant.n_states))
        self.states[0] = x0
        self._path_margin = np.inf

    def add_path(self, k: int, path: Array) -> None:
        """Take the states within step k, which end at the next sample."""
        self.states[k + 1] = path[-1]
        self._path_margin = min(self._path_margin, margin(self._plant.states, path))

    def acting_input(self, k: int) -> Array:
        """The input that moves the plant at step k."""
        return self._all_inputs[self._before + k - self._plant.delay]

    def trajectory(self, done: int, driver: _Driver) -> Trajectory:
        """The first `done` steps."""
        plant = self._plant
        states = self.states[: done + 1]
        inputs = self.inputs[:done]
        margins = [margin(plant.states, states), margin(plant.inputs, inputs), self._path_margin]
        if plant.input_rates is not None:
            changes = np.diff(self._all_inputs[self._before - 1 : self._before + done], axis=0)
            margins.append(margin(plant.input_rates, changes))
        reference = None if driver.schedule is None else driver.schedule.so_far(done)
        plans = tuple(driver.plans[:done])
        return Trajectory(states, inputs, min(margins), plans, self.outputs[:done], reference)


def _accepts(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> bool:
    """Whether the call fits the function's signature. One that has none is given the benefit."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _takes_input(d: Callable[..., Any]) -> bool:
    """Whether d is d(x, u) or d(x, u=None). Any other default is taken for a constant that it has bound."""
    try:
        parameters = list(inspect.signature(d).parameters.values())
    except (TypeError, ValueError):
        return False
    has_optional_u = any(each.name == "u" and each.default is None for each in parameters[1:2])
    return _accepts(d, "x", "u") and (has_optional_u or not _accepts(d, "x"))


def _noise(name: str, given: Noise, steps: int, size: int) -> Callable[[int, Array], Array | float]:
    """The noise as a function of the step and the state."""
    if given is None:
        return lambda k, x: 0.0
    if callable(given):
        return lambda k, x: as_vector(f"{name}(x)", given(x.copy()), size)
    rows = as_matrix(name, given, steps, size)
    return lambda k, x: rows[k]


def _past_inputs(plant: Plant, controller: Any, initial_input: ArrayLike | None) -> Array:
    """The inputs that a delay or a rate limit remembers, oldest first."""
    count = max(plant.delay, 0 if plant.input_rates is None else 1)
    m = plant.n_inputs
    if initial_input is not None:
        return np.tile(as_vector("initial_input", initial_input, m), (count, 1))
    if count == 0:
        return np.empty((0, m))
    known = getattr(controller, "past_inputs", None)
    if known is None:
        return np.tile(resting_input(plant), (count, 1))
    # A controller that was built for a shorter delay remembers fewer.
    return np.vstack([np.tile(known[0], (count, 1)), known])[-count:]
