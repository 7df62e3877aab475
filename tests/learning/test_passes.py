"""From a log to W in several passes, for an ODE, beside a known part, and with no features."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from learning.labels.odes import MASS, integrate, jumping, ode, readings, sensor
from learning.labels.rigs import simulate
from learning.truths import encloses, half_width
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import learnrmpc as lr
from learnrmpc.learning.tabulate.disturbance import learn_terms

box = lr.Polytope.box
KERNEL = RBF(0.7)
F = lr.sample_rkhs_function(KERNEL, 1.5, (-1, 1), seed=0)
SPEEDS = np.linspace(-1, 1, 201)
LOAD = 0.02
ENCODER = {"C": [[1, 0]], "sensor_noise": box([-1e-4], [1e-4])}
DAMPED = [[0, 1], [0, -2]], [[0], [1]], [[0], [1]]
HELD = lr.Plant.from_continuous(*DAMPED, box([-9, -1], [9, 1]), box([-6], [6]), step=0.1, **ENCODER)
INPUTS = 3.5 * np.sin(np.arange(200) / 9)[:, None]


def fitted(labels, kernel=KERNEL, rkhs_bound=2, **options):
    return lr.BoundedGP(
        kernel, rkhs_bound, **({"noise": 0, "delta": 0, "bound": "membership"} | options)
    ).fit(labels)


def along_speed(term):
    return [np.interp(SPEEDS, term.axes[0], end) for end in (term.lower, term.upper)]


def holds(term, values):
    return encloses(along_speed(term), values - LOAD) and encloses(along_speed(term), values + LOAD)


def held_labels(f=F, features=(1,), ranges=(-2 - LOAD, 2 + LOAD), **options):
    """The load and the encoder's error stay at an edge for a while."""
    _, outputs, _ = simulate(HELD, INPUTS, lambda k, x, u: f(x[1]) + LOAD * (-1) ** (k // 23))
    outputs += 1e-4 * np.sign(np.sin(np.arange(200) / 2.1))[:, None]
    return lr.labels_from_outputs(HELD, outputs, INPUTS, features, ranges=ranges, **options)[0]


@pytest.fixture(scope="module")
def labels():
    return held_labels()


def test_passes_narrow_w_and_it_still_holds(labels):
    shares = []
    gp = pickle.loads(pickle.dumps(fitted(labels)))
    once = lr.disturbance_sets(HELD, gp, [1], unmodelled=LOAD)
    W = lr.disturbance_sets(HELD, gp, [1], unmodelled=LOAD, passes=4, progress=shares.append)
    assert np.abs(labels.points).max() > 1  # beyond the table, the first range stays
    assert holds(W.terms[0], F(SPEEDS))
    assert half_width(along_speed(W.terms[0])).mean() < 0.6 * half_width(along_speed(once.terms[0])).mean()
    assert W.assumptions["passes"] == 4 and "passes" not in once.assumptions
    assert shares == sorted(shares) and shares[-1] == 1


def test_later_passes_keep_a_users_choice_of_labels_and_edits(labels):
    def last(given, **options):
        learned = learn_terms(HELD, fitted(given, **options), [1], unmodelled=LOAD, passes=2, max_nodes=30)
        return learned.terms[0].band.windows[0]

    some = labels.take(labels.lengths == 4).take(np.arange(50, 120))
    assert_array_equal(last(some).values, some.values)
    assert last(some).radii.mean() < some.radii.mean()
    edited = replace(some, errors=2 * some.errors)
    assert_array_equal(last(edited).errors, edited.errors)
    # What `noise` and `noise_bound` allow in the labels may have pushed the plant.
    assert_array_equal(last(some, noise=0.01, delta=0.1).radii, some.radii)
    assert_allclose(last(some, noise_bound=4).radii, some.radii)


@pytest.mark.parametrize("sensing", [{}, sensor([[1, 0]], 1e-4) | {"delay": 1}], ids=["exact", "encoder"])
def test_the_band_of_an_ode_holds_f_and_a_load_that_jumps_within_steps(sensing):
    plant = ode(*DAMPED, limits=np.array([9, 1]), force=6, **sensing)
    load = jumping(np.random.default_rng(0), 120, [-LOAD], [LOAD], 0.2)
    axis = np.linspace(-4, 4, 4001)
    f = F(axis)
    path = integrate(plant, INPUTS[:120], lambda k, part, x: np.interp(x[1], axis, f) + load[k, part])
    (labels,) = lr.labels_from_outputs(plant, readings(plant, path), INPUTS[:120], [1], ranges=(-2.1, 2.1))
    W = lr.disturbance_sets(plant, fitted(labels), [1], unmodelled=LOAD)
    assert holds(W.ode.band[0], F(SPEEDS)) and half_width(along_speed(W.ode.band[0])).mean() < 0.15
    assert W.assumptions["passes"] > 1

    with pytest.raises(lr.InputError, match="another ode"):
        lr.disturbance_sets(HELD, fitted(labels), [1], unmodelled=LOAD)
    for gp in (fitted(labels, noise=0.1, delta=0.1), lr.BoundedGP(KERNEL, 2, 0.1, 0.1).fit([0], [0])):
        with pytest.raises(lr.InputError, match="ode needs bound='membership' with noise = 0"):
            lr.disturbance_sets(plant, gp, [1], unmodelled=LOAD)


def test_steps_of_an_ode_that_end_in_a_zone_or_cross_it_lie_in_w():
    plant = ode([[-2]], [[1]], [[1]], limits=1, force=6, step=0.05)

    def friction(k, part, x):
        return -np.sign(x) * (0.5 + 0.4 * np.exp(-((x / 0.4) ** 2)))

    states = readings(plant, integrate(plant, INPUTS, friction))
    (labels,) = lr.labels_from_outputs(plant, states, INPUTS, [0], ranges=(-1.02, 1.02))
    gp = fitted(labels, RBF(0.28), 2, breaks=[(0, 0, 0.01)])
    W = lr.disturbance_sets(plant, gp, [0], prior=(-1, 1), unmodelled=LOAD, lipschitz=1.2)
    assert half_width(W.interval([0.6])) < 0.3
    crossed = 0
    for start in np.linspace(-0.35, 0.35, 36):
        u = -6 * np.sign([start])
        end = integrate(plant, u[None], friction, start=[start])[0, -1]
        assert W([start]).contains(end - W.plant.A @ [start] - W.plant.B @ u)
        crossed += start * end.item() < 0
    assert crossed > 20


def test_only_the_rest_of_a_known_term_is_learned_and_w_holds_the_sum():
    """No kernel here could learn the kink, and the log leaves the formula's table."""

    def f(v):
        return -1.5 * np.sign(v) * np.sqrt(np.minimum(np.abs(v), 1)) + 0.1 * F(v)

    known = [lr.Term.from_formula(HELD, "-1.5 * sign(x[1]) * sqrt(abs(x[1]))")]
    labels = held_labels(f, ranges=(-0.2 - LOAD, 0.2 + LOAD), known=known)
    gp = fitted(labels, rkhs_bound=0.2)
    W = lr.disturbance_sets(HELD, gp, [1], unmodelled=LOAD, known=known, passes=3)
    assert holds(W.terms[0], f(SPEEDS)) and half_width(along_speed(W.terms[0])).mean() < 0.08
    assert (np.abs(labels.points) + labels.radii).max() <= 1
    for other in (None, [lr.Term.from_formula(HELD, "x[1]")]):
        with pytest.raises(lr.InputError, match="another known part of term 0"):
            lr.disturbance_sets(HELD, gp, [1], unmodelled=LOAD, known=other)


def test_the_doubt_in_a_known_part_joins_the_labels_errors():
    plant = lr.Plant([[0.5]], [[1]], [[2]], box([-1], [1]), box([-1], [1]))
    known = lr.Term([1], [[-1, 1]], [-1.1, 0.9], [-0.7, 1.3])  # u + 0.1 ± 0.2
    u = np.array([0.1, -0.2, 5, 0.3])
    states = [0.0]
    for each in u:
        states.append(0.5 * states[-1] + each + 2 * (each + 0.1 + 0.05))
    (labels,) = lr.labels_from_outputs(plant, states, u, [], known=known)
    assert labels.rows.tolist() == [0, 1, 3]
    assert_allclose([labels.values, labels.errors], [[0.05] * 3, [0.2] * 3])


def test_a_term_that_is_known_needs_no_gp():
    plant = ode(MASS[0], MASS[1], np.eye(2), limits=2, step=0.02)
    known = [lr.Term.from_formula(plant, "0.1 * x[0] ** 2"), None]
    gp = lr.BoundedGP(KERNEL, 1, 0, 0, "membership").fit([0.0], [0.0])
    W = lr.disturbance_sets(plant, [None, gp], [1], unmodelled=[0.05, 0], known=known)
    band = W.ode.band[0]
    assert band.features == (0,)
    assert_allclose([band.lower[-1], band.upper[-1]], [0.35, 0.45], atol=2e-3)
    with pytest.raises(lr.InputError, match="None for a known one"):
        lr.disturbance_sets(plant, [gp, None], [1], known=known)
    for wrong in ("x[0]", [known[0]], [None, 0.1], [None, lr.Term([7], [[0, 1]], [0, 0], [0, 0])]):
        with pytest.raises(lr.InputError, match=r"known|features"):
            lr.disturbance_sets(plant, [gp, gp], [1], known=wrong)


def test_a_term_with_no_features_is_the_interval_that_all_its_labels_allow():
    labels = held_labels(lambda v: 0.3, features=[])
    gp = fitted(labels, ConstantKernel(1.0))
    W = lr.disturbance_sets(HELD, gp, [], unmodelled=LOAD, passes=4)
    (term,) = W.terms
    allowed = labels.errors + LOAD
    exact = np.array([(labels.values - allowed).max() - LOAD, (labels.values + allowed).min() + LOAD])
    assert (
        term.features == () and term.lower <= exact[0] <= 0.3 - LOAD and 0.3 + LOAD <= exact[1] <= term.upper
    )
    assert_allclose([term.lower, term.upper], exact, atol=1e-3)
    assert gp.predict(labels.points[:2]) == pytest.approx(0.3, abs=LOAD)
    with pytest.raises(lr.LabelConflictError):
        lr.disturbance_sets(HELD, gp, [], unmodelled=LOAD / 2)
    with pytest.raises(lr.InputError, match="features"):
        lr.disturbance_sets(HELD, gp, [1], unmodelled=LOAD)
    with pytest.raises(lr.InputError, match="features"):
        lr.disturbance_sets(HELD, fitted(held_labels()), [], unmodelled=LOAD)
    with pytest.raises(lr.InputError, match="breaks"):
        fitted(labels, breaks=[(0, 0, 0.1)])
