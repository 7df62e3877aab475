"""What a controller returns for one step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.tightening import Stage

_ENDLESS = 1e100  # the margin of a tube that has overflowed


@dataclass(frozen=True)
class Plan:
    """The input to apply, and the prediction behind it.

    Attributes
    ----------
    input : ndarray of shape (m,)
        The input to apply now.
    states, inputs : ndarray of shapes (N + 1, n) and (N, m)
        The nominal path from `estimate`. With a delay, `inputs` are those that will be returned,
        and each acts that many stages later.
    cost : float
        The predicted cost from this state, around `target` or the reference.
    stored : bool
        Whether no new plan was accepted, so that the last one is being followed.
    target : ndarray of shape (n,)
        The equilibrium being steered to, or the reference at the end of the horizon.
    lower, upper : ndarray of shape (N + 1, n), or None
        The tube: bounds on the true state at each stage, if the plan is followed, so row 0 bounds
        the state now. They promise nothing unless the plan is `certified`. None for `RobustMPC`.
    certified : bool
        False only under `recover`, when no plan could be certified and the input is a best effort.
    estimate : ndarray of shape (n,)
        The state as the controller knows it now. It is x itself if that is measured exactly.
    limits_kept : bool
        Whether the tube is certified to keep this call's `lower` and `upper`, from the next step on.
    """

    input: Array
    states: Array
    inputs: Array
    cost: float
    stored: bool
    target: Array
    lower: Array | None = None
    upper: Array | None = None
    certified: bool = True
    estimate: Array | None = None
    limits_kept: bool = True
    # Not a closure, so that plans can be pickled.
    _find_tightening: Callable[[], tuple[Stage, ...]] = field(default=tuple, repr=False, compare=False)

    @cached_property
    def tightening(self) -> tuple[Stage, ...]:
        """Z_0 … Z_N, for `plot_tightening`. They are worked out when first asked for.

        For the tube controllers, Z_k is X and U less this plan's tube around `states[k]` and `inputs[k]`,
        so the tube keeps those limits where the plan lies in Z_k. The inputs of Z_N allow for all that
        follows the horizon. Another plan has another tube, so the sets are not for a QP of your own.

        For `RobustMPC` they are its `tightening` at this step, which holds for every plan.
        """
        return self._find_tightening()


@dataclass(frozen=True)
class PlanStage(Stage):
    """A Z_k that holds for one plan alone. `limits` is X, from which even Z_0 may have lost something."""

    limits: Polytope = field(kw_only=True, repr=False)


def limits_less(plant: Plant, margins: Array) -> tuple[Stage, ...]:
    """Z_k for each row of `margins`, which has a column for each row of X and then of U."""
    X = plant.states
    U = plant.inputs
    margins = np.clip(np.nan_to_num(margins, nan=_ENDLESS), 0, _ENDLESS)
    return tuple(
        PlanStage(Polytope(X.A, X.b - of_states), Polytope(U.A, U.b - of_inputs), limits=X)
        for of_states, of_inputs in zip(*np.hsplit(margins, [len(X.b)]), strict=True)
    )
