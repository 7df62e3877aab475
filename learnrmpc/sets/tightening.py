"""The tightened sets Z_k, for plans of z⁺ = A z + B v + o, where o is the drift.

With W(c) the disturbance over a cell c less the drift, X = {F x ≤ h} and U = {H u ≤ g}:

s_k,i(c)   = σ_W(c)((A_Kᵏ)ᵀ F_i)                                             push on facet i from cell c
ρ_k+1,i(c) = σ_c((Aᵏ⁺¹)ᵀ F_i) + Σ_{j≤k} σ_B U_j + o((Aᵏ⁻ʲ)ᵀ F_i)             how far plans from c get
h_k+1,i    = h_k,i − η − max(0, max{s_k,i(c) : ρ_k+1,i(c) + s_k,i(c) > h_k,i − η})
g_k+1,i    = g_k,i − η − max(0, max_c σ_W(c)((K A_Kᵏ)ᵀ H_i))

Where the terms fall into several groups, each maximum is bounded by a sum over the groups.
docs/method-robust.md has the proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_count, as_vector, frozen
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_HORIZON, check_limit, check_model_size
from learnrmpc.plant import Plant, as_gain, refuse_keywords
from learnrmpc.sets.allowance import ETA, row_scales
from learnrmpc.sets.cells import Cells, cover
from learnrmpc.sets.disturbance import DisturbanceSets, check_sets, one_step_model


@dataclass(frozen=True)
class Stage:
    """Z_k, as its `states` and `inputs`. They have the rows of X and U.

    They hold for plans of z⁺ = A z + B v + `drift`. None stands for no drift.
    """

    states: Polytope
    inputs: Polytope
    drift: Array | None = field(default=None, compare=False)


def tighten(
    plant: Plant,
    W: DisturbanceSets,
    gain: ArrayLike,
    horizon: int,
    grid: Sequence[int] | None = None,
    *,
    drift: ArrayLike | None = None,
) -> tuple[Stage, ...]:
    """The sets Z_0 … Z_horizon that keep plans of z⁺ = A z + B v safe under every w ∈ W(x).

    A state facet is tightened only for the cells whose plans can get near it. A term that depends on
    an input counts with its hull over U. Empty sets are results, not errors.

    Parameters
    ----------
    plant : Plant
        With no C, sensor_noise, delay, input_rates, input_error or E.
        For an ODE, A and B are those of `W.plant`, and
        Z_0 has its pulled-in limits.
    W : DisturbanceSets
    gain : array_like
        A stabilising K, for u = K x.
    horizon : int
    grid : sequence of int, optional
        Cells along each state. By default 50 along each feature and 1 along the other states. With more
        than three features in all, each term is gridded over its own alone.
    drift : array_like, optional
        A constant part of w that your plans predict, as z⁺ = A z + B v + drift. Only the rest of w
        then takes room from the constraints.

    Returns
    -------
    tuple
        Z, with the polytopes `Z[k].states` and `Z[k].inputs`.
    """
    plant, W = one_step_model(plant, W)
    check_model_size(plant.n_states, plant.n_inputs, plant.n_terms)
    refuse_keywords(
        plant,
        "tighten",
        "Its sets assume an exact state and a free, exact input, and no forecast. Use TubeMPC.",
    )
    check_sets(plant, W)
    K = as_gain(plant, gain)
    drift = np.zeros(plant.n_states) if drift is None else as_vector("drift", drift, plant.n_states)
    return tightened_sets(plant, W, K, as_horizon(horizon), grid, drift)


def tightened_sets(
    plant: Plant, W: DisturbanceSets, K: Array, N: int, grid: Sequence[int] | None, drift: Array
) -> tuple[Stage, ...]:
    """`tighten`, for arguments that have been checked."""
    X = plant.states
    U = plant.inputs
    A_K = plant.A + plant.B @ K
    eta_x, eta_u = (ETA * scale for scale in row_scales(plant, W.terms))
    groups = cover(plant, W, grid, eta_x)

    g = [U.b - eta_u]
    for directions in matrix_powers(U.A @ K, A_K, N):
        worst = sum(_largest_push(group, directions) for group in groups)
        worst = worst + push_besides_terms(plant, directions, drift)
        g.append(g[-1] - np.maximum(worst, 0) - eta_u)

    h = [X.b]
    # The powers of an unstable A may overflow. The NaN that follows counts as "gets near".
    with np.errstate(over="ignore", invalid="ignore"):
        free = matrix_powers(X.A, plant.A, N + 1)
        forced = _forced_reach(free[:-1] @ plant.B, U, [bound + eta_u for bound in g[:-1]])
        if drift.any():
            forced += np.cumsum(free[:-1] @ drift, axis=0)
        for k, directions in enumerate(matrix_powers(X.A, A_K, N)):
            common = push_besides_terms(plant, directions, drift)
            room = h[k] - eta_x - forced[k] - common
            worst = _largest_near_push(groups, directions, free[k + 1], room) + common
            h.append(h[k] - np.maximum(worst, 0) - eta_x)

    shown = frozen(drift.copy()) if drift.any() else None
    return tuple(Stage(Polytope(X.A, h[k]), Polytope(U.A, g[k]), shown) for k in range(N + 1))


def push_besides_terms(plant: Plant, directions: Array, drift: Array) -> Array:
    """The support of the process noise less the drift, which is the same in every cell."""
    noise = 0.0 if plant.process_noise is None else plant.process_noise.support(directions)
    return noise - directions @ drift


def _largest_push(group: list[Cells], directions: Array) -> Array:
    """The largest push of a group's terms from any cell."""
    return np.max([cells.push(directions).max(axis=0) for cells in group], axis=0)


def _largest_near_push(groups: list[list[Cells]], directions: Array, free: Array, room: Array) -> Array:
    """A bound on the push of all terms from the states x with free·x + push > room; −inf for none.

    A group does not know the other groups' cells, so it assumes their largest push.
    """
    largest = np.zeros((len(groups), len(directions)))
    if len(groups) > 1:  # a single group has no others, and its grid may be large
        largest[:] = [_largest_push(group, directions) for group in groups]
    total = np.zeros(len(directions))
    for own, group in zip(largest, groups, strict=True):
        room_for_group = room - (largest.sum(axis=0) - own)
        worst = np.full(len(directions), -np.inf)
        for cells in group:
            push = cells.push(directions)
            far = cells.reach(free) + push <= room_for_group
            worst = np.maximum(worst, np.where(far, -np.inf, push).max(axis=0))
        total += worst
    return total


def _forced_reach(responses: Array, U: Polytope, bounds: list[Array]) -> Array:
    """Σ_{j≤k} σ_U_j(responses[k − j]) for each k, with U in place of an empty U_j."""
    N, facets, m = responses.shape
    finite = np.asarray(np.isfinite(responses).all(axis=2))
    directions = np.where(finite[..., None], responses, 0.0)
    reach = np.zeros((N, facets))
    for j, bound in enumerate(bounds):
        U_j = Polytope(U.A, bound)
        support = (U if U_j.is_empty() else U_j).support(directions[: N - j].reshape(-1, m))
        reach[j:] += np.where(finite[: N - j], support.reshape(N - j, facets), np.inf)
    return reach


def as_horizon(horizon: int) -> int:
    """A horizon within the limit."""
    N = as_count("horizon", horizon)
    check_limit("horizon", N, MAX_HORIZON, "Use a longer step, or reach far targets with set_target.")
    return N


def matrix_powers(rows: Array, A: Array, count: int) -> Array:
    """rows·Aᵏ for k = 0 … count − 1, stacked along a new first axis."""
    powers = np.empty((count, *rows.shape))
    for k in range(count):
        powers[k] = rows
        rows = rows @ A
    return powers
