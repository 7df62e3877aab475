"""The part of the report that states what the guarantee rests on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import has_exact_states
from learnrmpc.sets.ode import measured_change
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.markup import columns, table, tag
from learnrmpc.workflow.report.summary import DesignSummary


def _plant_text(problem: ProblemData) -> str:
    plant = problem.plant
    if has_exact_states(problem.plant):
        measured = "the state measured exactly"
    else:
        measured = f"{', '.join(problem.output_names)} measured to within the sensor noise"
    delay = f" An input acts {plant.delay} step(s) after it is returned." if plant.delay else ""
    left = "dx/dt" if plant.ode else "x⁺"
    added = " + E v" if plant.n_measured else ""
    noise = "the process noise, divided by the step" if plant.ode else "the process noise"
    held = " d and w are taken as held over each step." if problem.continuous and not plant.ode else ""
    known = ", plus its known part" if any(term.known for term in problem.terms) else ""
    return (
        f"Data can refute these, but never prove them. The plant is {left} = A x + B u + G d{added} + w, "
        f"with {measured} and w inside {noise}.{held}{delay} Each term of d is a function of its "
        f"features{known}, plus a part no larger than unmodelled. In the zone of a break, d stays between "
        "the values of both sides."
    )


def _ranges(noise: Polytope | None, size: int) -> list[str]:
    if noise is None:
        return ["none"] * size
    return [f"{low:.3g} to {high:.3g}" for low, high in zip(*noise.bounds(), strict=True)]


def _noise_tables(problem: ProblemData, summary: DesignSummary) -> Iterator[str]:
    plant = problem.plant
    header = ["State", "Process noise"]
    by_state: list[list[Any]] = [problem.state_names, _ranges(plant.process_noise, plant.n_states)]
    if summary.outside_range_of_G is not None:
        header.append("Largest error of a logged step that no d explains")
        by_state.append(summary.outside_range_of_G)
    yield table(header, list(zip(*by_state, strict=True)))
    if not has_exact_states(problem.plant):
        rows = zip(problem.output_names, _ranges(plant.sensor_noise, plant.n_outputs), strict=True)
        yield table(["Output", "Sensor noise"], list(rows))
    if plant.input_error is not None:
        rows = zip(problem.input_names, _ranges(plant.input_error, plant.n_inputs), strict=True)
        yield table(["Input", "Applied less returned"], list(rows))
    if plant.n_measured:
        cells: dict[str, list[Any]] = {"Range": _ranges(plant.measured_disturbances, plant.n_measured)}
        if plant.ode:
            cells["Change within a step"] = _ranges(Polytope.box(*measured_change(plant)), plant.n_measured)
        if problem.controller:
            error = problem.controller.forecast_error
            cells["Error of a forecast"] = [0] * plant.n_measured if error is None else error.tolist()
        yield table(
            ["Measured disturbance", *cells], list(zip(problem.measured_names, *cells.values(), strict=True))
        )


def _term_table(problem: ProblemData, summary: DesignSummary) -> str:
    def features(record: dict[str, Any]) -> list[str]:
        return [problem.feature_names[feature] for feature in record["features"]]

    def breaks(record: dict[str, Any]) -> str:
        return "; ".join(f"{features(record)[j]} = {at:g} ± {half:g}" for j, at, half in record["breaks"])

    rows: dict[str, Callable[[dict[str, Any]], Any]] = {
        "Features": lambda record: ", ".join(features(record)) or "none",
        "Known part": lambda record: record["known"],
        "Breaks": lambda record: breaks(record) or None,
        "Kernel": lambda record: record["kernel"],
        "Norm at most (rkhs_bound)": lambda record: record["rkhs_bound"],
        "Norm that the data need at least": lambda record: record.get("smallest_norm"),
        "Unmodelled part": lambda record: record["unmodelled"],
        "Random noise in the labels": lambda record: record["noise"] or None,
        "Bounded error of a label, unmodelled included": lambda record: record["noise_bound"] or None,
        "Kernel error": lambda record: record["kernel_error"] or None,
        "Prior range": lambda record: record["prior"],
        "Slope at most (lipschitz)": lambda record: record["lipschitz"],
        "Bound": lambda record: record["bound"],
        "Ridge": lambda record: record["ridge"],
        "Probability of failure δ": lambda record: record["delta"],
        "Labels given to the bound": lambda record: record["samples"],
    }
    records = [term.assumptions | {"known": term.known} for term in summary.terms]
    return columns([term.name for term in summary.terms], records, rows)


def assumption_section(problem: ProblemData, summary: DesignSummary) -> Iterator[str]:
    """Pieces of HTML."""
    yield tag("h2", "Assumptions")
    unseen = " The values below were fixed without looking at the learning part of the log."
    yield tag("p", _plant_text(problem) + (unseen if summary.delta else ""))
    if summary.zero_mean:
        yield tag(
            "p",
            "zero_mean is declared: in the labels, the unmodelled part and the process noise have zero mean "
            "given the past, and the random noise covers them.",
        )
    yield _term_table(problem, summary)
    yield from _noise_tables(problem, summary)
    if summary.controller and summary.controller.initial_states:
        rows = ", ".join(summary.controller.initial_states)
        yield tag("p", f"At the controller's first step, the state lies in initial_states: {rows}.")
