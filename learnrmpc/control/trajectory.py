"""The record of a closed-loop run."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.plan import Plan
from learnrmpc.geometry.lp import unit_rows
from learnrmpc.geometry.polytope import Polytope


@dataclass(frozen=True)
class Trajectory:
    """A closed-loop run.

    Attributes
    ----------
    states : ndarray of shape (steps + 1, n)
        The true states.
    inputs : ndarray of shape (steps, m)
        As the controller returned them. Each acts `plant.delay` steps later.
    margin : float
        The smallest distance of a state, an input or an input's change from its constraints. It is
        negative if one was broken. Moving limits count from the second state on. For a plant with `ode`,
        it covers the path between the samples too.
    plans : tuple of Plan
        One per step, or none if the controller is a plain function.
    outputs : ndarray of shape (steps, outputs)
        What the controller was given: y = C x + n, with NaN where a reading was lost.
    reference : ndarray of shape (steps + 1, n), or None
        The wanted states, with NaN for no wish.
    applied : ndarray of shape (steps, m), or None
        What an actuator or an operator made of `inputs`, if the run had either.
    lower, upper : ndarray of shape (steps + 1, n), or None
        The moving limits, with NaN for the plant's own.
    measured : ndarray of shape (steps + 1, q), or None
        The measured disturbances v.
    """

    states: Array
    inputs: Array
    margin: float
    plans: tuple[Plan, ...] = field(repr=False)
    outputs: Array | None = field(default=None, repr=False)
    reference: Array | None = field(default=None, repr=False)
    applied: Array | None = field(default=None, repr=False)
    lower: Array | None = field(default=None, repr=False)
    upper: Array | None = field(default=None, repr=False)
    measured: Array | None = field(default=None, repr=False)

    @property
    def estimates(self) -> Array | None:
        """The controller's estimate of the state at each step, of shape (steps, n), if it has one."""
        return _stacked([plan.estimate for plan in self.plans])

    @property
    def estimate_bounds(self) -> tuple[Array, Array] | None:
        """(lower, upper) of shape (steps, n), between which a tube controller knew the true state to be."""
        lower = _stacked([plan.lower for plan in self.plans], first_row=True)
        upper = _stacked([plan.upper for plan in self.plans], first_row=True)
        return None if lower is None or upper is None else (lower, upper)


def _stacked(values: list[Array | None], *, first_row: bool = False) -> Array | None:
    """One row for each step, with NaN where a step has no value. None if no step has."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    rows = np.full((len(values), known[0].shape[-1]), np.nan)
    for k, value in enumerate(values):
        if value is not None:
            rows[k] = value[0] if first_row else value
    return rows


def margin(region: Polytope, points: Array) -> float:
    """The smallest distance of a point from a facet; negative outside."""
    A, b = unit_rows(region.A, region.b)
    return float((b - points @ A.T).min(initial=np.inf))
