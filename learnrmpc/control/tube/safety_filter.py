"""A safety filter for any policy, from the parts of `TubeMPC`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_reading, as_vector, has_gaps
from learnrmpc.control.plan import Plan
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.control.tube.outcome import as_plan
from learnrmpc.control.tube.request import Request
from learnrmpc.errors import InputError


class SafetyFilter(TubeMPC):
    """Passes an input untouched if it finds a certified plan that starts with it.

    Otherwise it returns the nearest certified input that it finds. The arguments and the guarantee are
    those of `TubeMPC`. Q and R only shape the gain. A plan may come to rest anywhere, so the target
    matters only for a call with no wanted input.

    A wanted input with NaN, inf or a masked entry is an error at the start of a run. Later it is a
    warning, and the stored plan's input is returned.
    """

    def __call__(
        self,
        x: ArrayLike | None,
        u_wanted: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> Array:
        """Take one step and return the safe input. Without `u_wanted`, act as `TubeMPC`."""
        self._step(x, Request(reference, u_wanted, applied, lower, upper, forecast))
        return self._run.input.copy()

    def solve(
        self,
        x: ArrayLike | None,
        u_wanted: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> Plan:
        """Take one step, and return the safe input with the plan that backs it up."""
        status = self._step(x, Request(reference, u_wanted, applied, lower, upper, forecast))
        return as_plan(self._run, status, follows_reference=reference is not None)

    def wrap(self, policy: Callable[[Array], ArrayLike]) -> FilteredPolicy:
        """The controller x → filter(x, policy(x)), for `simulate`. With a C, the policy gets y."""
        if not callable(policy):
            raise InputError("policy must be a function from a state to an input.")
        return FilteredPolicy(self, policy)


class FilteredPolicy:
    """A policy behind a `SafetyFilter`, with the calls of a controller.

    Where a reading is lost, the policy sees the last one in its place. The filter knows that it is lost.
    """

    def __init__(self, safety_filter: SafetyFilter, policy: Callable[[Array], ArrayLike]) -> None:
        self._filter = safety_filter
        self._policy = policy
        self._seen = np.full(safety_filter.plant.n_outputs, np.nan)

    def __call__(self, x: ArrayLike | None, **rows: Any) -> Array:
        return self.solve(x, **rows).input

    def solve(
        self,
        x: ArrayLike | None,
        *,
        applied: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> Plan:
        try:
            wanted = self._wanted(x)
        except BaseException:  # a policy that fails costs the filter a step too
            self._filter._run.miss_step()
            raise
        return self._filter.solve(x, wanted, applied=applied, lower=lower, upper=upper, forecast=forecast)

    def _wanted(self, x: ArrayLike | None) -> ArrayLike | None:
        if x is not None:
            reading = as_reading("x", x, len(self._seen))
            self._seen = np.where(np.isfinite(reading), reading, self._seen)
        if np.isnan(self._seen).any():  # there is nothing to show the policy yet
            return None
        wanted = self._policy(self._seen.copy())
        return wanted if has_gaps(wanted) else as_vector("The policy's input", wanted)

    def reset(self) -> None:
        self._filter.reset()
        self._seen = np.full_like(self._seen, np.nan)
        if hasattr(self._policy, "reset"):
            self._policy.reset()

    @property
    def horizon(self) -> int:
        return self._filter.horizon

    @property
    def initial_input(self) -> Array:
        return self._filter.initial_input

    @property
    def past_inputs(self) -> Array:
        return self._filter.past_inputs
