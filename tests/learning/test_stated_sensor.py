"""What `suggest` proposes beside a sensor's bound that the user states."""

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.suggestions.channels import TermSetup, observe
from learnrmpc.learning.suggestions.error_bounds import SENSOR_NOISE, ErrorBounds, propose_bounds, reconcile
from learnrmpc.learning.suggestions.model import WrittenModel

box = lr.Polytope.box
A, B, G = np.array([[0, 1], [0, -1.0]]), np.array([[0], [1.0]]), np.array([[0], [1.0]])
COUNT = 2e-4


def proposal(stated, kick):
    """For an encoder's log in which d is shaken once, which looks much like one wrong reading."""
    sensor = box([-stated], [stated])
    plant = lr.Plant.from_continuous(
        A, B, G, box([-9, -2], [9, 2]), box([-3], [3]), step=0.05, C=[[1, 0]], sensor_noise=sensor
    )
    inputs = 2 * np.sin(np.arange(400) / 17)
    states = [np.zeros(2)]
    for k, u in enumerate(inputs):
        d = -0.5 * np.tanh(states[-1][1]) + kick * {200: 1, 201: -2, 202: 1}.get(k, 0)
        states.append(plant.A @ states[-1] + plant.B[:, 0] * u + plant.G[:, 0] * d)
    log = prepare_log(plant, np.round(np.array(states)[:, 0] / COUNT) * COUNT, inputs)
    view = observe(
        WrittenModel(A, B, G, True, plant), log, [TermSetup((1,), Breaks.parse(None, 1), np.inf)], []
    )
    proposed = propose_bounds(view, may_blame_sensors=True, trust_edges=True)
    return reconcile(view, proposed, ErrorBounds(sensor, None, (0.0,)), {SENSOR_NOISE}, [0.0])


@pytest.mark.parametrize("kick", [0, 1.5, 6])
def test_a_peak_that_the_stated_sensor_cannot_explain_goes_to_unmodelled(kick):
    bounds, refuted = proposal(COUNT / 2, kick)
    assert not refuted
    # Half of the kick shows in the shortest window, and the encoder may hide 0.16 of that.
    assert kick / 2 - 0.16 <= bounds.unmodelled[0] <= kick + 0.1


def test_a_bound_that_the_sensors_scatter_refutes_is_still_widened():
    bounds, refuted = proposal(COUNT / 20, 0)
    assert refuted == {SENSOR_NOISE} and bounds.sensor_noise.bounds()[1] >= COUNT / 2
    assert bounds.unmodelled[0] < 0.1
