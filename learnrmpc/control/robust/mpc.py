"""Robust MPC on the tightened sets Z_k."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_flag, as_number, as_vector
from learnrmpc.control.backends import find_backend
from learnrmpc.control.changes import warn_of_other_plant, warn_of_shortfall, with_true_limits
from learnrmpc.control.equilibria import metric
from learnrmpc.control.plan import Plan
from learnrmpc.control.recipe import Recipe
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.robust.best_effort import best_effort
from learnrmpc.control.robust.design import RobustSets, constant_part
from learnrmpc.control.robust.qp import ParametricQP, RobustQP, Solution
from learnrmpc.control.robust.waypoints import FIRST_STRIDE, Route
from learnrmpc.errors import AssumptionWarning, CertificationError, InfeasibleError, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, check_plant, refuse_keywords
from learnrmpc.sets.disturbance import DisturbanceSets, check_sets, one_step_model, updated_model
from learnrmpc.sets.tightening import Stage

_FLOAT = np.dtype(float)


class RobustMPC:
    """Minimise Σ (‖z_k‖²_Q + ‖v_k‖²_R) + ‖z_N‖²_P with (z_k, v_k) ∈ Z_k and z_N in the terminal set.

    If the plant obeys W, then feasible once means feasible for ever, with every constraint kept.

    Parameters
    ----------
    plant : Plant
        With no C, sensor_noise, delay, input_rates, input_error or E. `TubeMPC` takes those.
        With `ode`, the sets are
        those of the one-step plant, and the first state must be within its limits, `W.plant.states`.
    W : DisturbanceSets
    Q, R : array_like
        Weights, as matrices, diagonals or scalars.
    horizon : int
    grid : sequence of int, optional
        The cells of `tighten`.
    gain : array_like, optional
        K, for u = K x. By default the LQR gain, for which convergence is proved.
    target : array_like, optional
        Steer to the nearest equilibrium that has a terminal set and 1 % of each constraint to spare;
        `.target` reports it. By default the origin itself or, with a `drift`, the nearest to it.
    backend : {"cvxpy", "daqp"}
        Both solve the same QP. "cvxpy" exposes it as `.problem`; "daqp" is much faster.
    recover : bool
        Where no plan is safe, return the input in U that breaks the state limits least, with
        `Plan.certified` False, and a warning at the first of each stretch of such steps.
        By default that is an `InfeasibleError`.
    predict_drift : bool
        Always predict the constant part of W, see `drift`, so that a known load leaves no offset.
        By default that is done only where there is no design otherwise.

    Raises
    ------
    InfeasibleError
        If no design exists. The message names the constraint that ran out.
    """

    # Steps rebind attributes and never change them in place, so a shallow copy is a snapshot.
    _last: tuple[Array, Array] | None  # the state and the y of the last step, if it was certified

    def __init__(
        self,
        plant: Plant,
        W: DisturbanceSets,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        grid: Sequence[int] | None = None,
        gain: ArrayLike | None = None,
        target: ArrayLike | None = None,
        backend: str = "cvxpy",
        *,
        recover: bool = False,
        predict_drift: bool = False,
    ) -> None:
        check_plant(plant)
        refuse_keywords(
            plant,
            "RobustMPC",
            "It assumes an exact state and a free, exact input, and takes no forecast. Use TubeMPC.",
            allowed=["ode"],
        )
        recover = as_flag("recover", recover)
        predict_drift = as_flag("predict_drift", predict_drift)
        one_step, W = one_step_model(plant, W)
        regulator = Regulator(one_step, Q, R, horizon, gain)
        self._plant = plant
        # Plain attributes that nothing here reads, since users' subclasses may have their own.
        self.plant = plant
        self.horizon = regulator.N
        self._backend = find_backend(backend)
        self._backend_name = backend
        self._own_gain = gain is not None
        self._grid = copy.copy(grid)
        self._recover = recover
        self._state_shape = (plant.n_states,)
        check_sets(one_step, W)
        self._wanted = None if target is None else as_vector("target", target, plant.n_states)
        self._predict_drift = predict_drift
        qp = self._design_for(regulator.sized_for(W), W, predict_drift)
        self._route = Route(current=qp, goal=qp)
        self.reset()

    @property
    def gain(self) -> Array:
        """K, for u = K x."""
        return self._regulator.K.copy()

    @property
    def W(self) -> DisturbanceSets:
        """The disturbance sets in use."""
        return self._in_use.W

    @property
    def drift(self) -> Array:
        """The constant part of W that plans predict, as z⁺ = A z + B v + drift.

        It is the middle of each term, and of each entry of the process noise, that can never be 0.
        Without `predict_drift` it is 0 for as long as a design exists that way.
        """
        return self._in_use.sets.drift.copy()

    @property
    def target(self) -> Array:
        """The equilibrium being steered to now: the nearest safe one to the target, or one on the way."""
        return self._in_use.rest.x.copy()

    @property
    def target_input(self) -> Array:
        """The input that holds the model at `target`."""
        return self._in_use.rest.u.copy()

    @property
    def terminal_set(self) -> Polytope:
        """The set around `target` in which every plan ends."""
        return self._in_use.terminal_set

    @property
    def tightening(self) -> tuple[Stage, ...]:
        """The sets Z_0 … Z_N in use, as `tighten` returns them for this `drift`."""
        return self._in_use.sets.tightening

    @property
    def problem(self) -> Any:
        """The cvxpy problem in use, min ‖y‖² subject to A y ≤ b; None for another back end.

        After `set_target` or `update`, it stays the old one until a step of this controller switches.
        """
        return getattr(self._in_use.backend, "problem", None)

    @property
    def qp(self) -> ParametricQP:
        """The QP in use, with the maps from the state to b and from y to the input, and the check of y.

        It belongs to the present `W` and `target`, so it is refused while a change of either is pending.
        """
        if self._route.goal is not self._in_use:
            raise InputError(
                "set_target or update is pending, and takes effect only in this controller's own steps. "
                "For a solver of your own, build a new RobustMPC with that target and W, and take its qp."
            )
        return ParametricQP(self._in_use)

    @property
    def _in_use(self) -> RobustQP:
        return self._route.current

    @property
    def _regulator(self) -> Regulator:
        return self._in_use.sets.regulator

    def __call__(self, x: ArrayLike, *, reference: ArrayLike | None = None) -> Array:
        """Take one step from the state `x`, and return the input. Only `TubeMPC` takes a `reference`."""
        return self._step(self._as_state(x), reference)[1]

    def solve(self, x: ArrayLike, *, reference: ArrayLike | None = None) -> Plan:
        """Take one step from the state `x`, and return the input with its plan."""
        x = self._as_state(x)
        solution = self._step(x, reference)
        return self._in_use.plan(x, solution, stored=self._is_stored, certified=self._last is not None)

    def reset(self) -> None:
        """Forget the stored plan, as before a new run. W and the target stay."""
        self._last = None
        self._is_stored = False
        self._has_given_up = False
        # A warm start changes the last digits, and a run should not depend on the one before.
        self._route.current.backend.forget()
        self._route.goal.backend.forget()

    def set_target(self, x: ArrayLike) -> Array:
        """Steer to the nearest safe equilibrium to `x` that is found, in Q's norm, and return it.

        The old target stays until a plan to the new one is certified. While that is out of the
        horizon's reach, the controller moves through equilibria in between. It warns if the equilibrium
        falls well short of `x`. After an error nothing has changed.
        """
        wanted = as_vector("The target x", x, self._plant.n_states)
        if self._wanted is None or not np.array_equal(wanted, self._wanted):
            current, goal, stride = self._route
            new_goal = self._build(goal.sets, wanted)
            warn_of_shortfall(goal.sets.regulator, wanted, new_goal.rest.x, before=goal.rest.x)
            self._route = Route(current, new_goal, stride or FIRST_STRIDE)
            self._wanted = wanted
        return self._route.goal.rest.x.copy()

    def update(self, W: DisturbanceSets) -> None:
        """Switch to new disturbance sets at the first step at which a plan is certified under them.

        Until then, which `.W` tells, the plant must still obey the old sets. A new run never uses them.
        The limits stay those of `plant`, with a warning if `W.plant` has tighter ones.
        After an error nothing has changed.
        """
        current, goal, stride = self._route
        plant, derived = updated_model(goal.sets.regulator.plant, goal.W, W)
        check_sets(plant, derived)
        warn_of_other_plant(with_true_limits(plant, derived), with_true_limits(W.plant, W))
        if derived is not goal.W:
            regulator = goal.sets.regulator.sized_for(derived, plant)
            goal = self._design_for(regulator, derived, self._predict_drift or bool(goal.sets.drift.any()))
        # Another W can leave room for another equilibrium, which may be beyond the horizon's reach.
        has_moved = not np.array_equal(goal.rest.x, current.rest.x)
        self._route = Route(current, goal, stride or (FIRST_STRIDE if has_moved else 0.0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant, W and all settings as JSON, which `load_controller` reads. A run is not saved.

        In a folder, the file is controller.json. After `set_target` or `update`, it holds the newest.
        """
        from learnrmpc.io.controllers import save_controller  # which imports this module

        save_controller(self, path)

    def _recipe(self) -> Recipe:
        settings = {
            "Q": self._regulator.Q,
            "R": self._regulator.R,
            "horizon": self._regulator.N,
            "grid": self._grid,
            "gain": self._regulator.K if self._own_gain else None,
            "target": self._wanted,
            "backend": self._backend_name,
            "recover": self._recover,
            "predict_drift": self._predict_drift,
        }
        current, goal, stride = self._route
        route: dict[str, Any] = {"drift": goal.sets.drift.any()}
        if current is not goal and current.W is goal.W:  # a new run never uses a replaced W
            route |= {
                "waypoint": current.target,
                "waypoint_drift": current.sets.drift.any(),
                "stride": stride,
            }
        plant = self._plant if self._plant.ode else goal.sets.regulator.plant
        return Recipe(plant, goal.W, settings, route)

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> RobustMPC:
        plant, W, settings, route = recipe
        mpc = cls(plant, W, **settings)
        goal = mpc._route.goal
        regulator = mpc._regulator
        if as_flag("drift", route["drift"]) and not goal.sets.drift.any():  # an earlier target or W needed it
            goal = mpc._design_for(regulator, goal.W, predict_drift=True)
        mpc._route = Route(goal, goal)
        if "waypoint" in route:
            drift = constant_part(regulator.plant, goal.W) * as_flag(
                "waypoint_drift", route["waypoint_drift"]
            )
            target = route["waypoint"]
            waypoint = mpc._build(
                RobustSets(regulator, goal.W, mpc._grid, drift),
                None if target is None else as_vector("waypoint", target, plant.n_states),
            )
            mpc._route = Route(waypoint, goal, as_number("stride", route["stride"], minimum=0))
        return mpc

    def _design_for(self, regulator: Regulator, W: DisturbanceSets, predict_drift: bool) -> RobustQP:
        drift = constant_part(regulator.plant, W)
        if drift.any() and not predict_drift:
            # Users plan z⁺ = A z + B v on `tightening`, so it keeps that meaning wherever it can.
            with suppress(InfeasibleError):
                return self._build(RobustSets(regulator, W, self._grid, np.zeros_like(drift)), self._wanted)
        return self._build(RobustSets(regulator, W, self._grid, drift), self._wanted)

    def _build(self, sets: RobustSets, target: Array | None) -> RobustQP:
        return RobustQP(sets, target, self._backend)

    def _build_waypoint(self, target: Array) -> RobustQP | None:
        try:
            return self._build(self._route.goal.sets, target)
        except (InfeasibleError, CertificationError):
            return None

    def _as_state(self, x: ArrayLike) -> Array:
        """`x` as a finite vector, which may share memory with the caller's. The usual case is fast."""
        if (
            type(x) is np.ndarray
            and x.dtype is _FLOAT
            and x.shape == self._state_shape
            and math.isfinite(sum(x.tolist()))
        ):
            return x
        return as_vector("x", x, *self._state_shape)

    def _step(self, x: Array, reference: ArrayLike | None) -> Solution:
        if reference is not None:
            raise InputError(
                "RobustMPC cannot follow a reference, since its plans end at one equilibrium. "
                "Use TubeMPC, or call set_target for a new set-point."
            )
        current = self._route.current
        found = current.solve(x) if self._route.goal is current else self._solve_on_the_move(x)
        self._is_stored = False
        if found is None:
            found = self._fall_back(x)
            if found is None:
                return self._give_up(x)
        self._last = x.copy(), found[0]
        return found

    def _fall_back(self, x: Array) -> Solution | None:
        """The stored plan, one step on. Failing that, a plan for an equilibrium near x."""
        found = None
        if self._last is not None:
            found = self._in_use.check(x, self._in_use.shift(*self._last, x))
            self._is_stored = found is not None
        if found is None and self._wanted is not None and self._is_inside(x):
            self._route, found = self._route.start_nearby(x, self._build_waypoint)
        return found

    def _solve_on_the_move(self, x: Array) -> Solution | None:
        """A plan for the goal, or for an equilibrium nearer to it, or else for the present one."""
        route = self._route
        if self._last is None and route.goal.W is not route.current.W:
            # Only a stored plan is a reason to keep a W that the user has replaced.
            self._route = route.arrived()
        elif self._is_inside(x):
            self._route, found = route.advance(x, self._build_waypoint, metric(route.goal.sets.regulator))
            if found is not None:
                return found
        return self._in_use.solve(x)

    def _is_inside(self, x: Array) -> bool:
        return x in self._regulator.plant.states

    def _give_up(self, x: Array) -> Solution:
        """An error that says why no plan is safe, or under `recover` a best effort."""
        if not self._recover:
            raise InfeasibleError(self._why_no_plan(x))
        was_recovering = self._has_given_up and self._last is None
        self._has_given_up = True
        self._last = None
        if not was_recovering:
            warnings.warn(
                f"{self._why_no_plan(x)} Until a plan is certified again, which Plan.certified tells, the "
                "input is a best effort within its limits, and state limits may be broken.",
                AssumptionWarning,
                stacklevel=4,
            )
        sets = self._in_use.sets
        return best_effort(sets.regulator, sets.maps, self._in_use, x)

    def _why_no_plan(self, x: Array) -> str:
        if not self._is_inside(x):
            limit = self._regulator.most_broken(x)
            pulled_in = "" if self.W.ode is None else ", which is pulled in so as to hold between the samples"
            return f"x = {x.tolist()} is outside the plant's states: it breaks {limit}{pulled_in}."
        message = (
            f"No safe input was found at x = {x.tolist()}: {self._in_use.blame(x)}. Start further from the "
            "constraints, lengthen the horizon, or narrow W with more samples."
        )
        if self._wanted is None:
            message += (
                " No target was named, so the equilibrium nearest to the origin must be within the horizon's "
                "reach. Name a target to have it approached in stages."
            )
        return message
