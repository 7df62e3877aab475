"""Tube MPC that compensates the learned mean, and certifies each plan for ever."""

from __future__ import annotations

import copy
import math
import os
import warnings
from operator import is_

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_count, as_flag, as_reading, as_vector, has_gaps
from learnrmpc.control.changes import warn_of_other_plant, warn_of_shortfall, with_true_limits
from learnrmpc.control.plan import Plan
from learnrmpc.control.recipe import Recipe
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.tube.binding import lib
from learnrmpc.control.tube.design import Designer
from learnrmpc.control.tube.gains import as_observer_gain, check_detectable
from learnrmpc.control.tube.model import Options, TubeModel
from learnrmpc.control.tube.outcome import as_plan, broken_assumptions, failure, obstacle
from learnrmpc.control.tube.request import Request, checked
from learnrmpc.control.tube.run import Run
from learnrmpc.control.tube.signals import remembered_inputs
from learnrmpc.control.tube.start import as_initial_input, check_initial_states
from learnrmpc.control.tube.symptoms import Symptoms
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_EFFORT, MAX_QP_ENTRIES, check_limit
from learnrmpc.plant import Plant, has_exact_states
from learnrmpc.sets.disturbance import DisturbanceSets, check_sets, one_step_model, updated_model

_FLOAT = np.dtype(float)
_CALLER = 4  # the stack level of the user's call, from `_report`
_NOTHING = Request()
_BEST_EFFORT = lib.LR_BEST_EFFORT


class TubeMPC:
    """MPC on x⁺ = A x + B u + G m(x, u), with m the midpoint of W and a certified tube around each plan.

    If the plant obeys W and its sensor's bound, then after one success there is a safe input at every
    later step, even if the solver fails. Call it once per step and apply its input as it is: each call
    checks the last step against those bounds, and warns with `AssumptionWarning` if it broke them.
    `reset` starts a new run.

    Parameters
    ----------
    plant : Plant
    W : DisturbanceSets
    Q, R : array_like
        Weights, as matrices, diagonals or scalars.
    horizon : int
    gain : array_like, optional
        K, for u = K x. With a delay it acts on the predicted state. By default it is the LQR gain.
    target : array_like, optional
        Steer to the nearest equilibrium of the learned model that is found to leave room for its tube
        and 1 % of each constraint; `.target` reports it. By default, the origin. With an observer, a delay
        or a wide tube, it presses on from there toward the target, as far as each step is certified.
    initial_states : Polytope, optional
        A set that holds x at the first call of each run. It is needed if C leaves a state unmeasured.
    initial_input : array_like, optional
        The input before each run, which fills every delayed slot. By default the point of U nearest to 0.
    observer_gain : array_like, optional
        L, for x̂ = x̄ + L (y − C x̄) with x̄ the prediction. By default the Kalman gain for the sizes of W
        and of the sensor's noise.
    offset_free : bool
        Estimate the constant load that m misses, and remove the error that it would leave.
    recover : bool
        When nothing can be certified, warn once and return the input that breaks the limits on the
        states least, with `Plan.certified` false. By default that is an `InfeasibleError`.
    effort : int
        The most certificates in a step after the first, which bounds its time. With 0, the controller
        only follows its first plan. Without `recover`, a reading that breaks W starts the run again, and
        that step counts as a first.
    forecast_error : array_like
        How far each later row of a forecast may be from v: one number, or one for each entry of v.

    Attributes
    ----------
    plant, horizon, initial_input
        As given, or as resolved by default. They are for reading: setting them changes nothing.

    Raises
    ------
    InfeasibleError
        If no design is found. The message names the constraint that ran out.
    """

    def __init__(
        self,
        plant: Plant,
        W: DisturbanceSets,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        gain: ArrayLike | None = None,
        target: ArrayLike | None = None,
        *,
        initial_states: Polytope | None = None,
        initial_input: ArrayLike | None = None,
        observer_gain: ArrayLike | None = None,
        offset_free: bool = False,
        recover: bool = False,
        effort: int = 3,
        forecast_error: ArrayLike = 0,
    ) -> None:
        self.plant = self._given_plant = plant
        plant, W = one_step_model(plant, W)
        regulator = Regulator(plant, Q, R, horizon, gain)
        check_sets(plant, W)
        self._regulator = regulator = regulator.sized_for(W)
        _check_size(regulator)
        check_detectable(regulator)
        check_initial_states(regulator, initial_states)
        self._options = Options(
            initial_states,
            as_initial_input(plant, initial_input),
            as_flag("offset_free", offset_free),
            as_flag("recover", recover),
            as_count("effort", effort, minimum=0),
            _as_forecast_error(plant, forecast_error),
        )
        check_limit("effort", self._options.effort, MAX_EFFORT, "A few certificates a step are enough.")
        self.horizon = regulator.N
        self.initial_input = self._options.initial_input
        self._observer_gain = None if observer_gain is None else as_observer_gain(plant, observer_gain)
        self._own_gain = gain is not None
        self._reading_shape = (plant.n_outputs,)
        self._wanted = (
            np.zeros(plant.n_states) if target is None else as_vector("target", target, plant.n_states)
        )
        self._designer = self._designer_for(regulator, W)
        self._next_design = self._designer.design(self._wanted)
        self.reset()

    def __call__(
        self,
        x: ArrayLike | None,
        *,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> Array:
        """Take one step and return the input. The arguments are those of `solve`."""
        self._step(x, Request(reference, None, applied, lower, upper, forecast))
        return self._run.input.copy()

    def __copy__(self) -> TubeMPC:
        """A snapshot, which shares the designs but not the run."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _run=copy.copy(self._run), _symptoms=copy.copy(self._symptoms))
        return other

    def solve(
        self,
        x: ArrayLike | None,
        *,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> Plan:
        """Take one step, and return the input with its plan.

        Parameters
        ----------
        x : array_like or None
            The measured state, or the measurement y if the plant has a C. None is a lost reading. Under
            `recover`, so is NaN, entry by entry.
        reference : array_like, optional
            Rows of states to follow instead of the target, for now and the steps ahead; the last is held.
            NaN is no wish. Up to horizon + delay + 1 rows are used. It is followed as far as is safe.
        applied : array_like, optional
            What was really applied in place of the last returned input, as by an operator.
        lower, upper : array_like, optional
            Tighter limits on the states, in rows like `reference`. NaN is the plant's own limit.
            `Plan.limits_kept` tells whether the plan keeps them.
        forecast : array_like, optional
            Rows of the measured disturbances v. Row 0 is v now, and row k is within `forecast_error` of v
            in k steps. A plant with E needs it.
        """
        status = self._step(x, Request(reference, None, applied, lower, upper, forecast))
        return as_plan(self._run, status, follows_reference=reference is not None)

    def reset(self) -> None:
        """Forget the plan, the estimate and the past inputs, as before a new run. W and the target stay."""
        self._design = self._next_design
        self._run = Run(self._design)
        self._steps = 0
        self._was_certified = True
        self._symptoms = Symptoms(self._design.policy.model)

    def set_target(self, x: ArrayLike) -> Array:
        """From the next step on, steer to the nearest safe equilibrium to `x` that is found, and return it.

        Nearness is in Q's norm. It warns if that falls well short of `x`. After an error nothing has changed.
        """
        wanted = as_vector("The target x", x, self._given_plant.n_states)
        if not np.array_equal(wanted, self._wanted):
            design = self._designer.design(wanted, self._next_design)
            warn_of_shortfall(self._regulator, wanted, design.rest.x, before=self._next_design.rest.x)
            self._next_design = design
            self._wanted = wanted
        return self._next_design.rest.x.copy()

    def update(self, W: DisturbanceSets) -> None:
        """Switch to new disturbance sets at the first step at which a plan is certified under them.

        Until then, which `.W` tells, the plant must still obey the old sets. A new run never uses them.
        The limits and the sensor stay those of `plant`, with a warning if `W.plant` asks for more.
        After an error nothing has changed.
        """
        model = self._next_design.policy.model
        plant, derived = updated_model(model.plant, model.W, W)
        check_sets(plant, derived)
        warn_of_other_plant(with_true_limits(plant, derived), with_true_limits(W.plant, W))
        designer = self._designer_for(self._regulator.sized_for(derived, plant), derived)
        self._next_design = designer.design(self._wanted, self._next_design)
        self._designer = designer

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant, W and all settings as JSON, which `load_controller` reads. A run is not saved.

        In a folder, the file is controller.json. After `set_target` or `update`, it holds the newest.
        """
        from learnrmpc.io.controllers import save_controller  # which imports this module

        save_controller(self, path)

    def margins(self) -> tuple[Array, Array]:
        """What the tube takes from each row of the plant's states and of its inputs, at rest at `target`."""
        margins = self._design.rest.margins[: len(self._regulator.bounds)].copy()
        return margins[: len(self._given_plant.states.b)], margins[len(self._given_plant.states.b) :]

    @property
    def gain(self) -> Array:
        """K, for u = K x. With a delay or rate limits, the policy also feeds back past inputs."""
        return self._run.design.policy.gain.copy()

    @property
    def W(self) -> DisturbanceSets:
        """The disturbance sets in use."""
        return self._run.design.policy.model.W

    @property
    def target(self) -> Array:
        """The nearest equilibrium to the wanted target that can be held for ever."""
        return self._design.rest.x.copy()

    @property
    def target_input(self) -> Array:
        """The input that holds the model at `target`."""
        return self._design.rest.u.copy()

    @property
    def terminal_set(self) -> Polytope:
        """An invariant set around `target`, worked out when first asked for. Plans need not end in it.

        With an observer, a delay or rate limits, the invariant set also spans the estimate's error and the
        past inputs. This is then only an outer bound on its projection onto x, and not invariant itself.
        """
        return self._design.terminal_set

    @property
    def past_inputs(self) -> Array:
        """The last max(delay, 1) inputs that were returned, oldest first."""
        plant = self._given_plant
        past, last = np.split(self._run.planned[plant.n_states :], [-plant.n_inputs])
        newest_first = np.concatenate([last, past]).reshape(-1, plant.n_inputs)
        return newest_first[: max(plant.delay, 1)][::-1].copy()

    def _recipe(self) -> Recipe:
        settings = {
            "Q": self._regulator.Q,
            "R": self._regulator.R,
            "horizon": self._regulator.N,
            "gain": self._regulator.K if self._own_gain else None,
            "target": self._wanted,
            "initial_states": self._options.initial_states,
            "initial_input": self._options.initial_input,
            "observer_gain": self._observer_gain,
            "offset_free": self._options.offset_free,
            "recover": self._options.recover,
            "effort": self._options.effort,
            "forecast_error": self._options.forecast_error if self._given_plant.n_measured else 0,
        }
        design = self._next_design
        model = design.policy.model
        plant = self._given_plant if self._given_plant.ode else model.plant
        return Recipe(plant, model.W, settings, {"via": design.targets[:-1]})

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> TubeMPC:
        targets = [*recipe.route["via"], recipe.settings["target"]]
        mpc = cls(recipe.plant, recipe.W, **(recipe.settings | {"target": targets[0]}))
        for target in targets[1:]:
            mpc._wanted = as_vector("target", target, recipe.plant.n_states)
            mpc._next_design = mpc._designer.design(mpc._wanted, mpc._next_design)
        mpc.reset()
        return mpc

    def _designer_for(self, regulator: Regulator, W: DisturbanceSets) -> Designer:
        return Designer(TubeModel(regulator, W, self._options), self._own_gain, self._observer_gain)

    def _step(self, x: ArrayLike | None, given: Request) -> int:
        """Have the runtime take one step. Return its status, or raise if there is no input."""
        run = self._run
        if run.report.has_ended:
            raise InputError(
                "The last call returned no input, so the controller no longer knows the plant's state or "
                "past inputs. Call reset() once x is in initial_states and the input has been initial_input."
            )
        try:
            request = None
            if self._given_plant.E is not None or not all(map(is_, given, _NOTHING)):
                request = checked(given, self._next_design.policy.model, run.report.is_running)
            y = self._measurement(x)
            if self._design is not self._next_design:
                run.move_on_to(self._next_design)
                self._design = self._next_design
            before = run.planned.copy()
            status = run.step(y, request)
            self._report(status, before, y, request or _NOTHING)
        except BaseException:
            run.miss_step()
            raise
        return status

    def _measurement(self, x: ArrayLike | None) -> Array | None:
        """`x` as a vector, which may share memory with the caller's. Only under `recover` may it have NaN."""
        if x is None or (
            type(x) is np.ndarray
            and x.dtype is _FLOAT
            and x.shape == self._reading_shape
            and math.isfinite(sum(x.tolist()))
        ):
            return x
        name = "x" if self._given_plant.C is None else "x, the measurement y = C x + n,"
        if self._options.recover and has_gaps(x):
            return as_reading(name, x, *self._reading_shape)
        return as_vector(name, x, *self._reading_shape)

    def _report(self, status: int, before: Array, y: Array | None, request: Request) -> None:
        """Warn of a breach, of a step with no certificate, of a stall or of chatter. Raise if it failed."""
        run = self._run
        step = self._steps
        was_certified = self._was_certified
        if run.report.events and was_certified:  # or else `recover` has warned already
            for text in broken_assumptions(run, y, request, before, step):
                warnings.warn(text, AssumptionWarning, stacklevel=_CALLER)
        if status < 0:
            raise failure(run, status, y)
        self._steps += 1
        self._was_certified = status != _BEST_EFFORT
        if status == _BEST_EFFORT and was_certified and not run.report.events & lib.LR_SET_ASIDE:
            warnings.warn(
                f"No plan could be certified at step {step}: {obstacle(run)}. The inputs are a best effort, "
                "with no guarantee, until Plan.certified is true again.",
                AssumptionWarning,
                stacklevel=_CALLER,
            )
        if request.wanted is not None:
            if math.isnan(request.wanted[0]):
                text = f"The wanted input is not finite at step {step}, so the stored plan is followed."
                warnings.warn(text, UserWarning, stacklevel=_CALLER)
        elif status != _BEST_EFFORT:
            # With a reference, moving limits or an operator, the plant is not meant to be at its target.
            is_led = request.reference is not None or request.lower is not None
            seeks_target = not (is_led or run.report.events)
            symptom = self._symptoms.note(run.planned, self._design, seeks_target)
            if symptom is not None:
                warnings.warn(symptom, UserWarning, stacklevel=_CALLER)


def _as_forecast_error(plant: Plant, given: ArrayLike) -> Array:
    error = as_vector("forecast_error", given)
    if error.any() and not plant.n_measured:
        raise InputError("forecast_error needs a plant with E and measured_disturbances.")
    if len(error) not in (1, plant.n_measured) or (error < 0).any():
        raise InputError(f"forecast_error must be 1 or {plant.n_measured} numbers, none of them negative.")
    return error * np.ones(plant.n_measured)


def _check_size(regulator: Regulator) -> None:
    plant = regulator.plant
    rows = len(regulator.bounds) + 2 * plant.n_states + remembered_inputs(plant) * plant.n_inputs
    if remembered_inputs(plant) or not has_exact_states(plant):
        entries = regulator.N**2 * rows * (plant.n_inputs + plant.n_terms)
        check_limit("The size of the QP for this horizon", entries, MAX_QP_ENTRIES, "Shorten the horizon.")
