"""What one step came to, and how that is told to the user."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan, limits_less
from learnrmpc.control.tube.certificate import Estimate
from learnrmpc.control.tube.estimator import state_bounds
from learnrmpc.control.tube.planner import Planner, shift
from learnrmpc.control.tube.search import TriedPlan
from learnrmpc.geometry.polytope import box_support
from learnrmpc.plant import Plant
from learnrmpc.sets.tightening import Stage


class Step(NamedTuple):
    """An input, and the plan behind it, which was made `age` steps before."""

    planner: Planner
    estimate: Estimate
    input: Array
    trial: TriedPlan
    age: int
    target: Array
    cause: str | None = None  # why nothing was certified
    is_lost: bool = False  # whether the estimate's set is not known to hold the state

    def path(self) -> Array:
        """The nominal signals from now on."""
        if not self.age:
            return self.trial.path
        return self.planner.roll_out(shift(self.trial.tube.offsets, self.age))

    def signals(self) -> Array:
        """The signals now."""
        if not self.age:
            return self.trial.path[0]
        return self.planner.policy.model.signals_at(self.estimate.known, self.input)

    def path_after(self, planner: Planner) -> Array:
        """What the plan does from the next step's estimate, with m as another planner has it."""
        search = self.planner.policy.search
        offsets = shift(self.trial.tube.offsets, self.age + 1)
        path = search.roll_out(planner.estimate.known, offsets, planner.goal.drift)
        return np.array([planner.policy.model.with_means(row) for row in path])


def as_plan(step: Step) -> Plan:
    """The step in the user's own coordinates."""
    model = step.planner.policy.model
    signals = model.signals
    tube = step.trial.tube
    path = step.path()
    count = len(model.state_directions)
    reach = np.vstack([tube.reach[:, :count], tube.end, tube.tail.reach[:count]])
    reach = shift(reach, step.age)[:-1]
    lower = -reach[:, model.below]
    upper = reach[:, model.above]
    estimate = step.estimate.known[signals.estimate].copy()
    if not signals.has_observer:
        lower[0] = upper[0] = estimate
    elif step.age:
        low, high = state_bounds(step.estimate)
        lower[0] = np.maximum(lower[0], low)
        upper[0] = np.minimum(upper[0], high)
    inputs = path[:-1, signals.input].copy()
    inputs[0] = step.input
    return Plan(
        input=step.input.copy(),
        states=path[:, signals.estimate].copy(),
        inputs=inputs,
        cost=step.planner.goal.cost(path),
        stored=step.age > 0,
        target=step.target.copy(),
        lower=lower,
        upper=upper,
        certified=step.cause is None,
        estimate=estimate,
        _find_tightening=partial(
            _tightening,
            model.plant,
            _LimitReach(tube.reach, tube.end, tube.tail.reach, model.limit_directions, step.age),
            path[:, signals.estimate],
            path[:, signals.input],
            (lower[0].copy(), upper[0].copy()),
        ),
    )


class _LimitReach(NamedTuple):
    """A tube's reach at its stages, its end and its tail, and which of the directions are the limits'."""

    stages: Array
    end: list[float]
    tail: Array
    limits: NDArray[np.intp]
    age: int


def _tightening(
    plant: Plant, tube: _LimitReach, states: Array, inputs: Array, now: tuple[Array, Array]
) -> tuple[Stage, ...]:
    """The limits less how far the tube reaches beyond the nominal path. `now` is a box around x."""
    X = plant.states
    tail = tube.tail[: tube.stages.shape[1]]
    at_end = np.concatenate([tube.end, tail[len(tube.end) :]])
    reach = shift(np.vstack([tube.stages, at_end, tail]), tube.age)[:-1, tube.limits]
    on_states = reach[:, : len(X.b)]
    on_inputs = reach[:, len(X.b) : len(X.b) + len(plant.inputs.b)]
    with np.errstate(all="ignore"):  # the tube of a best effort may have overflowed
        on_states[0] = np.minimum(on_states[0], box_support(X.A, *now))
        margins = np.hstack([on_states - states @ X.A.T, on_inputs - inputs @ plant.inputs.A.T])
    margins[0, len(X.b) :] = 0.0  # the first input is one point
    return limits_less(plant, margins)


def blame(planner: Planner) -> str:
    """What the best of a planner's trials could not keep."""
    limits = planner.policy.model.limits

    tube = min((trial.tube for trial in planner.tried), key=lambda tube: tube.worst)
    broken = np.argwhere(~(tube.excess <= 0))
    if len(broken):
        stage, row = broken[0]
        if not stage and row < limits.on_states.stop:
            return f"the states that fit the measurement do not all keep {limits.describe(row)}"
        return f"no certified plan keeps {limits.describe(row)} at stage {stage}"
    if not tube.tail.closed:
        return "no plan ends where its tube stops growing, since W is too wide or bends too much there"
    row = int((tube.tail.excess / limits.scale).argmax())
    return f"no certified plan keeps {limits.describe(row)} after the horizon"
