"""W holds the true d, from logs whose sensor noise and disturbance sit at their bounds."""

import numpy as np
import pytest
from learning.labels.rigs import CART, box, cube
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr
from learnrmpc.learning.labels.weighted import excess

ROWS = 500
SENSOR = 1e-3
UNMODELLED = 0.2
CENTRES = np.array([-0.7, 0.6])
HEIGHTS = np.array([0.8, -0.9])
KERNEL = RBF(0.8)
NORM = np.sqrt(HEIGHTS @ KERNEL(CENTRES[:, None]) @ HEIGHTS)
STEPS = np.arange(ROWS)
PATTERNS = {
    "biased": np.ones(ROWS),
    "biased down": -np.ones(ROWS),
    "alternating": (-1.0) ** STEPS,
    "in blocks of 4": (-1.0) ** (STEPS // 4),
    "in blocks of 8": (-1.0) ** (STEPS // 8),
    "random": np.random.default_rng(0).choice([-1.0, 1.0], ROWS),
}


def f(speed):
    return KERNEL(np.reshape(speed, (-1, 1)), CENTRES[:, None]) @ HEIGHTS


def make_plant(sensor=SENSOR):
    limits = box([-50, -1], [50, 1]), cube(5, 1)
    return lr.Plant.from_continuous(
        *CART, [[0], [1]], *limits, step=0.1, C=[[1, 0]], sensor_noise=cube(sensor, 1), delay=1
    )


def record(noise, disturbance):
    plant = make_plant()
    x = np.zeros(2)
    positions = []
    inputs = [0.0]
    for k in STEPS:
        positions.append(x[0] + SENSOR * PATTERNS[noise][k])
        inputs.append(1.6 * np.sin(k / 20) - x[1])
        d = f(x[1]) + UNMODELLED * PATTERNS[disturbance][k]
        x = plant.A @ x + plant.B[:, 0] * inputs[-2] + plant.G @ d
    return positions, inputs[1:]


def labels_of(plant, log):
    reach = 1.05 * NORM + UNMODELLED
    return lr.labels_from_outputs(plant, *log, [1], ranges=(-reach, reach))[0]


def learn(plant, labels, unmodelled=UNMODELLED):
    gp = lr.BoundedGP(KERNEL, 1.05 * NORM, noise=0, delta=0, bound="membership").fit(labels)
    return lr.disturbance_sets(plant, gp, [1], unmodelled=unmodelled, max_nodes=60)


def margins(W):
    """How far W reaches beyond the true range of d, at either side of many speeds."""
    speeds = np.linspace(-1, 1, 401)
    lower, upper = W.interval(np.column_stack([0 * speeds, speeds]))
    return np.array([f(speeds) - UNMODELLED - lower[:, 0], upper[:, 0] - f(speeds) - UNMODELLED])


@pytest.mark.parametrize(
    ("noise", "disturbance"),
    [
        ("biased", "biased"),
        ("alternating", "biased down"),
        ("alternating", "alternating"),
        ("in blocks of 4", "biased"),
        ("in blocks of 8", "in blocks of 8"),
        ("random", "random"),
    ],
)
def test_W_holds_the_true_term_and_is_narrow(noise, disturbance):
    plant = make_plant()
    W = learn(plant, labels_of(plant, record(noise, disturbance)))
    assert margins(W).min() >= 0
    assert margins(W).mean() < UNMODELLED + 0.15  # a steady bias cannot be told from f
    held_out = excess(labels_of(plant, record("in blocks of 4", "biased down")), W.terms[0])
    assert np.nanmax(held_out) <= 0


def test_these_logs_leave_no_room_for_a_smaller_bound():
    plant = make_plant()
    assert margins(learn(plant, labels_of(plant, record("biased", "biased")), UNMODELLED / 4)).min() < 0
    deaf = make_plant(SENSOR / 20)
    with pytest.raises(lr.CertificationError):
        learn(deaf, labels_of(deaf, record("alternating", "alternating")))
