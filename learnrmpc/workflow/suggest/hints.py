"""What the fit says about the terms and the log themselves, in the user's names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from learnrmpc.learning.suggestions.curves import three_digits
from learnrmpc.learning.suggestions.findings import LONGEST_WINDOW, Jump, find_glitches, find_jump, is_drowned
from learnrmpc.learning.suggestions.fit import refit
from learnrmpc.learning.suggestions.model_fit import LoggedPath
from learnrmpc.workflow.checks.angles import wrap_warnings
from learnrmpc.workflow.checks.motion import largest_move
from learnrmpc.workflow.suggest.fitting import FittedProblem, loads_of
from learnrmpc.workflow.suggest.proposal import FileProposal, written_table

_STEPS_PER_GLITCH = 1_000
_MOST_GLITCHES = (3, 20)  # in a short log, and in a long one
_ZONE_ROOM = 1.3  # W is wider than the fit, and so allows a larger move


def _note_reach(found: FittedProblem, path: LoggedPath, j: int, proposal: FileProposal) -> None:
    term = found.problem.terms[j]
    reach = ", ".join(
        f"{found.problem.feature_names[feature]} from {path.points[..., feature].min():.3g} to "
        f"{path.points[..., feature].max():.3g}"
        for feature in term.features
    )
    proposal.notes.append(
        f"For {term.name!r} they cover {reach}. If the limits are much wider, log more, or raise rkhs_bound."
    )


def _zone_half_width(found: FittedProblem, feature: int, jump: Jump) -> float:
    """Where d is held over a step of a continuous plant, no step from outside the zone may reach the jump."""
    problem = found.problem
    if problem.continuous is None or problem.plant.ode or feature >= problem.plant.n_states:
        return jump.half_width
    d = found.fit.loads_on(found.fit.path)
    move = largest_move(problem, feature, jump.position, np.column_stack([d.min((0, 1)), d.max((0, 1))]))
    return max(jump.half_width, _ZONE_ROOM * move) if np.isfinite(move) else jump.half_width


def _with_break(
    found: FittedProblem, contents: dict[str, Any], j: int, jump: Jump, proposal: FileProposal
) -> FittedProblem:
    problem = found.problem
    term = problem.terms[j]
    name = problem.feature_names[term.features[jump.column]]
    position, half_width = three_digits(jump.position), three_digits(jump.half_width)
    own = written_table(contents, ("unknown", j)).get("breaks", [])
    zone = {"feature": name, "position": position, "half_width": half_width}
    proposal.add(("unknown", j), "breaks", [*(own if isinstance(own, list) else [own]), zone], "d jumps here")
    proposal.notes.append(f"{term.name!r} jumps at {name} = {position:g}, so it gets a break there.")
    terms = list(problem.terms)
    terms[j] = replace(term, breaks=[*term.breaks, (jump.column, position, half_width)])
    problem = replace(problem, terms=terms)
    return replace(found, problem=problem, fit=refit(replace(found.fit, terms=loads_of(problem))))


def with_jumps(found: FittedProblem, contents: dict[str, Any], proposal: FileProposal) -> FittedProblem:
    """A break at each jump of an ODE. Elsewhere a zone may have to be wide, so it is only pointed out."""
    for j, term in enumerate(found.problem.terms):
        jump = find_jump(found.fit, j)
        if jump and found.problem.plant.ode:
            found = _with_break(found, contents, j, jump, proposal)
        elif jump:
            feature = term.features[jump.column]
            proposal.warn(
                "jump",
                f"{term.name!r} fits badly around {found.problem.feature_names[feature]} = "
                f"{jump.position:.3g}: if d jumps there, as dry friction does, add a break there with a "
                f"half_width of about {_zone_half_width(found, feature, jump):.2g}, and run suggest again. "
                "W will be narrower.",
            )
    return found


def note_findings(found: FittedProblem, path: LoggedPath, proposal: FileProposal) -> None:
    """Tell how far the samples reach, what the sensor hides, and which lines seem to be glitches."""
    log = found.part.log
    sources = found.part.sources
    proposal.warnings += wrap_warnings(found.problem, log, sources)
    for j, term in enumerate(found.problem.terms):
        if term.features:
            _note_reach(found, path, j, proposal)
        if is_drowned(found.fit, j):
            proposal.warn(
                "noisy-sensor",
                f"Sensor noise hides much of {term.name!r} even in windows of {LONGEST_WINDOW} steps, so W "
                "will be wide. A longer step under [plant], with resample = true under [log], makes the "
                "windows longer.",
            )
    glitches = find_glitches(found.fit, path)
    if not glitches or any(finding.code == "jump" for finding in proposal.warnings):
        return
    rows = np.concatenate([np.arange(log.rows[each.first], log.rows[each.last] + 1) for each in glitches])
    stretches = sources.stretches(rows)
    # Frequent ones are how the plant behaves, not glitches.
    if len(stretches) <= np.clip(len(log) // _STEPS_PER_GLITCH, *_MOST_GLITCHES):
        worst = max(glitch.times_the_rest for glitch in glitches)
        text = (
            f"{sources.places(stretches)}: the residuals are up to {worst:.3g} times all others. The "
            "proposals cover them, which makes W wide. If the plant never did that, drop them under [log] "
            f"and run suggest again: {sources.exclusion(rows)}"
        )
        proposal.warnings.append(sources.finding("outliers", text, stretches))
