"""What `design` needs of a problem file beyond its form. `suggest` fills in most of it."""

from __future__ import annotations

from learnrmpc.errors import InputError
from learnrmpc.plant import has_exact_states, refuse_keywords
from learnrmpc.workflow.problem.model import ProblemData

_ASSUMED = ("variance", "length_scale", "rkhs_bound")


def check_model(problem: ProblemData) -> None:
    """Refuse a file whose model is left to `suggest`."""
    if problem.open_choices:
        raise InputError(
            f"{problem.path} lacks {', '.join(problem.open_choices)}. Write that, or run `learnrmpc suggest` "
            "with --out, which chooses it from the log and writes it into a copy of this file."
        )
    if problem.has_model and not problem.parameters:
        return
    names = ", ".join(parameter.name for parameter in problem.parameters)
    lack = f"its matrices have names in place of numbers: {names}" if names else "it has no model"
    raise InputError(
        f"{problem.path}: {lack}. Run `learnrmpc suggest` with --out, which fits the model to the log and "
        "writes it into a copy of this file."
    )


def _check_assumptions(problem: ProblemData) -> None:
    if problem.plant.ode and problem.zero_mean:
        raise InputError("with plant.ode every error must be bounded, so remove learning.zero_mean.")
    is_random = problem.bound.is_random(noise=0) or problem.zero_mean
    needed = (*_ASSUMED, "noise") if is_random else _ASSUMED
    for term in problem.terms:
        own = [key for key in needed if term.features or key != "length_scale"]
        if problem.plant.ode and term.settings.get("noise"):
            raise InputError(
                f"the [[unknown]] {term.name!r} has noise, but with plant.ode every error must be bounded. "
                "Remove it, and cover the scatter with unmodelled or limits.sensor_noise."
            )
        if missing := [key for key in own if key not in term.settings]:
            raise InputError(
                f"the [[unknown]] {term.name!r} lacks {', '.join(missing)}. "
                "`learnrmpc suggest` proposes values, and with --out writes them into a copy of this file."
            )
    if not problem.bound.takes_windows and not has_exact_states(problem.plant):
        raise InputError(
            f'the bound "{problem.bound_name}" needs every state, measured exactly. With plant.outputs or '
            'limits.sensor_noise, write bound = "membership" under [learning].'
        )


def _check_controller(problem: ProblemData) -> None:
    if problem.controller is None or problem.controller.kind != "robust":
        return
    remedy = 'Use type = "tube".'
    refuse_keywords(problem.plant, 'the "robust" controller', remedy, allowed=("ode",))
    if problem.controller.offset_free:
        raise InputError(f'the "robust" controller has no offset_free. {remedy}')
    if problem.controller.effort is not None:
        raise InputError(f'the "robust" controller has no effort. {remedy}')
    if problem.simulation and problem.simulation.reference:
        raise InputError(f'the "robust" controller cannot follow simulation.reference. {remedy}')


def check_requirements(problem: ProblemData) -> None:
    """Refuse before any log is read what could only fail after the learning."""
    check_model(problem)
    problem.known_tables()  # which refuses a formula that is undefined within the limits
    try:
        _check_assumptions(problem)
        _check_controller(problem)
    except InputError as error:
        raise InputError(f"{problem.path}: {error}") from None
