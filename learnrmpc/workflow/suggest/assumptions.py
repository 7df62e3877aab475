"""The entries under [limits] and [[unknown]]: each is the user's own, unless it is missing or refuted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.labels.transitions import solve_transitions
from learnrmpc.learning.suggestions.curves import three_digits
from learnrmpc.learning.suggestions.error_bounds import (
    PROCESS_NOISE,
    SENSOR_NOISE,
    ErrorBounds,
    propose_bounds,
)
from learnrmpc.learning.suggestions.estimated_features import TermAssumptions, narrow_with_priors
from learnrmpc.learning.suggestions.kernel import NOISE_FACTOR, Suggestion, suggest_from_all
from learnrmpc.learning.suggestions.model_fit import LoggedPath
from learnrmpc.learning.suggestions.split import ROOM, usual_errors
from learnrmpc.learning.suggestions.terms import (
    KernelProposal,
    least_norm,
    leaves_range,
    propose_kernel,
    propose_range,
    steepest_slope,
)
from learnrmpc.learning.tails import noise_tail
from learnrmpc.plant import with_changes
from learnrmpc.workflow.suggest.fitting import FittedProblem
from learnrmpc.workflow.suggest.proposal import FileProposal, written_table

_KERNEL_KEYS = ("variance", "length_scale", "rkhs_bound")
_NOISE_REMARKS = {SENSOR_NOISE: "what long windows average out", PROCESS_NOISE: "what no d explains"}
_ASSUMPTION = "an assumption: check it against what you know"


def _as_table(region: Polytope) -> dict[str, list[float]]:
    lower, upper = (corner + 0.0 for corner in region.bounds())  # which turns −0.0 into 0.0
    return {"lower": lower.tolist(), "upper": upper.tolist()}


def _label_error(found: FittedProblem, j: int) -> float:
    """What the user allows in a term's labels, though it does not act on the plant."""
    settings = found.problem.terms[j].settings
    noise = settings.get("noise", 0)
    delta = found.problem.delta
    tail = noise_tail(len(found.part.log), noise, delta) if noise and delta else 0.0
    return float(settings.get("noise_bound", 0) + tail)


def _error_bounds(
    found: FittedProblem, contents: dict[str, Any], path: LoggedPath, proposal: FileProposal
) -> ErrorBounds:
    problem = found.problem
    allowed = {
        j: term.unmodelled + _label_error(found, j)
        for j, term in enumerate(problem.terms)
        if "unmodelled" in written_table(contents, ("unknown", j))
    }
    # The other band never narrows below its labels' errors, so it needs less room.
    room = ROOM if problem.bound.worst_case else NOISE_FACTOR
    bounds = propose_bounds(found.fit, path, problem.plant, allowed, found.part.log.interpolation, room)

    for key, remark in _NOISE_REMARKS.items():
        region = getattr(bounds, key)
        own = getattr(problem.plant, key)
        if key in bounds.refuted:
            was = _as_table(own)
            proposal.overrule(("limits",), key, _as_table(region), f"within {was['lower']} to {was['upper']}")
        elif own is None and region is not None:
            proposal.add(("limits",), key, _as_table(region), remark)
    unmodelled = list(bounds.unmodelled)
    for j, term in enumerate(problem.terms):
        if j in bounds.refuted:
            proposal.overrule(("unknown", j), "unmodelled", unmodelled[j], f"{term.unmodelled:g}")
        elif j in allowed:
            unmodelled[j] = term.unmodelled
        else:
            proposal.add(("unknown", j), "unmodelled", unmodelled[j], "the scatter that acts on the plant")
    return replace(bounds, unmodelled=tuple(unmodelled))


def _for_mixture(found: FittedProblem, j: int) -> Suggestion:
    """What `lr.suggest` makes of the labels that the mixture bound uses."""
    labels = solve_transitions(found.problem.plant, found.part.log)
    assert labels.inputs is not None
    term = found.fit.terms[j]
    return suggest_from_all(
        term.at(np.hstack([labels.states, labels.inputs])), labels.values[:, j], term.zones
    )


def _allowed_scatter(found: FittedProblem, bounds: ErrorBounds, j: int) -> float:
    """The root mean square that the bounds allow the errors of a term's sums."""
    sensors, pushes, _ = usual_errors(found.fit)
    factors = [(bounds.unmodelled[j] + _label_error(found, j)) / pushes[j], 1.0]
    if bounds.sensor_noise is not None:
        factors += list(np.ptp(bounds.sensor_noise.bounds(), axis=0) / 2 / sensors)
    return found.fit.loads[j].scatter * max(factors)


def _kernel(
    found: FittedProblem, j: int, bounds: ErrorBounds, proposal: FileProposal, *, name_it: bool
) -> KernelProposal:
    problem = found.problem
    term = problem.terms[j]
    table = ("unknown", j)
    load = found.fit.loads[j]
    own = {key: term.settings[key] for key in _KERNEL_KEYS if key in term.settings}
    kernel = propose_kernel(load, own.get("variance"), own.get("rkhs_bound"))
    released = None if problem.bound.worst_case else _for_mixture(found, j)
    if released and not own and term.kernel == "se":
        kernel = KernelProposal(released.variance, released.length_scale, released.rkhs_bound)

    if name_it and term.features:
        proposal.add(table, "kernel", term.kernel)
    for key in _KERNEL_KEYS:
        if key not in own and (term.features or key != "length_scale"):
            proposal.add(table, key, np.asarray(getattr(kernel, key)).tolist())
    if "noise" not in term.settings and (released or problem.zero_mean) and not problem.plant.ode:
        # As in `lr.suggest`: a scatter of mean zero that would explain the usual errors and the largest.
        peak = bounds.unmodelled[j] / ROOM / math.sqrt(2 * math.log(2 * len(found.part.log)))
        noise = three_digits(NOISE_FACTOR * max(usual_errors(found.fit)[1][j], peak))
        proposal.add(table, "noise", released.noise if released else noise)
    if "rkhs_bound" in own and (
        least_norm(load, kernel.variance, _allowed_scatter(found, bounds, j)) > kernel.rkhs_bound
    ):
        kernel = propose_kernel(load, kernel.variance)
        proposal.overrule(table, "rkhs_bound", kernel.rkhs_bound, f"{own['rkhs_bound']:g}")
    return kernel


def _checked_prior(
    found: FittedProblem, j: int, bounds: ErrorBounds, proposal: FileProposal
) -> tuple[float, float] | None:
    term = found.problem.terms[j]
    load = found.fit.loads[j]
    prior = term.prior
    if prior is None or not leaves_range(load, prior, _allowed_scatter(found, bounds, j)):
        return prior
    low, high = propose_range(load, *found.problem.limits_of(term.features))
    wider = (min(low, prior[0]), max(high, prior[1]))
    proposal.overrule(("unknown", j), "prior", list(wider), f"[{prior[0]:g}, {prior[1]:g}]")
    return wider


def _check_lipschitz(found: FittedProblem, j: int, proposal: FileProposal) -> None:
    term = found.problem.terms[j]
    # A fit's slope proves nothing, so the user's value stays.
    if term.lipschitz is not None and (slope := steepest_slope(found.fit.loads[j])) > ROOM * term.lipschitz:
        proposal.warn(
            "steep-fit",
            f"The fit of {term.name!r} has a slope of {slope:.3g}, against lipschitz = {term.lipschitz:g}. "
            "Unless you know that bound to hold, raise it or delete it.",
        )


def propose_assumptions(
    found: FittedProblem, contents: dict[str, Any], path: LoggedPath, proposal: FileProposal
) -> None:
    """Enter the bounds on the errors, and what is assumed about each term."""
    problem = found.problem
    bounds = _error_bounds(found, contents, path, proposal)
    assumed = []
    for j, (term, known) in enumerate(zip(problem.terms, problem.known_tables(), strict=True)):
        name_it = "kernel" not in written_table(contents, ("unknown", j))
        kernel = _kernel(found, j, bounds, proposal, name_it=name_it)
        prior = _checked_prior(found, j, bounds, proposal)
        _check_lipschitz(found, j, proposal)
        limits = problem.limits_of(term.features)
        assumed.append(TermAssumptions(kernel, prior, term.lipschitz, limits, bounds.unmodelled[j], known))

    if not problem.bound.takes_windows:
        return
    plant = with_changes(problem.plant, sensor_noise=bounds.sensor_noise, process_noise=bounds.process_noise)
    narrowed = narrow_with_priors(plant, found.part.log, found.fit, assumed)
    for j, (old, new) in enumerate(zip(assumed, narrowed, strict=True)):
        added = [key for key in ("prior", "lipschitz") if getattr(new, key) != getattr(old, key)]
        for key in added:
            proposal.add(("unknown", j), key, np.asarray(getattr(new, key)).tolist(), _ASSUMPTION)
        if added:
            proposal.notes.append(
                f"Features are only estimated, and their errors cost less with {' and '.join(added)} for "
                f"{problem.terms[j].name!r}. Such a bound on its range or slope is a further "
                "assumption. It must hold within the limits, wherever the log goes, and as far beyond as the "
                "estimated features may be off."
            )
