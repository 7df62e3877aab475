"""Angles that wrap around in the log, or that unwrapping has carried beyond the limits."""

from __future__ import annotations

import numpy as np

from learnrmpc.learning.labels.prepared import PreparedLog
from learnrmpc.plant import output_matrix
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.sources import Sources

_TURN = 2 * np.pi
_NEAR_A_TURN = 0.15  # as a share of a turn
_SMALL_STEP = 0.1  # likewise: an angle usually moves less than this in a step


def wrap_warnings(problem: ProblemData, log: PreparedLog, sources: Sources) -> list[Finding]:
    """Outputs that mostly move little, and now and then jump by a whole turn."""
    found = []
    moves = np.abs(np.diff(log.outputs, axis=0))[log.usable[:-1]] / _TURN
    for column, name in enumerate(problem.output_names):
        own = moves[:, column]
        jumps = np.abs(own - 1) < _NEAR_A_TURN
        is_angle = jumps.any() and np.median(own) < _SMALL_STEP and not (own[~jumps] > 0.5).any()
        if is_angle and column not in problem.logs.unwrap:
            starts = np.flatnonzero(log.usable)[jumps]
            stretches = list(zip(log.rows[starts], log.rows[starts + 1], strict=True))
            text = (
                f"{name!r} jumps by about 2π {jumps.sum()} time(s). If it is an angle, name it in "
                "log.unwrap. Otherwise each jump counts as a motion or as sensor noise."
            )
            found.append(sources.finding("wrapped-angle", text, stretches))
    return found


def unwrap_hint(problem: ProblemData, log: PreparedLog) -> str:
    """A sentence for a message on missing samples, if an unwrapped angle lies mostly beyond its limits."""
    plant = problem.plant
    for column in problem.logs.unwrap:
        row = output_matrix(plant)[column]
        angles = log.outputs[log.usable, column]
        beyond = (angles < -plant.states.support(-row)) | (angles > plant.states.support(row))
        if 3 * beyond.sum() > len(angles):
            return (
                f" Unwrapped, {problem.output_names[column]!r} runs from {angles.min():.3g} to "
                f"{angles.max():.3g}. unwrap counts on from the first logged value, and d is not taken to "
                "repeat with each turn. Start the log on the turn of the limits, and stay within them."
            )
    return ""
