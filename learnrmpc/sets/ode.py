"""From a band on d(t) in ẋ = A x + B u + G d + E v + w to a plant and tables that hold over one whole step.

With a slope J, A_J = A + G J and r = d − J x, and weights λ(s) ≥ 0 of integral 1:

x⁺   = (e^(A_J h) − G_J J) x + B_J u + G_J (J x + ∫ λ r) + noise
W(z) = J z + ∫ λ(s) hull(s) ds, where hull(s) holds r over all that z can reach in the time s
noise: σ ∫ |e^(A_J (h − s)) G − G_J λ(s)| ds, where σ is the largest half-width of hull(h)

The input's error is a further term with no features. So are w and v(t) − v(0), with λ = 0.
Each limit is pulled in by the most that the path can rise above the larger of its two ends.
docs/method-ode.md has the proof.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array, frozen
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.geometry.polytope import Polytope, box_support, describe_row
from learnrmpc.limits import MAX_NODES
from learnrmpc.plant import Continuous, Plant, box_around, has_stuck_mode, held_forms, spectral_radius
from learnrmpc.sets.allowance import plant_scales, row_scales
from learnrmpc.sets.features import cut_to_limits, feature_bounds, feature_name
from learnrmpc.sets.regrid import regrid
from learnrmpc.sets.shared_table import add_terms
from learnrmpc.sets.sweep import Reach, swept_ceiling
from learnrmpc.sets.term import Term

_SPANS = 16  # of a step; hull(s) is taken at the end of each
_PIECES_PER_SPAN = (8, 64)  # least and most, for the integrals of e^(A_J s)
_CELLS = (128, 48, 16)  # at least, along each axis of a table with one, two or three features
_ENDLESS = 1e100  # growth in one step, beyond which products overflow
_ROUNDING = 1e-12  # as a share of the largest number in a sum of up to a few thousand


class Derivation(NamedTuple):
    """How the one-step sets of an ODE came about. It is `W.ode`.

    Attributes
    ----------
    plant : Plant
        The ODE's, with the true limits.
    band : tuple of Term
        The bounds on d(t) at each instant.
    slope : ndarray of shape (p, n)
        J, the part of each term that is integrated exactly.
    weights : ndarray of shape (p, pieces)
        The integral of λ over each of the equal pieces of a step.
    pull_in : ndarray
        What was taken from each entry of `plant.states.b`, so that the limits hold between the samples.
    state_pull_in : ndarray of shape (n,)
        The same for a moving limit on each state, on either side. It is inf where the limits leave a rate
        unbounded that the state depends on.
    """

    plant: Plant
    band: tuple[Term, ...]
    slope: Array
    weights: Array
    pull_in: Array
    state_pull_in: Array

    @property
    def slope_in_model(self) -> bool:
        """Whether J x is part of the one-step plant's A, so that its tables bound d − J x and not d.

        That is so where no feedback could be designed without d, as for tanks whose outflows are all in d.
        """
        return has_stuck_mode(self.plant)


def derive(
    plant: Plant, band: Sequence[Term], slope: Array | None = None
) -> tuple[Plant, list[Term], Derivation]:
    """The one-step plant of an ODE and its tables. Any `slope` is sound; by default, the band's mean one."""
    assert plant.continuous is not None and plant.step is not None
    h = plant.step
    A, B, G, E = plant.continuous
    n, p = G.shape
    terms = [cut_to_limits(plant, term) for term in band]
    J = mean_slope(plant, terms) if slope is None else slope
    A_J = A + G @ J

    terms = [_refined(_with_features(plant, *each)) for each in zip(terms, J, strict=True)]
    rates, is_bounded = _rates_that_matter(plant, plant.continuous, terms, A_J)
    others = _other_signals(plant, plant.continuous)
    with np.errstate(over="ignore", invalid="ignore"):
        response = _Response(A_J, np.hstack([G, others.columns]), h)
    held = response.held[-1]
    G_J = held @ G
    in_model = held @ response.columns[:, : p + others.n_errors]
    weights = _weights(plant, response, in_model)

    in_tables = np.zeros_like(J) if has_stuck_mode(plant) else J
    swept = []
    for j, term in enumerate(terms):
        reaches = [_reach(plant, terms, j, along, rates) for along in range(len(term.features))]
        swept.append(_one_step_term(term, J[j], in_tables[j], weights[j], reaches))
    sigma = np.array([spread for _, spread in swept])
    radius = _added_noise(response, in_model, weights) @ np.append(sigma, others.radius)
    centre = held @ others.centre
    has_noise = radius.any() or centre.any()

    # The rate at the start of a step, were r at the middle of its range.
    margin = np.abs(G) @ sigma
    rows = np.vstack([np.eye(n), -np.eye(n), plant.states.A])
    rises = _pull_in(rows, response, np.append(sigma, others.spread), rates[0] - margin, rates[1] + margin)
    sizes = np.concatenate([np.tile(plant_scales(plant)[0], 2), row_scales(plant)[0]])
    # The proof needs each pull-in strictly larger than the rise.
    up, down, pull_in = np.split(rises + _ROUNDING * (rises + sizes), [n, 2 * n])
    state_pull_in = np.where(is_bounded, np.maximum(up, down), np.inf)
    one_step = Plant(
        response.powers[-1] - G_J @ in_tables,
        held @ B,
        G_J,
        _pulled_in(plant.states, pull_in),
        plant.inputs,
        Polytope.box(centre - radius, centre + radius) if has_noise else None,
        step=h,
        C=plant.C,
        sensor_noise=plant.sensor_noise,
        delay=plant.delay,
        input_rates=plant.input_rates,
        input_error=None if plant.input_error is None else Polytope.box(*plant.input_error.bounds()),
        E=None if E is None else held @ E,
        measured_disturbances=plant.measured_disturbances,
    )
    record = Derivation(plant, tuple(band), *map(frozen, (J, weights[:p], pull_in, state_pull_in)))
    return one_step, [term for term, _ in swept], record


def mean_slope(plant: Plant, terms: Sequence[Term]) -> Array:
    """The mean gradient in x of each term's middle over its table, of shape (p, n)."""
    slope = np.zeros((len(terms), plant.n_states))
    for row, term in zip(slope, terms, strict=True):
        for j, feature in enumerate(term.features):
            if feature >= plant.n_states:
                continue
            middle = np.moveaxis((term.lower + term.upper) / 2, j, 0)
            rise = middle[-1] - middle[0]
            for axis in term.axes[:j] + term.axes[j + 1 :]:
                rise = np.tensordot(np.diff(axis) / np.ptp(axis), (rise[:-1] + rise[1:]) / 2, axes=1)
            row[feature] = rise / np.ptp(term.axes[j])
    return slope


def linear_at_nodes(term: Term, slope: Array) -> Array:
    """slope·x at the nodes of a term's table. `slope` is one row of J."""
    gradient = [slope[feature] if feature < len(slope) else 0.0 for feature in term.features]
    return np.asarray(sum(map(np.multiply, gradient, np.ix_(*term.axes))))


class _Response:
    """e^(A t) on equal pieces of a step, with what bounds it within each. `columns` are what drives ẋ."""

    def __init__(self, A: Array, columns: Array, step: float) -> None:
        n = len(A)
        per_span = np.clip(math.ceil(step * spectral_radius(np.abs(A))), *_PIECES_PER_SPAN)
        self.A = A
        self.columns = columns
        self.pieces = _SPANS * int(per_span)
        self.width = step / self.pieces
        transition, held = held_forms(A, np.eye(n), self.width)
        self.powers = np.empty((self.pieces + 1, n, n))  # e^(A t) at the ends of the pieces
        self.powers[0] = np.eye(n)
        for k in range(self.pieces):
            self.powers[k + 1] = self.powers[k] @ transition
        self.held = np.cumsum([np.zeros((n, n)), *(self.powers[:-1] @ held)], axis=0)  # ∫₀ᵗ e^(A s) ds
        # |e^(A t)| ≤ growth, entry by entry, for t within one piece.
        growing = np.abs(A) + np.diag(np.minimum(np.diag(A), 0))
        self.growth = held_forms(growing, np.eye(n), self.width)[0]
        if not (np.abs([*self.powers, self.growth]) < _ENDLESS).all():
            raise CertificationError("The plant grows beyond any bound within one step. Use a shorter step.")

    def derivative_bound(self, rows: Array, order: int) -> Array:
        """Bounds on |rows · A^order · e^(A t)| over each piece."""
        return np.abs(rows @ np.linalg.matrix_power(self.A, order) @ self.powers[:-1]) @ self.growth

    def bending(self, rows: Array) -> Array:
        """A bound on ∫ |rows · e^(A t) · columns − its chord on each piece| dt."""
        return self.width**3 / 12 * self.derivative_bound(rows, 2).sum(axis=0) @ np.abs(self.columns)

    def under_chords(self, left: Array, right: Array) -> Array:
        """A bound on ∫ |chords|, from their values at the left and right ends of consecutive pieces."""
        return self.width / 2 * (np.abs(left) + np.abs(right)).sum(axis=0)


def _noise_rates(plant: Plant) -> tuple[Array, Array]:
    """The box that holds w(t)."""
    assert plant.step is not None
    lower, upper = box_around(plant.process_noise, plant.n_states)
    return lower / plant.step, upper / plant.step


def measured_change(plant: Plant) -> tuple[Array, Array]:
    """The box that holds v(t) − v(0) within a step of an ODE."""
    width = np.ptp(box_around(plant.measured_disturbances, 0), axis=0)
    if plant.measured_rates is None:
        return -width, width
    lower, upper = plant.measured_rates.bounds()
    return np.maximum(lower, -width), np.minimum(upper, width)


class _Signals(NamedTuple):
    """What drives ẋ besides x, u and d, and moves within a step: the input's error, w, and v(t) − v(0)."""

    columns: Array
    radius: Array  # the half-width of each signal's box
    spread: Array  # the half-width of what it covers within one step
    centre: Array  # what the middles of w and of v's change add to ẋ
    n_errors: int  # the first columns are the input's error, which the one-step plant has too


def _other_signals(plant: Plant, ode: Continuous) -> _Signals:
    E = np.empty((plant.n_states, 0)) if ode.E is None else ode.E
    error = np.array(box_around(plant.input_error, plant.n_inputs))
    noise = np.array(_noise_rates(plant))
    change = np.array(measured_change(plant))
    width = np.ptp(np.hstack([error, noise, change]), axis=0)
    # v cannot leave its set, which may be narrower than the box of its change.
    covered = np.minimum(
        width, np.ptp(np.hstack([error, noise, box_around(plant.measured_disturbances, 0)]), axis=0)
    )
    moves = width > 0
    return _Signals(
        columns=np.hstack([ode.B, np.eye(plant.n_states), E])[:, moves],
        radius=width[moves] / 2,
        spread=covered[moves] / 2,
        centre=noise.mean(axis=0) + E @ change.mean(axis=0),
        n_errors=int(moves[: plant.n_inputs].sum()),
    )


def _rates(plant: Plant, ode: Continuous, terms: Sequence[Term]) -> tuple[Array, Array]:
    """The box that holds ẋ on X × U."""
    d_lower = np.array([term.lower.min() for term in terms])
    d_upper = np.array([term.upper.max() for term in terms])

    def largest(sign: float) -> Array:
        linear = plant.states.support(sign * ode.A) + plant.inputs.support(sign * ode.B)
        for columns, region in ((ode.B, plant.input_error), (ode.E, plant.measured_disturbances)):
            if columns is not None and region is not None:
                linear = linear + box_support(sign * columns, *region.bounds())
        return linear + box_support(sign * ode.G, d_lower, d_upper)

    w_lower, w_upper = _noise_rates(plant)
    return w_lower - largest(-1), w_upper + largest(1)


def _rates_that_matter(
    plant: Plant, ode: Continuous, terms: Sequence[Term], A_J: Array
) -> tuple[tuple[Array, Array], Array]:
    """`_rates` with 0 for the unbounded ones, and which states depend on none. Limited ones must not."""
    lower, upper = _rates(plant, ode, terms)
    unbounded = np.isinf(upper - lower)
    depends = np.eye(plant.n_states, dtype=bool)
    for _ in range(plant.n_states):
        depends = depends | (depends @ (A_J != 0))
    culprits = unbounded & depends[plant.states.A.any(axis=0)].any(axis=0)
    if culprits.any():
        raise InputError(_unbounded_rate(plant, ode, int(culprits.argmax())))
    return (np.where(unbounded, 0.0, lower), np.where(unbounded, 0.0, upper)), ~(depends @ unbounded)


def _unbounded_rate(plant: Plant, ode: Continuous, state: int) -> str:
    lower, upper = feature_bounds(plant)
    culprits = np.flatnonzero((np.hstack([ode.A, ode.B])[state] != 0) & np.isinf(upper - lower))
    free = " and ".join(feature_name(plant, index) for index in culprits.tolist())
    return (
        f"With ode, the rate of x[{state}] must be bounded, but it depends on {free}, which the limits leave "
        f"unbounded. Give {free} a lower and an upper limit, even if generous."
    )


def _weights(plant: Plant, response: _Response, G_J: Array) -> Array:
    """∫ λ over each piece: the absolute share of that piece in the state that a column of G_J moves most."""
    terms = np.arange(G_J.shape[1])
    driven = (np.abs(G_J) / plant_scales(plant)[0][:, None]).argmax(axis=0)
    effects = np.diff(response.held, axis=0) @ response.columns
    shares = np.abs(effects[::-1, driven, terms]).T  # an instant s acts through e^(A_J (h − s))
    shares[~shares.any(axis=1)] = 1.0
    return shares / shares.sum(axis=1, keepdims=True)


def _one_step_term(
    term: Term, slope: Array, in_table: Array, weights: Array, reaches: Sequence[Reach]
) -> tuple[Term, float]:
    """The table of `in_table`·x + ∫ λ r, and σ. `reaches` are those of a whole step."""
    linear = linear_at_nodes(term, slope)
    lower = upper = linear_at_nodes(term, in_table)
    for span, weight in enumerate(weights.reshape(_SPANS, -1).sum(axis=1), start=1):
        # A state moves at a bounded rate, but the input's error may jump at once.
        shares = [span / _SPANS if feature < len(slope) else 1.0 for feature in term.features]
        so_far = [
            Reach(back * share, ahead * share) for (back, ahead), share in zip(reaches, shares, strict=True)
        ]
        floor = -swept_ceiling(linear - term.lower, term.axes, so_far)
        ceiling = swept_ceiling(term.upper - linear, term.axes, so_far)
        lower = lower + weight * floor
        upper = upper + weight * ceiling
    rounding = _ROUNDING * max(np.abs(part).max() for part in (linear, term.lower, term.upper))
    spread = float(np.max(ceiling - floor)) / 2 + rounding
    return Term(term.features, term.axes, lower - rounding, upper + rounding), spread


def _reach(plant: Plant, terms: Sequence[Term], index: int, along: int, rates: tuple[Array, Array]) -> Reach:
    """How far a feature of one term can move in a step, from each of its nodes. An input moves by its error.

    The rates over all of X give a first window. The state's effect on its own rate, directly and through
    this term, is then taken over that window alone.
    """
    assert plant.continuous is not None and plant.step is not None
    term = terms[index]
    state = term.features[along]
    if state >= plant.n_states:
        width = np.ptp(box_around(plant.input_error, plant.n_inputs), axis=0)[state - plant.n_states]
        return Reach(width, width)
    axis = term.axes[along]
    step = plant.step
    A, G = plant.continuous.A.copy(), plant.continuous.G.copy()
    direct, through_term = A[state, state], G[state, index]
    A[state, state] = G[state, index] = 0
    others = _rates(plant, plant.continuous._replace(A=A, G=G), terms)
    first = Reach(step * max(-rates[0][state], 0), step * max(rates[1][state], 0))

    def distance(sign: int, of_others: Array) -> Array:
        pushes = np.moveaxis(sign * through_term * np.array([term.lower, term.upper]), 1 + along, 0)
        own = sign * direct * axis + pushes.reshape(len(axis), -1).max(axis=1)
        return step * np.maximum(sign * of_others[state] + swept_ceiling(own, [axis], [first]), 0)

    return Reach(*map(distance, (-1, 1), others))


def _with_features(plant: Plant, term: Term, slope: Array) -> Term:
    """The same bounds on a table that runs along every state that `slope` does, as an earlier band's may."""
    limits = np.column_stack(feature_bounds(plant))
    for feature in np.flatnonzero(slope).tolist():
        if feature not in term.features:
            term = add_terms(term, Term([feature], [limits[feature]], [0, 0], [0, 0]))
    return term


def _refined(term: Term) -> Term:
    """The term with its wide cells divided, since a sweep moves its kinks to where it has no nodes."""
    axes = []
    for axis in term.axes:
        parts = np.ceil(np.diff(axis) / np.ptp(axis) * _CELLS[len(term.axes) - 1]).astype(int)
        cells = zip(axis[:-1], axis[1:], parts, strict=True)
        axes.append(np.unique(np.concatenate([np.linspace(low, high, k + 1) for low, high, k in cells])))
    return regrid(term, axes) if math.prod(map(len, axes)) <= MAX_NODES else term


def _added_noise(response: _Response, G_J: Array, weights: Array) -> Array:
    """Bounds on ∫ |e^(A_J (h − s)) G − G_J λ(s)| ds, with λ = 0 for the columns beyond those of G_J."""
    effects = response.powers @ response.columns
    modelled = np.zeros_like(effects[1:])
    modelled[..., : len(weights)] = G_J * weights.T[::-1, None, :] / response.width
    chords = response.under_chords(effects[:-1] - modelled, effects[1:] - modelled)
    rounding = _ROUNDING * response.under_chords(effects[:-1], effects[1:])
    return chords + response.bending(np.eye(len(G_J))) + rounding


def _pull_in(rows: Array, response: _Response, sigma: Array, slowest: Array, fastest: Array) -> Array:
    """For each row a, a bound on a·x(s) − max(a·x(0), a·x(h)) over the step.

    With Ψ(s) = ∫₀ˢ e^(A_J t) dt, any θ in [0, 1], and a first rate ν between `slowest` and `fastest`:
    a·x(s) − (1 − θ) a·x(0) − θ a·x(h) = a (Ψ(s) − θ Ψ(h)) ν + the effect of r's moves within ±σ.
    """
    speed = np.maximum(np.abs(slowest), np.abs(fastest))
    held = rows @ response.held
    effects = rows @ response.powers @ response.columns
    pieces = response.pieces
    at_ends = np.zeros(len(rows))
    for k in range(1, pieces):
        theta = _best_share(held[k], held[-1], speed)[:, None]
        before = effects[: k + 1] - theta * effects[pieces - k :]
        after = theta * effects[: pieces - k + 1]
        moves = sum(response.under_chords(part[:-1], part[1:]) for part in (before, after))
        rise = box_support(held[k] - theta * held[-1], slowest, fastest) + moves @ sigma
        at_ends = np.maximum(at_ends, rise)
    at_ends += 2 * response.bending(rows) @ sigma

    # Within a piece, the smooth part of the path bends, and the part that r's moves cause has a bounded rate.
    width = response.width
    turning = response.derivative_bound(rows, 1)
    rough = np.abs(rows @ response.columns) + width * turning.sum(axis=0) @ np.abs(response.columns)
    return at_ends + width**2 / 8 * (turning @ speed).max(axis=0) + width / 2 * rough @ sigma


def _best_share(part: Array, whole: Array, speed: Array) -> Array:
    """For each row, the θ in [0, 1] with the least |part − θ·whole| · speed. It cancels one entry."""
    candidates = np.clip(np.divide(part, whole, out=np.zeros_like(part), where=whole != 0), 0, 1)
    costs = np.abs(part[:, None] - candidates[..., None] * whole[:, None]) @ speed
    return candidates[np.arange(len(part)), costs.argmin(axis=1)]


def _pulled_in(states: Polytope, pull_in: Array) -> Polytope:
    if np.isfinite(pull_in).all() and not (pulled := Polytope(states.A, states.b - pull_in)).is_empty():
        return pulled
    room = states.b + states.support(-states.A)
    row = int(np.argmax(pull_in / np.maximum(room, np.finfo(float).tiny)))
    limit = describe_row(states.A[row], states.b[row], "x")
    raise CertificationError(
        f"Between two samples the plant may overshoot the limit {limit} by {pull_in[row]:.3g}, which leaves "
        "no room within the limits. Use a shorter step, a narrower band on d, or a smaller range of inputs."
    )
