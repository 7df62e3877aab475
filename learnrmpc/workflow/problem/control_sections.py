"""[controller] and [simulation] of a problem file."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array, as_array, as_count, as_vector
from learnrmpc.limits import MAX_STEPS, check_limit
from learnrmpc.plant import Plant, as_gain, as_weight
from learnrmpc.sets.formula import Formula, parse_formula
from learnrmpc.sets.tightening import as_horizon
from learnrmpc.workflow.problem.model import BAND_WORDS, CONTROLLERS, ControllerSettings, Simulation
from learnrmpc.workflow.problem.plant_section import optional_polytope
from learnrmpc.workflow.problem.tables import Table


def _optional_vector(table: Table, key: str, size: int) -> Array | None:
    return table.numbers(key, as_vector, size) if key in table else None


def _forecast_error(table: Table, plant: Plant) -> Array | None:
    if "forecast_error" not in table:
        return None
    if not plant.n_measured:
        raise table.error("forecast_error", "needs plant.measured, the disturbances that are forecast.")
    error = table.numbers("forecast_error", as_vector)
    if len(error) not in (1, plant.n_measured) or (error < 0).any():
        raise table.error(
            "forecast_error", "must be one number from 0 up, or one for each of plant.measured."
        )
    return np.broadcast_to(error, plant.n_measured)


def read_controller(table: Table, plant: Plant, kind: str | None, *, is_final: bool) -> ControllerSettings:
    """`kind` replaces the type in the file. A gain is judged here only if the plant's A and B are final."""
    written = table.text("type", "tube", among=CONTROLLERS)
    Q = table.numbers("Q", as_array)
    R = table.numbers("R", as_array)
    horizon = table.numbers("horizon", as_count)
    gain = table.numbers("gain", as_array) if "gain" in table else None
    target = _optional_vector(table, "target", plant.n_states)
    initial_states = optional_polytope(table, "initial_states", plant.n_states)
    initial_input = _optional_vector(table, "initial_input", plant.n_inputs)
    if initial_input is not None and not plant.inputs.contains(initial_input):
        raise table.error("initial_input", "is outside limits.inputs.")
    offset_free = table.flag("offset_free", False)
    recover = table.flag("recover", False)
    effort = table.numbers("effort", as_count, minimum=0) if "effort" in table else None
    forecast_error = _forecast_error(table, plant)
    with table.blamed():
        grid = [as_count("Each entry of grid", cells) for cells in table.listed("grid", [])]
        return ControllerSettings(
            kind=kind or written,
            Q=as_weight("Q", Q, plant.n_states, definite=False),
            R=as_weight("R", R, plant.n_inputs, definite=True),
            horizon=as_horizon(horizon),
            gain=as_gain(plant, gain) if gain is not None and is_final else gain,
            target=target,
            grid=grid if "grid" in table else None,
            initial_states=initial_states,
            initial_input=initial_input,
            offset_free=offset_free,
            recover=recover,
            effort=effort,
            forecast_error=forecast_error,
        )


def _true_terms(table: Table, plant: Plant, feature_names: list[str]) -> list[Formula]:
    texts = [str(text) for text in table.listed("d", ["middle"] * plant.n_terms)]
    if len(texts) != plant.n_terms:
        raise table.error("d", f"must have one formula for each of the {plant.n_terms} unknown term(s).")
    names = [*feature_names, *BAND_WORDS]
    with table.blamed("d"):
        return [parse_formula(text, names, plant.n_states, plant.n_inputs) for text in texts]


def _reference(parent: Table, state_names: list[str]) -> dict[int, Formula]:
    table = parent.table("reference", state_names, {})
    formulas = {}
    for state, name in enumerate(state_names):
        if name in table:
            with table.blamed(name):
                formulas[state] = parse_formula(str(table.value(name)), ["t"])
    return formulas


def read_simulation(
    table: Table, plant: Plant, controller: ControllerSettings, feature_names: list[str]
) -> Simulation:
    """`feature_names` are those of (x, u)."""
    start = table.numbers("start", as_vector, plant.n_states)
    if not plant.states.contains(start):
        raise table.error("start", "is outside limits.states or limits.outputs.")
    if controller.initial_states is not None and not controller.initial_states.contains(start):
        raise table.error("start", "is outside controller.initial_states.")
    steps = table.numbers("steps", as_count)
    with table.blamed():
        check_limit("steps", steps, MAX_STEPS, "Simulate a shorter run.")
    return Simulation(
        start=start,
        target=_optional_vector(table, "target", plant.n_states),
        steps=steps,
        seed=table.numbers("seed", as_count, minimum=0, default=0),
        d=_true_terms(table, plant, feature_names),
        reference=_reference(table, feature_names[: plant.n_states]),
    )
