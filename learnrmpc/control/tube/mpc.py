"""Tube MPC that compensates the learned mean, and certifies each plan for ever."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_flag, as_rows_of_wishes, as_vector
from learnrmpc.control.changes import warn_of_other_plant, warn_of_shortfall
from learnrmpc.control.plan import Plan
from learnrmpc.control.recipe import Recipe
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.tube.decision import Decision, Wish
from learnrmpc.control.tube.design import Designer
from learnrmpc.control.tube.gains import as_observer_gain, check_detectable
from learnrmpc.control.tube.knowledge import StateKeeper
from learnrmpc.control.tube.outcome import Step, as_plan
from learnrmpc.control.tube.signals import is_exact, remembered_inputs
from learnrmpc.control.tube.start import as_initial_input
from learnrmpc.control.tube.symptoms import Symptoms
from learnrmpc.errors import AssumptionWarning, InfeasibleError, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_QP_ENTRIES, check_limit
from learnrmpc.plant import Plant, check_plant
from learnrmpc.sets.disturbance import DisturbanceSets, check_sets

_FLOAT = np.dtype(float)
_CALLER = 3  # the stack level of the user's call, from `_advance`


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
        and 1 % of each constraint; `.target` reports it. By default, the origin. With an observer or a
        delay, the controller presses on from there toward the target, as far as each step is certified.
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

    Attributes
    ----------
    plant, horizon, initial_input
        As given, or as resolved by default. They are for reading: setting them changes nothing.

    Raises
    ------
    InfeasibleError
        If no design is found. The message names the constraint that ran out.
    """

    # Steps rebind attributes and never change them in place, so a shallow copy is a snapshot.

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
    ) -> None:
        check_plant(plant)
        regulator = Regulator(plant, Q, R, horizon, gain)
        check_sets(plant, W)
        self._regulator = regulator = regulator.sized_for(W)
        _check_size(regulator)
        check_detectable(regulator)
        self._plant = plant
        self._initial_states = initial_states
        self._keeper = StateKeeper(regulator, initial_states)
        self._initial_input = as_initial_input(plant, initial_input)
        self.plant = plant
        self.horizon = regulator.N
        self.initial_input = self._initial_input
        self._observer_gain = None if observer_gain is None else as_observer_gain(plant, observer_gain)
        self._own_gain = gain is not None
        self._offset_free = as_flag("offset_free", offset_free)
        self._recover = as_flag("recover", recover)
        self._wanted = (
            np.zeros(plant.n_states) if target is None else as_vector("target", target, plant.n_states)
        )
        self._designer = Designer(regulator, W, self._own_gain, self._observer_gain)
        self._design = self._next_design = self._designer.design(self._wanted)
        self._policy = self._design.policy
        self.reset()

    def __call__(self, x: ArrayLike, *, reference: ArrayLike | None = None) -> Array:
        """Take one step and return the input. The arguments are those of `solve`."""
        with self._one_step():
            return self._advance(x, self._wish(reference)).input.copy()

    def solve(self, x: ArrayLike, *, reference: ArrayLike | None = None) -> Plan:
        """Take one step, and return the input with its plan.

        Parameters
        ----------
        x : array_like
            The measured state, or the measurement y if the plant has a C.
        reference : array_like, optional
            Rows of states to follow instead of the target, for now and the steps ahead; the last is held.
            NaN is no wish. Up to horizon + delay + 1 rows are used. It is followed as far as is safe.
        """
        with self._one_step():
            return as_plan(self._advance(x, self._wish(reference)))

    def reset(self) -> None:
        """Forget the plan, the estimate and the past inputs, as before a new run. W and the target stay."""
        self._last: Step | None = None
        self._steps = 0
        self._has_missed_a_step = False
        self._past = np.tile(self._initial_input, (max(self._plant.delay, 1), 1))  # newest first
        self._load = np.zeros(self._plant.n_outputs) if self._offset_free else None
        self._symptoms = Symptoms()

    def set_target(self, x: ArrayLike) -> Array:
        """From the next step on, steer to the nearest safe equilibrium to `x` that is found, and return it.

        Nearness is in Q's norm. It warns if that falls well short of `x`. After an error nothing has changed.
        """
        wanted = as_vector("The target x", x, self._plant.n_states)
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
        check_sets(self._plant, W)
        warn_of_other_plant(self._plant, W.plant)
        designer = Designer(self._regulator.sized_for(W), W, self._own_gain, self._observer_gain)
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
        return margins[: len(self._plant.states.b)], margins[len(self._plant.states.b) :]

    @property
    def gain(self) -> Array:
        """K, for u = K x. With a delay or rate limits, the policy also feeds back past inputs."""
        return self._policy.gain.copy()

    @property
    def W(self) -> DisturbanceSets:
        """The disturbance sets in use."""
        return self._policy.model.W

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
        return self._past[::-1].copy()

    def _recipe(self) -> Recipe:
        settings = {
            "Q": self._regulator.Q,
            "R": self._regulator.R,
            "horizon": self._regulator.N,
            "gain": self._regulator.K if self._own_gain else None,
            "target": self._wanted,
            "initial_states": self._initial_states,
            "initial_input": self._initial_input,
            "observer_gain": self._observer_gain,
            "offset_free": self._offset_free,
            "recover": self._recover,
        }
        design = self._next_design
        return Recipe(self._plant, design.policy.model.W, settings, {"via": design.targets[:-1]})

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> TubeMPC:
        targets = [*recipe.route["via"], recipe.settings["target"]]
        mpc = cls(recipe.plant, recipe.W, **(recipe.settings | {"target": targets[0]}))
        for target in targets[1:]:
            mpc._wanted = as_vector("target", target, recipe.plant.n_states)
            mpc._next_design = mpc._designer.design(mpc._wanted, mpc._next_design)
        mpc._design = mpc._next_design
        mpc._policy = mpc._design.policy
        return mpc

    @contextmanager
    def _one_step(self) -> Iterator[None]:
        """Around each call. If it raises, the plant moves on, and an estimate or past inputs go stale."""
        if self._has_missed_a_step:
            raise InputError(
                "The last call returned no input, so the controller no longer knows the plant's state or "
                "past inputs. Call reset() once x is in initial_states and the input has been initial_input."
            )
        try:
            yield
        except BaseException as error:
            has_memory = bool(remembered_inputs(self._plant)) or not is_exact(self._plant)
            is_before_the_run = isinstance(error, InputError) and not self._steps
            self._has_missed_a_step = has_memory and not is_before_the_run
            raise

    def _wish(self, reference: ArrayLike | None) -> Wish:
        if reference is None:
            return Wish()
        return Wish(as_rows_of_wishes("reference", reference, self._plant.n_states))

    def _advance(self, x: ArrayLike, wish: Wish) -> Step:
        """Store a newly certified plan, or else move one stage along the stored one."""
        y = self._measurement(x)
        last = self._last
        self._design = self._next_design
        if last is None:
            past = self._past[: remembered_inputs(self._plant)].ravel()
            knowledge = self._keeper.start(self._design.policy.model, y, past)
        else:
            knowledge = self._keeper.after(last, y, self._steps - 1)
        stored = None if knowledge.innovation is None else last
        if stored is None:
            self._last = None
            # Only a stored plan is a reason to keep a W that the user has replaced.
            self._policy = self._design.policy
        elif self._load is not None and knowledge.innovation is not None:
            self._load = self._policy.load_observer.learn(self._load, knowledge.innovation)
        if knowledge.breach is not None:
            warnings.warn(knowledge.breach, AssumptionWarning, stacklevel=_CALLER)

        was_recovering = last is not None and last.cause is not None
        decision = Decision(self._design, knowledge.estimate, wish, self._load)
        with np.errstate(all="ignore"):  # a wild plan may overflow; it is then not certified
            if stored is None:
                step = self._without_a_plan(decision, knowledge.obstacle, y, was_recovering)
            else:
                step = decision.next_plan(stored)
        self._last = step
        self._policy = step.planner.policy
        self._past = np.concatenate([step.input[None], self._past[:-1]])
        self._steps += 1
        self._report(step, wish, was_recovering)
        return step

    def _without_a_plan(
        self, decision: Decision, obstacle: str | None, y: Array, was_recovering: bool
    ) -> Step:
        """A first plan; or else an error, or under `recover` the input that does least harm."""
        step = None if obstacle else decision.first_plan(was_recovering)
        if step is not None:
            return step
        cause = obstacle or decision.cause()
        if self._recover:
            return decision.best_effort(cause, self._past[0])._replace(is_lost=obstacle is not None)
        name = "x" if self._plant.C is None else "y"
        raise InfeasibleError(
            f"No safe input was found at {name} = {y.tolist()}: {cause}. Start further from the "
            "constraints, lengthen the horizon, or narrow W with more samples. With recover=True, the "
            "controller returns its best effort instead."
        )

    def _measurement(self, x: ArrayLike) -> Array:
        """`x` as a finite vector, which may share memory with the caller's."""
        shape = (self._plant.n_outputs,)
        if (
            type(x) is np.ndarray
            and x.dtype is _FLOAT
            and x.shape == shape
            and math.isfinite(sum(x.tolist()))
        ):
            return x
        return as_vector("x" if self._plant.C is None else "x, the measurement y = C x + n,", x, *shape)

    def _report(self, step: Step, wish: Wish, was_recovering: bool) -> None:
        """Warn of a step with no certificate, of a stall, or of chatter."""
        if step.cause is not None and not was_recovering:
            warnings.warn(
                f"No plan could be certified at step {self._steps - 1}: {step.cause}. The inputs are a best "
                "effort, with no guarantee, until Plan.certified is true again.",
                AssumptionWarning,
                stacklevel=_CALLER + 1,
            )
        if wish.input is None and step.cause is None:
            self._symptoms, symptom = self._symptoms.after(
                step.signals(), self._design, wish.reference is None
            )
            if symptom is not None:
                warnings.warn(symptom, UserWarning, stacklevel=_CALLER + 1)


def _check_size(regulator: Regulator) -> None:
    plant = regulator.plant
    rows = len(regulator.bounds) + 2 * plant.n_states + remembered_inputs(plant) * plant.n_inputs
    if remembered_inputs(plant) or not is_exact(plant):
        entries = regulator.N**2 * rows * (plant.n_inputs + plant.n_terms)
        check_limit("The size of the QP for this horizon", entries, MAX_QP_ENTRIES, "Shorten the horizon.")
