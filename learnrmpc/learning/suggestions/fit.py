"""One fit: a model's parameters and delay, a smooth load for each term, and the sizes of the errors.

Each part is the likeliest given the others, in turn. The loads are read at the features of a smoothed path.
They are linear in their coefficients, so they project out of the fit of the parameters, as the starts do.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, qr

from learnrmpc._checks import Array
from learnrmpc.learning.breaks import NO_SIDE
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.suggestions.curves import FEWEST_SAMPLES, Curve, WeightedSums, spread_out, tune
from learnrmpc.learning.suggestions.linear_model import Load, Measurements, Model, Sampled, TuningError
from learnrmpc.learning.suggestions.smoothing import Chain, Smoothed, from_exact_states, smooth
from learnrmpc.learning.suggestions.stretches import CHANCE, Contrasts, Stretches, Whitening
from learnrmpc.plant import held_forms

BLOCK = 48  # steps: a long log is sampled in blocks of this length

_FITTED_STEPS = 2_000  # for each feature of a term
_DEVIATIONS = 3.0  # of a feature's estimate: a step this near a zone may lie in it
_FIRST_RATE = 0.01  # per step, from which a parameter of A starts
_NEWTON_STEPS = 12
_HALVINGS = 8
_DIFFERENCE = 1e-6  # of a parameter's unit
_DELAY_ROUNDS = 3
_BINDING = 1e3  # the weight that turns a row of least squares into a constraint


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
        ranges = np.array([load.span for load in self.loads])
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
        return LoggedPath(chain, smoothed, pieces, np.where(np.isfinite(known), known, 0.0), clear)


def _effect(sampled: Sampled, d: Array) -> Array:
    """What a load adds to the state in a step, from its values at each piece."""
    return np.tensordot(d, sampled.pieces, ([-2, -1], [0, 2]))


def _radii(term: Load, smoothed: Smoothed, model: Model) -> Array:
    return _DEVIATIONS * term.at(np.pad(smoothed.deviations, (0, model.B.shape[1])))


class Linearised:
    """A fit's errors of prediction and how parameters change them, less all that the loads can take."""

    def __init__(self, fit: ModelFit, directions: Sequence[Array]) -> None:
        self.fit = fit
        self.directions = directions
        self._bases = [load.basis(fit.features(j)) for j, load in enumerate(fit.loads) if fit.traced]
        self._span = self._loads_span(fit.whitening, fit.sampled)
        self.errors = self._errors(fit.model)

    def _loads_span(self, whitening: Whitening, sampled: Sampled) -> Array:
        """Orthonormal columns for a change of the loads: their effect, and below it their prior."""
        effects = []
        priors = []
        for j in range(len(self.fit.terms)):
            weights = whitening.on_load(sampled.pieces[:, :, j])
            constant = weights.sum(axis=1)[:, None]
            effects.append(constant)
            priors.append(np.empty((0, 1)))
            if self._bases and self.fit.terms[j].features:
                effects.append(weights @ self._bases[j])
                rows = np.vstack([np.eye(self._bases[j].shape[1]), *self._slopes_left_to_parameters(j)])
                priors.append(rows / math.sqrt(self.fit.loads[j].variance))
        self._priors = priors
        return np.linalg.qr(np.vstack([np.hstack(effects), block_diag(*priors)]))[0]

    def _slopes_left_to_parameters(self, j: int) -> list[Array]:
        """Where a load could mimic a parameter, these rows keep it from having a mean slope."""
        term = self.fit.terms[j]
        g = self.fit.model.G[:, j]
        points = self.fit.features(j)
        rows = []
        for direction in self.directions:
            slope = np.zeros(direction.shape[1])
            slope[list(term.features)] = (g @ direction / (g @ g))[list(term.features)]
            if np.allclose(np.outer(g, slope), direction, atol=0):
                along = (points - points.mean(axis=0)) @ slope[list(term.features)]
                row = along @ self._bases[j]
                rows.append(_BINDING * row / np.linalg.norm(row))
        return rows

    def _padded(self, errors: Array) -> Array:
        return np.pad(errors, (0, len(self._span) - len(errors)))

    def _less_loads(self, errors: Array, span: Array | None = None) -> Array:
        span = self._span if span is None else span
        return errors - span @ (span.T @ errors)

    @cached_property
    def _prior_errors(self) -> Array:
        """What today's loads cost under their priors."""
        priors = [prior for prior in self._priors if len(prior)]
        loads = [load for load, term in zip(self.fit.loads, self.fit.terms, strict=False) if term.features]
        own = [-prior @ load.coefficients for prior, load in zip(priors, loads, strict=False)]
        return np.concatenate([np.empty(0), *own])

    def _errors(self, model: Model, *, anew: bool = False) -> Array:
        """Scaled by the predictions' spread, so that the least squares are also the greatest likelihood."""
        fit = self.fit
        sampled = model.sampled(fit.log.parts)
        contrasts = fit.contrasts_of(sampled, fit.contrasts.anchors)
        whitening = contrasts.whitening(fit.sizes, fit.whitening.weights)
        errors = np.append(whitening(fit.residuals_of(contrasts, sampled, model.delay)), self._prior_errors)
        span = self._loads_span(whitening, sampled) if anew else None
        return self._less_loads(errors, span) * math.exp(whitening.log_scale - fit.whitening.log_scale)

    def squares(self, model: Model) -> float:
        """The sum of squares under another model. It is infinite if that overflows."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return float(np.sum(self._errors(model, anew=True) ** 2))
        except (FloatingPointError, ValueError, OverflowError):
            return math.inf

    def input_effect(self, direction: Array, delay: int) -> Array:
        """On the errors, of a matrix that is zero in the place of A."""
        fit = self.fit
        n = len(fit.model.A)
        sampled = fit.model.with_matrix(np.hstack([fit.model.A, direction[:, n:]])).sampled(fit.log.parts)
        drive = fit.log.drive(sampled, fit.stretches.steps, delay)
        return self._padded(fit.whitening(fit.contrasts.effect(drive)))

    @cached_property
    def _effects_of_dynamics(self) -> dict[int, Array]:
        """Of the parameters that are in A, by finite differences."""
        model = self.fit.model
        effects = {}
        for i, direction in enumerate(self.directions):
            if (in_A := direction[:, : len(model.A)]).any():
                entries = np.abs(model.A[in_A != 0]).max()
                change = _DIFFERENCE * max(entries, _first_rate(model)) / np.abs(in_A).max()
                moved = model.with_matrix(model.matrix + change * direction)
                effects[i] = (self.errors - self._errors(moved)) / change
        return effects

    def table(self, delay: int) -> tuple[Array, Array]:
        """The errors under any delay, and a column for what a unit of each parameter takes off them."""
        model = self.fit.model
        errors = self.errors
        if delay != model.delay:
            errors = errors + self._own_drive - self._less_loads(self.input_effect(model.matrix, delay))
        effects = self._effects_of_dynamics
        columns = [
            effects[i] if i in effects else self._less_loads(self.input_effect(direction, delay))
            for i, direction in enumerate(self.directions)
        ]
        return errors, np.reshape(columns, (len(columns), len(errors))).T

    @cached_property
    def _own_drive(self) -> Array:
        return self._less_loads(self.input_effect(self.fit.model.matrix, self.fit.model.delay))

    def costs_of_delays(self, delays: Iterable[int]) -> dict[int, float]:
        """−2 ln likelihood at the best parameters for each, up to a constant."""
        count = int(self.fit.contrasts.logged.sum())
        return {delay: count * math.log(least_squares(*self.table(delay))[1]) for delay in delays}


def least_squares(errors: Array, columns: Array) -> tuple[Array, float]:
    """The best multiples of the columns, whatever their units, and the squares that they leave."""
    norms = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny ** 0.5)
    multiples = np.linalg.lstsq(columns / norms, errors, rcond=_DIFFERENCE)[0] / norms
    return multiples, float(np.sum((errors - columns @ multiples) ** 2)) + np.finfo(float).tiny


def _first_rate(model: Model) -> float:
    """Slow on the scale of a step, be it a damping or a stiffness."""
    return _FIRST_RATE / max(model.step, model.step**2) if model.step else _FIRST_RATE


def moved_by(fit: ModelFit, parameters: Mapping[str, Array], changes: Array) -> ModelFit:
    """The fit with each parameter changed by so much."""
    matrix = fit.model.matrix.copy()
    values = dict(fit.values)
    for (name, direction), change in zip(parameters.items(), changes.tolist(), strict=True):
        matrix += change * direction
        values[name] = values.get(name, 0.0) + change
    return replace(fit, model=fit.model.with_matrix(matrix), values=values)


def _with_parameters(fit: ModelFit, parameters: Mapping[str, Array]) -> ModelFit:
    """Gauss–Newton steps, each halved until it helps."""
    for _ in range(_NEWTON_STEPS if parameters else 0):
        here = Linearised(fit, list(parameters.values()))
        before = float(here.errors @ here.errors)
        changes, promised = least_squares(*here.table(fit.model.delay))
        if before - promised < before / len(here.errors):  # within a standard error
            return moved_by(fit, parameters, changes)
        trials = (moved_by(fit, parameters, changes / 2**halving) for halving in range(_HALVINGS))
        better = next((trial for trial in trials if here.squares(trial.model) < before), None)
        if better is None:
            break
        fit = better
    return fit


def refit(fit: ModelFit, parameters: Mapping[str, Array] | None = None, *, rounds: int = 2) -> ModelFit:
    """Improve all parts but the delay. Only the last round searches for length scales."""
    for remaining in reversed(range(rounds)):
        fit = _with_parameters(fit.with_path(), parameters or {})
        fit = fit.with_loads(search=not remaining).with_sizes()
    return fit


def likeliest_delay(costs: Mapping[int, float], own: int) -> int:
    """Among those that fit about as well as the best: the model's own, or else the shortest."""
    good = [delay for delay, cost in costs.items() if cost < min(costs.values()) + CHANCE]
    return own if own in good else min(good, key=abs)


def possible_delays(fit: ModelFit, delays: Iterable[int]) -> list[int]:
    """Those that leave most steps of the log usable."""
    count = fit.log.usable(0).sum()
    return [delay for delay in delays if 2 * fit.log.usable(delay).sum() > count] or [fit.model.delay]


def _with_delay(fit: ModelFit, parameters: Mapping[str, Array], delays: Sequence[int]) -> ModelFit:
    if not delays:
        return fit
    costs = Linearised(fit, list(parameters.values())).costs_of_delays(delays)
    delay = likeliest_delay(costs, fit.model.delay)
    return fit if delay == fit.model.delay else replace(fit, model=replace(fit.model, delay=delay))


def driven_states(model: Model, log: Measurements) -> list[int]:
    """For each term, the state that it acts on most directly, such as the velocity for a force."""
    # As shares of their usual moves, the states do not depend on their units.
    moves = np.abs(np.diff(log.outputs, axis=0))[log.usable(0)[:-1]].sum(axis=0)
    scales = np.abs(np.linalg.pinv(model.C)) @ moves
    shares = model.G / (scales[:, None] if scales.all() else 1)
    pivots = qr(shares.T, mode="r", pivoting=True)[1][: model.G.shape[1]].tolist()
    driven = []
    for column in np.abs(shares.T):
        driven.append(max(pivots, key=column.__getitem__))
        pivots.remove(driven[-1])
    return driven


def _sample(log: Measurements, count: int) -> Mask:
    """About `count` steps, in blocks that differ as much as they can in level and in motion."""
    usable = log.usable(0)
    blocks = np.arange(len(usable)) // BLOCK
    if usable.sum() <= count:
        return np.ones(len(usable), dtype=bool)
    names, firsts, sizes = np.unique(blocks[usable], return_index=True, return_counts=True)
    outputs = log.outputs[usable]
    highest = np.maximum.reduceat(outputs, firsts)
    lowest = np.minimum.reduceat(outputs, firsts)
    chosen = spread_out(np.hstack([highest + lowest, highest - lowest]), round(count / sizes.mean()))
    return np.isin(blocks, names[chosen])


def fit_model(
    model: Model,
    log: Measurements,
    loads: Sequence[Load],
    parameters: Mapping[str, Array] | None = None,
    delays: Iterable[int] | None = None,
    *,
    sensors: bool = True,
) -> ModelFit:
    """Fit a load for each column of G, the `parameters`, and the likeliest of the `delays`.

    A unit of a parameter adds its matrix to [A B E]. Without `sensors`, measured states are exact.
    """
    parameters = parameters or {}
    n, p = model.G.shape
    driven = driven_states(model, log)
    noisy_states = [state for state in range(n) if state not in driven] if len(model.C) > p else []
    count = _FITTED_STEPS * max(1, *(len(load.features) for load in loads))
    fit = ModelFit(model, log, loads, sensors or len(model.C) != n, noisy_states, _sample(log, count))
    starts = [_first_rate(model) * direction[:, :n].any() for direction in parameters.values()]
    fit = moved_by(fit, parameters, np.array(starts)).with_sizes()
    delays = [] if delays is None else possible_delays(fit, delays)

    # No states are known yet, so the first loads are constants.
    for _ in range(2 if parameters or delays else 1):
        fit = _with_parameters(_with_delay(fit, parameters, delays), parameters)
        fit = fit.with_loads(search=False).with_sizes()
    fit = fit.with_path().with_loads(search=True).with_sizes()
    for _ in range(_DELAY_ROUNDS):
        delay = fit.model.delay
        fit = refit(_with_delay(fit, parameters, delays), parameters)
        if fit.model.delay == delay:
            break
    return fit
