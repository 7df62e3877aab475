"""How much of each limit the controller keeps in reserve, and how near the run came to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.loop.controller import ControlDesign
from learnrmpc.workflow.problem.model import ProblemData


@dataclass(frozen=True)
class Usage:
    """One constraint. A share is of the set's width along it, and None if that is infinite or 0."""

    constraint: str
    taken: float | None  # by the last Z_k
    share: float | None
    tube_taken: float | None  # by the tube that has settled at the controller's target
    tube_share: float | None
    closest: float | None  # the least slack in the simulation


def describe_row(row: Array, limit: float, names: Sequence[str]) -> str:
    """The constraint row·v ≤ limit in words, as "speed ≥ -2" or "q1 − q2 ≤ 0.6"."""
    used = np.flatnonzero(row).tolist()
    if len(used) == 1:
        j = used[0]
        return f"{names[j]} {'≤' if row[j] > 0 else '≥'} {limit / row[j] + 0.0:g}"
    return f"{describe_sum(row, names)} ≤ {limit:g}"


def describe_sum(row: Array, names: Sequence[str]) -> str:
    """row·v in words, as "speed" or "q1 − 2·q2"."""
    terms = []
    for j in np.flatnonzero(row).tolist():
        sign = "−" if row[j] < 0 else "+"
        factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):g}·"
        terms.append(f"{sign} {factor}{names[j]}")
    return " ".join(terms).removeprefix("+ ")


def _ratio(amounts: Array | None, i: int, size: float) -> float | None:
    return float(amounts[i] / size) if amounts is not None and 0 < size < np.inf else None


def _rows(
    region: Polytope, names: Sequence[str], by_Z: Array | None, by_tube: Array | None, points: Array | None
) -> list[Usage]:
    slack = region.b - (points @ region.A.T).max(axis=0) if points is not None and len(points) else None
    result = []
    for i in sorted(range(len(region.b)), key=lambda i: np.flatnonzero(region.A[i]).tolist()):
        row = region.A[i]
        unit = np.abs(row).max() if np.count_nonzero(row) == 1 else 1.0  # as the row is described
        width = float(region.support(row) + region.support(-row))
        result.append(
            Usage(
                constraint=describe_row(row, region.b[i], names),
                taken=_ratio(by_Z, i, unit),
                share=_ratio(by_Z, i, width),
                tube_taken=_ratio(by_tube, i, unit),
                tube_share=_ratio(by_tube, i, width),
                closest=_ratio(slack, i, unit),
            )
        )
    return result


def pulled_in(problem: ProblemData, pull_in: Array) -> list[Usage]:
    """The rows of X, with what an ODE's path between the samples has `taken` from each."""
    return _rows(problem.plant.states, problem.state_names, pull_in, None, None)


def usage(
    problem: ProblemData, W: DisturbanceSets, design: ControlDesign, run: Trajectory | None
) -> list[Usage]:
    """The rows of X, of U and of the input rates. What is taken includes an ODE's pull-in."""
    plant = problem.plant
    states_by_Z = inputs_by_Z = None
    if design.tightening:
        states_by_Z = plant.states.b - design.tightening[-1].states.b
        inputs_by_Z = plant.inputs.b - design.tightening[-1].inputs.b
    states_by_tube, inputs_by_tube = design.tube_margins or (None, None)
    if states_by_tube is not None and W.ode is not None:
        states_by_tube = states_by_tube + W.ode.pull_in
    states = run.states if run else None
    inputs = run.inputs if run else None
    result = _rows(plant.states, problem.state_names, states_by_Z, states_by_tube, states)
    result += _rows(plant.inputs, problem.input_names, inputs_by_Z, inputs_by_tube, inputs)
    if plant.input_rates is not None:
        changes = None if inputs is None else np.diff(inputs, axis=0)
        result += _rows(plant.input_rates, [f"Δ{name}" for name in problem.input_names], None, None, changes)
    return result
