"""The equilibrium nearest to a target at which a policy can hold the plant for ever."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.equilibria import TARGET_MARGIN, metric, nearest_equilibrium
from learnrmpc.control.tube.model import FeatureBoxes
from learnrmpc.control.tube.tail import LinearLoop, Tail, bound_tail, linear_loop

_NEWTON_STEPS = 20
_TIGHTENINGS = 10  # rounds of moving the equilibrium and measuring its tube again
_SAME_POINT = 1e-3  # of each state's size
_BALANCED = 1e-10  # the largest residual of an equilibrium, in scaled states
_TANGENT = 1e-6  # the share of a feature's size over which m's tangent is taken
_FIRST_BOX = 1e-4  # the share of each signal's size by which the first boxes reach around a point
_SECANT_ROUNDS = 3
_TANGENT_TOLERANCE = 1e-4  # as in `_with_secants`, across the first boxes
_SECANT_TOLERANCE = 0.02  # and across the tube
_BOX_STRETCH = 100  # for the next secant, if the last slope closed no tube
_SEED_RADII = np.geomspace(2e-3, 2, 24)  # in sizes of X
_FEW_SEED_RADII = np.geomspace(0.05, 1.6, 6)
_ENOUGH_ROOM = 0.9  # of the margin, since the tube moves a little with the equilibrium


class Rest(NamedTuple):
    """A point (x, u) with the tail that holds the plant there, and what that tail takes from each limit."""

    x: Array
    u: Array
    tail: Tail
    margins: Array


class TargetSearch:
    """Newton's method for x = A x + B u + G m(x, u), within the limits less the tube that settles there."""

    def __init__(self, linear: LinearLoop) -> None:
        self._linear = linear
        self._loop = linear.loop
        self._model = model = linear.loop.model
        self._regulator = model.regulator
        self._plant = model.plant
        self._failures: list[Array] = []
        self._spare = TARGET_MARGIN * model.regulator.row_scale

    def project(self, seed: Array) -> Rest | None:
        """The rest that Newton's method reaches from `seed`, if it reaches one."""
        regulator = self._regulator
        point: tuple[Array, Array] | None = self.start_at(seed)
        margins = np.zeros(len(regulator.bounds))
        best = None
        for _ in range(_TIGHTENINGS):
            point = point and self._solve(seed, point, regulator.bounds - margins - self._spare)
            if point is None or self._has_failed_at(point[0]):
                break
            rest = self.settle(*point)
            if not rest.tail.closed:
                break
            shrunk = margins - rest.margins[: len(margins)]
            margins = rest.margins[: len(margins)]
            room = regulator.bounds - margins - regulator.rows_at(*point)
            if (room > _ENOUGH_ROOM * self._spare).all():
                best = rest if rest.tail.certified else best
                if (shrunk < self._spare).all():  # or else it was kept further off than it need be
                    break
        if best is None and point is not None:
            self._failures.append(point[0])
        return best

    def _has_failed_at(self, x: Array) -> bool:
        """Whether an earlier seed led here in vain, as many do that lie beyond the same limit."""
        return any(
            (np.abs(x - other) < _SAME_POINT * self._regulator.state_scale).all() for other in self._failures
        )

    def further_off(self, target: Array, thorough: bool) -> Rest | None:
        """The nearest rest from seeds ever further along the equilibria."""
        regulator = self._regulator
        plant = self._plant
        L = metric(regulator)
        along = np.linalg.solve(np.eye(plant.n_states) - plant.A - plant.B @ regulator.K, plant.B).T
        along = along[along.any(axis=1)]
        along /= np.abs(along / regulator.state_scale).max(axis=1, keepdims=True)
        start = np.clip(target, *plant.states.bounds())

        def distance(rest: Rest) -> float:
            return float(np.linalg.norm(L @ (rest.x - target)))

        found: list[Rest] = []
        for radius in _SEED_RADII if thorough else _FEW_SEED_RADII:
            seeds = start + radius * np.vstack([along, -along])
            found += filter(None, map(self.project, seeds))
            # A projection may land far from its seed. It waits until nearer seeds have had their turn.
            if found and min(map(distance, found)) <= np.linalg.norm((seeds - target) @ L.T, axis=1).max():
                break
        return min(found, key=distance, default=None)

    def without_tube(self, target: Array) -> tuple[Array, Array] | None:
        """The equilibrium nearest to `target` within the limits themselves."""
        return self._solve(target, self.start_at(target), self._regulator.bounds)

    def _solve(self, seed: Array, point: tuple[Array, Array], bounds: Array) -> tuple[Array, Array] | None:
        """The equilibrium within `bounds` that is nearest to `seed`, by Newton's method from `point`."""
        miss = 0.0
        for _ in range(_NEWTON_STEPS):
            step = self._newton_step(seed, *point, bounds, miss)
            if step is None:
                break
            point = step[:2]
            miss = step[2]
            if miss < _BALANCED:
                return point
        return None

    def start_at(self, target: Array) -> tuple[Array, Array]:
        """The nearest point of X's box, and the input that comes closest to holding it."""
        plant = self._plant
        x = np.clip(target, *plant.states.bounds())
        resting = np.clip(np.zeros(plant.n_inputs), *plant.inputs.bounds())
        return x, resting - np.linalg.pinv(plant.B) @ self._residual(x, resting)

    def settle(self, x: Array, u: Array) -> Rest:
        """The tail that starts at the point (x, u)."""
        model = self._model
        values = model.at_rest(x, u)
        start = values[model.signals.state, None]
        offset = self._loop.offset_for(values)
        first_reach = model.reach_around(values, _FIRST_BOX)
        boxes = model.boxes(first_reach)
        tails: list[Tail] = []
        # The best slope is the secant across the tube that has settled, which depends on the slope.
        linear: LinearLoop | None = _with_secants(self._linear, boxes, _TANGENT_TOLERANCE) or self._linear
        while linear is not None and len(tails) < _SECANT_ROUNDS:
            tails.append(bound_tail(linear, start, offset, first_reach))
            boxes = tails[-1].boxes if tails[-1].closed else boxes.widened(_BOX_STRETCH)
            linear = _with_secants(linear, boxes, _SECANT_TOLERANCE)
        if not any(tail.certified for tail in tails):
            flat = linear_loop(self._loop, np.zeros_like(self._linear.slopes))
            tails += [bound_tail(flat, start, offset, first_reach)] if flat else []

        with np.errstate(all="ignore"):
            tail = min(tails, key=lambda tail: (not tail.closed, not tail.certified, tail.excess.sum()))
        if tail.closed:
            self._linear = tail.linear
        return Rest(x, u, tail, model.limits.reached(tail.reach) - model.limits.rows @ values)

    def _newton_step(
        self, seed: Array, x: Array, u: Array, bounds: Array, miss: float
    ) -> tuple[Array, Array, float] | None:
        """The next (x, u) and its residual. `miss` is the last residual."""
        plant = self._plant
        n = plant.n_states
        mean = self._model.mean(x, u)
        tangent = self._model.secants(x, u, _TANGENT)
        step = None
        # Newton's step is fast, but shoots off near a fold. Holding m fixed is slow and steady.
        for slope in (tangent, 0 * tangent):
            offset = plant.G @ (mean - slope @ np.concatenate([x, u])) + self._model.constant
            A = plant.A + plant.G @ slope[:, :n]
            B = plant.B + plant.G @ slope[:, n:]
            if found := nearest_equilibrium(self._regulator, seed, bounds, A, offset, B):
                step = (*found, float(np.abs(self._residual(*found) / self._regulator.state_scale).max()))
                if step[2] < max(miss / 2, _BALANCED):
                    break
        return step

    def _residual(self, x: Array, u: Array) -> Array:
        plant = self._plant
        return plant.A @ x + plant.B @ u + plant.G @ self._model.mean(x, u) + self._model.constant - x


def _with_secants(linear: LinearLoop, boxes: FeatureBoxes, tolerance: float) -> LinearLoop | None:
    """The loop for the secants across the boxes; None if `linear` is as good, or if that is unstable.

    It is as good if its slopes' error over the boxes is below `tolerance` times what W adds anyway.
    """
    secants = linear.loop.model.enclose(boxes)
    errors = (np.abs(linear.slopes - secants.slopes) * np.diff(boxes.ranges)[..., 0] / 2).sum(axis=1)
    if (errors > tolerance * (secants.misses + secants.radii)).any():
        return linear_loop(linear.loop, secants.slopes)
    return None
