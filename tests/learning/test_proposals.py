"""What `suggest` proposes beside what the user states: a sensor's bound, a known part, or no features."""

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.suggestions.channels import TermSetup, observe
from learnrmpc.learning.suggestions.corrections import correct
from learnrmpc.learning.suggestions.error_bounds import SENSOR_NOISE, ErrorBounds, propose_bounds, reconcile
from learnrmpc.learning.suggestions.estimated_features import TermAssumptions, narrow_with_priors
from learnrmpc.learning.suggestions.findings import find_jump
from learnrmpc.learning.suggestions.model import WrittenModel
from learnrmpc.learning.suggestions.terms import propose_kernel, propose_smoothness

box = lr.Polytope.box
A, B, G = np.array([[0, 1], [0, -1.0]]), np.array([[0], [1.0]]), np.array([[0], [1.0]])
COUNT = 2e-4


def seen(stated=COUNT / 2, kick=0, features=(1,), known=None, gain=1):
    """For an encoder's log in which d is shaken once, which looks much like one wrong reading."""
    sensor = box([-stated], [stated])
    plant = lr.Plant.from_continuous(
        A, gain * B, G, box([-9, -2], [9, 2]), box([-3], [3]), step=0.05, C=[[1, 0]], sensor_noise=sensor
    )
    inputs = 2 * np.sin(np.arange(400) / 17)
    states = [np.zeros(2)]
    for k, u in enumerate(inputs):
        d = -0.5 * np.tanh(states[-1][1]) + kick * {200: 1, 201: -2, 202: 1}.get(k, 0)
        states.append(plant.A @ states[-1] + plant.B[:, 0] * u / gain + plant.G[:, 0] * d)
    log = prepare_log(plant, np.round(np.array(states)[:, 0] / COUNT) * COUNT, inputs)
    part = known and lr.Term.from_formula(plant, known)
    term = TermSetup(features, Breaks.parse(None, len(features)), np.inf, known=part)
    return observe(WrittenModel(A, gain * B, G, True, plant), log, [term], [])


def proposal(stated, kick):
    view = seen(stated, kick)
    proposed = propose_bounds(view, may_blame_sensors=True, trust_edges=True)
    own = ErrorBounds(view.model.plant.sensor_noise, None, (0.0,))
    return reconcile(view, proposed, own, {SENSOR_NOISE}, [0.0])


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


@pytest.mark.parametrize("features", [(1,), ()])
def test_only_what_a_known_part_leaves_is_fitted(features):
    view = seen(features=features, known="-0.5 * tanh(x[1]) - 0.2")
    fit = view.channels[0].fit
    assert fit(fit.sums.points) == pytest.approx(0.2, abs=0.01)
    assert correct(view) is view and find_jump(view.channels[0], view.terms[0]) is None
    assert propose_smoothness(fit, view.terms[0]) > 0

    bounds = propose_bounds(view, may_blame_sensors=True, trust_edges=True)
    limits = (np.full(len(features), -2.0), np.full(len(features), 2.0))
    (assumed,) = narrow_with_priors(view, bounds, [TermAssumptions(propose_kernel(fit), None, None, limits)])
    assert bounds.unmodelled[0] < 0.05 and assumed.kernel.rkhs_bound * assumed.kernel.variance**0.5 > 0.2


def test_a_wrong_gain_is_found_beside_a_known_part():
    view = correct(seen(features=(), known="-0.5 * tanh(x[1])", gain=1.3))
    assert view.model.B[1, 0] == pytest.approx(1, abs=0.01) and pytest.approx(A, abs=0.01) == view.model.A


def test_all_that_varies_in_a_term_with_no_features_goes_to_unmodelled():
    bounds = propose_bounds(seen(features=()), may_blame_sensors=True, trust_edges=True)
    assert 0.5 * np.tanh(1) < bounds.unmodelled[0] < 1
