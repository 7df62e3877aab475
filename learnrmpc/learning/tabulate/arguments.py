"""The arguments of `disturbance_sets`, checked and sorted by term."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel

from learnrmpc._checks import as_vector
from learnrmpc.errors import InputError
from learnrmpc.learning.band import Band
from learnrmpc.learning.bounds.membership import MembershipBound
from learnrmpc.learning.bounds.registry import bound_named
from learnrmpc.learning.gp import BoundedGP, fitted_band, settings_of
from learnrmpc.learning.inputs import as_size
from learnrmpc.learning.labels.outputs import as_known
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import as_features
from learnrmpc.sets.term import Term


@dataclass(frozen=True)
class TermArguments:
    """What the user says of one term."""

    band: Band
    features: list[int]
    prior: tuple[float, float]
    unmodelled: float
    lipschitz: float | None
    known: Term | None


def by_term(
    plant: Plant, gp: Any, features: Any, prior: Any, unmodelled: Any, lipschitz: Any, known: Any
) -> list[TermArguments]:
    """One entry for each column of G. Each argument but `gp` may be one value for all."""
    p = plant.n_terms
    gps = list(gp) if isinstance(gp, list | tuple) else [gp]
    parts = as_known(plant, known)
    if len(gps) != p or not all(
        isinstance(each, BoundedGP) or (each is None and part) for each, part in zip(gps, parts, strict=True)
    ):
        raise InputError(
            f"gp must be one fitted BoundedGP for each of the {p} columns of G, or None for a known one."
        )
    if p == 2 and isinstance(prior, tuple) and any(map(_is_sequence, prior)):
        raise InputError(
            f"prior = {prior!r} could be (lowers, uppers) or one range for each term. "
            "Pass a list of ranges, [(lower, upper), (lower, upper)]."
        )
    bands = [_zero_band() if each is None else fitted_band(each) for each in gps]
    for band in bands:
        _check_bound(plant, band)
    own_features = _one_each("features", features, p, is_sequence=True)
    priors = _one_each("prior", prior, p, is_sequence=True)
    extras = _one_each("unmodelled", unmodelled, p)
    slopes = _one_each("lipschitz", lipschitz, p)
    return [
        TermArguments(
            band=band,
            features=[] if gps[j] is None else _as_columns(plant, own_features[j], band.n_features),
            prior=as_prior(priors[j]),
            unmodelled=as_size("unmodelled", extras[j]),
            lipschitz=None if slopes[j] is None else as_size("lipschitz", slopes[j]),
            known=parts[j],
        )
        for j, band in enumerate(bands)
    ]


def _zero_band() -> Band:
    """The band of a term that leaves nothing to learn: the only function of norm 0."""
    gp = BoundedGP(ConstantKernel(), rkhs_bound=0, noise=0, delta=0, bound=MembershipBound.name)
    return MembershipBound().empty_band(settings_of(gp, np.zeros((1, 1))), 0)


def _check_bound(plant: Plant, band: Band) -> None:
    settings = band.settings
    if plant.ode and bound_named(settings.bound).is_random(settings.noise):
        raise InputError(
            f"A plant with ode needs bound='membership' with noise = 0, not bound={settings.bound!r} with "
            f"noise = {settings.noise:g}: d may move within a step in any way, so nothing averages out. "
            "Cover the scatter with unmodelled."
        )


def as_prior(prior: Any) -> tuple[float, float]:
    """(lower, upper), infinite where nothing is known."""
    low, high = (-np.inf, np.inf) if prior is None else as_vector("prior", prior, 2, infinite=True).tolist()
    if not (low <= high and low < np.inf and high > -np.inf):
        raise InputError(f"prior must be (lower, upper) with lower ≤ upper, not {prior!r}.")
    return low, high


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or (isinstance(item, np.ndarray) and item.ndim > 0)


def _one_each(name: str, value: Any, terms: int, *, is_sequence: bool = False) -> list[Any]:
    """One value for each term, from one for all or a list. `is_sequence` says what a single value is."""
    is_list = _is_sequence(value)
    if is_list and is_sequence:
        is_list = any(item is None or _is_sequence(item) for item in value)
    if not is_list:
        return [value] * terms
    if len(value) != terms:
        raise InputError(f"{name} must be one value, or one for each of the {terms} terms; not {value!r}.")
    return list(value)


def _as_columns(plant: Plant, features: Any, columns: int) -> list[int]:
    indices = list(as_features(plant, features))
    if len(indices) != columns:
        raise InputError(
            f"features must name one state or input for each of the {columns} columns that the GP was "
            f"fitted on, not {features!r}."
        )
    return indices
