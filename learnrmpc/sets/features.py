"""Features: the entries of (x, u) that an unknown term depends on, and the range that a table must cover."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant, box_around
from learnrmpc.sets.regrid import regrid
from learnrmpc.sets.term import Term, as_indices

# The bounds of a general polytope come from LPs, which round outward by these shares of its width and size.
_ROUNDING_OF_WIDTH = 1e-12
_ROUNDING_OF_SIZE = 1e-14


def feature_name(plant: Plant, feature: int) -> str:
    """A feature as users write it: x[i] or u[j]."""
    return f"x[{feature}]" if feature < plant.n_states else f"u[{feature - plant.n_states}]"


def feature_bounds(plant: Plant) -> tuple[Array, Array]:
    """The box around X × (U ⊕ input_error), since d sees the input that is really applied."""
    applied = np.add(plant.inputs.bounds(), box_around(plant.input_error, plant.n_inputs))
    lower, upper = np.hstack([plant.states.bounds(), applied])
    return lower, upper


def as_features(plant: Plant, features: Sequence[int]) -> tuple[int, ...]:
    """Distinct indices into (x, u), at most `MAX_FEATURES` of them."""
    indices = as_indices(features)
    n = plant.n_states
    if any(index >= n + plant.n_inputs for index in indices):
        raise InputError(
            f"features must be distinct state indices below {n}, or {n} + j for input j of "
            f"{plant.n_inputs}, not {list(indices)}."
        )
    return indices


def cut_to_inputs(plant: Plant, term: Term) -> Term:
    """The term with its input axes cut to `feature_bounds`, which they must cover."""
    return cut_to_limits(plant, term, first=plant.n_states)


def cut_to_limits(plant: Plant, term: Term, first: int = 0) -> Term:
    """The term with its axes cut to `feature_bounds`, which they must cover, from feature `first` on."""
    if all(feature < first for feature in term.features):
        return term
    lower, upper = feature_bounds(plant)
    axes = []
    for feature, axis in zip(term.features, term.axes, strict=True):
        if feature < first:
            axes.append(axis)
            continue
        check_cover(plant, feature, axis, lower[feature], upper[feature])
        start, end = np.clip([lower[feature], upper[feature]], axis[0], axis[-1])
        nodes = np.unique(np.clip(axis, start, end))
        axes.append(nodes if len(nodes) > 1 else axis)  # a feature with no range cannot make a table
    return regrid(term, axes)


def check_cover(plant: Plant, feature: int, axis: Array, lower: float, upper: float) -> None:
    """Refuse a table whose `axis` does not cover [lower, upper]."""
    rounding = _ROUNDING_OF_WIDTH * (axis[-1] - axis[0]) + _ROUNDING_OF_SIZE * np.abs(axis).max()
    if lower < axis[0] - rounding or upper > axis[-1] + rounding:
        limits = "states" if feature < plant.n_states else "inputs"
        if limits == "inputs" and plant.input_error is not None:
            limits += ", with input_error,"
        raise InputError(
            f"W covers {feature_name(plant, feature)} in [{axis[0]:g}, {axis[-1]:g}], but the plant's "
            f"{limits} reach [{lower:g}, {upper:g}]. Widen the table or narrow the constraints."
        )
