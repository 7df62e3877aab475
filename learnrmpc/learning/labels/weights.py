"""The weights g of the three kinds of window: a label, an estimate of a state, and a check with no d in it.

A linear program finds the g with the least error bound, given some equalities. It only proposes: `Window`
works out what any g measures, and its bound holds whether g is the best or not.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, hstack

from learnrmpc._checks import Array, as_count
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.geometry.polytope import Polytope, is_box
from learnrmpc.learning.labels.pieces import piece_columns, state_noises
from learnrmpc.learning.labels.window import RANK_TOLERANCE, Responses, StateEntry, Window
from learnrmpc.limits import MAX_WINDOW, check_limit
from learnrmpc.plant import Plant, has_exact_states, output_matrix

_KEPT = 512  # results of each function
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

STANDARD_LENGTHS = (1, 2, 4, 8, 16)
# Weights of both signs let `unmodelled` in more than once. One more unit of ‖h‖₁ is only worth it
# if it saves this many times the least bound on the noise.
_PRICE_OF_MIXED_SIGNS = 10.0
_MIXED_SIGNS = 2.0  # a ‖h‖₁ above this asks for a longer window
_ONE_SIGN = 1 + 1e-6  # ‖h‖₁ below this

_SOLVABLE = 1e-6  # the share of the right-hand side that may lie outside the equalities' range
_TIE_BREAK = 1e-6  # the share of the cost that goes to ‖g‖₁, so that no weight is large for nothing
# The simplex method can stall on a long window. No tolerance here enters a bound.
_SOLVERS: tuple[tuple[str, dict[str, float]], ...] = (
    ("highs-ds", {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}),
    ("highs-ipm", {}),
    ("highs-ds", {"presolve": False}),
)

Cost = list[Array]
"""Each entry has shape (groups, rows, N). The cost of g is the sum over all groups of max(rows @ g)."""


@dataclass(frozen=True)
class _WindowModel:
    """A plant, compared by the arrays that a window's weights depend on."""

    key: Hashable
    plant: Plant = field(compare=False)

    @classmethod
    def of(cls, plant: Plant) -> _WindowModel:
        key: list[Hashable] = [plant.n_states]
        key += [matrix.tobytes() for matrix in (plant.A, output_matrix(plant), plant.G)]
        sensor = plant.sensor_noise
        key.append(None if sensor is None else (sensor.A.tobytes(), sensor.b.tobytes()))
        for region, *effects in state_noises(plant):
            key.append(tuple(each.tobytes() for each in (region.A, region.b, *effects) if each is not None))
        if plant.continuous is not None:
            key += [plant.step, plant.continuous.A.tobytes(), plant.continuous.G.tobytes()]
        return cls(tuple(key), plant)


def remembered(
    function: Callable[Concatenate[Plant, Arguments], Result],
) -> Callable[Concatenate[Plant, Arguments], Result]:
    """Keep the results of a function of a plant's A, C, G and noises. They must never be changed."""

    @lru_cache(_KEPT)
    def recall(model: _WindowModel, *args: Any, **kwargs: Any) -> Result:
        return function(model.plant, *args, **kwargs)

    @wraps(function)
    def wrapper(plant: Plant, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return recall(_WindowModel.of(plant), *args, **kwargs)  # type: ignore[arg-type]

    return wrapper


def window_lengths(plant: Plant, wanted: Iterable[int] | None = None) -> tuple[int, ...]:
    """The lengths, among `wanted`, that give a label for every term.

    By default they are those of `noisy_lengths`. Exact states need only the shortest, since a longer
    window's label is then an average of those.
    """
    shortest = shortest_length(plant)
    if wanted is None:
        return (shortest,) if has_exact_states(plant) else noisy_lengths(plant)
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        raise InputError(f"windows must be a list of lengths in steps, such as [2, 4, 8], not {wanted!r}.")
    lengths = sorted({as_count("Each length in windows", length) for length in wanted})
    if not lengths or lengths[-1] < shortest:
        raise InputError(f"windows must hold a length of at least {shortest}: no shorter one gives a label.")
    check_limit("The longest of windows", lengths[-1], MAX_WINDOW, "Use a longer step.")
    return tuple(length for length in lengths if length >= shortest)


@remembered
def noisy_lengths(plant: Plant) -> tuple[int, ...]:
    """The shortest length that gives labels, and the longer standard ones.

    Where a slow zero lies between a term and the outputs, short windows hold only small differences of
    large weights h. Then the lengths go on doubling until one outlasts the zero.
    """
    shortest = shortest_length(plant)
    lengths = [shortest, *(length for length in STANDARD_LENGTHS if length > shortest)]
    while 2 * lengths[-1] <= MAX_WINDOW and (len(lengths) == 1 or _has_mixed_signs(plant, lengths[-1])):
        lengths.append(2 * lengths[-1])
    return tuple(lengths)


@remembered
def shortest_length(plant: Plant) -> int:
    """The fewest steps that give a label for every term."""
    hidden = list(range(plant.n_terms))
    # n steps are enough to see a term, and n more to remove the first state.
    for length in range(1, 2 * plant.n_states + 1):
        responses = Responses(plant, length)
        hidden = [term for term in hidden if _label_solutions(responses, term) is None]
        if not hidden:
            return length
    if plant.n_terms == 1:
        raise InputError(
            "The outputs cannot tell the unknown term from the plant's own motion: a constant d leaves no "
            "trace in them that some state would not leave too. Measure another state, or check C and G."
        )
    raise InputError(
        f"The outputs cannot tell the unknown terms apart: no window separates term(s) {hidden} (columns of "
        "G, counting from 0) from the others and from the state. Each term needs an output of its own, so "
        "measure more states, or merge the terms. After a merge, a state that is not measured may differ "
        "from the model's by what its own term did, so leave room for that in its limits."
    )


@remembered
def label_window(plant: Plant, term: int, length: int, spreads: tuple[float, ...] = ()) -> Window | None:
    """The window whose h sums to 1 over `term` and is 0 on the others, or None if `length` is too short.

    Within an ODE's step the others still show. `spreads` are the half-widths of the terms' ranges.
    """
    responses = Responses(plant, length)
    solutions = _label_solutions(responses, term)
    if solutions is None:
        return None
    others = tuple(0.0 if j == term else spread for j, spread in enumerate(spreads))
    cost = noise_cost(plant, responses.process, solutions, _term_cost(plant, responses.process, others))
    g = cheapest(solutions, cost)
    own = _on_pieces(plant, responses.process)[:, term]
    if np.abs(own @ g).sum() > _ONE_SIGN:
        price = _PRICE_OF_MIXED_SIGNS * cost_at(cost, g)
        g = cheapest(solutions, cost + absolute_cost(price * own))
    return _window(plant, g)


@remembered
def estimate_window(
    plant: Plant, entry: StateEntry, length: int, spreads: tuple[float, ...]
) -> Window | None:
    """The best window to estimate `entry`, or None. `spreads` are the half-widths of the terms' ranges."""
    responses = Responses(plant, length)
    # The entry's own response to the first state and to what enters at each step before it.
    own = np.zeros((length + 1, plant.n_states))
    own[entry.step, entry.state] = 1.0
    for i in reversed(range(entry.step)):
        own[i] = own[i + 1] @ plant.A
    solutions = solve_equalities(responses, responses.state, own[0])
    if solutions is None:
        return None
    return _window(plant, _cheapest_estimate(plant, responses, solutions, own[1:], spreads), entry)


@remembered
def parity_windows(plant: Plant, length: int, spreads: tuple[float, ...] = ()) -> tuple[Window, ...]:
    """Windows in which neither the state nor any d is left, so that they hold noise alone.

    There is one for each output that the rest of the window predicts, and one for each state's mean
    process noise that it shows. Within an ODE's step the terms still show, by their `spreads`.
    """
    responses = Responses(plant, length)
    size = responses.state.shape[1]
    unknowns = np.vstack([responses.state, responses.terms.reshape(-1, size)])
    right_side = np.append(np.zeros(len(unknowns)), 1.0)
    last_outputs = np.eye(size)[-plant.n_outputs :]
    windows = []
    term_cost = _term_cost(plant, responses.process, spreads)
    for normalised in (*last_outputs, *responses.process.sum(axis=0)):
        solutions = solve_equalities(responses, np.vstack([unknowns, normalised]), right_side)
        if solutions is not None:
            g = cheapest(solutions, noise_cost(plant, responses.process, solutions, term_cost))
            windows.append(_window(plant, g))
    return tuple(windows)


def _has_mixed_signs(plant: Plant, length: int) -> bool:
    windows = [label_window(plant, term, length) for term in range(plant.n_terms)]
    return any(window is not None and np.abs(window.terms).sum() > _MIXED_SIGNS for window in windows)


def _label_solutions(responses: Responses, term: int) -> Solutions | None:
    others = np.delete(responses.terms, term, axis=1).reshape(-1, responses.state.shape[1])
    rows = np.vstack([responses.state, others, responses.terms[:, term].sum(axis=0)])
    return solve_equalities(responses, rows, np.append(np.zeros(len(rows) - 1), 1.0))


def _cheapest_estimate(
    plant: Plant, responses: Responses, solutions: Solutions, own: Array, spreads: tuple[float, ...]
) -> Array:
    """The entry's own response makes the cost affine in g. One more weight, fixed at 1, carries it."""
    process = np.concatenate([responses.process, -own[:, :, None]], axis=2)
    extended = solutions.with_constant()
    return cheapest(extended, noise_cost(plant, process, extended, _term_cost(plant, process, spreads)))[:-1]


def _on_pieces(plant: Plant, process: Array) -> Array:
    """The map from g to its weights on the terms over each piece, of shape (length · pieces, p, N)."""
    weights = np.einsum("knp,inw->ikpw", piece_columns(plant), process)
    return weights.reshape(-1, *weights.shape[2:])


def _term_cost(plant: Plant, process: Array, spreads: tuple[float, ...]) -> Cost:
    """About half the width of what terms with these half-ranges can add."""
    if not any(spreads):
        return []
    weights = np.array(spreads)[:, None] * _on_pieces(plant, process)
    return absolute_cost(weights.reshape(-1, process.shape[2]))


def _window(plant: Plant, g: Array, estimated: StateEntry | None = None) -> Window:
    return Window.from_weights(plant, g.reshape(-1, plant.n_outputs), estimated)


@dataclass(frozen=True, eq=False)
class Solutions:
    """All g that meet some equalities: `particular + free @ z`. `scales` are the sizes of the outputs."""

    particular: Array
    free: Array
    scales: Array

    def with_constant(self) -> Solutions:
        """The same solutions with one more entry, which is always 1."""
        return Solutions(np.append(self.particular, 1.0), np.pad(self.free, ((0, 1), (0, 0))), self.scales)


def solve_equalities(responses: Responses, rows: Array, right_side: Array) -> Solutions | None:
    """The solutions of rows @ g = right_side, or None if it has none."""
    scales = responses.output_scales()
    scaled = rows / scales
    norms = np.linalg.norm(scaled, axis=1)
    if right_side[norms == 0].any():
        return None
    used = norms > 0
    scaled = scaled[used] / norms[used, None]
    target = right_side[used] / norms[used]

    left, singular, right = np.linalg.svd(scaled)
    rank = np.count_nonzero(singular > RANK_TOLERANCE * singular[0])
    if np.linalg.norm(left[:, rank:].T @ target) > _SOLVABLE * np.linalg.norm(target):
        return None
    particular = right[:rank].T @ (left[:, :rank].T @ target / singular[:rank])
    return Solutions(particular / scales, right[rank:].T / scales[:, None], scales)


def absolute_cost(rows: Array) -> Cost:
    """‖rows @ g‖₁."""
    rows = rows[rows.any(axis=1)]
    return [np.stack([rows, -rows], axis=1)]


def cost_at(cost: Cost, g: Array) -> float:
    """The value of a cost."""
    return float(sum((groups @ g).max(axis=1).sum() for groups in cost))


def noise_cost(plant: Plant, process: Array, solutions: Solutions, other: Cost | None = None) -> Cost:
    """Half the width of what all noises can add, plus `other`. Failing those, a multiple of ‖g‖₁.

    `process` maps g to its weights on the process noise of each step.
    """
    size = len(solutions.particular)
    on_outputs = np.eye(len(solutions.scales), size)
    sensor = on_outputs.reshape(-1, plant.n_outputs, size)
    cost = _half_width(plant.sensor_noise, sensor)
    for noise in state_noises(plant):
        cost += _half_width(noise.region, noise.held.T @ process)
    cost += other or []
    scaled = solutions.scales[:, None] * on_outputs
    norm = np.abs(scaled @ solutions.particular).sum() or 1.0
    share = _TIE_BREAK * (cost_at(cost, solutions.particular) or 1.0) / norm
    return cost + absolute_cost(share * scaled)


def cheapest(solutions: Solutions, cost: Cost) -> Array:
    """The solution with the least cost."""
    first_cost = cost_at(cost, solutions.particular)
    if solutions.free.size == 0 or first_cost == 0:
        return solutions.particular
    rows = np.vstack([groups.reshape(-1, groups.shape[2]) for groups in cost])
    rows = rows / first_cost
    group_sizes = np.concatenate([np.full(len(groups), groups.shape[1]) for groups in cost])
    group = np.repeat(np.arange(len(group_sizes)), group_sizes)

    # The solver sees orthonormal columns and a cost near 1, whatever the units.
    columns, singular, directions = np.linalg.svd(rows @ solutions.free, full_matrices=False)
    felt = singular > RANK_TOLERANCE * singular[0]
    count = np.count_nonzero(felt)
    ceilings = csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
    solution = _minimise(
        np.concatenate([np.zeros(count), np.ones(len(group_sizes))]),
        hstack([csr_array(columns[:, felt]), -ceilings]),
        -rows @ solutions.particular,
    )
    move = directions[felt].T @ (solution[:count] / singular[felt])
    return solutions.particular + solutions.free @ move


def _minimise(c: Array, A: csr_array, b: Array) -> Array:
    """A point with A x ≤ b at which cᵀx is least."""
    for method, options in _SOLVERS:
        result = linprog(c, A_ub=A, b_ub=b, bounds=(None, None), method=method, options=options)
        if result.success:
            return result.x
    raise CertificationError(
        f"The linear program for a window's weights failed ({result.message}). Use shorter windows."
    )


def _half_width(noise: Polytope | None, maps: Array) -> Cost:
    """Σ_i (σ(maps[i] @ g) + σ(−maps[i] @ g)) / 2, where σ is the support function of `noise`."""
    if noise is None or len(maps) == 0:
        return []
    lower, upper = noise.bounds()
    if is_box(noise):
        return absolute_cost(((upper - lower)[:, None] / 2 * maps).reshape(-1, maps.shape[2]))
    corners = (noise.vertices() - (lower + upper) / 2) @ maps / 2
    return [corners, -corners]
