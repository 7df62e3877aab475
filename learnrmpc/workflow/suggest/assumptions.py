"""The entries under [limits] and [[unknown]]: each is the user's own, unless it is missing or refuted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.labels.transitions import solve_transitions
from learnrmpc.learning.suggestions.channels import LogView
from learnrmpc.learning.suggestions.error_bounds import (
    PROCESS_NOISE,
    ROOM,
    SENSOR_NOISE,
    ErrorBounds,
    Source,
    propose_bounds,
    reconcile,
)
from learnrmpc.learning.suggestions.estimated_features import TermAssumptions, narrow_with_priors
from learnrmpc.learning.suggestions.kernel import NOISE_FACTOR, Suggestion, suggest_from_all
from learnrmpc.learning.suggestions.regression import three_digits
from learnrmpc.learning.suggestions.terms import (
    KernelProposal,
    least_norm,
    leaves_range,
    propose_kernel,
    propose_noise,
    propose_range,
    steepest_slope,
)
from learnrmpc.learning.tails import noise_tail
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.proposal import FileProposal, written_table

_KERNEL_KEYS = ("variance", "length_scale", "rkhs_bound")
_NOISE_REMARKS = {SENSOR_NOISE: "what long windows average out", PROCESS_NOISE: "what no d explains"}
_ASSUMPTION = "an assumption: check it against what you know"


def _as_table(region: Polytope) -> dict[str, list[float]]:
    lower, upper = (corner + 0.0 for corner in region.bounds())  # which turns −0.0 into 0.0
    return {"lower": lower.tolist(), "upper": upper.tolist()}


def _label_errors(problem: ProblemData, view: LogView) -> list[float]:
    """What the user allows in each term's labels, though it does not act on the plant."""
    errors = []
    for term in problem.terms:
        noise = term.settings.get("noise", 0)
        tail = noise_tail(len(view.log), noise, problem.delta) if noise and problem.delta else 0.0
        errors.append(term.settings.get("noise_bound", 0) + tail)
    return errors


def _error_bounds(
    problem: ProblemData, contents: dict[str, Any], view: LogView, proposal: FileProposal
) -> ErrorBounds:
    plant = problem.plant
    bound = problem.bound
    needs_exact_states = problem.controller is not None and problem.controller.kind == "robust"
    proposed = propose_bounds(
        view, may_blame_sensors=bound.takes_windows and not needs_exact_states, trust_edges=bound.worst_case
    )
    if not bound.worst_case:  # this band never narrows below its labels' errors, so it needs less room
        scaled = (three_digits(each * NOISE_FACTOR / ROOM) for each in proposed.unmodelled)
        proposed = replace(proposed, unmodelled=tuple(scaled))
    own = ErrorBounds(
        plant.sensor_noise, plant.process_noise, tuple(term.unmodelled for term in problem.terms)
    )
    given: set[Source] = {key for key in _NOISE_REMARKS if getattr(own, key) is not None}
    given |= {j for j in range(plant.n_terms) if "unmodelled" in written_table(contents, ("unknown", j))}
    bounds, refuted = reconcile(view, proposed, own, given, _label_errors(problem, view))

    for key, remark in _NOISE_REMARKS.items():
        region = getattr(bounds, key)
        if key in refuted:
            was = _as_table(getattr(own, key))
            proposal.overrule(("limits",), key, _as_table(region), f"within {was['lower']} to {was['upper']}")
        elif key not in given and region is not None:
            proposal.add(("limits",), key, _as_table(region), remark)
    for j, unmodelled in enumerate(bounds.unmodelled):
        if j in refuted:
            proposal.overrule(("unknown", j), "unmodelled", unmodelled, f"{own.unmodelled[j]:g}")
        elif j not in given:
            proposal.add(("unknown", j), "unmodelled", unmodelled, "the scatter that acts on the plant")
    return bounds


def _for_mixture(problem: ProblemData, view: LogView, j: int) -> Suggestion:
    """What `lr.suggest` makes of the labels that the mixture bound uses."""
    labels = solve_transitions(view.model.plant, view.model.seen_by(view.log))
    assert labels.inputs is not None
    points = np.hstack([labels.states, labels.inputs])[:, list(problem.terms[j].features)]
    return suggest_from_all(points, labels.values[:, j], view.terms[j].zones)


def _kernel(
    problem: ProblemData, view: LogView, j: int, error: float, proposal: FileProposal, *, name_it: bool
) -> KernelProposal:
    """`error` bounds the errors of the labels that were fitted."""
    term = problem.terms[j]
    table = ("unknown", j)
    fit = view.channels[j].fit
    assert fit is not None
    own = {key: term.settings[key] for key in _KERNEL_KEYS if key in term.settings}
    found = propose_kernel(fit, own.get("variance"), own.get("rkhs_bound"))
    released = None if problem.bound.worst_case else _for_mixture(problem, view, j)
    if released and not own and term.kernel == "se":
        found = KernelProposal(released.variance, released.length_scale, released.rkhs_bound)

    if name_it:
        proposal.add(table, "kernel", term.kernel)
    for key in _KERNEL_KEYS:
        if key not in own:
            proposal.add(table, key, np.asarray(getattr(found, key)).tolist())
    if "noise" not in term.settings and (released or problem.zero_mean):
        proposal.add(table, "noise", released.noise if released else propose_noise(view.channels[j]))
    if "rkhs_bound" in own and least_norm(fit, found.variance, error) > found.rkhs_bound:
        found = propose_kernel(fit, found.variance)
        proposal.overrule(table, "rkhs_bound", found.rkhs_bound, f"{own['rkhs_bound']:g}")
    return found


def _checked_prior(
    problem: ProblemData, view: LogView, j: int, errors: dict[int, float], proposal: FileProposal
) -> tuple[float, float] | None:
    term = problem.terms[j]
    channel = view.channels[j]
    prior = term.prior
    if prior is None or not any(leaves_range(channel, length, prior, errors[length]) for length in errors):
        return prior
    assert channel.fit is not None
    low, high = propose_range(channel.fit, *problem.limits_of(term.features))
    wider = (min(low, prior[0]), max(high, prior[1]))
    proposal.overrule(("unknown", j), "prior", list(wider), f"[{prior[0]:g}, {prior[1]:g}]")
    return wider


def _check_lipschitz(problem: ProblemData, view: LogView, j: int, proposal: FileProposal) -> None:
    term = problem.terms[j]
    fit = view.channels[j].fit
    assert fit is not None
    # A fit's slope proves nothing, so the user's value stays.
    if term.lipschitz is not None and (slope := steepest_slope(fit)) > ROOM * term.lipschitz:
        proposal.warn(
            "steep-fit",
            f"The fit of {term.name!r} has a slope of {slope:.3g}, against lipschitz = {term.lipschitz:g}. "
            "Unless you know that bound to hold, raise it or delete it.",
        )


def propose_assumptions(
    problem: ProblemData, contents: dict[str, Any], view: LogView, proposal: FileProposal
) -> None:
    """Enter the bounds on the errors, and what is assumed about each term."""
    bounds = _error_bounds(problem, contents, view, proposal)
    label_errors = _label_errors(problem, view)
    assumed = []
    for j, term in enumerate(problem.terms):
        channel = view.channels[j]
        errors = {
            length: max(map(math.fabs, bounds.allowed(view.model.plant, series))) + label_errors[j]
            for length, series in channel.series.items()
        }
        name_it = "kernel" not in written_table(contents, ("unknown", j))
        kernel = _kernel(problem, view, j, errors[channel.working_length], proposal, name_it=name_it)
        prior = _checked_prior(problem, view, j, errors, proposal)
        _check_lipschitz(problem, view, j, proposal)
        assumed.append(TermAssumptions(kernel, prior, term.lipschitz, problem.limits_of(term.features)))

    if not problem.bound.takes_windows:
        return
    for j, (old, new) in enumerate(zip(assumed, narrow_with_priors(view, bounds, assumed), strict=True)):
        added = [key for key in ("prior", "lipschitz") if getattr(new, key) != getattr(old, key)]
        for key in added:
            proposal.add(("unknown", j), key, np.asarray(getattr(new, key)).tolist(), _ASSUMPTION)
        if added:
            proposal.notes.append(
                f"Features are only estimated, and their errors cost less with {' and '.join(added)} for "
                f"{problem.terms[j].name!r}. Such a bound on its range or slope is a further "
                "assumption, which must hold within the limits and wherever the log goes."
            )
