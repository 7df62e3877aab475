"""[plant] and [limits] of a problem file."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array, as_count, as_matrix, as_number, as_vector
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_DELAY, check_limit, check_model_size
from learnrmpc.plant import Plant
from learnrmpc.workflow.problem.model import Matrices, Parameter
from learnrmpc.workflow.problem.tables import Table

_SUMMAND = re.compile(r"([+-])\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*\s*)?([^\W\d]\w*)\s*")
MAX_PARAMETERS = 50  # names in one matrix
_NO_NAMES = ("inf", "nan", "pi")
_PER_STEP = ("input_rates", "measured_rates", "process_noise")  # which mean nothing until there is a step
_NEEDING_STATES = ("A", "B", "G", "C", "E")


class Names(NamedTuple):
    """Of the entries of x, u, y and v."""

    states: list[str]
    inputs: list[str]
    outputs: list[str]
    measured: list[str]


class PlantSection(NamedTuple):
    """What the two tables say. The fields are those of `ProblemData`."""

    plant: Plant
    has_model: bool
    written: Matrices
    continuous: Matrices | None
    parameters: list[Parameter]
    output_limits: Polytope | None


def read_polytope(parent: Table, key: str, size: int) -> Polytope:
    """A box from `lower` and `upper`, cut by the rows `A` x ≤ `b`."""
    table = parent.table(key, ("lower", "upper", "A", "b"))
    lower = table.numbers("lower", as_vector, size, infinite=True, default=[-np.inf] * size)
    upper = table.numbers("upper", as_vector, size, infinite=True, default=[np.inf] * size)
    with table.blamed():
        region = Polytope.box(lower, upper)
    if "A" in table or "b" in table:
        b = table.numbers("b", as_vector)
        region &= Polytope(table.numbers("A", as_matrix, len(b), size), b)
    if region.is_empty():
        raise parent.error(key, "is empty. Is a lower bound above its upper bound?")
    return region


def optional_polytope(parent: Table, key: str, size: int) -> Polytope | None:
    """The set, if the table has that key."""
    return read_polytope(parent, key, size) if key in parent else None


def has_model(table: Table) -> bool:
    """Whether [plant] has states or matrices. A file with neither names its outputs."""
    return "outputs" not in table or any(key in table for key in ("states", *_NEEDING_STATES))


def _output_names(table: Table, states: list[str]) -> list[str]:
    if "outputs" not in table:
        if "C" in table:
            raise table.error("outputs", "is missing. Give a name to each row of C.")
        return states
    outputs = table.texts("outputs")
    if "C" in table:
        return outputs
    return [states[table.position("outputs", name, states)] for name in outputs]


def read_names(table: Table) -> Names:
    """The outputs are the states by default. With no model, the one output stands for the states."""
    states = table.texts("states" if has_model(table) else "outputs")
    if not has_model(table) and len(states) > 1:
        raise table.error(
            "states", "is missing. With more than one output, write the states and the matrices."
        )
    inputs = table.texts("inputs")
    measured = table.texts("measured", [])
    with table.blamed():
        n_inputs = len(inputs) + len(measured)
        check_model_size(len(states), n_inputs, terms=0, outputs=len(table.listed("outputs", [])))
    if set(states) & set(inputs):
        raise table.error(
            "states" if has_model(table) else "outputs", "and plant.inputs must not share a name."
        )
    outputs = _output_names(table, states)
    if len(set(outputs)) < len(outputs) or set(outputs) & set(inputs):
        raise table.error("outputs", "must not repeat a name, or share one with plant.inputs.")
    if set(measured) & {*states, *inputs, *outputs}:
        raise table.error("measured", "must not share a name with a state, an input or an output.")
    return Names(states, inputs, outputs, measured)


def _output_matrix(table: Table, names: Names) -> Array | None:
    if "C" in table:
        C = table.numbers("C", as_matrix, len(names.outputs), len(names.states))
        if not C.any(axis=1).all():
            raise table.error("C", "has a row of zeros. Each output must measure some state.")
        return C
    if names.outputs == names.states:
        return None
    return np.eye(len(names.states))[[names.states.index(name) for name in names.outputs]]


def _factors(table: Table, key: str, entry: str) -> dict[str, float]:
    """The factor of each name in an entry such as "-damping" or "0.5 * a - b"."""
    text = entry.strip().replace("−", "-")
    text = text if text.startswith(("+", "-")) else f"+{text}"
    summands = _SUMMAND.findall(text)
    factors: dict[str, float] = {}
    for sign, factor, name in summands:
        factors[name] = factors.get(name, 0.0) + float(sign + (factor or "1"))
    if _SUMMAND.sub("", text) or set(factors) & set(_NO_NAMES):
        raise table.error(
            key,
            f'must hold numbers, without quotes, or names to fit, such as "-damping" or "0.5 * a - b", '
            f"not {entry!r:.80}.",
        )
    return factors


def _named_matrix(table: Table, key: str, rows: int, columns: int) -> tuple[Array, dict[str, Array]]:
    """The matrix with 0 for each name, and what a value of 1 for each name would add to it."""

    def matrix(of_text: Callable[[str], float], of_other: Callable[[Any], Any]) -> Array:
        def entries(value: Any) -> Any:
            if isinstance(value, list):
                return [entries(each) for each in value]
            return of_text(value) if isinstance(value, str) else of_other(value)

        return table.with_value(key, entries(table.value(key))).numbers(key, as_matrix, rows, columns)

    factors: dict[str, dict[str, float]] = {}  # by entry

    def note(entry: str) -> float:
        factors[entry] = _factors(table, key, entry)
        return 0.0

    def pattern(name: str) -> Array:
        return matrix(lambda entry: factors[entry].get(name, 0.0), lambda number: 0.0)

    numbers = matrix(note, lambda number: number)
    names = dict.fromkeys(name for own in factors.values() for name in own)
    with table.blamed(key):
        check_limit("the number of names", len(names), MAX_PARAMETERS, "Write the others as numbers.")
    return numbers, {name: pattern(name) for name in names}


def _matrices(table: Table, names: Names) -> tuple[Matrices, list[Parameter]]:
    n = len(names.states)
    if "E" in table and not names.measured:
        raise table.error("measured", "is missing. Give a name to each column of E.")
    widths = {"A": n, "B": len(names.inputs), "E": len(names.measured)}
    numbers = {"E": np.zeros((n, 0))}
    patterns: dict[str, dict[str, Array]] = {}  # by name, and then by matrix
    for key, width in widths.items():
        if width:
            numbers[key], named = _named_matrix(table, key, n, width)
            for name, pattern in named.items():
                patterns.setdefault(name, {})[key] = pattern
    G = table.numbers("G", as_matrix, n, None)
    with table.blamed():
        check_model_size(n, widths["B"], terms=G.shape[1])
    zeros = {key: np.zeros((n, width)) for key, width in widths.items()}
    return Matrices(G=G, **numbers), [Parameter(name, **(zeros | own)) for name, own in patterns.items()]


def _stand_in(names: Names) -> Matrices:
    return Matrices(
        A=np.zeros((1, 1)),
        B=np.ones((1, len(names.inputs))),
        G=np.ones((1, 1)),
        E=np.ones((1, len(names.measured))),
    )


def _states(
    limits: Table, n: int, C: Array | None, readings: Polytope | None, noise: Polytope | None
) -> Polytope:
    """X: within `states`, and so far within the limits on the `readings` that no noise breaks those."""
    if readings is None:
        return read_polytope(limits, "states", n)
    if noise is not None and not np.isfinite(noise.bounds()).all():
        raise limits.error("sensor_noise", "must be bounded: no controller absorbs unbounded noise.")
    room = readings.b - (0.0 if noise is None else noise.support(readings.A))
    states = Polytope(readings.A if C is None else readings.A @ C, room)
    if states.is_empty():
        raise limits.error("outputs", "leaves no room once it is pulled in by limits.sensor_noise.")
    if "states" in limits:
        states = read_polytope(limits, "states", n) & states
    if states.is_empty():
        raise limits.error("outputs", "and limits.states have no state in common.")
    return states


def _is_continuous(table: Table) -> bool:
    ode = table.flag("ode", False)
    if "continuous" not in table and not ode:  # no default, since d can absorb the wrong reading unseen
        raise table.error("continuous", "is missing. Write true if A, B and G give dx/dt, false if x[k+1].")
    continuous = table.flag("continuous", True)
    if ode and not continuous:
        raise table.error(
            "ode", "needs continuous = true. A discrete model says nothing between the samples."
        )
    return continuous


def _acting(table: Table, limits: Table, names: Names, written: Matrices) -> dict[str, Any]:
    """The plant's keywords for how inputs and measured disturbances reach it."""
    m = len(names.inputs)
    delay = table.numbers("delay", as_count, minimum=0, default=0)
    with table.blamed():
        check_limit("delay", delay, MAX_DELAY, "It counts steps. Use a longer step.")
    keywords: dict[str, Any] = {"delay": delay, "input_rates": optional_polytope(limits, "input_rates", m)}
    if "input_error" in limits:
        keywords["input_error"] = read_polytope(limits, "input_error", m)
    if names.measured:
        keywords["E"] = written.E
        keywords["measured_disturbances"] = read_polytope(limits, "measured", len(names.measured))
    for key in ("measured", "measured_rates"):
        if key in limits and not names.measured:
            raise limits.error(key, "needs plant.measured, which names the measured disturbances.")
    if "measured_rates" in limits:
        rates = read_polytope(limits, "measured_rates", len(names.measured))
        if has_model(table) and not table.flag("ode", False):
            raise limits.error("measured_rates", "needs plant.ode. Without it, v is held over each step.")
        if has_model(table):
            keywords["measured_rates"] = rates
    return keywords


def read_plant(table: Table, limits: Table, names: Names) -> PlantSection:
    """The sampled plant, and the matrices as they were written."""
    n = len(names.states)
    is_modelled = has_model(table)
    written, parameters = _matrices(table, names) if is_modelled else (_stand_in(names), [])
    if not is_modelled:
        for key in ("states", "process_noise"):
            if key in limits:
                raise limits.error(
                    key, "needs plant.states. With no model, limit the readings in limits.outputs."
                )
        limits.value("outputs")
    C = _output_matrix(table, names)
    sensor_noise = optional_polytope(limits, "sensor_noise", len(names.outputs))
    output_limits = optional_polytope(limits, "outputs", len(names.outputs))
    sets = (
        _states(limits, n, C, output_limits, sensor_noise),
        read_polytope(limits, "inputs", len(names.inputs)),
        optional_polytope(limits, "process_noise", n),
    )
    is_continuous = is_modelled and _is_continuous(table)
    ode = table.flag("ode", False)
    step = None
    counts_steps = "delay" in table or any(key in limits for key in _PER_STEP)
    if "step" in table or (is_modelled and (counts_steps or not is_continuous)):
        step = table.numbers("step", as_number, minimum=0, strict=True)
    keywords = _acting(table, limits, names, written)
    build: Callable[..., Plant] = partial(Plant.from_continuous, ode=ode) if is_continuous and step else Plant
    with limits.blamed():
        plant = build(
            written.A, written.B, written.G, *sets, step=step, C=C, sensor_noise=sensor_noise, **keywords
        )
    return PlantSection(
        plant, is_modelled, written, written if is_continuous else None, parameters, output_limits
    )
