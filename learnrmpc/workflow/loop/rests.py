"""Where a controller can hold the plant for ever, and what its tube takes from the limits there."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.equilibria import TARGET_MARGIN
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.resting import resting_input
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.tube.design import Designer
from learnrmpc.control.tube.model import Options, TubeModel
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.control.tube.targets import Rest, TargetSearch
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.plant import Plant, output_matrix
from learnrmpc.sets.disturbance import DisturbanceSets, one_step_model

_PROBES = 5  # equilibria at which the tube is measured; it is interpolated between them
_LEVELS = 201


class Tubes:
    """The tubes at rest for one W and one pair of weights: the quick half of a design, with no planner."""

    def __init__(
        self, plant: Plant, W: DisturbanceSets, Q: Array, R: Array, gain: Array | None = None
    ) -> None:
        plant, W = one_step_model(plant, W)
        options = Options(None, resting_input(plant), False, False, 0, np.zeros(plant.n_measured))
        self.model = TubeModel(Regulator(plant, Q, R, 1, gain).sized_for(W), W, options)
        self._policies = Designer(self.model, gain is not None, None).plain

    def hold_near(self, target: Array) -> bool:
        """Whether some equilibrium is held. If so, `TubeMPC` has a design for this target."""
        return any(TargetSearch(policy.linear).project(target) for policy in self._policies)

    def tightest_at(self, target: Array) -> Rest:
        """The tube that comes nearest to fitting, at the equilibrium nearest to `target`."""
        rests = []
        for policy in self._policies:
            search = TargetSearch(policy.linear)
            rests.append(search.settle(*(search.without_tube(target) or search.start_at(target))))
        return min(rests, key=lambda rest: (not rest.tail.closed, rest.tail.excess.max()))

    def furthest_equilibria(self) -> Array | None:
        """The states at rest with the lowest and the highest first output, were there no tube."""
        plant = self.model.plant
        search = TargetSearch(self._policies[0].linear)
        ends = [search.without_tube(state) for state in _at_output_limits(plant, np.zeros(plant.n_states))]
        return None if None in ends else np.array([end[0] for end in ends if end])

    def span(self) -> float:
        """An estimate of the width of the first output's range that can be held.

        If nothing can be, it is minus the least share of a limit that is missing, so that more is better.
        """
        plant = self.model.plant
        ends = self.furthest_equilibria()
        if ends is None:
            return -np.inf
        if plant.n_inputs > 1:  # spare inputs can make room for the tube, which only a projection tries
            found = [TargetSearch(policy.linear).project(end) for policy in self._policies for end in ends]
            if held := [output_matrix(plant)[0] @ rest.x for rest in found if rest]:
                return float(np.ptp(held))
        rests = [self.tightest_at(state) for state in np.linspace(ends[0], ends[1], _PROBES)]
        outputs = [output_matrix(plant)[0] @ rest.x for rest in rests]
        # A tube that is not closed bounds nothing, so it counts as one that misses by a limit's whole size.
        excess = np.array([rest.tail.excess + (not rest.tail.closed) for rest in rests]) + TARGET_MARGIN
        levels = np.linspace(outputs[0], outputs[-1], _LEVELS)
        worst = np.max([np.interp(levels, outputs, row) for row in excess.T], axis=0)
        if (worst <= 0).any():
            return float(np.mean(worst <= 0) * np.ptp(levels))
        return -float(np.nan_to_num(worst, nan=np.inf).min())


def _at_output_limits(plant: Plant, state: Array) -> list[Array]:
    """`state`, moved to the lowest and to the highest value that X allows the first output."""
    row = output_matrix(plant)[0]
    ends = (-plant.states.support(-row), plant.states.support(row))
    return [state + row * (end - row @ state) / (row @ row) for end in ends]


def holdable_range(plant: Plant, mpc: RobustMPC | TubeMPC) -> tuple[float, float] | None:
    """The first output at the lowest and at the highest target that the controller certifies.

    It is None if the limits leave that output unbounded.
    """
    row = output_matrix(plant)[0]
    if not np.isfinite(plant.states.support(np.array([row, -row]))).all():
        return None
    held = [mpc.target]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a target on the limit is not reached
        for wanted in _at_output_limits(plant, mpc.target):
            with suppress(InfeasibleError, CertificationError):
                held.append(copy.deepcopy(mpc).set_target(wanted))
    outputs = np.array(held) @ row
    return float(outputs.min()), float(outputs.max())
