"""Labels of a plant with measured disturbances and an actuator that errs."""

import numpy as np
import pytest
from learning.labels.odes import PARTS, integrate, jumping, readings
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import learnrmpc as lr
from learnrmpc.learning.labels.pieces import PIECES

box = lr.Polytope.box
WIND = {"E": [[0.3], [2]], "measured_disturbances": box([-3], [3])}
ERROR = {"input_error": box([-0.1], [0.3])}
ENCODER = {"C": [[1, 0]], "sensor_noise": box([-1e-6], [1e-6])}
LOAD = 0.25
STEPS = 150


def cart(G=((0,), (1,)), **keywords):
    limits = box([-50, -50], [50, 50]), box([-1], [1])
    return lr.Plant.from_continuous([[0, 1], [-1, -1]], [[0], [1]], G, *limits, step=0.1, **keywords)


def logged(plant, seed=0):
    """(states, inputs, v, the inputs' errors) of a discrete plant under a constant load."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, STEPS, 1))
    error = np.zeros_like(u) if plant.input_error is None else rng.choice([-0.1, 0.3], u.shape)
    x = np.zeros((STEPS + 1, 2))
    for k in range(STEPS):
        x[k + 1] = plant.A @ x[k] + plant.B @ (u[k] + error[k]) + plant.G @ [LOAD] + plant.E @ v[k]
    return x, u, v, error


def share_of_error_used(labels):
    return (np.abs(labels.values - LOAD * labels.weights.sum(axis=1)) / labels.errors).max()


def test_e_v_is_taken_off_and_a_missing_v_skips_its_step():
    plant = cart(**WIND)
    x, u, v, _ = logged(plant)
    v[7] = np.nan
    labels = lr.labels_from_log(plant, [x, x], [u, u], measured=[v, v])
    assert np.allclose(labels.values, LOAD) and len(labels.rows) == 2 * (STEPS - 1) and 7 not in labels.rows


@pytest.mark.parametrize("sensor", [{}, ENCODER])
def test_errors_and_radii_cover_the_inputs_error(sensor):
    plant = cart(**WIND, **ERROR, **sensor)
    x, u, v, error = logged(plant)
    outputs = x[:, : plant.n_outputs]
    (labels,) = lr.labels_from_outputs(plant, outputs, u, [1, 2], ranges=(LOAD, LOAD), measured=v)
    assert 0.95 < share_of_error_used(labels) <= 1
    assert (np.abs(labels.points - np.hstack([x[:-1, 1:], u + error])) <= labels.radii + 1e-12).all()


def test_point_labels_count_the_inputs_error_as_process_noise():
    """G is not B here, so a part of the error is left as a residual."""
    plant = cart(G=[[1], [1]], **WIND, **ERROR)
    x, u, v, _ = logged(plant)
    labels = lr.labels_from_log(plant, x, u, measured=v)
    gp = lr.BoundedGP(ConstantKernel() * RBF(1e3), rkhs_bound=1, noise=0, delta=0, bound="membership")
    with pytest.warns(lr.AssumptionWarning, match="with unmodelled and the process noise included"):
        gp.fit(labels.states[:, :1], labels.values[:, 0])
    lower, upper = lr.disturbance_sets(plant, gp, [0]).interval(x[9])
    assert lower <= LOAD <= upper
    with pytest.raises(lr.InputError, match="Use labels_from_outputs"):
        lr.disturbance_sets(plant, gp, [2])
    with pytest.raises(lr.CertificationError, match="no d explains"):
        lr.labels_from_log(cart(G=[[1], [1]], **WIND, input_error=box([-0.1], [0.29])), x, u, measured=v)


@pytest.mark.parametrize("sensor", [{}, ENCODER])
@pytest.mark.parametrize("error", [{}, ERROR])
def test_an_odes_labels_cover_what_moves_within_a_step(sensor, error):
    plant = cart(**WIND, **error, **sensor, ode=True, measured_rates=box([-0.05], [0.1]))
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (STEPS, 1))
    v = 0.5 * np.sin(np.arange(STEPS) / 12)[:, None]
    applied = u[:, None] + bool(error) * jumping(rng, STEPS, [-0.1], [0.3])
    wind = (v[:, None] + jumping(rng, STEPS, [-0.05], [0.1])) @ plant.continuous.E.T
    path = integrate(plant, applied, np.full((STEPS, PARTS, 1), LOAD), wind)
    (labels,) = lr.labels_from_outputs(
        plant, readings(plant, path), u, [1, 2], ranges=(LOAD, LOAD), measured=v
    )
    assert 0.5 < share_of_error_used(labels) <= 1
    features = np.concatenate([path[:, :-1, 1:], applied], axis=2).reshape(STEPS * PIECES, -1, 2)
    assert (np.abs(features - labels.points[:, None]) <= labels.radii[:, None] + 1e-12).all()


def test_a_faster_log_gives_each_step_its_latest_v():
    plant = cart(**WIND)
    x, u, v, _ = logged(plant)
    fast = [np.repeat(signal[:STEPS], 2, axis=0) for signal in (x, u, v)]
    fast[2][1::2] = 0
    (labels,) = lr.labels_from_outputs(plant, *fast[:2], [], step=0.05, resample=True, measured=fast[2])
    assert len(labels) == STEPS - 1 and np.allclose(labels.values, LOAD)


def test_a_log_that_does_not_fit_the_plant_is_named():
    plant = cart(**WIND)
    x, u, v, _ = logged(plant)
    with pytest.raises(lr.InputError, match="pass measured"):
        lr.labels_from_log(plant, x, u)
    with pytest.raises(lr.InputError, match="needs a plant with E"):
        lr.labels_from_outputs(cart(), x, u, [], measured=v)
    with pytest.raises(lr.InputError, match="measured must have as many rows"):
        lr.labels_from_log(plant, x, u, measured=v[:9])
    with pytest.warns(lr.AssumptionWarning, match=r"v\[0\] is .* measured_disturbances has it in \[0, 1\]"):
        lr.labels_from_log(cart(**WIND | {"measured_disturbances": box([0], [1])}), x, u, measured=v)
    slow = cart(**WIND, ode=True, measured_rates=box([-0.1], [0.1]))
    with pytest.raises(lr.CertificationError, match="more than measured_rates allows"):
        lr.labels_from_outputs(slow, x, u, [], ranges=(-1, 1), measured=v)
