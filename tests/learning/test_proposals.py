"""The fit and the split behind `suggest`, on plain arrays whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import cont2discrete

import learnrmpc as lr
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.suggestions.error_bounds import SENSOR_NOISE, propose_bounds
from learnrmpc.learning.suggestions.fit import fit_model
from learnrmpc.learning.suggestions.linear_model import LATE, Load, Measurements, Model
from learnrmpc.learning.suggestions.split import WINDOWS, sensor_gains, split_error
from learnrmpc.learning.suggestions.terms import propose_kernel
from learnrmpc.learning.suggestions.written_numbers import with_clear_changes

box = lr.Polytope.box
STEP = 0.05
COUNT = 2e-4
FORCE = np.array([[0], [1.0]])
MASS = Model(np.array([[0, 1], [0, -1.0]]), FORCE, FORCE, np.array([[1.0, 0]]), STEP)
DRAG = Load((1,))


def drag(k, x):
    return -0.5 * np.tanh(x[1])


def simulated(model, d, inputs, measured=None):
    """The states, with d held over each step. The sampling is scipy's."""
    n = len(model.A)
    columns = np.hstack([model.matrix[:, n:], model.G])
    A, held = (model.A, columns)
    if model.step:
        A, held, *_ = cont2discrete((model.A, columns, np.eye(n), 0), model.step)
    acting = np.roll(inputs, model.delay, axis=0)
    states = [np.zeros(n)]
    for k in range(len(inputs) - 1):
        v = [] if measured is None else measured[k]
        states.append(A @ states[-1] + held @ [*acting[k], *v, d(k, states[-1])])
    return np.array(states)


def steps_of(rows, columns=1, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-2, 2, (rows // 5, columns)), 5, axis=0)


def encoder_log(d=drag, model=MASS, inputs=None, count=COUNT):
    inputs = 2 * np.sin(np.arange(400) / 17)[:, None] if inputs is None else inputs
    return Measurements.of(np.round(simulated(model, d, inputs)[:, :1] / count) * count, inputs)


def entry(shape, row, column, sign=1):
    direction = np.zeros(shape)
    direction[row, column] = sign
    return direction


def plant_with(**keywords):
    limits = (box([-9, -2], [9, 2]), box([-3], [3]))
    return lr.Plant.from_continuous(MASS.A, FORCE, FORCE, *limits, step=STEP, C=MASS.C, **keywords)


def bounds_for(fit, **keywords):
    return propose_bounds(fit, fit.everywhere(), plant_with(**keywords), {}, np.zeros(1))


@pytest.mark.parametrize("delay", [LATE, 0, 7])
def test_named_entries_and_the_delay_are_found_from_no_start(delay):
    true = replace(MASS, A=np.array([[0, 1], [-30, -1.0]]), B=4 * FORCE, delay=delay)
    log = encoder_log(drag, true, steps_of(600))
    blank = replace(MASS, A=np.array([[0, 1], [0, -1.0]]), B=0 * FORCE)
    named = {"spring": entry((2, 3), 1, 0, -1), "gain": entry((2, 3), 1, 2)}
    fit = fit_model(blank, log, [DRAG], named, range(LATE, 20))
    assert fit.model.delay == delay and fit.values == pytest.approx({"spring": 30, "gain": 4}, rel=0.01)
    assert fit.loads[0](np.array([[-1.0], [1]])) == pytest.approx(0.5 * np.tanh([1, -1]), abs=0.02)


def test_a_discrete_model_with_two_inputs_and_a_measured_disturbance_is_fitted_despite_a_saturation():
    one = np.ones((1, 1))
    true = Model(0.9 * one, np.array([[0.5, -0.2]]), one, one, E=0.3 * one, delay=2)
    inputs, measured = np.hsplit(steps_of(600, 3), [2])
    rng = np.random.default_rng(1)
    states = simulated(true, lambda k, x: 1 + rng.uniform(-0.02, 0.02), inputs, measured)
    states[300:340] = states[300]
    named = {str(column): entry((1, 4), 0, column) for column in range(4)}
    blank = replace(true.with_matrix(np.zeros((1, 4))), delay=0)
    fit = fit_model(blank, Measurements.of(states, inputs, measured), [Load()], named, range(9))
    assert fit.model.delay == 2 and fit.model.matrix == pytest.approx(true.matrix, abs=0.003)


def test_a_parameter_takes_the_mean_slope_of_a_term_that_could_mimic_it():
    log = encoder_log(lambda k, x: -0.3 * x[1], inputs=steps_of(400))
    blank = replace(MASS, A=np.array([[0, 1], [0, 0.0]]), ode=True)
    fit = fit_model(blank, log, [DRAG], {"damping": entry((2, 3), 1, 1, -1)})
    assert fit.values["damping"] == pytest.approx(1.3, rel=0.02) and fit.loads[0].span < 0.05


def test_inputs_that_change_within_a_step_act_as_in_the_labels():
    rng = np.random.default_rng(0)
    outputs, inputs = rng.normal(size=(2, 100, 1))
    plant = plant_with(delay=1)
    log = prepare_log(plant, outputs, inputs, step=STEP / 4, resample=True, continuous=(MASS.A, FORCE))
    steps = np.arange(1, 20)
    for own in (Measurements.from_log(log, STEP), Measurements.of(outputs, inputs, every=4)):
        assert own.drive(MASS.sampled(4), steps, 1) == pytest.approx(Steps(plant, log).drive[steps])


def test_the_split_is_the_optimum_of_the_program_written_out_plainly():
    rng = np.random.default_rng(0)
    log = encoder_log(lambda k, x: 0.2 + rng.uniform(-0.3, 0.3), inputs=steps_of(60))
    fit = fit_model(MASS, log, [Load()])
    found = split_error(fit, sensor_noise=np.array([COUNT / 2])).least_terms[0]

    # Over the first state, each step's d, their middle and w.
    free = simulated(MASS, lambda k, x: 0, log.inputs[:, 0])[:, 0]
    A = plant_with().A
    starts = np.array([np.linalg.matrix_power(A, k)[0] for k in range(60)])
    pulse = np.append(0, starts[:-1] @ plant_with().G[:, 0])
    on_d = np.column_stack([np.pad(pulse, (k, 0))[:60] for k in range(59)])
    readings = np.hstack([starts, on_d, np.zeros((60, 2))]) / COUNT
    offsets = np.hstack([np.zeros((59, 2)), np.eye(59), -np.ones((59, 1)), np.zeros((59, 1))])
    w = np.eye(63)[-1]
    left = (log.outputs[:, 0] - free) / COUNT
    rows = np.vstack([readings, -readings, offsets - w, -offsets - w])
    right = np.concatenate([0.5 + left, 0.5 - left, np.zeros(118)])
    assert found == pytest.approx(linprog(w, rows, right, bounds=(None, None)).fun, rel=2e-3)


def test_a_longer_window_blames_the_sensor_more_and_the_plain_rule_covers_both():
    rng = np.random.default_rng(0)
    fit = fit_model(MASS, encoder_log(lambda k, x: drag(k, x) + rng.uniform(-0.1, 0.1)), [DRAG])
    splits = [split_error(fit, window) for window in WINDOWS]
    assert (np.diff([each.sensors[0] for each in splits]) > 0).all()
    assert (np.diff([each.terms[0] for each in splits]) < 0).all()
    assert sensor_gains(fit, 2)[0, 0] == pytest.approx(4 / STEP**2, rel=0.01)  # a second difference
    bounds = bounds_for(fit)
    assert COUNT / 2 < bounds.sensor_noise.bounds()[1][0] < COUNT and 0.1 < bounds.unmodelled[0] < 0.2


def shaken(kick):
    """d is shaken once, which looks much like one wrong reading."""
    log = encoder_log(lambda k, x: drag(k, x) + kick * {200: 1, 201: -2, 202: 1}.get(k, 0))
    return fit_model(MASS, log, [DRAG])


@pytest.mark.parametrize("kick", [0, 1.5, 6])
def test_a_peak_that_the_stated_sensor_cannot_explain_goes_to_unmodelled(kick):
    bounds = bounds_for(shaken(kick), sensor_noise=box([-COUNT / 2], [COUNT / 2]))
    # A position hardly shows the part of d that alternates from step to step.
    assert not bounds.refuted and kick <= bounds.unmodelled[0] <= 3 * kick + 0.1


def test_a_bound_that_the_sensors_scatter_refutes_is_still_widened():
    bounds = bounds_for(shaken(0), sensor_noise=box([-COUNT / 20], [COUNT / 20]))
    assert bounds.refuted == {SENSOR_NOISE} and bounds.sensor_noise.bounds()[1] >= COUNT / 2
    assert bounds.unmodelled[0] < 0.1


def test_what_the_inputs_error_can_explain_is_not_bounded_twice():
    rng = np.random.default_rng(0)
    fit = fit_model(MASS, encoder_log(lambda k, x: rng.uniform(-0.3, 0.3), count=1e-6), [Load()])
    assert bounds_for(fit).unmodelled[0] == pytest.approx(0.45, rel=0.1)
    assert bounds_for(fit, input_error=box([-0.3], [0.3])).unmodelled[0] == pytest.approx(0.15, abs=0.05)


@pytest.mark.parametrize("features", [(1,), ()])
def test_only_what_a_known_part_leaves_is_fitted(features):
    load = Load(features, known=lambda z: -0.5 * np.tanh(z[:, 1]) - 0.2)
    fit = fit_model(MASS, encoder_log(), [load])
    assert fit.loads[0].at_samples == pytest.approx(0.2, abs=0.01)
    assert with_clear_changes(fit, {}, MASS.matrix, range(9))[0] is fit
    kernel = propose_kernel(fit.loads[0])
    assert bounds_for(fit).unmodelled[0] < 0.06 and kernel.rkhs_bound * kernel.variance**0.5 > 0.2


def test_a_wrong_gain_is_found_beside_a_known_part():
    written = replace(MASS, B=1.3 * FORCE)
    fit = fit_model(written, encoder_log(), [Load(known=lambda z: -0.5 * np.tanh(z[:, 1]))])
    fit, _ = with_clear_changes(fit, {}, written.matrix, range(9))
    assert fit.model.B[1, 0] == pytest.approx(1, abs=0.01) and (fit.model.A == MASS.A).all()


def test_all_that_varies_in_a_term_with_no_features_goes_to_unmodelled():
    assert 0.5 * np.tanh(1) < bounds_for(fit_model(MASS, encoder_log(), [Load()])).unmodelled[0] < 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("feature", [0, 1])
def test_a_noisy_sensor_gives_no_shape_to_a_term_that_is_zero(seed, feature):
    inputs = steps_of(400, seed=seed)
    noise = np.random.default_rng(seed).normal(0, 0.01, (400, 1))
    log = Measurements.of(simulated(MASS, lambda k, x: 0, inputs)[:, :1] + noise, inputs)
    (load,) = fit_model(MASS, log, [Load((feature,))]).loads
    assert load.length_scale[0] > 0.99 * np.ptp(load.points)
    assert np.abs(load.at_samples).max() < 0.1  # the deviation of one label of 16 steps


def test_a_peak_in_a_long_log_is_covered_wherever_it_lies():
    inputs = steps_of(12_000)
    log = encoder_log(lambda k, x: drag(k, x) + 2.0 * (k == 7_777), inputs=inputs, count=1e-5)
    fit = fit_model(MASS, log, [DRAG])
    assert 7_777 not in fit.path.chain.steps
    assert split_error(fit, sensor_noise=np.array([5e-6])).terms[0] > 0.95
