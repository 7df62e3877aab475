from types import SimpleNamespace

import chips
import numpy as np
import pytest
from tube_rigs import AT_REST, box, cart, drag, position_only

import learnrmpc as lr

NOISE = 0.005
PREVIEW = 5


def what_happens(k, t):
    """The arguments of step k, beside the reading."""
    given = {"forecast": 0.1 * np.sin(t[: 1 + k % 4, None])}
    if 4 <= k < 8:
        given["reference"] = [[0.8, np.nan]]
    elif 8 <= k < 14:
        given["reference"] = np.column_stack([np.cos(t), np.full(PREVIEW, np.nan)])
    elif 14 <= k < 26:
        given["u_wanted"] = [5.0 if k < 22 else -0.25]
    elif k >= 26:
        given |= {"lower": [[np.nan, -0.5]], "upper": [[np.nan, np.nan], [2.9, np.nan], [2.5, 1.0]]}
    return given


@pytest.fixture(scope="session")
def eventful():
    """A filter with an observer, through all that a request can carry and all that can befall a reading."""
    options = {"initial_states": AT_REST, "recover": True, "target": [0.3, 0], "forecast_error": 0.02}
    extras = {"delay": 1, "input_rates": box([-2], [2]), "input_error": box([-0.01], [0.01])}
    extras |= {"E": [0, 1], "measured_disturbances": box([-0.1], [0.1])}
    mpc = cart(lr.SafetyFilter, 8, options, **position_only(NOISE), **extras)
    plant = mpc.plant
    rng = np.random.default_rng(0)
    x = np.array([-0.5, 0.05])
    acting = returned = mpc.initial_input
    steps, plans, events = [], [], []
    with pytest.warns(lr.AssumptionWarning, match="set aside"):
        for k in range(36):
            given = what_happens(k, 0.1 * np.arange(k, k + PREVIEW))
            y = plant.C @ x + rng.uniform(-NOISE, NOISE)
            y = {6: None, 12: y * np.nan, 33: y + 1}.get(k, y)
            if k == 10:
                returned = given["applied"] = returned + 0.3
            step, plan = chips.recorded(mpc, y, **given)
            steps.append(step)
            plans.append(plan)
            events.append(mpc._run.report.events)
            acting, returned = returned, step.u
            x = plant.A @ x + plant.B @ acting + plant.G[:, 0] * drag(x) + plant.E @ given["forecast"][0]
    wished = np.tile([True, False], (PREVIEW, 1))
    return SimpleNamespace(mpc=mpc, steps=steps, plans=plans, events=events, wished=wished)
