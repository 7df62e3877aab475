"""The controllers as python-control systems."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from learnrmpc._checks import Array, as_count
from learnrmpc.control.plan import Plan
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.schedule import Previews, Rows
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import InputError, LearnRMPCError

_ESTIMATE_SIGNALS = ("estimate", "lower", "upper")


def to_control_system(
    controller: RobustMPC | TubeMPC,
    *,
    name: str = "mpc",
    reference: Rows = None,
    reference_states: Sequence[int] = (),
    estimate: bool = False,
    lower: Rows = None,
    upper: Rows = None,
    forecast: Rows = None,
    lost: bool = False,
    applied: bool = False,
) -> Any:
    """The controller as a discrete-time python-control system from `x[i]` to `u[j]`.

    If the plant has a C, it reads the measurements `y[i]` in place of `x[i]`. With an E, it also reads the
    measured disturbances `v[j]`. Its one state counts the steps and must start at 0.

    Each run starts from a reset copy of `controller`, so set the target beforehand.
    Sensor noise and delay belong in your model of the plant. Needs the `control` extra.

    Parameters
    ----------
    controller : RobustMPC or TubeMPC
    name : str
    reference : callable or array_like of shape (rows, n), optional
        A reference that is known beforehand, as for `simulate`. The controller is shown the steps ahead.
    reference_states : sequence of int
        The states whose reference comes from the loop, each as a further input `r[i]`, with no preview.
    estimate : bool
        Add the outputs `estimate[i]`, and `lower[i]` and `upper[i]`, which bound the true state.
    lower, upper, forecast : callable or array_like, optional
        Moving limits, and what v is predicted to be, as for `simulate`. By default only v now is known.
    lost : bool
        Add the inputs `lost[i]`, which are 1 where a reading is lost and 0 otherwise. NaN cannot mark
        that, since python-control spreads it over all signals.
    applied : bool
        Add the inputs `applied[j]`: what is really applied in place of `u[j]`, in the same step.
    """
    import control

    if not isinstance(controller, RobustMPC | TubeMPC):
        raise InputError(f"controller must be a RobustMPC or a TubeMPC, not {type(controller).__name__}.")
    plant = controller.plant
    n = plant.n_states
    followed = [as_count("Each of reference_states", i, minimum=0) for i in reference_states]
    if len(set(followed)) < len(followed) or any(i >= n for i in followed):
        raise InputError(f"reference_states must be distinct state indices below {n}, not {followed}.")
    if followed and reference is not None:
        raise InputError("Pass either reference or reference_states, not both.")
    previews = Previews(
        plant, controller.horizon, reference=reference, lower=lower, upper=upper, forecast=forecast
    )
    asked = {"reference_states": followed, "estimate": estimate, "lost": lost, "applied": applied}
    for_tube = [*previews.schedules, *(option for option in asked if asked[option])]
    if isinstance(controller, RobustMPC) and for_tube:
        raise InputError(f"For {' and '.join(for_tube)}, you need a TubeMPC, not a RobustMPC.")

    ports = {
        "x" if plant.C is None else "y": range(plant.n_outputs),
        "r": followed,
        "v": range(plant.n_measured),
        "lost": range(plant.n_outputs if lost else 0),
        "applied": range(plant.n_inputs if applied else 0),
    }
    inputs = [f"{port}[{i}]" for port, indices in ports.items() for i in indices]
    outputs = [f"u[{j}]" for j in range(plant.n_inputs)]
    if estimate:
        outputs += [f"{signal}[{i}]" for signal in _ESTIMATE_SIGNALS for i in range(n)]
    runner = _Runner(controller, previews, ports, estimate)
    return control.nlsys(
        runner.update,
        runner.output,
        inputs=inputs,
        outputs=outputs,
        states=["step"],
        dt=plant.step or True,
        name=name,
    )


class _Runner:
    """python-control asks for the output many times a step, also at made-up inputs such as zero.

    So outputs come from snapshots of the controller, and only the update moves it on.
    """

    def __init__(
        self,
        controller: RobustMPC | TubeMPC,
        previews: Previews,
        ports: dict[str, Sequence[int]],
        estimate: bool,
    ) -> None:
        self._plant = controller.plant
        self._original = controller
        self._current = controller
        self._step = 0
        self._previews = previews
        self._followed = ports["r"]
        self._port_ends = np.cumsum([len(indices) for indices in ports.values()])[:-1]
        self._last_applied: Array | None = None
        self._estimate = estimate

    def output(self, t: float, step: Array, signals: Array, params: Any) -> Array:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                plan = self._solve(self._snapshot(step), step, signals)
        except LearnRMPCError:
            if np.any(signals[: self._plant.n_outputs]):
                raise
            # Zero is python-control's probe. If it is the real value too, the update raises the same error.
            extra = len(_ESTIMATE_SIGNALS) * self._plant.n_states if self._estimate else 0
            return np.concatenate([self._original.target_input, np.zeros(extra)])
        if not self._estimate:
            return plan.input
        assert plan.estimate is not None and plan.lower is not None and plan.upper is not None
        return np.concatenate([plan.input, plan.estimate, plan.lower[0], plan.upper[0]])

    def update(self, t: float, step: Array, signals: Array, params: Any) -> Array:
        controller = self._snapshot(step)
        self._solve(controller, step, signals)
        self._current = controller
        self._step = round(step[0]) + 1
        applied = np.array(signals[self._port_ends[-1] :], float)
        self._last_applied = applied if len(applied) else None
        return step + 1

    def _solve(self, controller: RobustMPC | TubeMPC, step: Array, signals: Array) -> Plan:
        y, wishes, v, lost, _ = np.split(np.array(signals, float), self._port_ends)
        k = round(step[0])
        keywords: dict[str, Any] = self._previews.at(k, v if len(v) else None)
        if self._followed:
            keywords["reference"] = np.full((1, self._plant.n_states), np.nan)
            keywords["reference"][0, self._followed] = wishes
        if k and self._last_applied is not None:
            keywords["applied"] = self._last_applied
        y[np.flatnonzero(lost)] = np.nan
        reading: Any = None if len(lost) and lost.all() else y
        return controller.solve(reading, **keywords)

    def _snapshot(self, step: Array) -> RobustMPC | TubeMPC:
        if step[0] == 0:
            fresh = copy.copy(self._original)
            fresh.reset()
            return fresh
        if step[0] != self._step:
            raise InputError("The controller's state counts the steps of one run, and must start at 0.")
        return copy.copy(self._current)
