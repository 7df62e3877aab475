"""One fit: a model's parameters and delay, a smooth load for each term, and the sizes of the errors.

The parts take turns. The loads are linear in their coefficients, so they project out of the fit of the
parameters, as the stretches' starts do.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, qr

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Mask
from learnrmpc.learning.suggestions.curves import spread_out
from learnrmpc.learning.suggestions.linear_model import Load, Measurements, Model, Sampled, TuningError
from learnrmpc.learning.suggestions.model_fit import ModelFit
from learnrmpc.learning.suggestions.stretches import CHANCE, Whitening

BLOCK = 48  # steps: a long log is sampled in blocks of this length

_FITTED_STEPS = 2_000  # for each feature of a term
_FIRST_RATE = 0.01  # per step, from which a parameter of A starts
_NEWTON_STEPS = 12
_HALVINGS = 8
_DIFFERENCE = 1e-6  # of a parameter's unit
_ROUNDING = 1e-9  # of an effect: where a load takes all but this, it takes all
_DELAY_ROUNDS = 3
_BINDING = 1e3  # the weight that turns a row of least squares into a constraint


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
        rest = errors - span @ (span.T @ errors)
        return rest * (np.linalg.norm(rest) > _ROUNDING * np.linalg.norm(errors))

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
            errors = errors + self.own_drive - self._less_loads(self.input_effect(model.matrix, delay))
        effects = self._effects_of_dynamics
        columns = [
            effects[i] if i in effects else self._less_loads(self.input_effect(direction, delay))
            for i, direction in enumerate(self.directions)
        ]
        return errors, np.reshape(columns, (len(columns), len(errors))).T

    @cached_property
    def own_drive(self) -> Array:
        """The effect of the inputs and the measured disturbances, less all that the loads can take."""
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


def own_shares(fit: ModelFit, parameters: Mapping[str, Array]) -> dict[str, float]:
    """The share of each parameter's effect that the others cannot mimic. It is 0 if the log shows none."""
    _, columns = Linearised(fit, list(parameters.values())).table(fit.model.delay)
    shares = {}
    for i, (name, column) in enumerate(zip(parameters, columns.T, strict=True)):
        _, own_part = least_squares(column, np.delete(columns, i, axis=1))
        shares[name] = math.sqrt(own_part / (column @ column)) if column.any() else 0.0
    return shares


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


def settle(fit: ModelFit, parameters: Mapping[str, Array], delays: Sequence[int]) -> ModelFit:
    """Choose a delay and fit again, until the delay stays."""
    for _ in range(_DELAY_ROUNDS):
        delay = fit.model.delay
        fit = refit(_with_delay(fit, parameters, delays), parameters)
        if fit.model.delay == delay:
            break
    return fit


def _with_delay(fit: ModelFit, parameters: Mapping[str, Array], delays: Sequence[int]) -> ModelFit:
    if not delays:
        return fit
    costs = Linearised(fit, list(parameters.values())).costs_of_delays(delays)
    delay = likeliest_delay(costs, fit.model.delay)
    return fit if delay == fit.model.delay else replace(fit, model=replace(fit.model, delay=delay))


def _moves(log: Measurements) -> Array:
    """How far each output travels in all."""
    return np.abs(np.diff(log.outputs, axis=0))[log.usable(0)[:-1]].sum(axis=0)


def driven_states(model: Model, log: Measurements) -> list[int]:
    """For each term, the state that it acts on most directly, such as the velocity for a force."""
    # As shares of their usual moves, the states do not depend on their units.
    scales = np.abs(np.linalg.pinv(model.C)) @ _moves(log)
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
    if not any(load.features for load in loads) and not _moves(log).any():
        raise TuningError("cannot be fitted, since the outputs never change there")
    starts = [_first_rate(model) * direction[:, :n].any() for direction in parameters.values()]
    fit = moved_by(fit, parameters, np.array(starts)).with_sizes()
    delays = [] if delays is None else possible_delays(fit, delays)

    # No states are known yet, so the first loads are constants.
    for _ in range(2 if parameters or delays else 1):
        fit = _with_parameters(_with_delay(fit, parameters, delays), parameters)
        fit = fit.with_loads(search=False).with_sizes()
    return settle(fit.with_path().with_loads(search=True).with_sizes(), parameters, delays)
