"""From a log to labels, a bound and W(x)."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr
from learnrmpc.experiments.mass_spring_damper import PLANT, learn
from learnrmpc.experiments.tally import Coverage
from learnrmpc.io.labels import Labels
from learnrmpc.learning.suggestion import Suggestion

KERNEL = RBF(1.0)
X = np.linspace(-2, 2, 21)[:, None]
POINTS = np.linspace(-2, 2, 50)[:, None]
B, R, DELTA, RIDGE = 1.0, 0.05, 0.01, 0.01
ASSUMED = {"kernel": KERNEL, "rkhs_bound": B, "noise": R, "delta": DELTA}


def truth(points):
    """Of norm 0.5."""
    return 0.5 * np.exp(-((points[:, 0] - 0.3) ** 2) / 2)


Y = truth(X) + np.random.default_rng(0).uniform(-R, R, len(X))


def assert_encloses(interval, values):
    lower, upper = interval
    assert (lower.ravel() <= values).all() and (values <= upper.ravel()).all()


def test_the_default_bound_follows_its_formula(call):
    gp = call(call(lr.BoundedGP, **ASSUMED, bound="mixture", ridge=RIDGE).fit, X=X, y=Y)
    weights = np.linalg.solve(KERNEL(X) + RIDGE * np.eye(len(X)), KERNEL(X, POINTS))
    mean = Y @ weights
    sigma = np.sqrt(1 - (weights * KERNEL(X, POINTS)).sum(axis=0))
    information = np.linalg.slogdet(np.eye(len(X)) + KERNEL(X) / RIDGE)[1] + 2 * np.log(1 / DELTA)
    beta = np.sqrt(B**2 + R**2 * information / RIDGE)
    assert_allclose(gp.predict(POINTS), mean, atol=1e-8)
    assert_allclose(call(gp.predict, X=POINTS, return_std=True), [mean, sigma], atol=1e-6)
    assert_allclose(
        call(gp.predict_interval, X=POINTS), [mean - beta * sigma, mean + beta * sigma], atol=1e-5
    )
    assert gp.beta_ == pytest.approx(beta, rel=1e-6)
    assert gp.rank_ is None and gp.n_samples_seen_ == len(X) and 0 <= gp.smallest_norm_ <= 0.5
    assert gp.score(X, Y) > 0.9

    in_parts = call(clone(gp).fit(X[:10], Y[:10]).partial_fit, X=X[10:], y=Y[10:])
    assert_allclose(in_parts.predict_interval(POINTS), gp.predict_interval(POINTS), atol=1e-6)


@pytest.mark.parametrize("bound", ["mixture", "martingale", "independent", "union"])
def test_every_bound_with_every_setting(call, bound):
    settings = ASSUMED | {"bound": bound, "ridge": RIDGE, "kernel_error": 1e-6, "noise_bound": 0.01}
    settings |= {"domain": (-2, 2), "breaks": [(0, 0.5, 0.05)]}
    gp = call(lr.BoundedGP, **settings, options={"rank": None})
    assert all(getattr(gp, name) == gp.get_params()[name] == value for name, value in settings.items())
    assert_encloses(gp.fit(X, Y).predict_interval(POINTS), truth(POINTS))


def test_the_low_rank_path():
    gp = lr.BoundedGP(**ASSUMED, domain=(-2, 2), rank=12).fit(X[:, 0], Y)
    assert gp.rank == 12 and 1 <= gp.rank_ <= 12
    assert_encloses(gp.predict_interval(POINTS), truth(POINTS))


def test_contradicted_assumptions(plant):
    with pytest.warns(lr.AssumptionWarning):
        gp = lr.BoundedGP(**ASSUMED).fit(X, 20 * Y)
    with pytest.raises(lr.CertificationError):
        lr.disturbance_sets(plant, gp, [0])


def test_disturbance_sets(call, plant):
    gp = lr.BoundedGP(**ASSUMED).fit(X, Y)
    known = {"prior": (0, 0.5), "unmodelled": 0.02, "lipschitz": 1}
    options = {"zero_mean": True, "max_nodes": 40}
    W = call(lr.disturbance_sets, plant=plant, gp=gp, features=[0], **known, options=options)
    for extra in (-0.02, 0.02):
        assert_encloses(W.interval(POINTS), truth(POINTS) + extra)
    assert W.delta == DELTA and W.features == (0,) and len(W.axes[0]) <= 40
    assert W.lower.min() > -0.05 and W.upper.max() < 0.55
    assert W.assumptions["zero_mean"] is True and W.assumptions["terms"][0]["rkhs_bound"] == B


def test_two_terms_share_one_table():
    plant = lr.Plant(np.eye(2) / 2, [0, 1], np.eye(2), *(lr.Polytope.box([-2] * n, [2] * n) for n in (2, 1)))
    gps = [lr.BoundedGP(**ASSUMED).fit(X, sign * Y) for sign in (1, -1)]
    W = lr.disturbance_sets(plant, gps, [[1], [0]], [(0, 1), None], [0, 0.01])
    assert W.features == (1, 0) and W.delta == 2 * DELTA
    assert W.lower.shape == W.upper.shape == (*map(len, W.axes), 2)
    second, first = (grid.reshape(-1, 1) for grid in np.meshgrid(*W.axes, indexing="ij"))
    assert_encloses((W.lower[..., 0], W.upper[..., 0]), truth(second))
    assert_encloses((W.lower[..., 1], W.upper[..., 1]), -truth(first))


def test_suggest(call):
    rng = np.random.default_rng(1)
    inputs = rng.uniform(-2, 2, (80, 1))
    labels = truth(inputs) + rng.normal(0, R, 80)
    found = call(lr.suggest, X=inputs, y=labels, options={"fraction": 0.5, "breaks": [(0, 1.5, 0.01)]})
    assert isinstance(found, Suggestion) and found.samples_used == 40 and str(found)
    assert_allclose(found.kernel(X), found.variance * RBF(found.length_scale)(X))
    assert R / 2 < found.noise < 3 * R and found.rkhs_bound > 0 and len(found.length_scale) == 1


def test_select_samples(call):
    arguments = {"gp": lr.BoundedGP(KERNEL, 2, 0.1, DELTA), "X": [0.0, 0.01, 3.0, 2.99, 1.5]}
    assert call(lr.select_samples, **arguments, options={"threshold": 0.2}).tolist() == [0, 2, 4]
    assert len(call(lr.select_samples, **arguments, options={"count": 2, "independent_inputs": True})) == 2


def test_conversions_between_length_scales(call):
    norm = call(lr.se_norm_bound, rkhs_bound=2, true_length_scale=4, length_scale=1, options={"features": 2})
    assert norm == pytest.approx(8)
    error = call(lr.se_kernel_error, length_scale=1, true_length_scales=(1, 2), options={"variance": 3})
    assert error == pytest.approx(3 * 0.75 * 0.25 ** (1 / 3))


@pytest.mark.parametrize("method", ["kernels", "basis"])
def test_sample_rkhs_function(call, method):
    options = {"method": method, "seed": 3}
    f = call(lr.sample_rkhs_function, kernel=KERNEL, norm=2, domain=(-2, 2), options=options)
    assert f.norm == pytest.approx(2) and isinstance(f(0.5), float) and 0 < np.abs(f(POINTS)).max() <= 2
    assert_array_equal(f(POINTS), lr.sample_rkhs_function(KERNEL, 2, (-2, 2), **options)(POINTS))


def test_coverage_study(call):
    options = {"bound": ["mixture", 0.01], "ridge": RIDGE, "kernel_error": 0, "noise_bound": 0, "samples": 10}
    options |= {"functions": 2, "repetitions": 5, "points": 30, "true_kernel": KERNEL, "true_noise": R}
    options |= {"method": "basis", "seed": 1, "n_jobs": 1}
    sound, narrow = call(lr.coverage_study, **ASSUMED, domain=(-2, 2), options=options)
    assert isinstance(sound, Coverage) and (sound.bound, sound.delta, sound.repetitions) == (
        "mixture",
        DELTA,
        5,
    )
    assert (sound.failure_rate, sound.functions_above_delta, sound.failures) == (0, 0, (0, 0))
    assert (narrow.failure_rate, narrow.functions_above_delta, narrow.failures) == (1, 2, (5, 5))
    assert sound.interval[0] == 0 < sound.interval[1] and narrow.beta == pytest.approx(0.01)
    assert sound.half_width > narrow.half_width
    assert min(sound.half_width_sd, sound.spread, sound.spread_sd, sound.beta_sd) > 0


def test_the_example(call):
    example = call(learn, seed=21, bound="mixture")
    assert PLANT.A.tolist() == [[0.995, 0.095], [-0.095, 0.9]] and example.W.plant is PLANT
    assert example.X.shape == (100, 1) and example.gp.bound == "mixture"
    assert_allclose(example.y, example.r(example.X), atol=0.05)
    assert example.d([0, 1.5]) == example.r(1.5)
    assert_encloses(example.W.interval([0, 1.5]), example.r(1.5))


def test_read_log(call):
    Path("log.csv").write_text("Zeit [s];Höhe\n0,5;1,250\n1,5;\n", encoding="cp1252")
    options = {"encoding": "cp1252", "decimal": ","}
    columns = call(lr.read_log, path="log.csv", columns=["höhe", 0], options=options)
    assert_array_equal(columns, [[1.25, 0.5], [np.nan, 1.5]])
    signals = np.arange(6.0).reshape(3, 2)
    np.savez("log.npz", x=signals)
    savemat("log.mat", {"run": {"x": signals}})
    assert lr.read_log(Path("log.npz"), "x[1]").tolist() == [[1], [3], [5]]
    assert lr.read_log("log.mat", ["run.x[0]"]).tolist() == [[0], [2], [4]]


def test_labels_use_the_pseudo_inverse_of_G(call):
    wide = lr.Polytope.box([-9, -9], [9, 9])
    plant = lr.Plant(np.zeros((2, 2)), [0, 1], [1, 2], wide, lr.Polytope.box([-1], [1]), wide, step=0.1)
    states = np.array([[0, 0], [1, 3], [5, 0], [0, 0], [0, 0], [2, 5]])
    options = {"time": [0, 0.1, 0.204, 0.4, 0.5, 0.6], "run": [1, 1, 1, 1, 2, 2], "jitter": 0.05}
    labels = call(lr.labels_from_log, plant=plant, states=states, inputs=[1, 0, 0, 0, 1, 0], options=options)
    assert isinstance(labels, Labels) and labels.rows.tolist() == [0, 1, 4] and labels.skipped == 2
    assert_array_equal(labels.states, states[labels.rows])
    assert_allclose(labels.values, [[1], [1], [2]])
    assert_allclose(labels.residuals, [[0, 0], [4, -2], [0, 0]], atol=1e-12)
