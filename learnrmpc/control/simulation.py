"""Closed-loop simulation."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_array, as_count, as_matrix, as_vector
from learnrmpc.control.plan import Plan
from learnrmpc.control.resting import resting_input
from learnrmpc.control.schedule import Previews, Rows, Schedule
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
    reference: Rows = None,
    initial_input: ArrayLike | None = None,
    lost: ArrayLike | None = None,
    actuator: Callable[[Array], ArrayLike] | None = None,
    manual: Rows = None,
    lower: Rows = None,
    upper: Rows = None,
    measured: Rows = None,
    forecast: Rows = None,
    substeps: int = _SUBSTEPS,
) -> Trajectory:
    """Run x⁺ = A x + B u + G d(x, u) + E v + w in closed loop, with the controller seeing y = C x + n.

    The u in that equation is the one that the controller returned `plant.delay` steps before. An error
    that stops the run, whatever its type, has the run so far as `error.trajectory`.

    A plant with `ode` follows ẋ = A x + B u + G d(x, u) + E v + w / step instead, with v linear between the
    samples. The run's margin then covers the path between the samples too.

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
    lost : array_like of bool, of shape (steps,) or (steps, outputs), optional
        The readings that never arrive. The controller gets NaN for those, or None if all of a step's are.
    actuator : callable, optional
        From the returned input to the applied one, such as `np.round`. The controller is not told.
    manual : callable or array_like of shape (rows, m), optional
        What an operator applies in place of the input, given as `reference` is. NaN leaves an input to the
        controller. Its next call in this run is told `applied`, if it has such a keyword.
    lower, upper : callable or array_like of shape (rows, n), optional
        Moving limits on the states, given and shown ahead as `reference` is. NaN is the plant's own limit.
    measured : callable or array_like of shape (rows, q), optional
        The true v, given as `reference` is. A plant with E needs it.
    forecast : callable or array_like of shape (rows, q), optional
        What v is predicted to be at each step, which is `measured` by default. The controller is shown the
        true v for now, and these rows for the steps ahead, up to the first NaN.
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
    truth = _Truth(plant, d, w, sensor_noise, measured, steps)
    is_lost = _as_lost(lost, steps, plant.n_outputs)
    actuation = _Actuator(plant, actuator, manual)
    integrator = _Integrator(plant, truth, as_count("substeps", substeps)) if plant.ode else None
    driver = _Driver(
        plant, controller, measured, reference=reference, lower=lower, upper=upper, forecast=forecast
    )
    if reset and hasattr(controller, "reset"):
        controller.reset()
    record = _Record(
        plant, start, _past_inputs(plant, controller, initial_input), steps, driver, truth, actuation
    )

    for k in range(steps):
        try:
            x = record.states[k]
            record.outputs[k] = np.where(is_lost[k], np.nan, truth.measure(k, x))
            told = record.applied[k - 1].copy() if k and actuation.is_manual(k - 1) else None
            record.inputs[k] = driver.step(k, record.outputs[k], truth.v(k), told)
            record.applied[k] = actuation.applied(k, record.inputs[k])
            if integrator is None:
                record.states[k + 1] = truth.advance(k, x, record.acting_input(k))
            else:
                record.add_path(k, integrator.path(k, x, record.acting_input(k)))
        except BaseException as error:
            vars(error)["trajectory"] = record.trajectory(k)
            error.add_note(f"The run stopped at step {k}. This error's .trajectory has it so far.")
            raise
    return record.trajectory(steps)


class _Truth:
    """The simulated plant and its sensor."""

    def __init__(
        self,
        plant: Plant,
        d: Callable[..., ArrayLike],
        w: Noise,
        sensor_noise: Noise,
        measured: Rows,
        steps: int,
    ) -> None:
        if plant.E is not None and measured is None:
            raise InputError("The plant has E, so pass measured: v at each step, or as a function of time.")
        self.measured = None if measured is None else Schedule(plant, "measured", measured)
        self._plant = plant
        self._d = d
        self._d_takes_input = _takes_input(d)
        self.w = _noise("w", w, steps, plant.n_states)
        self._n = _noise("sensor_noise", sensor_noise, steps, plant.n_outputs)

    def measure(self, k: int, x: Array) -> Array:
        """y = C x + n"""
        C = self._plant.C
        return (x if C is None else C @ x) + self._n(k, x)

    def v(self, k: int) -> Array | None:
        """The measured disturbances, if the plant has any."""
        return None if self.measured is None else self.measured.row(k)

    def d(self, x: Array, u: Array) -> Array:
        """The unknown terms."""
        if self._d_takes_input:
            return as_vector("d(x, u)", self._d(x.copy(), u.copy()), self._plant.n_terms)
        return as_vector("d(x)", self._d(x.copy()), self._plant.n_terms)

    def advance(self, k: int, x: Array, u: Array) -> Array:
        """x⁺ = A x + B u + G d(x, u) + E v + w"""
        plant = self._plant
        following = plant.A @ x + plant.B @ u + plant.G @ self.d(x, u) + self.w(k, x)
        if plant.E is not None and self.measured is not None:
            following = following + plant.E @ self.measured.row(k)
        return as_vector("The simulated state", following)


class _Actuator:
    """What becomes of a returned input: an actuator may err, and an operator may overrule it."""

    def __init__(self, plant: Plant, actuator: Callable[[Array], ArrayLike] | None, manual: Rows) -> None:
        if actuator is not None and not callable(actuator):
            raise InputError("actuator must be a function from the returned to the applied input.")
        self._actuator = actuator
        self._manual = None if manual is None else Schedule(plant, "manual", manual)
        self.is_exact = actuator is None and manual is None

    def is_manual(self, k: int) -> bool:
        """Whether an operator sets some input at step k."""
        return self._manual is not None and not np.isnan(self._manual.row(k)).all()

    def applied(self, k: int, u: Array) -> Array:
        """What is applied in place of the input u that was returned at step k."""
        if self._actuator is not None:
            u = as_vector("actuator(u)", self._actuator(u.copy()), len(u))
        if self._manual is None:
            return u
        by_hand = self._manual.row(k)
        return np.where(np.isnan(by_hand), u, by_hand)


class _Integrator:
    """The path of an ODE over one step, by the exponential Runge–Kutta method of second order.

    Its substeps are fixed, since an adaptive method stalls where d jumps, as dry friction does.
    """

    def __init__(self, plant: Plant, truth: _Truth, substeps: int) -> None:
        assert plant.continuous is not None and plant.step is not None
        check_limit("substeps", substeps, MAX_STEPS, "Use fewer.")
        A, self._B, G, E = plant.continuous
        G = G if E is None else np.hstack([G, E])  # v moves as a further term does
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
        measured = self._truth.measured
        first, last = np.empty((2, 0)) if measured is None else measured.rows(k, 2)
        v = np.linspace(first, last, self._substeps + 1)
        for j, row in enumerate(path):
            d = np.concatenate([self._truth.d(x, u), v[j]])
            guess = self._transition @ x + forced + self._held_term @ d
            rise = np.concatenate([self._truth.d(guess, u), v[j + 1]]) - d
            x = row[:] = as_vector("The simulated state", guess + self._rising_term @ rise)
        return path


class _Driver:
    """Calls the controller with its previews, and keeps its plans."""

    def __init__(self, plant: Plant, controller: Any, measured: Rows, **given: Rows) -> None:
        self._n_inputs = plant.n_inputs
        self._gives_plans = bool(getattr(controller, "solve", None))
        self._call = controller.solve if self._gives_plans else controller
        self.plans: list[Plan] = []
        self._keywords = {name for name in (*given, "applied") if _accepts(self._call, "y", **{name: None})}
        for name, rows in given.items():
            if rows is not None and name not in self._keywords:
                raise InputError(f"{name} needs a controller with a keyword of that name, such as TubeMPC.")
        if given["forecast"] is None and "forecast" in self._keywords:
            given["forecast"] = measured
        self.previews = Previews(plant, getattr(controller, "horizon", MAX_HORIZON), **given)

    def step(self, k: int, y: Array, v: Array | None, applied: Array | None) -> Array:
        """The input that the controller returns at step k."""
        keywords = self.previews.at(k, v if "forecast" in self._keywords else None)
        if applied is not None and "applied" in self._keywords:
            keywords["applied"] = applied
        answer = self._call(None if np.isnan(y).all() else y.copy(), **keywords)
        if self._gives_plans:
            self.plans.append(answer)
            answer = answer.input
        return as_vector("The controller's input", answer, self._n_inputs)


class _Record:
    """The signals of a run, with the inputs from before its start."""

    def __init__(
        self,
        plant: Plant,
        x0: Array,
        past_inputs: Array,
        steps: int,
        driver: _Driver,
        truth: _Truth,
        actuation: _Actuator,
    ) -> None:
        self._plant = plant
        self._driver = driver
        self._measured = truth.measured
        self._has_applied = not actuation.is_exact
        self._before = len(past_inputs)
        self._all_inputs = np.vstack([past_inputs, np.empty((steps, plant.n_inputs))])
        self.inputs = self._all_inputs[self._before :]
        self._all_applied = self._all_inputs.copy()
        self.applied = self._all_applied[self._before :]
        self.outputs = np.empty((steps, plant.n_outputs))
        self.states = np.empty((steps + 1, plant.n_states))
        self.states[0] = x0
        self._path_margin = np.inf

    def add_path(self, k: int, path: Array) -> None:
        """Take the states within step k, which end at the next sample."""
        self.states[k + 1] = path[-1]
        between = [self._moving_margin(path, k + end) for end in (0, 1)]  # the looser row holds
        looser = np.maximum(*between).min(initial=np.inf)
        self._path_margin = min(self._path_margin, margin(self._plant.states, path), looser)

    def _moving_margin(self, states: Array, k: int) -> Array:
        """How far the states are within each side of step k's moving limits. Step 0's bind nothing."""
        room = np.full((2, *states.shape), np.inf)
        for side, (name, sign) in zip(room, (("lower", 1), ("upper", -1)), strict=True):
            if k and (schedule := self._driver.previews.schedules.get(name)):
                np.fmin(side, sign * (states - schedule.row(k)), out=side)
        return room

    def acting_input(self, k: int) -> Array:
        """The input that moves the plant at step k."""
        return self._all_applied[self._before + k - self._plant.delay]

    def trajectory(self, done: int) -> Trajectory:
        """The first `done` steps."""
        plant = self._plant
        states = self.states[: done + 1]
        inputs = self.inputs[:done]
        margins = [margin(plant.states, states), margin(plant.inputs, inputs), self._path_margin]
        if plant.input_rates is not None:
            changes = np.diff(self._all_inputs[self._before - 1 : self._before + done], axis=0)
            margins.append(margin(plant.input_rates, changes))
        shown = {name: self._driver.previews.so_far(name, done) for name in ("reference", "lower", "upper")}
        if shown["lower"] is not None or shown["upper"] is not None:
            margins += [self._moving_margin(x, k).min() for k, x in enumerate(states)]
        return Trajectory(
            states,
            inputs,
            float(min(margins)),
            tuple(self._driver.plans[:done]),
            self.outputs[:done],
            applied=self.applied[:done] if self._has_applied else None,
            measured=None if self._measured is None else self._measured.rows(0, done + 1),
            **shown,
        )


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


def _as_lost(lost: ArrayLike | None, steps: int, outputs: int) -> Array:
    """A row for each step that is true where a reading is lost."""
    flags = np.zeros(steps) if lost is None else as_array("lost", lost)
    if flags.shape not in ((steps,), (steps, outputs)) or not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"lost must be True or False for each step, with shape ({steps},), or for each step and output, "
            f"with shape ({steps}, {outputs}). It has shape {flags.shape}."
        )
    return flags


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
