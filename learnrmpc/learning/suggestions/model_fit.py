"""A model with its loads, the sizes of its errors and its path through the log.

Each of these is the likeliest given the others. The loads are read at the features of the path.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.breaks import NO_SIDE
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.suggestions.curves import FEWEST_SAMPLES, Curve, WeightedSums, tune
from learnrmpc.learning.suggestions.linear_model import Load, Measurements, Model, Sampled, TuningError
from learnrmpc.learning.suggestions.smoothing import Chain, Smoothed, from_exact_states, smooth
from learnrmpc.learning.suggestions.stretches import Contrasts, Stretches, Whitening
from learnrmpc.plant import held_forms

_DEVIATIONS = 3.0  # of a feature's estimate: a step this near a zone may lie in it


@dataclass(frozen=True, eq=False)
class LoggedPath:
    """Where the plant most likely was, at some steps of the log."""

    chain: Chain
    smoothed: Smoothed
    points: Array  # (x, u) at each piece of each step
    known: Array  # the known part of each term there
    clear: Mask  # for each step and term: away from all zones, and where the known part is defined

    @property
    def states(self) -> Array:
        """At the start of each step."""
        return self.smoothed.states[self.chain.starts]


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A model with all that was fitted beside it. Each method that improves a part returns a new fit."""

    model: Model
    log: Measurements
    terms: Sequence[Load]
    sensors: bool  # whether they may err
    noisy_states: list[int]  # those with process noise, which explains what the terms cannot
    sampled_steps: Mask  # the part of the log that is fitted
    values: dict[str, float] = field(default_factory=dict)
    loads: Sequence[Curve] = ()
    sizes: Array = field(default_factory=lambda: np.empty(0))  # of the sources of `Contrasts`
    traced: LoggedPath | None = None

    @property
    def path(self) -> LoggedPath:
        """At the steps that were fitted."""
        assert self.traced is not None
        return self.traced

    @cached_property
    def sampled(self) -> Sampled:
        """The model over one step."""
        return self.model.sampled(self.log.parts)

    @property
    def pushes(self) -> Array:
        """F: the columns of G, and then those of the process noise."""
        return np.hstack([self.sampled.G, np.eye(len(self.model.A))[:, self.noisy_states]])

    @cached_property
    def stretches(self) -> Stretches:
        """Of the steps that are fitted."""
        usable = self.log.usable(self.model.delay) & self.sampled_steps
        steps = np.flatnonzero(usable)
        if self.traced is not None:
            clear = self.path.chain.steps[self.path.clear.all(axis=1)]
            steps = clear[usable[clear]]
        stretches = Stretches.among(steps, len(self.model.A))
        count = int(np.maximum(stretches.lengths - (len(self.model.A) - 1) // len(self.model.C), 0).sum())
        if count < FEWEST_SAMPLES:
            where = "there" if self.traced is None else "there outside any break zones"
            term = 0 if self.traced is None else int(self.path.clear.sum(axis=0).argmin())
            raise TuningError(f"has {count} samples {where}, but needs {FEWEST_SAMPLES}", term)
        return stretches

    @cached_property
    def _places(self) -> Indices:
        """Of the stretches' steps in the path."""
        return np.searchsorted(self.path.chain.steps, self.stretches.steps)

    def features(self, term: int) -> Array:
        """At each piece of each step of the stretches, one row each."""
        if self.traced is None:
            return np.zeros((self.stretches.steps.size * len(self.sampled.pieces), 1))
        points = self.terms[term].at(self.path.points[self._places])
        return points.reshape(-1, points.shape[-1])

    @cached_property
    def _load_values(self) -> Array:
        """d at each piece of each step of the stretches."""
        shape = (*self.stretches.steps.shape, len(self.sampled.pieces))
        values = np.zeros((*shape, len(self.terms)))
        for j, load in enumerate(self.loads):
            values[..., j] = load(self.features(j)).reshape(shape)
        return values if self.traced is None else values + self.path.known[self._places]

    def contrasts_of(self, sampled: Sampled, anchors: Mask | None = None) -> Contrasts:
        """Those of the stretches under any model."""
        return Contrasts(sampled, self.model.C, self.noisy_states, self.stretches, self.log.outputs, anchors)

    def residuals_of(self, contrasts: Contrasts, sampled: Sampled, delay: int) -> Array:
        """What any model leaves of its contrasts, with the loads of this fit."""
        drive = self.log.drive(sampled, self.stretches.steps, delay)
        return contrasts.left_by(drive + _effect(sampled, self._load_values))

    @cached_property
    def contrasts(self) -> Contrasts:
        """Under the fitted model."""
        return self.contrasts_of(self.sampled)

    @cached_property
    def residuals(self) -> Array:
        """What the fit leaves of them."""
        return self.residuals_of(self.contrasts, self.sampled, self.model.delay)

    @property
    def sources(self) -> Mask:
        """Which of the sources of `Contrasts` may be there."""
        on_plant = np.ones(2 * len(self.terms) + len(self.noisy_states), dtype=bool)
        return np.append(np.full(len(self.model.C), self.sensors), on_plant)

    @cached_property
    def whitening(self) -> Whitening:
        """For the fitted sizes, with odd stretches weighted down."""
        return self.contrasts.whitening(self.sizes, self.contrasts.weights(self.residuals, self.sizes))

    @property
    def cost(self) -> float:
        """−2 ln likelihood for each reading."""
        return self.whitening.cost(self.residuals) / int(self.contrasts.logged.sum())

    def sums(self, term: int) -> WeightedSums:
        """What the log shows of one term, less its known part, in the term's unit."""
        weights = self.whitening.on_load(self.sampled.pieces[:, :, term])
        gain = math.sqrt(np.mean(weights.sum(axis=1) ** 2))
        if not gain:
            raise TuningError("leaves no trace in the outputs", term)
        points = self.features(term)
        values = self.whitening(self.residuals)
        if self.loads:
            values = values + weights @ self.loads[term](points)
        return WeightedSums(points, weights / gain, values / gain)

    def feature_errors(self, term: int) -> Array:
        """How far each estimated feature may be off."""
        return _radii(self.terms[term], self.path.smoothed, self.model)

    def with_sizes(self) -> ModelFit:
        """The likeliest sizes of the errors."""
        return self._sharing(sizes=self.contrasts.likeliest(self.residuals, self.sources))

    def with_loads(self, *, search: bool) -> ModelFit:
        """The likeliest loads. Without `search`, each keeps its length scales."""
        fit = self
        loads = list(self.loads)
        for j, term in enumerate(self.terms):
            sums = fit.sums(j)
            if self.traced is None or not term.features:
                load = tune(sums, Load().zones, math.inf, (1.0,))
            elif not np.ptp(sums.points, axis=0).all():
                raise TuningError("has a feature that never changes there", j)
            else:
                scales = term.length_scale or (None if search else loads[j].length_scale)
                load = tune(sums, term.zones, term.smoothness, scales, self.feature_errors(j))
            loads[j : j + 1] = [load]
            if self.loads:
                fit = replace(fit, loads=tuple(loads))
        return replace(fit, loads=tuple(loads))

    def with_path(self) -> ModelFit:
        """The likeliest states at the steps that are fitted."""
        steps = np.flatnonzero(self.log.usable(self.model.delay) & self.sampled_steps)
        is_same = self.traced is not None and np.array_equal(steps, self.path.chain.steps)
        before = self.path if is_same else self._trace(Chain(steps), None)
        return replace(self, traced=self._trace(before.chain, before) if self.traced else before)

    def everywhere(self) -> LoggedPath:
        """The path through the whole log."""
        steps = np.flatnonzero(self.log.usable(self.model.delay))
        path = self.path
        if len(steps) > len(path.chain.steps):
            path = self._trace(Chain(steps), None)
            path = self._trace(path.chain, path)
        return self._trace(path.chain, path, keep_points=True)

    def loads_on(self, path: LoggedPath) -> Array:
        """d at each piece of each step of a path."""
        curves = [
            load.beside(term.at(path.points)) for load, term in zip(self.loads, self.terms, strict=True)
        ]
        return np.stack(curves, axis=-1) + path.known

    def _sharing(self, sizes: Array) -> ModelFit:
        """The fit with other sizes, which keeps all that it has worked out without them."""
        fit = replace(self, sizes=sizes)
        vars(fit).update(
            {key: value for key, value in vars(self).items() if key not in ("sizes", "whitening")}
        )
        return fit

    def _trace(self, chain: Chain, before: LoggedPath | None, *, keep_points: bool = False) -> LoggedPath:
        """Smooth the log, with the loads read along the path `before`. With none, d is free to vary."""
        model = self.model
        sampled = self.sampled
        p = len(self.terms)
        ranges = np.array([max(load.span, np.abs(load.at_samples).max()) for load in self.loads])
        if before is None:
            middles = [load(load.points).mean() for load in self.loads]
            d = np.tile(middles, (len(chain.steps), len(sampled.pieces), 1))
            free = np.ones((len(chain.steps), p), dtype=bool)
        else:
            d = self.loads_on(before)
            free = ~before.clear
        if self.traced is not None:
            ranges = ranges + np.ptp(self.path.known, axis=(0, 1))
            d = d + (self.path.known.mean(axis=(0, 1)) if before is None else 0)
        drive = self.log.drive(sampled, chain.steps, model.delay) + _effect(sampled, d)
        given = (chain, sampled.A, model.C, self.pushes, self.log.outputs, drive)
        smoothed = smooth(*given, self.sizes, (free, ranges)) if self.sensors else from_exact_states(*given)
        if keep_points and before is not None:
            return replace(before, smoothed=smoothed)
        return self._located(chain, smoothed, d.mean(axis=1) + smoothed.pushes[:, :p])

    def _located(self, chain: Chain, smoothed: Smoothed, d: Array) -> LoggedPath:
        """Follow the states into each step, and see which steps touch a zone."""
        model = self.model
        x = smoothed.states[chain.starts]
        u = self.log.acting(chain.steps, model.delay).mean(axis=1)
        forcing = np.hstack([u, self.log.measured[chain.steps], d])
        columns = np.hstack([model.matrix[:, len(model.A) :], model.G])
        points = []
        for time in model.piece_times:
            transition, held = held_forms(model.A, columns, time)
            points.append(np.hstack([x @ transition.T + forcing @ held.T, u]))
        ends = [np.hstack([x, u]), np.hstack([smoothed.states[chain.starts + 1], u])] if model.ode else []
        visited = np.stack(points + ends, axis=1)
        pieces = visited[:, : len(points)]

        known = np.zeros((*pieces.shape[:2], len(self.terms)))
        clear = np.ones((len(x), len(self.terms)), dtype=bool)
        for j, term in enumerate(self.terms):
            if term.known is not None:
                known[..., j] = term.known(pieces.reshape(-1, pieces.shape[2])).reshape(len(x), -1)
            radii = _radii(term, smoothed, model)
            box = (term.at(visited).min(axis=1) - radii, term.at(visited).max(axis=1) + radii)
            clear[:, j] = np.isfinite(known[..., j]).all(axis=1) & (term.zones.side_of_boxes(*box) != NO_SIDE)
            known[..., j] = _bridged(known[..., j])
        return LoggedPath(chain, smoothed, pieces, known, clear)


def _bridged(values: Array) -> Array:
    """With each NaN filled in from the values before and after it."""
    given = np.flatnonzero(np.isfinite(values))
    if not len(given):
        return np.zeros_like(values)
    return np.interp(np.arange(values.size), given, values.flat[given]).reshape(values.shape)


def _effect(sampled: Sampled, d: Array) -> Array:
    """What a load adds to the state in a step, from its values at each piece."""
    return np.tensordot(d, sampled.pieces, ([-2, -1], [0, 2]))


def _radii(term: Load, smoothed: Smoothed, model: Model) -> Array:
    return _DEVIATIONS * term.at(np.pad(smoothed.deviations, (0, model.B.shape[1])))
