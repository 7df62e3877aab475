"""The label identity and its bounds, against closed forms and against the worst noise there is."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from learning.labels.rigs import (
    TRIANGLE,
    box,
    cart,
    cube,
    point_rows,
    random_log,
    sampled,
    simulate,
    true_sums,
    two_masses,
)
from numpy.testing import assert_allclose, assert_array_equal

import learnrmpc as lr
from learnrmpc import labels_from_outputs
from learnrmpc.learning.labels.outputs import window_labels
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weights import label_window, window_lengths
from learnrmpc.learning.labels.window import Window, rounding_allowance

POSITIONS = np.eye(4)[:2]
CASES = {
    "position only": (cart(), [0, 1]),
    "delay and a biased sensor": (cart(delay=2, sensor_noise=box([0.001], [0.004])), [1, 2]),
    "slanted process noise": (cart(process_noise=TRIANGLE), [1]),
    "noisy states": (cart(C=None, sensor_noise=TRIANGLE, process_noise=box([0, -0.01], [1e-3, 0])), [0, 1]),
    "exact states": (cart(C=None, sensor_noise=None, process_noise=TRIANGLE), [1]),
    "position unseen": (cart(C=[[0, 1]]), [1]),
    "two terms": (two_masses(C=POSITIONS, sensor_noise=TRIANGLE), [[2], [1, 3]]),
    "the far mass": (two_masses([0, 0, 1, 0], C=[[0, 1, 0, 0]], sensor_noise=cube(1e-5, 1)), [2]),
    "the near mass": (two_masses([0, 0, 1, 0], C=[[1, 0, 0, 0]], sensor_noise=cube(1e-5, 1)), [3]),
    "the spring alone": (two_masses([0, 0, 1, 0], C=[[1, -1, 0, 0]], sensor_noise=cube(1e-5, 1)), [4]),
}


def corners(region, dim):
    return np.zeros((1, dim)) if region is None else region.vertices()


@pytest.mark.parametrize("case", CASES)
def test_the_worst_noise_and_disturbance_reach_each_bound_and_never_pass_it(case):
    """Each error is affine in n, w and d. One run for each of their entries gives its slopes."""
    plant, features = CASES[case]
    rows = 21
    ranges = np.array([[-1.0, 3.0], [0.5, 1.0]])[: plant.n_terms]
    sets = [
        corners(plant.sensor_noise, plant.n_outputs),
        corners(plant.process_noise, plant.n_states),
        box(*ranges.T).vertices(),
    ]
    if plant.C is None and plant.sensor_noise is None:
        sets[0] = np.empty((1, 0))
    splits = np.cumsum([each.shape[1] for each in sets])
    inputs = np.random.default_rng(0).uniform(-1, 1, (rows, 1))
    runs = []
    for probe in np.vstack([np.zeros(rows * splits[-1]), np.eye(rows * splits[-1])]):
        n, w, d = np.split(probe.reshape(rows, -1), splits[:-1], axis=1)
        runs.append(simulate(plant, inputs, d, np.arange(plant.n_states) - 2.0, w, n if n.size else None))
    states, outputs, d = map(np.array, zip(*runs, strict=True))
    log = prepare_log(plant, outputs, [inputs] * len(runs))
    acted = np.broadcast_to(np.roll(inputs, plant.delay, axis=0), (len(runs), rows, 1))
    truth = np.concatenate([states, acted], axis=2).reshape(len(runs) * rows, -1)

    for labels in window_labels(plant, log, features, ranges, check=False):
        label_errors = labels.values - true_sums(labels, d.reshape(-1, plant.n_terms))
        feature_errors = labels.points - truth[point_rows(labels)][:, labels.features]
        for errors, bounds in ((label_errors, labels.errors), (feature_errors, labels.radii)):
            errors = errors.reshape(len(runs), -1)
            bounds = bounds.reshape(len(runs), -1)[0]
            slopes = np.split((errors[1:] - errors[0]).T.reshape(len(bounds), rows, -1), splits[:-1], axis=2)
            for sign in (1, -1):
                pushes = [
                    (sign * slope @ each.T).max(axis=2) for slope, each in zip(slopes, sets, strict=True)
                ]
                worst = sign * errors[0] + sum(pushes).sum(axis=1)
                assert (worst <= bounds).all()
                assert_allclose(worst, bounds, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("length", [2, 4, 8, 16])
def test_a_mass_gets_the_second_difference_over_half_the_window(length):
    plant = sampled([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], C=[[1, 0]], sensor_noise=cube(1e-3, 1))
    window = label_window(plant, 0, length)
    half = length // 2
    expected = np.zeros(length + 1)
    expected[::half] = np.array([1, -2, 1]) / (0.1 * half) ** 2
    assert_allclose(window.outputs[:, 0], expected, atol=1e-7)
    rising = (np.arange(half) + 0.5) / half**2
    assert_allclose(window.terms[:, 0], [*rising, *rising[::-1]], atol=1e-9)


def test_a_velocity_is_estimated_by_the_best_central_difference():
    plant = sampled([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], C=[[1, 0]], sensor_noise=cube(0.02, 1))
    inputs, _, outputs, _ = random_log(plant)
    (labels,) = labels_from_outputs(plant, outputs, inputs, [1], ranges=(-1, 1))
    # Over ±τ the error is noise / τ + range · τ / 2, which is least at τ = 0.2.
    assert_allclose(labels.radii[2:-2], 0.02 / 0.2 + 0.2 / 2, rtol=1e-6)


@pytest.mark.parametrize("units", [[1, 1], [1e3, 1], [1e-6, 1e3]])
def test_with_exact_states_the_labels_do_not_depend_on_the_units(units):
    def in_units(scale):
        plant = cart(C=None, sensor_noise=None)
        S = np.diag(scale)
        noise = box(-S @ [1e-3, 1e-3], S @ [1e-3, 1e-3])
        scaled = lr.Plant(S @ plant.A / scale, S @ plant.B, S @ plant.G, plant.states, plant.inputs, noise)
        w = np.random.default_rng(1).uniform(-1e-3, 1e-3, (60, 2))
        inputs, _, _, d = random_log(plant)
        return labels_from_outputs(scaled, simulate(plant, inputs, d, w=w)[0] @ S, inputs, [1])[0], plant

    reference, plant = in_units([1.0, 1.0])
    labels, _ = in_units(units)
    assert set(labels.lengths) == {1} and not labels.radii.any()
    assert_allclose(labels.values, reference.values, atol=1e-9)
    assert_allclose(labels.errors, 1e-3 / plant.G[1, 0], rtol=1e-6)  # from the velocity alone


def test_with_no_noise_exact_states_give_the_released_labels():
    plant = two_masses()
    inputs, states, _, _ = random_log(plant)
    expected = lr.labels_from_log(plant, states, inputs)
    for labels in labels_from_outputs(plant, states, inputs, [2]):
        assert_allclose(labels.values, expected.values[:, labels.term], atol=1e-10)
        assert_array_equal(labels.points, expected.states[:, [2]])
        assert labels.errors.max() < 1e-8


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 7, 8, 11])
def test_random_plants_in_any_units_keep_the_identity(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    q = rng.integers(1, 3)
    units = 10.0 ** rng.uniform(-3, 3, n)
    A = units[:, None] * (rng.normal(size=(n, n)) - np.eye(n)) / units
    B = units[:, None] * rng.normal(size=(n, 1))
    G = units[:, None] * rng.normal(size=(n, q))
    C = 10.0 ** rng.uniform(-3, 3, (q, 1)) * rng.normal(size=(q, n)) / units
    plant = sampled(A, B, G, step=0.05, C=C)
    inputs, _, _, d = random_log(plant, seed=seed)
    states, outputs, _ = simulate(plant, inputs, d, units)
    for labels in labels_from_outputs(plant, outputs, inputs, [0], ranges=(-1, 1)):
        assert (np.abs(labels.values - true_sums(labels, d)) <= labels.errors).all()
        assert labels.errors[labels.lengths == 16].max() < 1e-3
        assert_allclose(labels.weights.sum(axis=1), 1, atol=1e-4)
        assert (np.abs(labels.points - states[point_rows(labels)][:, :1]) <= labels.radii).all()


def test_rounding_is_covered_far_from_the_origin():
    plant = cart(sensor_noise=None, step=1e-3)
    inputs, _, _, d = random_log(plant)
    _, outputs, _ = simulate(plant, inputs, d, [1e4, 0])
    (labels,) = labels_from_outputs(plant, outputs, inputs, [0], ranges=(-1, 1))
    errors = np.abs(labels.values - true_sums(labels, d))
    assert errors.max() > 1e-7 and (errors <= labels.errors).all()


@pytest.mark.parametrize("C", [[[1, 0]], [[0, 1]]])
def test_poor_weights_pay_for_the_state_that_they_leave_in(C):
    """The velocity lies far outside X, so only a bound from the outputs can cover it."""
    plant = cart(C=C, sensor_noise=None)
    inputs, _, _, d = random_log(plant, rows=8)
    _, outputs, _ = simulate(plant, inputs, d, [0, 1e4])
    steps = Steps(plant, prepare_log(plant, outputs, inputs))
    g = label_window(plant, 0, 4).outputs + 1e-6 * np.array([[-1], [0], [0], [0], [1]])
    window = Window.from_weights(plant, g)
    starts, values = window.apply(steps)
    errors = np.abs(values - np.correlate(d[:, 0], window.terms[:, 0])[starts])
    assert 1e-3 < errors.max() <= rounding_allowance(plant, window, steps, np.ones(1)) < 1000 * errors.max()


def test_the_leftover_is_exact():
    plant = cart()
    window = label_window(plant, 0, 16)
    exact = np.frompyfunc(Fraction, 1, 1)
    row = exact(plant.C[0])
    leftover = 0
    for weight in window.outputs[:, 0]:
        leftover = leftover + Fraction(weight) * row
        row = row @ exact(plant.A)
    assert leftover.any()
    assert_array_equal(window.leftover, leftover.astype(float))


def test_a_hidden_state_needs_limits():
    plant = CASES["the spring alone"][0]
    inputs, _, outputs, _ = random_log(plant)
    free = box([-np.inf] * 4, [np.inf] * 4)
    unbounded = lr.Plant(plant.A, plant.B, plant.G, free, plant.inputs, C=plant.C)
    with pytest.raises(lr.CertificationError, match="Give every state finite limits"):
        labels_from_outputs(unbounded, outputs, inputs, [4], ranges=(-1, 1))


def test_the_default_lengths_start_from_the_shortest():
    assert window_lengths(cart()) == (2, 4, 8, 16)
    assert window_lengths(cart(C=None, sensor_noise=TRIANGLE)) == (1, 2, 4, 8, 16)
    assert window_lengths(cart(C=None, sensor_noise=None)) == (1,)
    assert window_lengths(CASES["the far mass"][0]) == (4, 8, 16)
    slow_zero = two_masses([0, 0, 1, 0], C=POSITIONS[:1], step=0.02)
    *_, too_short, enough = (label_window(slow_zero, 0, length) for length in window_lengths(slow_zero))
    assert np.abs(enough.terms).sum() < 2 < np.abs(too_short.terms).sum() and enough.length > 16
    assert window_lengths(cart(), [5, 1, 3]) == (3, 5)


def test_outputs_that_cannot_give_labels_are_refused():
    spring = sampled([[0, 1], [-3, -0.5]], [[0], [1]], [[0], [1]], C=[[0, 1]])
    for plant, features, message in [
        (two_masses(C=POSITIONS[:1]), [0], r"cannot tell the unknown terms apart.*\[0, 1\]"),
        (two_masses([[0, 0], [0, 0], [1, 2], [0, 0]]), [0], "cannot tell the unknown terms apart"),
        (spring, [1], "a constant d leaves no trace"),
        (cart(C=[[0, 1]]), [0], "State 0 .* the outputs do not determine it"),
    ]:
        inputs, _, outputs, _ = random_log(plant)
        with pytest.raises(lr.InputError, match=message):
            labels_from_outputs(plant, outputs, inputs, features, ranges=(-1, 1))


def test_bad_arguments_are_named():
    inputs, _, outputs, _ = random_log(cart())
    good = {"outputs": outputs, "inputs": inputs, "features": [1], "ranges": (-1, 1)}
    for arguments, message in [
        ({"ranges": None}, "Pass ranges"),
        ({"ranges": (1, -1)}, "ranges must be one pair"),
        ({"ranges": (-np.inf, 1)}, "ranges contains an infinite"),
        ({"features": 1}, "features must be a list"),
        ({"features": [3]}, "below 3"),
        ({"features": [1, 1]}, "different"),
        ({"features": [[0], [1]]}, "one for each column of G"),
        ({"windows": [1]}, "at least 2"),
        ({"windows": 4}, "windows must be a list"),
        ({"windows": [2.5]}, "Each length in windows"),
        ({"windows": [1000]}, "limit"),
        ({"windows": [64]}, "No window fits"),
        ({"outputs": np.hstack([outputs, outputs])}, "outputs must have shape"),
        ({"unwrap": [1]}, "unwrap names column 1"),
        ({"resample": True}, "resample needs the log's time"),
        ({"resample": "yes"}, "True or False"),
        ({"step": 0.1, "time": np.arange(60)}, "one of the two"),
        ({"step": 0.05}, "resample"),
        ({"step": 0.2, "resample": True}, "longer than the model's"),
        ({"continuous": np.eye(2)}, "the pair"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            labels_from_outputs(cart(), **{**good, **arguments})


def test_labels_load_no_learning_library():
    script = "import sys, learnrmpc.learning.labels.outputs, learnrmpc.learning.labels.weighted\n"
    subprocess.run([sys.executable, "-c", script + "assert 'sklearn' not in sys.modules"], check=True)
