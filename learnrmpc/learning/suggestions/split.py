"""The sensor or the plant? One linear program splits the error between them.

No log can tell a sensor's error from quick real motion, so each has a price. Over the states at every step
and the smooth loads, minimise the price of the bounds n and w, where

    |y − C x| ≤ n              x⁺ = A x + drive + G load + F e              |e| ≤ w

So the bounds explain the log as a whole, and not only each window of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError
from learnrmpc.learning.labels.prepared import Indices
from learnrmpc.learning.suggestions.curves import CLEARLY_LIKELIER, spread_out
from learnrmpc.learning.suggestions.fit import BLOCK
from learnrmpc.learning.suggestions.model_fit import LoggedPath, ModelFit
from learnrmpc.learning.suggestions.smoothing import Chain, state_scales
from learnrmpc.learning.suggestions.stretches import responses

WINDOWS = (2, 8, 32)  # steps: the longer, the cheaper the sensor's error

# The band's half-width is about the bound less the largest real error. So a bound that is a little too small
# gives a narrow, wrong band before it gives a conflict, and the rest of the log has larger errors.
ROOM = 1.5

_STEPS = 1_000  # of the program: half where the errors are largest, and half spread over the log
_UNIFORM_CREST = math.sqrt(3)  # the bound of a uniform error, over its root mean square
_HIDDEN = 0.02  # of a term's range: the scatter that is assumed where a noisy sensor could hide it
_RESOLUTION = 1e-3  # of a term's range: no fit is trusted further, however clean the log
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class ErrorSplit:
    """Half-widths that explain the log, with no room to spare."""

    sensors: Array
    terms: Array
    process: Array
    least_terms: Array  # without what a noisy sensor may hide

    def times(self, other: ErrorSplit) -> float:
        """The product of the ratios of the sensors' and the terms' bounds to those of another split."""
        own, others = (np.append(each.sensors, each.terms) for each in (self, other))
        both = (own > 0) & (others > 0)
        return float(np.prod(own[both] / others[both]))


def term_ranges(fit: ModelFit) -> Array:
    """Of each term over the log, with its known part."""
    return np.array([load.span for load in fit.loads]) + np.ptp(fit.path.known, axis=(0, 1))


def usual_errors(fit: ModelFit) -> tuple[Array, Array, Array]:
    """The root mean square of each sensor's error and of each push, and of the terms' quick pushes alone."""
    q = len(fit.model.C)
    p = len(fit.terms)
    contrasts = fit.contrasts
    weights = fit.whitening.weights
    sizes = fit.sizes.copy()
    if fit.sensors:
        # Process noise that the log does not clearly show is not there.
        limit = fit.whitening.cost(fit.residuals) + CLEARLY_LIKELIER
        for source in range(q + p, len(sizes) - p):
            trial = contrasts.likeliest(fit.residuals, (sizes > 0) & (np.arange(len(sizes)) != source))
            if contrasts.whitening(trial, weights).cost(fit.residuals) < limit:
                sizes = trial
        for j, wanted in enumerate(_HIDDEN * term_ranges(fit)):
            sizes[q + j] = contrasts.plausible(fit.residuals, sizes, weights, q + j, wanted)
    sensors, quick, process, drifts = np.split(sizes, [q, q + p, len(sizes) - p])
    pushes = np.maximum(np.hypot(quick, drifts), _RESOLUTION * term_ranges(fit))
    return sensors, np.append(pushes, process), quick


def sensor_gains(fit: ModelFit, window: int) -> Array:
    """How much each sensor's error adds to each term's mean over a window, in rows of terms."""
    sampled = fit.sampled
    q = len(fit.model.C)
    n, p = sampled.G.shape
    length = max(window, math.ceil((n + p) / q) - 1)
    O, T = responses(sampled.A, fit.model.C, length)
    units = np.tile(fit.sizes[:q], length + 1)[:, None]
    effects = np.hstack([O, T.sum(axis=1) @ sampled.G]) / units
    norms = np.maximum(np.linalg.norm(effects, axis=0), np.finfo(float).tiny ** 0.5)
    weights = np.linalg.pinv(effects / norms)[n:] / norms[n:, None] / units.T
    return np.abs(weights).reshape(p, -1, q).sum(axis=1)


def _chosen(path: LoggedPath, sensors: Array, pushes: Array) -> Indices:
    """The places in the path of the steps that enter the program."""
    places = np.arange(len(path.chain.steps))
    if len(places) <= _STEPS:
        return places
    errors = np.hstack([path.smoothed.pushes, path.smoothed.misreadings[path.chain.starts]])
    errors[:, : path.clear.shape[1]] *= path.clear
    units = np.append(pushes, sensors)
    worst = np.abs(errors[:, units > 0] / units[units > 0])
    chosen = np.zeros(len(places), dtype=bool)
    orders = np.argsort(-worst, axis=0)
    for place in orders.ravel():
        if not chosen[place]:
            chosen[max(place - BLOCK // 2, 0) : place + BLOCK // 2] = True
            if chosen.sum() > _STEPS / 2:
                break
    blocks = spread_out(path.states[::BLOCK], _STEPS // (2 * BLOCK))
    return places[chosen | np.isin(places // BLOCK, blocks)]


def _solve(cost: Array, equal: sparse.csr_array, below: sparse.csr_array, bounds: Array) -> Array:
    """The cheapest z with equal @ z = 0 and below @ z ≤ bounds."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.iterative_refinement_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    cones = [clarabel.ZeroConeT(equal.shape[0]), clarabel.NonnegativeConeT(below.shape[0])]
    rows = sparse.csc_matrix(sparse.vstack([equal, below]))
    right = np.append(np.zeros(equal.shape[0]), bounds)
    no_squares = sparse.csc_matrix((len(cost), len(cost)))
    found = clarabel.DefaultSolver(no_squares, cost, rows, right, cones, settings).solve()
    if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        raise CertificationError(
            f"The linear program for the errors' bounds failed ({found.status}). Check the model against the "
            "log, or write sensor_noise and unmodelled yourself."
        )
    return np.array(found.x)


def _least_bounds(
    fit: ModelFit, path: LoggedPath, units: Array, prices: Array, sensor_noise: Array | None
) -> Array:
    """n and w, one after the other, like their `units` and `prices`.

    The unknowns are scaled changes from the smoothed path: of the states, of the pushes together with the
    loads, and of the loads' coefficients. The bounds come last.
    """
    q = len(fit.model.C)
    p = len(fit.terms)
    places = _chosen(path, units[:q], units[q:])
    chain = Chain(path.chain.steps[places])
    count = len(places)
    moving = np.flatnonzero(units[q:]) if fit.sensors else np.arange(0)
    F = fit.pushes[:, moving] * units[q:][moving]
    scales = state_scales(fit.sampled.A, F)
    dynamics = chain.dynamics(fit.sampled.A * scales / scales[:, None])
    pushing = sparse.kron(sparse.eye_array(count), sparse.csr_array(F / scales[:, None]))
    motion = sparse.hstack([dynamics, -pushing], format="csr") if fit.sensors else sparse.csr_array((0, 0))
    changes = [
        load.changes(term.at(path.points[places])).mean(axis=1) / unit
        for load, term, unit in zip(fit.loads, fit.terms, units[q:], strict=False)
    ]
    ends = np.cumsum([motion.shape[1]] + [each.shape[1] for each in changes])
    unknowns = sparse.eye_array(ends[-1] + len(units), format="csr")

    rows = []
    right = []

    def within(source: int, now: Array, change: sparse.csr_array) -> None:
        """|now + change| ≤ the source's bound."""
        is_given = source < q and sensor_noise is not None
        bound = 0 * change if is_given else unknowns[np.full(len(now), ends[-1] + source)]
        given = sensor_noise[source] if is_given and sensor_noise is not None else 0.0
        rows.extend([change - bound, -change - bound])
        right.extend([(given - now) / units[source], (given + now) / units[source]])

    misreadings = path.smoothed.misreadings[np.searchsorted(path.chain.rows, chain.rows)]
    for i in range(q if fit.sensors else 0):
        seen = sparse.kron(sparse.eye_array(len(chain.rows)), fit.model.C[[i]] * scales / units[i])
        within(i, misreadings[:, i], -sparse.csr_array(seen) @ unknowns[: dynamics.shape[1]])
    for s in np.union1d(moving, np.arange(p)).tolist():
        change = sparse.csr_array((count, unknowns.shape[1]))
        if fit.sensors:
            change = unknowns[dynamics.shape[1] + len(moving) * np.arange(count) + np.searchsorted(moving, s)]
        kept = np.arange(count)
        if s < p:
            change = change - sparse.csr_array(changes[s]) @ unknowns[ends[s] : ends[s + 1]]
            kept = np.flatnonzero(path.clear[places, s])
        within(q + s, path.smoothed.pushes[places[kept], s], change[kept])
    coefficients = unknowns[ends[0] : ends[-1]]
    rows += [coefficients, -coefficients, -unknowns[ends[-1] :]]
    right += [np.ones(2 * coefficients.shape[0]), np.zeros(len(units))]

    cost = np.append(np.zeros(ends[-1]), prices)
    found = _solve(cost, motion @ unknowns[: ends[0]], sparse.vstack(rows), np.concatenate(right))
    return np.maximum(found[ends[-1] :], 0) * units


def split_error(
    fit: ModelFit,
    window: int | None = None,
    sensor_noise: Array | None = None,
    path: LoggedPath | None = None,
) -> ErrorSplit:
    """The cheapest bounds along a `path`, by default through the whole log.

    Each source costs its bound over its likeliest size. With a `window`, a sensor costs what it adds to the
    terms' labels of that length instead. Half-widths in `sensor_noise` fix the sensors' bounds.
    """
    path = path or fit.everywhere()
    q = len(fit.model.C)
    p = len(fit.terms)
    sensors, pushes, quick = usual_errors(fit)
    units = np.append(sensors, pushes)
    prices = np.ones(len(units))
    if window is not None and fit.sensors:
        prices[:q] = sensors * (sensor_gains(fit, window) / pushes[:p, None]).sum(axis=0)
    found = _least_bounds(fit, path, units, prices / prices.max() + _TOLERANCE, sensor_noise)

    terms = np.maximum(found[q : q + p], _RESOLUTION * term_ranges(fit))
    process = np.zeros(len(fit.model.A))
    if not fit.sensors:
        process[fit.noisy_states] = np.abs(path.smoothed.pushes[:, p:]).max(axis=0)
        return ErrorSplit(np.zeros(q), terms, process, found[q : q + p])
    process[fit.noisy_states] = found[q + p :]
    if window is None:
        # The program lets each error hide behind the others. None is smaller than a uniform one of its size.
        found[:q] = np.maximum(found[:q], _UNIFORM_CREST * sensors)
        terms = np.maximum(terms, _UNIFORM_CREST * quick)
    return ErrorSplit(found[:q] if sensor_noise is None else sensor_noise, terms, process, found[q : q + p])
