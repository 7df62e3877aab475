"""The certificate's parts against brute force."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from tube_rigs import box, mass

import learnrmpc as lr
from learnrmpc.control.tube.model import FeatureBoxes
from learnrmpc.control.tube.noise import enclose
from learnrmpc.control.tube.tail import bound_tail


def random_term(rng, features, nodes):
    axes = [np.sort(rng.uniform(-1, 1, nodes)) for _ in range(features)]
    middle = rng.normal(size=(nodes,) * features)
    width = rng.uniform(0, 1, middle.shape)
    return lr.Term(range(features), axes, middle - width, middle + width)


def model_with(term):
    """The runtime's view of a plant that has this term, and that it hardly moves."""
    n = len(term.features)
    X = box([axis[0] for axis in term.axes], [axis[-1] for axis in term.axes])
    plant = lr.Plant(np.zeros((n, n)), np.eye(n), np.full(n, 1e-6), X, box([-2] * n, [2] * n))
    return lr.TubeMPC(plant, lr.DisturbanceSets.from_terms(plant, [term]), 1, 1, 1)._design.policy.model


def padded(values):
    """One term's row, with a place for each of three features."""
    return np.pad(values, [(0, 3 - len(values))] + [(0, 0)] * (np.ndim(values) - 1))[None]


def clamped(term, values, points):
    ends = np.array([axis[[0, -1]] for axis in term.axes]).T
    return RegularGridInterpolator(term.axes, values)(np.clip(points, *ends))


@pytest.mark.parametrize(("features", "nodes"), [(1, 5), (1, 300), (2, 6), (3, 4)])
def test_the_affine_bound_holds_in_its_box_also_beyond_the_table(features, nodes):
    rng = np.random.default_rng(nodes)
    term = random_term(rng, features, nodes)
    model = model_with(term)
    middle = (term.lower + term.upper) / 2
    for attempt in range(30):
        lower, upper = np.sort(rng.uniform(-1.3, 1.3, (2, features)), axis=0)
        r = rng.uniform(0, 1, features) ** 4
        given = padded(rng.normal(size=features)) if attempt % 2 else None
        bound = model.enclose(FeatureBoxes(padded(np.column_stack([lower, upper])), padded(r)), given)
        slope = bound.slopes[0, :features]
        lines = [
            np.clip([-9, *axis, 9], low, high)
            for axis, low, high in zip(term.axes, lower, upper, strict=True)
        ]
        corners = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, features)
        estimates = np.vstack([corners, rng.uniform(lower, upper, (200, features))])
        true = np.clip(estimates + r * rng.choice([-1, 1], estimates.shape), lower, upper)
        means = clamped(term, middle, estimates)
        assert model.mean(estimates[-1], np.zeros(features)) == pytest.approx(means[-1])
        rest = means - estimates @ slope - bound.centres
        assert (rest.min(), rest.max()) == pytest.approx((-bound.radii[0], bound.radii[0]), abs=1e-9)
        for d in (term.lower, term.upper):
            miss = clamped(term, d, true) - means - (true - estimates) @ slope
            assert np.abs(miss).max() <= bound.misses[0] + 1e-12


@pytest.mark.parametrize("step", [0.1, 0.002])
def test_the_tail_holds_the_reach_of_every_lag_and_little_more(step):
    plant = mass([3, 2], 5, step=step)
    gain = np.array([[-4.0, -0.8]])  # lightly damped, so that it peaks between the ends of blocks
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 1, gain=gain)
    linear = mpc._design.rest.tail.linear
    model = linear.loop.model
    assert mpc._design.data.c.blocks < linear.lags / 8 or step == 0.1
    start = np.array([[0.3, 0.02], [0.5, -0.03]])
    tail = bound_tail(linear, start, np.zeros(1), np.zeros((len(model.gauges), 2)))

    rows = np.vstack([np.eye(2), -np.eye(2), gain, -gain])
    pushed = np.zeros(len(rows))
    exact = []
    for _ in range(linear.lags):
        exact.append(rows @ start[:, 0] + np.abs(rows @ start[:, 1]) + pushed)
        pushed = pushed + 0.1 * np.abs(rows @ plant.G[:, 0])
        rows = rows @ (plant.A + plant.B @ gain)
    reached = model.limits.reached(tail.reach)
    assert (reached >= np.max(exact, axis=0)).all() and (reached <= 1.03 * np.max(exact, axis=0)).all()


def test_a_noise_set_that_is_no_box_loses_little_along_a_limit():
    corners = 0.1 * np.array([[1, -1], [-1, 1], [0.2, 0.2]])
    X = box([-5, -5], [5, 5]) & lr.Polytope([[1, 1]], [1])
    plant = lr.Plant(0.5 * np.eye(2), [1, 0], [0, 1], X, box([-1], [1]), lr.Polytope.from_vertices(corners))
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, 0, 0), 1, 1, 3, gain=[0, 0])
    reach = mpc.margins()[0][-1] + mpc.target.sum()
    assert reach == pytest.approx(0.04 / (1 - 0.5), rel=0.01)  # its box would take 0.4


@pytest.mark.parametrize("seed", range(6))
def test_the_zonotope_around_a_noise_set_holds_it_in_every_direction(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 3
    unit = 10.0 ** rng.uniform(-3, 3, size)
    corners = (rng.normal(size=(size + 1 + seed, size)) + 3) * unit
    centre, generators = enclose(lr.Polytope.from_vertices(corners), size, np.zeros((0, size)))
    directions = rng.normal(size=(2000, size)) / unit
    support = directions @ centre + np.abs(directions @ generators.T).sum(axis=1)
    assert (support >= (directions @ corners.T).max(axis=1)).all()


def test_a_noise_that_is_off_centre_is_a_drift():
    plant = lr.Plant(0.9, 1, 1, box([-1], [1]), box([-1], [1]), box([0.019], [0.021]))
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, 0, 0), 1, 1, 3, gain=0)
    assert mpc.margins()[0].sum() == pytest.approx(0.002 / (1 - 0.9), rel=0.01)
    assert mpc.target == pytest.approx(0, abs=1e-6) and mpc.target_input == pytest.approx(-0.02)
