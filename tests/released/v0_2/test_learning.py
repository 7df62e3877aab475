"""Terms, labels from outputs, the membership bound, and the new kinds of log."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr

box = lr.Polytope.box
A, B = [[0, 1], [0, 0]], [[0], [1]]
MODEL = (A, B, B, box([-9, -1], [9, 1]), box([-3], [3]))
STEP = 0.1
ERROR = 1e-4
RIG = lr.Plant.from_continuous(*MODEL, step=STEP, C=[1, 0], sensor_noise=box([-ERROR], [ERROR]), delay=1)
RANGE = (-0.6, 0.6)
X = np.linspace(-1, 1, 41)
POINTS = np.linspace(-1, 1, 30)


def truth(speed):
    """Of norm 0.5 for RBF(1)."""
    return 0.5 * np.exp(-((speed - 0.3) ** 2) / 2)


def membership(**more):
    return lr.BoundedGP(RBF(1.0), rkhs_bound=1, noise=0, delta=0, bound="membership", **more)


def assert_encloses(interval, values):
    lower, upper = interval
    assert (lower.ravel() <= values).all() and (values <= upper.ravel()).all()


@pytest.fixture(scope="module")
def log():
    """The true states, the readings and the returned inputs."""
    states, inputs = [np.zeros(2)], [0.0]
    for k in range(120):
        x = states[-1]
        inputs.append(3 * (np.sin(k / 6) - x[1]) - 0.4)
        states.append(RIG.A @ x + RIG.B @ [inputs[-2]] + RIG.G @ [truth(x[1])])
    states = np.array(states[:-1])
    return states, states[:, 0] + np.random.default_rng(0).choice([-ERROR, ERROR], 120), np.array(inputs[1:])


def test_terms_have_their_own_tables(call):
    plant = lr.Plant(0.5, 1, [[1, 2]], box([-1], [1]), box([-2], [2]))
    of_x = call(lr.Term, features=[0], axes=[[-1, 1]], lower=[0, -0.2], upper=[0.2, 0])
    of_u = lr.Term([1], [[-2, 0, 2]], [-0.1, 0, -0.3], [0.1, 0, 0.3])
    assert (of_x.features, of_x.axes[0].tolist()) == ((0,), [-1, 1])
    assert (of_x.lower.tolist(), of_x.upper.tolist()) == ([0, -0.2], [0.2, 0])
    options = {"assumptions": {"by": "hand"}, "shared_nodes": 100}
    W = call(lr.DisturbanceSets.from_terms, plant=plant, terms=[of_x, of_u], delta=0.1, options=options)
    assert W.terms[1].features == (1,) and (W.delta, W.assumptions) == (0.1, {"by": "hand"})
    assert W.depends_on_inputs and not (W.has_shared_table or W.shared_table_is_exact or hasattr(W, "lower"))
    assert_allclose(call(W.interval, x=[0.5], u=[1]), [[-0.15, -0.15], [0.05, 0.15]])
    assert_allclose(W.interval([0.5]), [[-0.15, -0.3], [0.05, 0.3]])
    assert call(W, x=[0.5], u=[1]).support([1]) == pytest.approx(0.35)

    shared = lr.DisturbanceSets.from_terms(plant, [of_x, lr.Term([], [], -0.1, 0.3)])
    assert shared.has_shared_table and shared.shared_table_is_exact and not shared.depends_on_inputs
    assert_allclose(shared.upper, [[0.2, 0.3], [0, 0.3]], atol=1e-12)

    pytest.importorskip("casadi")
    assert_allclose(np.hstack(lr.to_casadi(W)(0.5, 1)).T, W.interval([0.5], [1]))
    lower, upper = (side.full().ravel() for side in call(lr.to_casadi, W=W, smooth=True)(0.5, 1))
    assert (lower <= [-0.15, -0.15]).all() and (upper >= [0.05, 0.15]).all()


def test_term_range(call):
    found = call(
        lr.term_range, kernel=3 * RBF(1), rkhs_bound=2, prior=(-1, 9), unmodelled=0.5, kernel_error=1
    )
    assert_allclose(found, [-1.5, 4.5])


def test_membership_needs_no_zero_mean():
    y = truth(X) + 0.019
    gp = membership(noise_bound=0.02).fit(X[:20], y[:20]).partial_fit(X[20:], y[20:])
    for model in (gp, pickle.loads(pickle.dumps(gp))):
        lower, upper = model.predict_interval(POINTS)
        assert_encloses((lower, upper), truth(POINTS))
        assert (upper - lower).max() < 0.1 and model.n_samples_seen_ == 41 and model.smallest_norm_ <= 0.5


def test_a_conflict_names_its_labels():
    y = truth(X) + 0.5 * (np.arange(41) == 7)
    with pytest.warns(lr.AssumptionWarning):
        gp = membership(noise_bound=0.02).fit(X, y)
    with pytest.raises(lr.LabelConflictError) as caught:
        gp.predict_interval(POINTS)
    error = caught.value
    assert isinstance(error, lr.CertificationError)
    assert (error.labels[0], error.rows[0], error.term) == (7, 7, 0) and error.factor > 1


def test_window_labels_mean_what_they_say(call, log):
    states, outputs, inputs = log
    options = {"ranges": RANGE, "windows": [2, 4], "time": STEP * np.arange(120), "jitter": 0.01}
    options |= {"run": np.arange(120) // 60}
    (labels,) = call(
        lr.labels_from_outputs, plant=RIG, outputs=outputs, inputs=inputs, features=[1], options=options
    )
    assert isinstance(labels, lr.WindowLabels) and (labels.features, labels.term) == ((1,), 0)
    assert labels.plant is RIG and labels.ranges.tolist() == [list(RANGE)] and set(labels.lengths) == {2, 4}
    assert (labels.rows // 60 == (labels.rows + labels.lengths) // 60).all()
    assert_allclose(labels.errors[labels.lengths == 2], 4 * ERROR / STEP**2, rtol=1e-3)

    weights = labels.weights.toarray()
    assert weights.shape == (len(labels), len(labels.points)) and labels.radii.shape == labels.points.shape
    for row, length, own, value, error in zip(
        labels.rows, labels.lengths, weights, labels.values, labels.errors, strict=True
    ):
        used = own != 0
        speeds = states[row : row + length, 1]
        assert (np.abs(labels.points[used, 0] - speeds) <= labels.radii[used, 0]).all()
        assert abs(value - own[used] @ truth(speeds)) <= error
    assert_allclose(labels.gains, np.linalg.norm(weights, axis=1))
    assert_array_equal(labels.absolute_weights.toarray(), np.abs(weights))
    assert_allclose(labels.centres, weights @ labels.points)
    assert_array_equal(labels.take([3, 1]).values, labels.values[[3, 1]])
    assert set(labels.take(labels.lengths == 4).lengths) == {4}


def test_from_outputs_to_W(log):
    _, outputs, inputs = log
    (labels,) = lr.labels_from_outputs(
        RIG, [outputs[:60], outputs[60:]], [inputs[:60], inputs[60:]], [1], ranges=RANGE
    )
    done = []
    W = lr.disturbance_sets(
        RIG, membership().fit(labels), [1], prior=RANGE, lipschitz=0.31, progress=done.append
    )
    lower, upper = W.interval(np.column_stack([0 * POINTS, POINTS]))
    assert_encloses((lower, upper), truth(POINTS))
    assert W.delta == 0 and (upper - lower).mean() < 0.15 and done[-1] == 1 and done == sorted(done)
    with pytest.raises(lr.CertificationError):
        lr.labels_from_outputs(RIG, outputs, inputs, [1], ranges=(-0.01, 0.01))


def test_window_labels_can_be_built_by_hand(call):
    from scipy.sparse import csr_array

    weights = csr_array((np.eye(40, 41) + np.eye(40, 41, 1)) / 2)
    fields = {"features": (1,), "points": X[:, None], "radii": np.zeros((41, 1)), "weights": weights}
    fields |= {"values": weights @ truth(X), "errors": np.full(40, 0.01), "rows": np.arange(40)}
    fields |= {"lengths": np.full(40, 2), "ranges": np.array([RANGE]), "term": 0, "plant": None}
    assert_encloses(membership().fit(call(lr.WindowLabels, **fields)).predict_interval(POINTS), truth(POINTS))


def test_a_fast_log_of_an_angle_is_resampled_and_unwrapped():
    plant = lr.Plant.from_continuous(*MODEL, step=STEP, C=[1, 0])
    time = 0.025 * np.arange(80)
    angle = (0.2 * time + 0.35 * time**2) % 1
    options = {"step": 0.025, "resample": True, "continuous": (A, B), "unwrap": {0: 1.0}}
    (labels,) = lr.labels_from_outputs(plant, angle, np.ones(80), [1], ranges=RANGE, **options)
    assert_allclose(labels.values, -0.3)


def test_labels_of_exact_states_honour_a_delay():
    plant = lr.Plant(0.5, 1, 1, box([-9], [9]), box([-9], [9]), delay=1)
    labels = lr.labels_from_log(plant, [0, 2, 3, 5], [1, 2, 3, 4])
    assert labels.rows.tolist() == [1, 2] and labels.inputs.tolist() == [[1], [2]]
    assert_allclose(labels.values, [[1], [1.5]])


@pytest.mark.parametrize("suffix", ["csv.gz", "npy", "xlsx", "parquet", "h5"])
def test_the_new_kinds_of_log(suffix):
    path = Path(f"log.{suffix}")
    columns = {"t": [0, 0.5], "x": [1.5, -2]}
    if suffix == "csv.gz":
        path.write_bytes(gzip.compress(b"t,x\n0,1.5\n0.5,-2\n"))
    elif suffix == "npy":
        np.save(path, np.rec.fromarrays(list(columns.values()), names=list(columns)))
    elif suffix == "h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(columns)
    else:
        pytest.importorskip("openpyxl" if suffix == "xlsx" else "pyarrow")
        frame = pytest.importorskip("pandas").DataFrame(columns)
        (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path, index=False)
    assert lr.read_log(path, ["x", "t"]).tolist() == [[1.5, 0], [-2, 0.5]]
