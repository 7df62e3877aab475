"""The parts of the report on the controller and its simulated run."""

from __future__ import annotations

from collections.abc import Iterator

from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.loop.usage import Usage
from learnrmpc.workflow.messages import vector
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.markup import Pictures, amount, image, table, tag
from learnrmpc.workflow.report.summary import ControllerSummary, DesignSummary, RunSummary


def _usage_table(constraints: list[Usage]) -> str:
    cells = {
        "Taken by the tube": [amount(row.tube_taken, row.tube_share) for row in constraints],
        "Taken by the last Z_k": [amount(row.taken, row.share) for row in constraints],
        "Least slack in the simulation": [amount(row.closest, None) for row in constraints],
    }
    filled = {label: column for label, column in cells.items() if any(column)}
    rows = zip([row.constraint for row in constraints], *filled.values(), strict=True)
    return table(["Constraint", *filled], list(rows))


def _limits(controller: ControllerSummary, constraints: list[Usage], pictures: Pictures) -> Iterator[str]:
    yield tag("h2", "What the controller takes from the limits")
    sentences = ["To stay safe whatever the disturbance does, it plans at a distance from each limit."]
    if any(row.tube_taken is not None for row in constraints):
        sentences.append(
            "The tube holds every state that the plant can reach around a plan. The table has its size once "
            "it has settled at the controller's target; it differs elsewhere, as W(x) does."
        )
    if any(row.taken is not None for row in constraints):
        sentences.append(
            f"Z_k is what the limits leave after k of the worst disturbances, up to k = {controller.horizon}."
        )
        if controller.type == "tube":
            sentences.append("That Z_k holds for every plan, and is exported for other controllers.")
    sentences.append("Where two opposite limits lose over 100 % of the range together, nothing is left.")
    if controller.recover:
        sentences.append("With recover, a step with no certified plan returns a best effort and no error.")
    if controller.gain:
        sentences.append(f"The gain in u = K x is K = {'; '.join(map(vector, controller.gain))}.")
    yield tag("p", " ".join(sentences))
    yield _usage_table(constraints)
    if "tightening.svg" in pictures:
        yield tag(
            "p",
            "On the left, Z[k] is what is left of the limits k steps ahead. A plan that stays within it "
            "keeps the true limits. On the right is what each limit has lost by then. A tube's sets belong "
            "to the plan that is drawn, so they may differ from the table.",
        )
    yield image(pictures, "tightening.svg", "The tightened limits over the horizon")


def _run(problem: ProblemData, run: RunSummary, pictures: Pictures) -> Iterator[str]:
    plant = problem.plant
    sentences = [f"The run starts from {vector(run.start)}, with d = {'; '.join(run.d)}."]
    if run.reference:
        wishes = " and ".join(f"{name} = {text}" for name, text in run.reference.items())
        sentences.append(f"It follows {wishes}.")
    if not has_exact_states(problem.plant):
        sentences.append(f"The controller sees only the measured {', '.join(problem.output_names)}.")
    sets = {
        "process noise": plant.process_noise,
        "sensor noise": plant.sensor_noise,
        "input's error": plant.input_error,
    }
    if noises := [name for name, region in sets.items() if region is not None]:
        sentences.append(
            f"Each step draws the {' and the '.join(noises)} at random, with the seed {run.seed}."
        )
    if plant.n_measured:
        sentences.append(
            "The measured disturbances swing across their set, and the controller has a forecast."
        )
    if plant.ode:
        sentences.append("The ODE is integrated, and the limits are checked between the samples too.")
    sentences.append("One run illustrates the guarantee and does not prove it.")
    yield tag("h2", "Simulation")
    yield tag("p", " ".join(sentences))
    yield image(pictures, "run.svg", "States and inputs over time")


def control_sections(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    """Pieces of HTML, or none if there is no controller."""
    if summary.controller and summary.constraints:
        yield from _limits(summary.controller, summary.constraints, pictures)
    if summary.simulation:
        yield from _run(problem, summary.simulation, pictures)
