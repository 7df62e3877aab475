"""Whether the log clearly contradicts a delay, a gain or a damping that the user wrote.

They are fitted like named parameters. Then each goes back to its written value, unless the log can tell it
from the others and that would clearly worsen the fit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.suggestions.curves import CLEARLY_LIKELIER
from learnrmpc.learning.suggestions.fit import (
    Linearised,
    driven_states,
    fit_model,
    least_squares,
    moved_by,
    own_shares,
    possible_delays,
    refit,
    settle,
)
from learnrmpc.learning.suggestions.model_fit import ModelFit
from learnrmpc.learning.suggestions.split import ROOM, split_error

Parameters = Mapping[str, Array]

CLEAR_GAIN = 0.2  # in −2 ln likelihood for each reading: a tenth off the errors of prediction
_APART = 0.05  # the share of a change's effect that no other may be able to mimic
_INPUT_SHOWS = 1.0  # the inputs' effect over the errors of prediction
_NEGLIGIBLE = 0.01  # of the inputs' effect: errors below this are not worth a change
_MOST_DIGITS = 10


def _candidates(fit: ModelFit, named: Parameters) -> dict[str, Array]:
    """A factor on each column of B and E, and a damping of each state that a term drives."""
    model = fit.model
    n = len(model.A)
    is_named = sum((direction != 0 for direction in named.values()), np.zeros(model.matrix.shape)) > 0
    found = {}
    for column in range(model.matrix.shape[1]):
        direction = np.zeros_like(model.matrix)
        if column >= n:
            direction[:, column] = model.matrix[:, column]
        for j, state in enumerate(driven_states(model, fit.log)):
            if column == state:
                direction[:, column] = model.G[:, j]
        # A term that depends on a state or an input holds its effect already.
        is_feature = any(column in term.features for term in fit.terms)
        if direction.any() and not is_feature and not is_named[direction != 0].any():
            found[f"column {column}"] = direction
    return found


def _told_apart(fit: ModelFit, named: Parameters, candidates: Parameters) -> dict[str, Array]:
    """Under pure feedback, for example, a gain looks like a damping. Then both stay as they are."""
    shares = own_shares(fit, {**candidates, **named})
    return {name: direction for name, direction in candidates.items() if shares[name] > _APART}


def _input_effect(here: Linearised) -> float:
    """The sum of squares of what the inputs add to the errors of prediction, less all that a load mimics."""
    return float(np.sum(here.own_drive**2))


def _gain(here: Linearised, before: float, after: float) -> float:
    """Of one sum of squares over another, in −2 ln likelihood for each reading."""
    floor = _NEGLIGIBLE**2 * _input_effect(here) + np.finfo(float).tiny
    return math.log((before + floor) / (after + floor))


def _needed(fit: ModelFit) -> float:
    """The gain that is clear. In a short log, chance alone gives some."""
    return max(CLEAR_GAIN, 2 * CLEARLY_LIKELIER / fit.contrasts.logged.sum())


def _is_promising(fit: ModelFit, parameters: Parameters, delays: Sequence[int]) -> bool:
    """Whether any change helps at all, while the errors' sizes still make up for the wrong model."""
    here = Linearised(fit, list(parameters.values()))
    best = min(least_squares(*here.table(delay))[1] for delay in delays)
    return _gain(here, float(here.errors @ here.errors), best) * len(here.errors) > 2 * CLEARLY_LIKELIER


def _clear_changes(
    free: ModelFit, named: Parameters, candidates: Parameters, written: int
) -> ModelFit | None:
    """The fit with only the changes that are clear, if any is."""
    parameters = {**named, **candidates}
    here = Linearised(free, list(parameters.values()))
    # Where a controller only cancels a disturbance, a gain of zero fits best, or a delay of one period.
    is_reversed = any(free.values[name] <= -1 for name in candidates if not _is_damping(candidates[name]))
    if is_reversed or _input_effect(here) < _INPUT_SHOWS**2 * (here.errors @ here.errors):
        return None
    values = np.array([free.values[name] for name in parameters])

    def squares(kept: set[str], delay: int) -> float:
        errors, columns = here.table(delay)
        is_free = np.array([name in kept or name in named for name in parameters], dtype=bool)
        return least_squares(errors + columns[:, ~is_free] @ values[~is_free], columns[:, is_free])[1]

    kept = set(candidates)
    delay = free.model.delay
    if _gain(here, squares(kept, written), squares(kept, delay)) < _needed(free):
        delay = written
    while kept:
        worth = {
            name: _gain(here, squares(kept - {name}, delay), squares(kept, delay)) for name in sorted(kept)
        }
        least = min(worth, key=worth.__getitem__)
        if worth[least] >= _needed(free):
            break
        kept.remove(least)
    if not kept and delay == written:
        return None
    dropped = {name: candidates[name] for name in candidates if name not in kept}
    fit = moved_by(free, dropped, np.array([-free.values[name] for name in dropped]))
    fit = replace(fit, model=replace(fit.model, delay=delay))
    return refit(fit, {name: parameters[name] for name in parameters if name not in dropped})


def _is_damping(direction: Array) -> bool:
    return bool(direction[:, : len(direction)].any())


def _rounded(fit: ModelFit, parameters: Parameters, written: Array) -> Array:
    """[A B E] with no more digits than the log determines. Unchanged entries are exactly as `written`."""
    changed = {name: direction for name, direction in parameters.items() if abs(fit.values.get(name, 0)) > 0}
    here = Linearised(fit, list(changed.values()))
    errors, columns = here.table(fit.model.delay)
    matrix = written.copy()
    for (name, direction), column in zip(changed.items(), columns.T, strict=True):
        value = fit.values[name]
        standard_errors = abs(value) * np.linalg.norm(column) / math.sqrt(np.mean(errors**2))
        digits = min(math.ceil(math.log10(max(standard_errors, 100))) + 1, _MOST_DIGITS - 2)
        matrix += float(f"{value:.{digits}g}") * direction
    tidy = np.reshape([float(f"{entry:.{_MOST_DIGITS}g}") for entry in matrix.flat], matrix.shape)
    return np.where(matrix == written, written, tidy)


def with_clear_changes(
    fit: ModelFit, named: Parameters, written: Array, delays: Sequence[int]
) -> tuple[ModelFit, float]:
    """The fit with the changes that the log demands, and how many times smaller they make the errors.

    `written` is [A B E] with 0 for the `named` parameters, which `fit` has fitted already.
    """
    possible = _candidates(fit, named)
    candidates = _told_apart(fit, named, possible)
    parameters = {**named, **candidates}
    # Where an input mimics a state, a delay would only stand in for a change that cannot be made.
    delays = possible_delays(fit, delays) if len(candidates) == len(possible) else [fit.model.delay]

    def finished(best: ModelFit) -> ModelFit:
        model = replace(best.model.with_matrix(_rounded(best, parameters, written)), ode=fit.model.ode)
        return fit_model(model, fit.log, fit.terms, sensors=fit.sensors)

    if _is_promising(fit, parameters, delays):
        # A change could soak up d's motion within a step, or the lack of it. So both get a hearing.
        bases = [fit]
        if fit.model.step and not fit.model.ode:
            moving = fit_model(replace(fit.model, ode=True), fit.log, fit.terms, sensors=fit.sensors)
            bases.append(refit(replace(moving, values=fit.values), named))
        zeros = np.zeros(len(candidates))
        freed = [settle(moved_by(base, candidates, zeros), parameters, delays) for base in bases]
        changed = _clear_changes(min(freed, key=lambda each: each.cost), named, candidates, fit.model.delay)
        gain = min(base.cost for base in bases) - changed.cost if changed else 0.0
        if changed and gain > _needed(fit) / 2:
            changed = finished(changed)
            # Feedback within a step cancels some of d, which a false delay mimics. The largest errors tell.
            if split_error(changed, path=changed.path).times(split_error(fit, path=fit.path)) < ROOM:
                return changed, math.exp(gain / 2)
    return finished(fit) if named else fit, 1.0
