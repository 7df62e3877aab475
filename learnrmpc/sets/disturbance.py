"""W(x), as one lookup table for each unknown term."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, Immutable, as_array, as_count, as_number, as_vector
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_NODES
from learnrmpc.plant import Plant, check_plant, has_stuck_mode, with_changes
from learnrmpc.sets.features import as_features, check_cover, cut_to_inputs, feature_bounds, feature_name
from learnrmpc.sets.ode import Derivation, derive
from learnrmpc.sets.outline import outline
from learnrmpc.sets.shared_table import SHARED_NODES, SharedGrid, obstacle_to_sharing
from learnrmpc.sets.term import Term, as_axes, as_indices, check_order, describe_nodes, interpolate, locate

_BLOCK = 2**20  # interpolated values at a time, which bounds the memory of a hull over U
_SAME_ENTRY = 1e-10  # two ways of sampling one model differ by less than this share
_NEGLIGIBLE_ENTRY = 1e-14  # as a share of a matrix's largest


class _NoSharedTableError(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and `inspect` can ask."""


class DisturbanceSets(Immutable):
    """The sets W(x, u) = G·[lower(x, u), upper(x, u)] ⊕ process noise. They never change.

    Each unknown term has a table, which is interpolated multilinearly and must bound the term between
    the nodes too. `disturbance_sets` builds such tables from a GP. This constructor puts all terms on
    one grid over the states; `from_terms` gives each its own.

    For a plant with `ode`, the given tables bound d(t) at each instant. The sets are then derived from
    them, and hold over one whole step of `W.plant`.

    Parameters
    ----------
    plant : Plant
    features : sequence of int
        The indices of the states that d depends on.
    axes : sequence of array_like
        Increasing nodes, one array per feature.
    lower, upper : array_like
        Of shape (*nodes, p). The last axis may be left out when p = 1.
    delta : float
        The probability that the tables fail to bound d.
    assumptions : mapping, optional
        What the tables rest on, as JSON data. It is saved with them.

    Attributes
    ----------
    terms : tuple of Term
        One for each column of G.
    plant : Plant
        The plant that these sets belong to. For an ODE it is the one-step plant, with the limits pulled
        in and more process noise.
    ode : Derivation or None
        For an ODE: its `plant`, the `band` that was given, the `pull_in` of each limit, and the
        `state_pull_in` of a moving limit on each state.
    """

    plant: Plant
    terms: tuple[Term, ...]
    delta: float
    assumptions: dict[str, Any]
    ode: Derivation | None = None
    _shared_nodes: int

    def __init__(
        self,
        plant: Plant,
        features: Sequence[int],
        axes: Sequence[ArrayLike],
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        delta: float = 0.0,
        assumptions: Mapping[str, Any] | None = None,
    ) -> None:
        check_plant(plant)
        features = as_indices(features)
        if any(feature >= plant.n_states for feature in features):
            raise InputError(
                f"features must be distinct state indices below {plant.n_states}, not {list(features)}. "
                "For a term that depends on an input, use DisturbanceSets.from_terms."
            )
        nodes = as_axes(axes, len(features))
        shape = (*map(len, nodes), plant.n_terms)
        low = _as_table("lower", lower, shape)
        high = _as_table("upper", upper, shape)
        check_order(low, high)
        terms = [Term(features, nodes, low[..., j], high[..., j]) for j in range(plant.n_terms)]
        self._fill(plant, terms, delta, assumptions, SHARED_NODES)

    @classmethod
    def from_terms(
        cls,
        plant: Plant,
        terms: Sequence[Term],
        delta: float = 0.0,
        *,
        assumptions: Mapping[str, Any] | None = None,
        shared_nodes: int = SHARED_NODES,
    ) -> DisturbanceSets:
        """Sets from one `Term` for each column of G, each with its own features and grid.

        `shared_nodes` limits the table that `lower` and `upper` show, if they are asked for.
        That table may always have as many nodes as the largest term.
        """
        check_plant(plant)
        if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
            raise InputError("terms must be a list of Term, one for each column of G.")
        if len(terms) != plant.n_terms:
            raise InputError(f"G has {plant.n_terms} column(s), so terms needs as many, not {len(terms)}.")
        for term in terms:
            as_features(plant, term.features)
        sets = cls.__new__(cls)
        sets._fill(plant, terms, delta, assumptions, as_count("shared_nodes", shared_nodes))
        return sets

    @classmethod
    def constant(cls, plant: Plant, lower: ArrayLike, upper: ArrayLike) -> DisturbanceSets:
        """The same bounds on d at every state: one number each, or one per unknown term."""
        check_plant(plant)
        sides = [as_vector("lower", lower), as_vector("upper", upper)]
        low, high = (np.repeat(side, plant.n_terms) if len(side) == 1 else side for side in sides)
        return cls(plant, (), (), low, high)

    def _fill(
        self,
        plant: Plant,
        terms: Sequence[Term],
        delta: float,
        assumptions: Mapping[str, Any] | None,
        shared_nodes: int,
    ) -> None:
        delta = as_number("delta", delta, minimum=0)
        if delta >= 1:
            raise InputError(f"delta must be below 1, not {delta}.")
        ode = None
        if plant.ode:
            plant, terms, ode = derive(plant, terms)
        vars(self).update(
            ode=ode,
            plant=plant,
            terms=tuple(terms),
            delta=delta,
            assumptions=copy.deepcopy(dict(assumptions or {})),
            _shared_nodes=min(shared_nodes, MAX_NODES),
        )

    @property
    def depends_on_inputs(self) -> bool:
        """Whether some term has an input among its features."""
        return any(feature >= self.plant.n_states for term in self.terms for feature in term.features)

    @property
    def has_shared_table(self) -> bool:
        """Whether `features`, `axes`, `lower` and `upper` exist: at most three features, all states."""
        return obstacle_to_sharing(self.terms, self.plant.n_states) is None

    @property
    def shared_table_is_exact(self) -> bool:
        """Whether the shared table exists and gives the same bounds as the terms, up to rounding."""
        return self.has_shared_table and self._shared_grid.is_exact

    @property
    def features(self) -> tuple[int, ...]:
        """The states that the shared table runs over. That table encloses every term's."""
        return self._shared_grid.features

    @property
    def axes(self) -> tuple[Array, ...]:
        """The nodes of the shared table, along each of `features`."""
        return self._shared_grid.axes

    @property
    def lower(self) -> Array:
        """The lower bounds of the shared table, of shape (*nodes, p)."""
        return self._shared_bounds[0]

    @property
    def upper(self) -> Array:
        """The upper bounds of the shared table, of shape (*nodes, p)."""
        return self._shared_bounds[1]

    @cached_property
    def _shared_grid(self) -> SharedGrid:
        obstacle = obstacle_to_sharing(self.terms, self.plant.n_states)
        if obstacle is not None:
            raise _NoSharedTableError(
                f"W has no shared features, axes, lower or upper, since {obstacle}. "
                "Read each term's own table from W.terms, or call W.interval(x, u)."
            )
        return SharedGrid(self.terms, self._shared_nodes)

    @cached_property
    def _shared_bounds(self) -> tuple[Array, Array]:
        return self._shared_grid.tabulate(self.terms)

    def hull(self) -> DisturbanceSets:
        """The constant sets that cover every table."""
        lower = [term.lower.min() for term in self.terms]
        upper = [term.upper.max() for term in self.terms]
        terms = [Term((), (), low, high) for low, high in zip(lower, upper, strict=True)]
        return with_tables(self, self.plant, terms, self.ode)

    def interval(self, x: ArrayLike, u: ArrayLike | None = None) -> tuple[Array, Array]:
        """(lower, upper) bounds on d: of shape (p,) for one point, and (N, p) for N points in rows.

        `u` is the input that acts on the plant. Without it, the bounds hold for every u in the box
        around U, with its `input_error`. One x may go with many u, and one u with many x.
        """
        points, is_batch = _as_rows("x", x, self.plant.n_states)
        if u is not None:
            inputs, many_inputs = _as_rows("u", u, self.plant.n_inputs)
            points = _side_by_side(points, inputs)
            is_batch = is_batch or many_inputs
        lower = np.empty((len(points), len(self.terms)))
        upper = np.empty_like(lower)
        for j, term in enumerate(self._terms_within_inputs if u is None else self.terms):
            lower[:, j], upper[:, j] = self._bounds_at(term, points)
        return (lower, upper) if is_batch else (lower[0], upper[0])

    @cached_property
    def _terms_within_inputs(self) -> tuple[Term, ...]:
        return tuple(cut_to_inputs(self.plant, term) for term in self.terms)

    def _bounds_at(self, term: Term, points: Array) -> tuple[Array, Array]:
        """A term's bounds at each point, and over all nodes of the features that the points lack."""
        given = [j for j, feature in enumerate(term.features) if feature < points.shape[1]]
        if not given:
            return term.lower.min(), term.upper.max()
        places = [self._locate(term.features[j], term.axes[j], points) for j in given]
        if len(given) == len(term.features):
            lower = interpolate(term.lower, places)
            upper = interpolate(term.upper, places)
        else:
            lower = _least_over_other_axes(term.lower, given, places)
            upper = -_least_over_other_axes(-term.upper, given, places)
        return np.minimum(lower, upper), np.maximum(lower, upper)  # rounding can cross equal bounds

    def _locate(self, feature: int, axis: Array, points: Array) -> tuple[Any, Array]:
        values = points[:, feature]
        outside = (values < axis[0]) | (values > axis[-1])
        if outside.any():
            raise InputError(
                f"{feature_name(self.plant, feature)} = {values[outside][0]} is outside the table of W, "
                f"which covers [{axis[0]}, {axis[-1]}]. W(x) is never extrapolated."
            )
        return locate(axis, values)

    def __call__(self, x: ArrayLike, u: ArrayLike | None = None) -> Polytope:
        """W(x, u), as a set in state space. Without u, it holds for every u in U."""
        x = as_vector("x", x, self.plant.n_states)
        low, high = self.interval(x, None if u is None else as_vector("u", u, self.plant.n_inputs))
        return outline(self.plant.G, low, high, self.plant.process_noise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that `load_disturbance_sets` reads back exactly."""
        from learnrmpc.io.saving import save_disturbance_sets  # which imports this module

        save_disturbance_sets(self, path)

    def __repr__(self) -> str:
        grids = [f"{list(term.features)}, {describe_nodes(term.axes)} nodes" for term in self.terms]
        distinct = "; ".join(dict.fromkeys(grids))
        return f"<DisturbanceSets over features {distinct}, delta={self.delta:g}>"


def _as_table(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    table = as_array(name, value)
    if table.shape != shape and (*table.shape, 1) != shape:
        raise InputError(f"{name} must have shape {shape}, for the nodes and terms, but has {table.shape}.")
    return table.reshape(shape)


def _as_rows(name: str, value: ArrayLike, size: int) -> tuple[Array, bool]:
    """One vector or several, as rows, and whether they were given as rows."""
    given = as_array(name, value)
    if given.ndim == 2 and given.shape[1] == size:
        return given, True
    return as_vector(name, given, size)[None], False


def _side_by_side(states: Array, inputs: Array) -> Array:
    """The rows (x, u), with a single row of either repeated."""
    count = len(inputs) if len(states) == 1 else len(states)
    if len(inputs) not in (1, count):
        raise InputError(f"x has {len(states)} rows, so u must have as many or one, not {len(inputs)}.")
    return np.hstack([np.broadcast_to(rows, (count, rows.shape[1])) for rows in (states, inputs)])


def _least_over_other_axes(table: Array, given: list[int], places: list[tuple[Any, Array]]) -> Array:
    """The least value at each point, over the axes not `given`. Along those it is taken at a node."""
    table = np.moveaxis(table, given, range(len(given)))
    table = table.reshape(*table.shape[: len(given)], -1)
    least = np.empty(len(places[0][0]))
    rows_per_block = max(_BLOCK // table.shape[-1], 1)
    for start in range(0, len(least), rows_per_block):
        rows = slice(start, start + rows_per_block)
        least[rows] = interpolate(table, [(cell[rows], share[rows]) for cell, share in places]).min(axis=1)
    return least


def with_tables(
    like: DisturbanceSets, plant: Plant, terms: Sequence[Term], ode: Derivation | None
) -> DisturbanceSets:
    """Sets with the δ and the assumptions of `like`, from tables that hold over one step of `plant`."""
    sets = DisturbanceSets.from_terms(
        plant, terms, like.delta, assumptions=like.assumptions, shared_nodes=like._shared_nodes
    )
    vars(sets)["ode"] = ode
    return sets


def one_step_model(plant: Plant, W: DisturbanceSets) -> tuple[Plant, DisturbanceSets]:
    """The plant and the sets that a controller must use. They are the given ones unless `plant` is an ODE.

    An ODE with other limits than W was derived for gets sets of its own, from the same band.
    """
    check_plant(plant)
    check_type(W)
    if not plant.ode:
        return plant, W
    if W.ode is None:
        raise InputError(
            "The plant has ode=True, but W was built for a plant without it, so it does not bound d between "
            "the samples. Build W for this plant."
        )
    theirs = W.ode.plant
    if plant is theirs:
        return W.plant, W
    _check_tables(plant, theirs, W.ode.band)
    same_model = all(np.array_equal(getattr(plant, name), getattr(theirs, name)) for name in "ABE")
    if not (same_model and _same_limits(plant, theirs) and has_stuck_mode(plant) == W.ode.slope_in_model):
        W = with_tables(W, *derive(plant, W.ode.band))
    wiring = {name: getattr(plant, name) for name in ("C", "sensor_noise", "delay", "input_rates")}
    return with_changes(W.plant, **wiring), W


def updated_model(plant: Plant, old: DisturbanceSets, new: DisturbanceSets) -> tuple[Plant, DisturbanceSets]:
    """What a controller that has `one_step_model`'s (plant, old) must use in order to switch to `new`.

    For an ODE, the plant keeps its matrices and the rows of its limits. Its process noise and the limits'
    right-hand sides change, so the state must be within the new limits at the switch.
    """
    check_type(new)
    if old.ode is None:
        return plant, new
    if new.ode is None:
        raise InputError(
            "This controller keeps its limits between the samples, but the new W was built for a plant "
            "without ode=True. Build it for the ODE's plant."
        )
    if new.ode.plant is not old.ode.plant or not np.array_equal(new.ode.slope, old.ode.slope):
        _check_tables(old.ode.plant, new.ode.plant, new.ode.band)
        new = with_tables(new, *derive(old.ode.plant, new.ode.band, old.ode.slope))
    return with_changes(plant, states=new.plant.states, process_noise=new.plant.process_noise), new


def check_type(W: object) -> None:
    """Refuse anything but `DisturbanceSets`."""
    if not isinstance(W, DisturbanceSets):
        raise InputError(
            f"W must be a DisturbanceSets, not {type(W).__name__}. "
            "Build it with disturbance_sets() or DisturbanceSets.constant()."
        )


def check_sets(plant: Plant, W: DisturbanceSets) -> None:
    """Refuse a W that does not describe this plant's disturbance at every point of X × U.

    W bounds d at the true state and the input that acts. So it serves any C, sensor_noise, delay and
    input_rates, and those may differ from the plant that it was built for. Another A, B or E gets a
    warning, which points at the caller's caller.
    """
    check_plant(plant)
    check_type(W)
    if plant.ode:
        raise InputError("This function cannot take a plant with ode. Pass W.plant, its one-step plant.")
    if W.ode is not None and not (_same_limits(plant, W.plant) and np.array_equal(plant.G, W.plant.G)):
        raise InputError(
            "W was derived for an ODE, and holds only with the one-step plant's own model and limits. "
            "Pass W.plant, or a plant with ode=True."
        )
    _check_tables(plant, W.plant, W.terms)


def _check_tables(plant: Plant, theirs: Plant, terms: Sequence[Term]) -> None:
    """`check_sets` for tables that were built for the plant `theirs`."""
    if not (_same_set(plant.process_noise, theirs.process_noise) and np.array_equal(plant.G, theirs.G)):
        raise InputError("W was built for a plant with another G or process_noise. Build it for this plant.")
    on_inputs = any(feature >= theirs.n_states for term in terms for feature in term.features)
    if on_inputs and plant.n_inputs != theirs.n_inputs:
        raise InputError(
            f"W depends on the inputs of a plant that has {theirs.n_inputs}, but this plant has "
            f"{plant.n_inputs}. Build it for this plant."
        )
    lower, upper = feature_bounds(plant)
    for term in terms:
        for feature, axis in zip(term.features, term.axes, strict=True):
            check_cover(plant, feature, axis, lower[feature], upper[feature])
    changed = [name for name in "ABE" if not _same_matrix(getattr(plant, name), getattr(theirs, name))]
    if changed:
        warnings.warn(
            f"W was built for a plant with another {' and '.join(changed)}. d is whatever the model leaves "
            "out, so another model has another d, which W need not bound. Build W for this plant.",
            AssumptionWarning,
            stacklevel=4,
        )


def _same_limits(ours: Plant, theirs: Plant) -> bool:
    """Whether all sets agree that an ODE's one-step sets rest on, apart from the process noise."""
    names = ("states", "inputs", "input_error", "measured_disturbances", "measured_rates")
    return all(_same_set(getattr(ours, name), getattr(theirs, name)) for name in names)


def _same_matrix(ours: Array | None, theirs: Array | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return ours.shape == theirs.shape and np.allclose(
        ours, theirs, rtol=_SAME_ENTRY, atol=_NEGLIGIBLE_ENTRY * np.abs(ours).max()
    )


def _same_set(ours: Polytope | None, theirs: Polytope | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return np.array_equal(ours.A, theirs.A) and np.array_equal(ours.b, theirs.b)
