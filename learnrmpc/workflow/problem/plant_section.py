"""[plant] and [limits] of a problem file."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from learnrmpc._checks import Array, as_count, as_matrix, as_number, as_vector
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_DELAY, check_limit, check_model_size
from learnrmpc.plant import Plant
from learnrmpc.workflow.problem.model import ContinuousModel
from learnrmpc.workflow.problem.tables import Table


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


def read_names(table: Table) -> tuple[list[str], list[str], list[str]]:
    """The names of the states, of the inputs and of the outputs, which are the states by default."""
    states = table.texts("states")
    inputs = table.texts("inputs")
    with table.blamed():
        check_model_size(len(states), len(inputs), terms=0, outputs=len(table.listed("outputs", [])))
    if set(states) & set(inputs):
        raise table.error("states", "and plant.inputs must not share a name.")
    if "outputs" not in table:
        if "C" in table:
            raise table.error("outputs", "is missing. Give a name to each row of C.")
        return states, inputs, states
    outputs = table.texts("outputs")
    if "C" not in table:
        outputs = [states[table.position("outputs", name, states)] for name in outputs]
    if len(set(outputs)) < len(outputs) or set(outputs) & set(inputs):
        raise table.error("outputs", "must not repeat a name, or share one with plant.inputs.")
    return states, inputs, outputs


def _output_matrix(table: Table, states: list[str], outputs: list[str]) -> Array | None:
    if "C" in table:
        return table.numbers("C", as_matrix, len(outputs), len(states))
    if outputs == states:
        return None
    return np.eye(len(states))[[states.index(name) for name in outputs]]


def read_plant(table: Table, limits: Table) -> tuple[Plant, ContinuousModel | None]:
    """The sampled plant, and its continuous matrices if the file gives those."""
    state_names, input_names, output_names = read_names(table)
    n = len(state_names)
    m = len(input_names)
    A = table.numbers("A", as_matrix, n, n)
    B = table.numbers("B", as_matrix, n, m)
    G = table.numbers("G", as_matrix, n, None)
    with table.blamed():
        check_model_size(n, m, terms=G.shape[1])
    C = _output_matrix(table, state_names, output_names)
    if C is not None and not C.any(axis=1).all():
        raise table.error("C", "has a row of zeros. Each output must measure some state.")
    states = read_polytope(limits, "states", n)
    inputs = read_polytope(limits, "inputs", m)
    process_noise = optional_polytope(limits, "process_noise", n)
    sensor_noise = optional_polytope(limits, "sensor_noise", len(output_names))
    input_rates = optional_polytope(limits, "input_rates", m)
    if "continuous" not in table:  # no default, since d can absorb the wrong reading unseen
        raise table.error("continuous", "is missing. Write true if A, B and G give dx/dt, false if x[k+1].")
    continuous = ContinuousModel(A, B, G) if table.flag("continuous") else None
    step = table.numbers("step", as_number, minimum=0, strict=True)
    delay = table.numbers("delay", as_count, minimum=0, default=0)
    with table.blamed():
        check_limit("delay", delay, MAX_DELAY, "It counts steps. Use a longer step.")
    build: Callable[..., Plant] = Plant.from_continuous if continuous else Plant
    measuring = {"C": C, "sensor_noise": sensor_noise}
    acting = {"delay": delay, "input_rates": input_rates}
    with limits.blamed():
        plant = build(A, B, G, states, inputs, process_noise, step=step, **measuring, **acting)
    return plant, continuous
