"""A design: gains for one W, and the equilibrium near a target at which they can hold the plant."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.equilibria import TARGET_MARGIN, metric
from learnrmpc.control.tube.gains import (
    Linear,
    cancellation,
    feed_forward,
    kalman_gain,
    lqr_with_changes,
    predicting_gain,
)
from learnrmpc.control.tube.loop import ClosedLoop, Gains
from learnrmpc.control.tube.model import TubeModel
from learnrmpc.control.tube.policy import Policy
from learnrmpc.control.tube.tail import linear_loop, with_blocks
from learnrmpc.control.tube.targets import Rest, TargetSearch
from learnrmpc.control.tube.terminal import terminal_set
from learnrmpc.errors import InfeasibleError
from learnrmpc.geometry.polytope import Polytope

_CHANGE_PRICES = (0.0, 1.0, 10.0, 100.0, 1e3, 1e4)  # of a change of the input, to try under rate limits
_RATE_SHARE = 0.5  # of the rates, that the tube at rest should leave to the plan
_WORTH_A_NEW_GAIN = 0.02  # how much nearer to the target other gains must rest, in sizes of X
_WELL_APART = 0.1  # of a state's size
_BRISK = 0.4  # the share of R for the last gains that are tried
_SHARES_OF_THE_WAY = np.geomspace(0.7, 0.005, 10)  # from an earlier rest to the target, furthest first
_DESIGN_SECANT = 0.02  # the share of a feature's size over which m's slope is taken for the gains


Option = tuple[Policy, Rest]


class TubeDesign:
    """A policy, where it can rest for ever, and the (x, u) that its cost aims at.

    `fallback` is the design to start a run with where this one certifies nothing. `targets` are those
    to design for, one after the other, to come to this design again.
    """

    targets: tuple[Array, ...] = ()

    def __init__(
        self, policy: Policy, rest: Rest, aim: tuple[Array, Array], fallback: TubeDesign | None = None
    ) -> None:
        model = policy.model
        self.policy = policy
        self.rest = rest
        self.fallback = fallback
        self.aim = np.concatenate(aim)
        self.data = with_blocks(policy.data, [rest.tail.linear, policy.linear]).replace(
            first_slopes=rest.tail.linear.slopes, aim=self.aim
        )
        inputs_ran_out = rest.tail.excess.argmax() >= model.limits.on_inputs.start
        if inputs_ran_out and np.abs((aim[1] - rest.u) / model.regulator.input_scale).max() > TARGET_MARGIN:
            weight = policy.costs.pressing_weight(model.secants(*aim, _DESIGN_SECANT))
            self.data = self.data.replace(pressing_weight=weight)

    def aiming_like(self, other: TubeDesign) -> TubeDesign:
        """This design with another's aim, for the steps until a plan is certified under that one."""
        retired = copy.copy(self)
        retired.fallback = None
        retired.aim = other.aim
        retired.data = self.data.replace(aim=other.aim, pressing_weight=None)
        return retired

    @cached_property
    def terminal_set(self) -> Polytope:
        return terminal_set(self.rest)


class Designer:
    """Makes the designs for one W. It never replaces a gain that the user gave."""

    def __init__(self, model: TubeModel, own_gain: bool, observer_gain: Array | None) -> None:
        self._regulator = model.regulator
        self._plant = plant = model.plant
        self._model = model
        self._own_gain = own_gain
        self._observer_gain = observer_gain
        self._M = cancellation(self._model)
        no_slope = np.zeros((plant.n_terms, plant.n_states + plant.n_inputs))
        self.plain = list(self._policies(no_slope, self._M))
        if not self.plain:
            raise InfeasibleError(
                "The closed loop settles too slowly for its tube to be bounded. Use a faster gain or "
                "observer_gain, more weight in Q, or a longer step."
            )

    def design(self, target: Array, earlier: TubeDesign | None = None) -> TubeDesign:
        """The design nearest to `target`, or an `InfeasibleError` that names the limit that ran out.

        `earlier` is a design to fall back toward, which may be for another W.
        """
        found = self._best(self.plain, target)
        others = []
        if found is None or self._is_held_back(found[1], target):
            others = self._other_policies(target)
            found = self._nearest([found, *(self._best(policies, target) for policies in others)], target)
        if found is None:
            middles = [_middle(policies) for policies in (self.plain, *others)]
            rests = [
                TargetSearch(policy.linear).further_off(target, policy in self.plain) for policy in middles
            ]
            found = self._nearest(
                [rest and (policy, rest) for policy, rest in zip(middles, rests, strict=True)], target
            )
        via: tuple[Array, ...] = ()
        if found is None and earlier is not None:
            if earlier.policy.model is not self._model:
                earlier = self.design(earlier.rest.x)
            found = _toward(earlier, target)
            via = earlier.targets
        if found is None:
            raise self._no_design(_middle(self.plain), target)

        policy, rest = found
        # A controller that plans again at each step needs far less room than one plan that holds for ever.
        # With an observer or a delay that is always so, and otherwise where the tube at rest is wide.
        nearest = TargetSearch(policy.linear).without_tube(target) or (rest.x, rest.u)
        usual_aim = nearest if self._model.signals.has_observer or self._plant.delay else (rest.x, rest.u)
        gains_much = self._is_much_nearer(nearest[0], usual_aim[0], target)
        aim = nearest if gains_much else usual_aim
        fallback = TubeDesign(policy, rest, usual_aim) if gains_much else None
        if policy not in self.plain:  # other gains may suit the target's surroundings alone
            plain = _middle(self.plain)
            fallback = TubeDesign(plain, TargetSearch(plain.linear).settle(rest.x, rest.u), usual_aim)
        design = TubeDesign(policy, rest, aim, fallback)
        design.targets = (*via, target)
        return design

    def _is_much_nearer(self, x: Array, other: Array, target: Array) -> bool:
        """Whether x is well apart from `other`, and nearer to `target` in each state in which it is."""
        scale = self._regulator.state_scale
        is_apart = np.abs(x - other) > _WELL_APART * scale
        return bool(is_apart.any() and (np.abs(x - target) < np.abs(other - target))[is_apart].all())

    def _other_policies(self, target: Array) -> list[list[Policy]]:
        """Gains designed with m's slope at the target, for when the plain ones cannot hold it."""
        slopes = self._model.secants(*TargetSearch(self.plain[0].linear).start_at(target), _DESIGN_SECANT)
        options = [(self._M, 1.0)] if slopes.any() else []
        if self._M.any():  # cancelling m can take more input than it saves, as when m is a spring
            options.append((0 * self._M, 1.0))
        if slopes.any() and not self._own_gain:  # a narrower tube sees less of m's bends
            options.append((0 * self._M, _BRISK))
        return list(filter(None, (list(self._policies(slopes, M, effort)) for M, effort in options)))

    def _nearest(self, options: list[Option | None], target: Array) -> Option | None:
        """The first option, unless a later one rests much nearer to the target."""
        best = None
        for option in filter(None, options):
            if (
                best is None
                or self._distance(option[1], target) < self._distance(best[1], target) - _WORTH_A_NEW_GAIN
            ):
                best = option
        return best

    def _is_held_back(self, rest: Rest, target: Array) -> bool:
        """Whether it is the tube that keeps a rest well short of the target."""
        return (
            rest.tail.excess.max() > -2 * TARGET_MARGIN and self._distance(rest, target) > _WORTH_A_NEW_GAIN
        )

    def _distance(self, rest: Rest, target: Array) -> float:
        return float(np.linalg.norm(metric(self._regulator) @ (rest.x - target)))

    def _best(self, policies: list[Policy], target: Array) -> Option | None:
        """The first policy that rests near `target` with rates to spare, or else the one that uses least."""
        limits = self._model.limits
        found = []
        for policy in policies:
            rest = TargetSearch(policy.linear).project(target)
            if rest is not None:
                used = (rest.margins[limits.on_rates] / limits.bounds[limits.on_rates]).max(initial=0)
                if used <= _RATE_SHARE:
                    return policy, rest
                found.append((used, policy, rest))
        return min(found, key=lambda item: item[0])[1:] if found else None

    def _policies(self, slopes: Array, M: Array, effort: float = 1.0) -> Iterator[Policy]:
        """Stable policies that cancel m through M, for these slopes of m and `effort` times R."""
        plant = self._plant
        n, m = plant.B.shape
        left = plant.G + plant.B @ M
        linear = Linear(plant.A + left @ slopes[:, :n], plant.B + left @ slopes[:, n:])
        prices = _CHANGE_PRICES[:1] if self._own_gain or plant.input_rates is None else _CHANGE_PRICES
        for price in prices:
            try:
                L = self._observer(plant.A + plant.G @ slopes[:, :n])
                if self._own_gain or not (price or slopes.any()):
                    on_state = self._regulator.K
                    on_last_input = np.zeros((m, m))
                else:
                    on_state, on_last_input = lqr_with_changes(
                        linear, self._regulator.Q, effort * self._regulator.R, price
                    )
            except ValueError:  # no Riccati solution with this slope
                continue
            K = predicting_gain(plant, linear, on_state, on_last_input)
            # K also acts on the past inputs' share in cancelling m, so M makes up for that.
            on_past = K[:, n:].reshape(m, -1, m).sum(axis=1)
            gains = Gains(K, M - on_past @ M, feed_forward(self._model, linear, on_state), L)
            stable = linear_loop(ClosedLoop(self._model, gains), self._model.along_features(slopes))
            if stable is not None:
                yield Policy(stable, linear, on_state)

    def _observer(self, A: Array) -> Array:
        if not self._model.signals.has_observer:
            return np.eye(len(A))
        return kalman_gain(self._model, A) if self._observer_gain is None else self._observer_gain

    def _no_design(self, policy: Policy, target: Array) -> InfeasibleError:
        search = TargetSearch(policy.linear)
        limits = self._model.limits
        point = search.without_tube(target) or search.start_at(target)
        excess = search.settle(*point).tail.excess
        sensor = ", use a better sensor" if self._model.signals.has_observer else ""
        return InfeasibleError(
            f"No equilibrium that can be held was found: near x = {target.tolist()}, "
            f"{limits.describe(int(excess.argmax()))} ran out. Narrow W with samples near the target or a "
            f"sharper bound, relax that constraint{sensor}, shift weight between Q and R, or try another "
            "target." + self._regulator.loose_limit()
        )


def _toward(earlier: TubeDesign, target: Array) -> Option:
    """A rest between an earlier one and `target`, for plants that can be held only in a small region."""
    search = TargetSearch(earlier.rest.tail.linear)
    way = search.start_at(target)[0] - earlier.rest.x
    for share in _SHARES_OF_THE_WAY:
        rest = search.project(earlier.rest.x + share * way)
        if rest is not None:
            return earlier.policy, rest
    return earlier.policy, earlier.rest


def _middle(policies: list[Policy]) -> Policy:
    """The one policy, or under rate limits one that is neither the briskest nor the gentlest."""
    return policies[len(policies) // 2]
