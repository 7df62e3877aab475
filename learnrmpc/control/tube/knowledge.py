"""What a run knows of the state at each step: from its start, from the last step, or after a breach."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.precision import rounding_warning
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.tube.certificate import Estimate
from learnrmpc.control.tube.estimator import first_estimate
from learnrmpc.control.tube.loop import TubeModel
from learnrmpc.control.tube.outcome import Step
from learnrmpc.control.tube.signals import is_exact
from learnrmpc.control.tube.start import check_initial_states, lies_within
from learnrmpc.geometry.polytope import Polytope

_NO_ERROR = np.zeros((0, 1))


class Knowledge(NamedTuple):
    """An estimate, and what the measurement behind it has shown."""

    estimate: Estimate
    obstacle: str | None = None  # what rules out any certificate from this estimate
    breach: str | None = None  # the warning, if an assumption is seen to be broken
    innovation: Array | None = None  # given only if the last step's certificate still holds


class StateKeeper:
    """Turns measurements into `Knowledge`. It holds no state of its own."""

    def __init__(self, regulator: Regulator, initial_states: Polytope | None) -> None:
        check_initial_states(regulator, initial_states)
        self._regulator = regulator
        self._X = regulator.plant.states
        self._is_exact = is_exact(regulator.plant)
        self._initial_states = initial_states
        self._starts_inside = initial_states is not None and lies_within(initial_states, self._X)

    def start(self, model: TubeModel, y: Array, past: Array) -> Knowledge:
        """From one measurement alone, at the start of a run."""
        if self._is_exact:
            return self._exact(np.concatenate([y, past]))
        estimate = first_estimate(model, self._initial_states, y, past, self._starts_inside)
        if estimate is not None:
            return Knowledge(estimate)
        breach = self._warning(f"The first measurement, y = {y.tolist()}, does not fit initial_states")
        guess = np.linalg.lstsq(model.C, y)[0]
        doubtful = Estimate(np.concatenate([guess, past]), np.zeros((len(guess), 1)), False)
        return self._restart(model, y, doubtful)._replace(breach=breach)

    def after(self, last: Step, y: Array, index: int) -> Knowledge:
        """From the step `last`, which was number `index` of its run, and the new measurement."""
        policy = last.planner.policy
        estimate, innovation, unexplained = policy.sensor.update(last.estimate, last.input, y)
        was_certified = last.cause is None
        if was_certified and unexplained is None:
            return Knowledge(Estimate(estimate.known, estimate.error, True), None, None, innovation)
        if self._is_exact:
            knowledge = self._exact(estimate.known)
        elif unexplained is None and not last.is_lost:
            knowledge = Knowledge(estimate._replace(inside=False))
        else:
            knowledge = self._restart(policy.model, y, estimate)
        if not was_certified:  # `recover` has warned already
            return knowledge
        if self._is_exact:
            model = policy.model
            before = model.signals_at(last.estimate.known, last.input)
            x, u = before[model.signals.estimate], before[model.signals.acting]
            if rounding := rounding_warning(model.plant, model.W, x, u, y):
                return knowledge._replace(breach=rounding)
        sensor = "" if self._is_exact else ", or the sensor's error outside sensor_noise"
        what = f"The disturbance at step {index} was outside W(x){sensor}: {unexplained}"
        return knowledge._replace(breach=self._warning(what))

    def _exact(self, known: Array) -> Knowledge:
        x = known[: self._X.dim]
        obstacle = None
        if (self._X.A.dot(x) > self._X.b).any():
            obstacle = f"x is outside the plant's states: it breaks {self._regulator.most_broken(x)}"
        return Knowledge(Estimate(known, _NO_ERROR, False), obstacle)

    def _restart(self, model: TubeModel, y: Array, doubtful: Estimate) -> Knowledge:
        """Start again from X cut with the measurement. The x̂ of `doubtful` is only a hint."""
        x, past = np.split(doubtful.known, [self._X.dim])
        estimate = first_estimate(model, self._X, y, past, inside=True, near=x)
        if estimate is not None:
            return Knowledge(estimate)
        obstacle = (
            "no state within the limits fits the measurement, or an unmeasured state has no limits to start "
            "the estimate from. In that case give it limits, or call reset() once x is in initial_states"
        )
        return Knowledge(doubtful._replace(inside=False), obstacle)

    def _warning(self, what: str) -> str:
        if self._is_exact:
            remedy = "the stored plan is dropped. Widen unmodelled or process_noise"
        else:
            remedy = (
                "the estimate starts again from the measurement, and assumes that x is within the plant's "
                "states. Widen sensor_noise, unmodelled, process_noise or initial_states"
            )
        return f"{what}. The guarantee does not cover this, so {remedy}, or call reset() before a new run."
