"""Limits on states that the log cannot see.

The labels check how the outputs follow the inputs. Many models agree on that and differ in their other
states, so those are right only if the model's equations are. The exception is the rate of a state that
is known, such as a velocity, whose equation is a definition.
"""

from __future__ import annotations

import numpy as np

from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ProblemData

_MEASURED = 1 - 1e-9  # the share of a state's axis that must lie in the span of C's rows
_ONE_STEP = 0.2  # sampling a damped plant moves a rate's coefficient by up to this share from the step


def unmeasured_warnings(problem: ProblemData) -> list[Finding]:
    """States with limits that are neither measured nor the rate of one that is."""
    plant = problem.plant
    if plant.C is None:
        return []
    shares = np.diag(np.linalg.pinv(plant.C) @ plant.C)
    known = set(np.flatnonzero(shares > _MEASURED).tolist())
    for _ in range(plant.n_states):
        known |= {rate for state in known for rate in _rates_of(problem, state)}
    limited = np.flatnonzero(plant.states.A.any(axis=0)).tolist()
    names = [repr(problem.state_names[state]) for state in limited if state not in known]
    if not names:
        return []
    text = (
        f"The log cannot check the limits of {', '.join(names)}, which no output measures. They hold for "
        "the model's value. If the equations that link it to the outputs are wrong, the true value differs, "
        "and no label or reading shows that. Measure it, or check those equations by other means and leave "
        "room in the limits for their error."
    )
    return [Finding("unmeasured-limits", text)]


def _rates_of(problem: ProblemData, state: int) -> list[int]:
    """The state, if any, that is this one's derivative."""
    plant = problem.plant
    if (model := problem.continuous) is not None:
        causes = np.flatnonzero(np.hstack([model.A, model.B, model.G])[state]).tolist()
        return causes if len(causes) == 1 and causes[0] < plant.n_states else []
    if plant.step is None:
        return []
    return np.flatnonzero(np.abs(plant.A[state] / plant.step - 1) < _ONE_STEP).tolist()
