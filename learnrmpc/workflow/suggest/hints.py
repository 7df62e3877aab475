"""What the tuning part says about the model and the log themselves, in the user's names."""

from __future__ import annotations

from typing import Any

import numpy as np

from learnrmpc.learning.suggestions.channels import LogView
from learnrmpc.learning.suggestions.corrections import residual_ratio
from learnrmpc.learning.suggestions.findings import Jump, find_glitches, find_jump
from learnrmpc.workflow.checks.angles import wrap_warnings
from learnrmpc.workflow.checks.motion import largest_move
from learnrmpc.workflow.parts import Part
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.proposal import FileProposal, written_table

_ZONE_ROOM = 1.3  # W is wider than the fit, and so allows a larger move


def describe_correction(problem: ProblemData, original: LogView, corrected: LogView) -> str:
    """A sentence on how the corrected model differs from the file's."""
    old = original.model
    new = corrected.model
    changes = []
    if new.plant.delay != old.plant.delay:
        changes.append(f"a delay of {new.plant.delay} step(s), not {old.plant.delay}")
    for j in np.flatnonzero((new.B != old.B).any(axis=0)):
        i = np.abs(old.B[:, j]).argmax()
        changes.append(f"{new.B[i, j] / old.B[i, j]:.3g} times the gain of {problem.input_names[j]!r}")
    for i in np.flatnonzero((new.A != old.A).any(axis=0)):
        name = problem.state_names[i]
        changes.append(f"another damping of {name!r} ({new.A[i, i]:.6g} in A, not {old.A[i, i]:.6g})")
    shrinks = 1 / residual_ratio(corrected, original)
    return f"The log shows {' and '.join(changes)}. That makes the residuals {shrinks:.2g} times smaller."


def propose_correction(
    problem: ProblemData,
    contents: dict[str, Any],
    original: LogView,
    corrected: LogView,
    proposal: FileProposal,
) -> None:
    """Enter the corrected model under [plant]."""
    written = written_table(contents, ("plant",))
    for key in ("A", "B"):
        new = getattr(corrected.model, key)
        if not np.array_equal(new, getattr(original.model, key)):
            as_written = new.reshape(np.shape(written[key])).tolist()
            proposal.add(("plant",), key, as_written, f"fitted to the log; was {written[key]}")
    delay = corrected.model.plant.delay
    if delay == problem.plant.delay:
        return
    proposal.add(("plant",), "delay", delay, f"fitted to the log; was {problem.plant.delay}")
    if "delay" in written:
        proposal.warn(
            "value-replaced", f"The tuning part contradicts delay = {written['delay']}: it shows {delay}."
        )
    if delay and problem.controller and problem.controller.kind == "robust":
        proposal.warn(
            "needs-tube", 'The "robust" controller takes no delay. Write type = "tube" under [controller].'
        )


def _note_reach(problem: ProblemData, view: LogView, j: int, proposal: FileProposal) -> None:
    term = problem.terms[j]
    series = view.channels[j].shortest
    assert series.sums is not None
    reach = ", ".join(
        f"{problem.feature_names[feature]} from {column.min():.3g} to {column.max():.3g}"
        for feature, column in zip(term.features, series.sums.centres().T, strict=True)
    )
    proposal.notes.append(
        f"For {term.name!r} they cover {reach}. If the limits are much wider, log more, or raise rkhs_bound."
    )


def _zone_half_width(problem: ProblemData, view: LogView, feature: int, jump: Jump) -> float:
    """In continuous time, no step that starts outside the zone may reach the jump."""
    if problem.continuous is None or feature >= problem.plant.n_states:
        return jump.half_width
    fitted = [channel.fit(channel.fit.sums.points) for channel in view.channels if channel.fit]
    ranges = np.array([(values.min(), values.max()) for values in fitted])
    move = largest_move(problem, feature, jump.position, ranges)
    return max(jump.half_width, _ZONE_ROOM * move) if np.isfinite(move) else jump.half_width


def _note_jump(problem: ProblemData, view: LogView, j: int, proposal: FileProposal) -> bool:
    jump = find_jump(view.channels[j], view.terms[j])
    if jump:
        term = problem.terms[j]
        feature = term.features[jump.column]
        name = problem.feature_names[feature]
        half_width = _zone_half_width(problem, view, feature, jump)
        proposal.warn(
            "jump",
            f"{term.name!r} fits badly around {name} = {jump.position:.3g}: if d jumps there, as dry "
            f"friction does, add a break there with a half_width of about {half_width:.2g}, and run "
            "suggest again. W will be narrower.",
        )
    return jump is not None


def note_findings(problem: ProblemData, tuning: Part, view: LogView, proposal: FileProposal) -> None:
    """Tell how far the samples reach, where a term seems to jump, and which lines seem to be glitches."""
    proposal.warnings += wrap_warnings(problem, tuning.log, tuning.sources)
    glitches = []
    for j, channel in enumerate(view.channels):
        if channel.fit:
            _note_reach(problem, view, j, proposal)
            if channel.is_drowned:
                proposal.warn(
                    "noisy-sensor",
                    f"Sensor noise hides much of {problem.terms[j].name!r} even in windows of "
                    f"{channel.working_length} steps, so W will be wide. A longer step under [plant], with "
                    "resample = true under [log], makes the windows longer.",
                )
            if _note_jump(problem, view, j, proposal):
                continue
        glitches += find_glitches(channel)
    if not glitches:
        return
    rows = tuning.log.rows
    stretches = tuning.sources.stretches(
        np.concatenate([np.arange(rows[glitch.first], rows[glitch.last] + 1) for glitch in glitches])
    )
    remedy = tuning.sources.remedy(stretches)
    if remedy:  # more than a few are how the plant behaves, not glitches
        worst = max(glitch.times_the_rest for glitch in glitches)
        text = (
            f"{tuning.sources.places(stretches)}: the residuals are up to {worst:.3g} times all others. "
            f"The proposals cover them, which makes W wide.{remedy}"
        )
        proposal.warnings.append(tuning.sources.finding("outliers", text, stretches))
