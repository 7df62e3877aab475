"""The allowance η that absorbs solver tolerances and rounding, so that true constraints need none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.geometry.frame import RESOLUTION
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.term import Term

ETA = 1e-8  # as a share of a row's scale
_NEGLIGIBLE = 1e-9  # as a share of all that moves a state in one step
_STEPS_OF_FREE_STATE = 10  # a state with no limit at all is taken to grow for this many steps


def axis_scale(region: Polytope) -> Array:
    """The size of a non-empty set along each axis, in that axis's own units.

    It is the half-width; on an unbounded axis, the distance of the one bound from 0, or else 1.
    """
    lower, upper = region.bounds()
    far = _furthest(lower, upper)
    scale = np.where(np.isfinite(upper - lower), (upper - lower) / 2 + RESOLUTION * far, far)
    return np.where(scale > 0, scale, 1.0)


def plant_scales(plant: Plant, terms: Sequence[Term] = ()) -> tuple[Array, Array]:
    """The sizes of the states and of the inputs.

    An axis with no limits has no size of its own, and a fixed 1 would make the results depend on the
    user's units. So it takes its size from the dynamics. With speeds up to 2 m/s and steps of 0.1 s,
    one step moves an unlimited position by 0.2 m, and its size is a few such steps. An unlimited input
    is as large as it must be to move some state by that state's size in one step.

    w and v move a state too, and so does d if W's `terms` are given. Whatever shares an η must pass the same.
    """
    coupling = np.abs(np.hstack([plant.A - np.diag(np.diag(plant.A)), plant.B]))
    push = _largest_push(plant, terms)
    # An entry that is only left over from rounding must not be the first to give a state its size.
    counts = coupling > 0
    for _ in range(plant.n_states):
        size = _sizes(plant, coupling * counts, push)
        moves = coupling * size
        counted = counts
        counts = moves > _NEGLIGIBLE * (moves.sum(axis=1) + push)[:, None]
        if np.array_equal(counts, counted):
            break
    return size[: plant.n_states], size[plant.n_states :]


def _largest_push(plant: Plant, terms: Sequence[Term]) -> Array:
    """The most that G d + E v + w adds to each state in one step."""
    push = np.zeros(plant.n_states)
    if plant.process_noise is not None:
        push += _furthest(*plant.process_noise.bounds())
    if plant.E is not None and plant.measured_disturbances is not None:
        push += np.abs(plant.E) @ _furthest(*plant.measured_disturbances.bounds())
    if terms:
        push += np.abs(plant.G) @ [max(-term.lower.min(), term.upper.max()) for term in terms]
    return push


def _sizes(plant: Plant, coupling: Array, push: Array) -> Array:
    """The size of each entry of (x, u), outward from those that have limits."""
    n = plant.n_states
    regions = (plant.states, plant.inputs)
    lower, upper = np.hstack([region.bounds() for region in regions])
    own_size = np.concatenate([axis_scale(region) for region in regions])
    is_known = np.isfinite(upper - lower)
    size = np.where(is_known, own_size, _furthest(lower, upper))
    has_no_limit = np.isinf(lower[:n]) & np.isinf(upper[:n])
    steps = np.where(has_no_limit, _STEPS_OF_FREE_STATE, 1)
    pushed = np.append(push * steps, np.zeros(plant.n_inputs))
    while not is_known.all():
        derived = _sizes_from_dynamics(coupling, np.where(is_known, size, 0.0), steps)
        found = ~is_known & (derived > 0)
        if not found.any():  # a push alone comes second, since a little noise says little about a size
            found = ~is_known & (pushed > 0)
        if not found.any():  # nothing to go by, so the axis with the largest limit of its own leads
            leader = np.where(is_known, -1, size).argmax()
            found[leader] = True
            derived[leader] = own_size[leader]
        size[found] = np.maximum(size, derived + pushed)[found]
        is_known |= found
    return size


def _sizes_from_dynamics(coupling: Array, known: Array, steps: Array) -> Array:
    """The size of each entry of (x, u), from the `known` sizes of the others. 0 stands for unknown."""
    n = len(coupling)
    states = coupling @ known * steps
    effects = coupling[:, n:] / np.where(known[:n] > 0, known[:n], np.inf)[:, None]
    largest_effect = effects.max(axis=0)
    inputs = 1 / np.where(largest_effect > 0, largest_effect, np.inf)
    return np.concatenate([states, inputs])


def row_scales(plant: Plant, terms: Sequence[Term] = ()) -> tuple[Array, Array]:
    """The size of each row's left-hand side, for X and for U. η is `ETA` times this."""
    states, inputs = plant_scales(plant, terms)
    return _row_scale(plant.states, states), _row_scale(plant.inputs, inputs)


def _row_scale(region: Polytope, axis_sizes: Array) -> Array:
    return np.abs(region.A) @ axis_sizes + RESOLUTION * np.abs(region.b)


def _furthest(lower: Array, upper: Array) -> Array:
    """The distance from 0 of the further finite bound."""
    return np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in (lower, upper)))
