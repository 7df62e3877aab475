"""What a log can refute: the noises, the ranges and a table."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from learning.labels.rigs import TRIANGLE, box, cart, cube, random_log, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interpn
from scipy.sparse import csr_array

import learnrmpc as lr
from learnrmpc.learning.labels import weighted
from learnrmpc.learning.labels.outputs import labels_from_outputs
from learnrmpc.learning.labels.weighted import WindowLabels


def labels_with(plant, **noises):
    inputs, _, _, d = random_log(plant, rows=300)
    _, outputs, _ = simulate(plant, inputs, d, **noises)
    return labels_from_outputs(plant, outputs, inputs, [1], ranges=(-1, 1))[0]


@pytest.mark.parametrize("name", ["sensor_noise", "process_noise"])
def test_two_sensors_check_each_other(name):
    noise = TRIANGLE.vertices()[np.random.default_rng(0).integers(3, size=300)]
    signal = {"sensor_noise": "n", "process_noise": "w"}[name]
    plant = cart(**{"C": np.eye(2), "sensor_noise": None, name: TRIANGLE})
    labels_with(plant, **{signal: noise})
    with pytest.raises(lr.CertificationError, match="no d explains"):
        labels_with(plant, **{signal: 1.02 * noise})


def test_a_glitch_is_named_by_its_row():
    n = np.zeros((300, 2))
    n[100, 0] = 0.01
    with pytest.raises(lr.CertificationError, match=r"In 2 of 299 windows of 1 step") as caught:
        labels_with(cart(C=None, sensor_noise=cube(1e-3, 2)), n=n)
    assert set(caught.value.rows) == {99, 100} and "row" not in caught.value.cause
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and set(copy.rows) == {99, 100}


def test_a_long_window_sees_a_drift_that_hides_in_the_noise_of_a_short_one():
    with pytest.raises(lr.CertificationError, match="windows of 8 step"):
        labels_with(cart(C=None, sensor_noise=cube(1e-3, 2)), w=np.tile([5e-4, 0], (300, 1)))


def test_exact_states_are_checked_against_the_process_noise():
    w = np.tile([1e-3, 0], (300, 1))
    labels_with(cart(C=None, sensor_noise=None, process_noise=box([0, 0], [1e-3, 0])), w=w)
    with pytest.raises(lr.CertificationError, match="process_noise is too small"):
        labels_with(cart(C=None, sensor_noise=None, process_noise=box([0, 0], [0.99e-3, 0])), w=w)


def test_a_range_that_the_labels_refute_is_refused():
    inputs = np.zeros((60, 1))
    d = np.where(np.arange(60) >= 40, 2.0, 1.0)
    _, outputs, _ = simulate(cart(), inputs, d)
    labels_from_outputs(cart(), outputs, inputs, [1], ranges=(1, 2))
    with pytest.raises(lr.CertificationError, match=r"outside its range \[1, 1.98\]") as caught:
        labels_from_outputs(cart(), outputs, inputs, [1], ranges=(1, 1.98))
    assert caught.value.rows[0] >= 40


def windows_over(points, radii, weights, features):
    count = len(weights)
    index = np.arange(count)
    zeros = np.zeros(count)
    return WindowLabels(
        features, points, radii, csr_array(weights), zeros, zeros, index, index, np.zeros((1, 2))
    )


def test_a_window_is_checked_against_the_weighted_table_over_its_boxes():
    peak = np.array([0, 1.0, 0])
    table = SimpleNamespace(features=(1,), axes=(np.array([0, 1.0, 2]),), lower=peak - 0.1, upper=peak + 0.1)
    points = np.array([[9, 0.9], [9, 0.25], [9, 1.95], [9, 2]])
    radii = np.array([[0, 0.3], [0, 0], [0, 0.1], [0, 0]])
    labels = windows_over(points, radii, [[1.5, -0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]], (0, 1))
    low, high = weighted.explained_range(labels, table)
    assert_allclose(low, [1.5 * 0.5 - 0.5 * 0.35, np.nan, -0.1])
    assert_allclose(high, [1.5 * 1.1 - 0.5 * 0.15, np.nan, 0.1])
    labels = replace(labels, values=np.array([1.7, 0, -0.3]), errors=np.full(3, 0.15))
    assert_allclose(weighted.excess(labels, table), [-0.025, np.nan, 0.05])
    constant = SimpleNamespace(features=(), axes=(), lower=np.array(-1.0), upper=np.array(1.0))
    assert_allclose(weighted.explained_range(labels, constant)[1], [2, 1, 1])


def test_the_range_over_a_box_is_that_of_a_fine_grid(monkeypatch):
    monkeypatch.setattr(weighted, "_CHUNK", 50)
    rng = np.random.default_rng(0)
    axes = np.array([0, 1.0, 3, 4, 8]), np.array([0, 2.0, 3, 8])
    values = rng.normal(size=(5, 4))
    table = SimpleNamespace(features=(2, 0), axes=axes, lower=values, upper=values + 1)
    points = rng.integers(4, 13, (30, 2)) / 2
    radii = rng.integers(0, 5, (30, 2)) / 2
    low, high = weighted.explained_range(windows_over(points, radii, np.eye(30), (0, 2)), table)
    for i, (point, radius) in enumerate(zip(points[:, ::-1], radii[:, ::-1], strict=True)):
        grid = np.meshgrid(*(np.arange(c - r, c + r + 0.1, 0.25) for c, r in zip(point, radius, strict=True)))
        fine = interpn(axes, values, np.stack(grid, axis=-1))
        assert_allclose([low[i], high[i]], [fine.min(), fine.max() + 1])


def test_some_labels_can_be_taken():
    labels = labels_with(cart())
    long = labels.take(labels.lengths == 16)
    assert len(long) == 300 - 16 and len(labels.take([])) == 0
    assert_array_equal(long.weights.toarray(), labels.weights.toarray()[labels.lengths == 16])
    assert_allclose(long.centres, long.weights @ labels.points)
    assert_allclose(long.gains, np.linalg.norm(long.weights.toarray(), axis=1))
