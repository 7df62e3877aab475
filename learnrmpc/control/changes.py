"""Warnings for when `set_target` or `update` does less than its argument asks."""

from __future__ import annotations

import warnings

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.equilibria import TARGET_MARGIN, metric
from learnrmpc.control.regulator import Regulator
from learnrmpc.errors import AssumptionWarning
from learnrmpc.geometry.polytope import Polytope, describe_row
from learnrmpc.plant import Plant, with_changes
from learnrmpc.sets.allowance import ETA
from learnrmpc.sets.disturbance import DisturbanceSets

_CALLER = 3  # the stack level of the user's call
_WELL_SHORT = 0.1  # the share of the way to a target that may be missing without a word
_AT_A_LIMIT = 0.1  # the share of a state's size by which nobody is surprised to be kept off a limit


def warn_of_shortfall(regulator: Regulator, wanted: Array, found: Array, *, before: Array) -> None:
    """Warn if the equilibrium `found` is well short of `wanted`, on the way from the one `before`."""
    lower, upper = regulator.plant.states.bounds()
    room = _AT_A_LIMIT * regulator.state_scale
    expected = np.clip(wanted, lower + room, upper - room)
    miss = found - np.clip(found, np.minimum(expected, wanted), np.maximum(expected, wanted))
    L = metric(regulator)
    way = np.linalg.norm(L @ (expected - before))
    if np.linalg.norm(L @ miss) > max(_WELL_SHORT * way, TARGET_MARGIN):
        j = int(np.linalg.norm(L * miss, axis=0).argmax())
        warnings.warn(
            f"The target has x[{j}] = {wanted[j]:.4g}, but the nearest equilibrium that was found safe to "
            f"hold has x[{j}] = {found[j]:.4g}. Check that the plant can rest at the target. If it can, "
            "narrow W around it, relax the limits, or shift weight between Q and R.",
            UserWarning,
            stacklevel=_CALLER,
        )


def with_true_limits(plant: Plant, W: DisturbanceSets) -> Plant:
    """The plant with the limits that the user wrote. Those of an ODE's one-step plant are pulled in."""
    return plant if W.ode is None else with_changes(plant, states=W.ode.plant.states)


def warn_of_other_plant(own: Plant, other: Plant) -> None:
    """Warn if the plant of a new W names what the controller, which keeps its `own`, does not honour."""
    limits = [
        _row_not_kept(own.states, other.states, "x"),
        _row_not_kept(own.inputs, other.inputs, "u"),
        _row_not_kept(own.input_rates, other.input_rates, "Δu"),
    ]
    ignored = [f"the limit {limit}" for limit in limits if limit]
    for name in ("sensor_noise", "input_error", "measured_disturbances"):
        ours, theirs = getattr(own, name), getattr(other, name)
        if theirs is not None and (ours is None or _row_not_kept(theirs, ours, name)):
            ignored.append(f"a wider {name}")
    if other.delay > own.delay:
        ignored.append(f"a delay of {other.delay}")
    if ignored:
        warnings.warn(
            f"The new W's plant has {' and '.join(ignored)}, which this controller does not honour: update "
            "takes only the bounds on d, and the controller keeps its own plant. Build another for it.",
            AssumptionWarning,
            stacklevel=_CALLER,
        )


def _row_not_kept(kept: Polytope | None, named: Polytope | None, symbol: str) -> str | None:
    """A row of `named` that some point of `kept` breaks. None, as a set, is no limit at all."""
    if named is None or not len(named.b) or (kept is not None and kept.dim != named.dim):
        return None
    reach = np.inf
    rounding = ETA * np.abs(named.b)
    if kept is not None:
        reach = kept.support(named.A)
        rounding += ETA * np.abs(named.A) @ np.nan_to_num(np.abs(kept.bounds()), posinf=0.0).max(axis=0)
    broken = np.flatnonzero(reach > named.b + rounding)
    return describe_row(named.A[broken[0]], named.b[broken[0]], symbol) if len(broken) else None
