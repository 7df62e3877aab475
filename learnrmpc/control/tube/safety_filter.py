"""A safety filter for any policy, from the parts of `TubeMPC`."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_vector, has_gaps
from learnrmpc.control.plan import Plan
from learnrmpc.control.tube.decision import Wish
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.control.tube.outcome import as_plan
from learnrmpc.errors import InputError

_LARGEST_WISH = 1e100  # so that products stay finite


class SafetyFilter(TubeMPC):
    """Passes an input untouched if it finds a certified plan that starts with it.

    Otherwise it returns the nearest certified input that it finds. The arguments and the guarantee are
    those of `TubeMPC`. Q and R only shape the gain. A plan may come to rest anywhere, so the target
    matters only for a call with no wanted input.

    A wanted input with NaN, inf or a masked entry is an error at the start of a run. Later it is a
    warning, and the stored plan's input is returned.
    """

    def __call__(
        self, x: ArrayLike, u_wanted: ArrayLike | None = None, *, reference: ArrayLike | None = None
    ) -> Array:
        """Take one step and return the safe input. Without `u_wanted`, act as `TubeMPC`."""
        with self._one_step():
            return self._advance(x, self._wish_for(u_wanted, reference)).input.copy()

    def solve(
        self, x: ArrayLike, u_wanted: ArrayLike | None = None, *, reference: ArrayLike | None = None
    ) -> Plan:
        """Take one step, and return the safe input with the plan that backs it up."""
        with self._one_step():
            return as_plan(self._advance(x, self._wish_for(u_wanted, reference)))

    def wrap(self, policy: Callable[[Array], ArrayLike]) -> FilteredPolicy:
        """The controller x → filter(x, policy(x)), for `simulate`. With a C, the policy gets y."""
        if not callable(policy):
            raise InputError("policy must be a function from a state to an input.")
        return FilteredPolicy(self, policy)

    def _wish_for(self, u_wanted: ArrayLike | None, reference: ArrayLike | None) -> Wish:
        if u_wanted is None:
            return self._wish(reference)
        if reference is not None:
            raise InputError("Pass either u_wanted or a reference: a filter follows the wanted input alone.")
        if self._last is not None and has_gaps(u_wanted):
            warnings.warn(
                f"The wanted input is not finite at step {self._steps}, so the stored plan is followed.",
                UserWarning,
                stacklevel=3,
            )
            return Wish(stored_only=True)
        wanted = as_vector("u_wanted", u_wanted, self._plant.n_inputs)
        return Wish(input=np.clip(wanted, -_LARGEST_WISH, _LARGEST_WISH))


class FilteredPolicy:
    """A policy behind a `SafetyFilter`, with the calls of a controller."""

    def __init__(self, safety_filter: SafetyFilter, policy: Callable[[Array], ArrayLike]) -> None:
        self._filter = safety_filter
        self._policy = policy

    def __call__(self, x: ArrayLike) -> Array:
        return self.solve(x).input

    def solve(self, x: ArrayLike) -> Plan:
        with self._filter._one_step():  # a policy that fails costs the filter a step too
            x = as_vector("x", x)
            wanted = self._policy(x.copy())
            if not has_gaps(wanted):  # the filter decides what becomes of NaN
                wanted = as_vector("The policy's input", wanted)
        return self._filter.solve(x, wanted)

    def reset(self) -> None:
        self._filter.reset()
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
