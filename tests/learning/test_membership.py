"""The membership bound against a cone solver, dense algebra and the worst functions."""

import pickle
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from learning.cone import exact_range
from learning.truths import box_plant, column, encloses, half_width, weights, windows
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

import learnrmpc as lr
from learnrmpc.learning.gp import fitted_band, settings_of
from learnrmpc.learning.grids import grid_points
from learnrmpc.learning.membership import search, side
from learnrmpc.learning.membership.conflict import LabelConflictError
from learnrmpc.learning.membership.program import Program, Solution

KERNEL = RBF(0.3)
GRID = column(np.linspace(-1, 1, 41))


def membership(kernel=KERNEL, **options):
    given = {"rkhs_bound": 2, "noise": 0, "delta": 0, "bound": "membership"} | options
    return lr.BoundedGP(kernel, **given)


def samples(kernel, count, error, features=1, norm=1.5):
    rng = np.random.default_rng(0)
    f = lr.sample_rkhs_function(kernel, norm, ([-1] * features, [1] * features), seed=1)
    X = rng.uniform(-1, 1, (count, features))
    return f, X, f(X) + error * rng.uniform(-1, 1, count)


def assert_near_the_optimum(interval, exact):
    assert np.all(interval[0] <= exact[0] + 1e-7) and np.all(interval[1] >= exact[1] - 1e-7)
    assert np.all(half_width(interval) <= 1.1 * half_width(exact))


@pytest.mark.parametrize(
    ("kernel", "features", "count", "error", "norm"),
    [
        (KERNEL, 1, 200, 0.05, 1.5),
        (KERNEL, 1, 100, 1e-4, 1.99),
        (RBF(0.04), 1, 100, 0.02, 1.5),
        (Matern(0.3, nu=0.5), 1, 70, 0.05, 1.9),
        (DotProduct(1), 2, 60, 0.1, 1),
        (RBF(0.5), 2, 100, 0.02, 1.9),
        (RBF(1.0), 3, 80, 0.02, 1.5),
    ],
    ids=str,
)
def test_it_holds_every_function_that_fits_and_is_within_a_tenth_of_them(
    kernel, features, count, error, norm, monkeypatch
):
    monkeypatch.setattr(search, "FEW_TARGETS", 10)  # so that far labels are skipped where that pays
    _, X, y = samples(kernel, count, error, features, norm)
    queries = np.random.default_rng(1).uniform(-1.3, 1.3, (40, features))
    interval = np.array(membership(kernel, noise_bound=error).fit(X, y).predict_interval(queries))
    assert_near_the_optimum(interval[:, :3], exact_range(kernel, 2, X, np.eye(count), y, error, queries[:3]))


def test_a_long_log_loses_little_by_its_shortlist(monkeypatch):
    f, X, y = samples(KERNEL, 30_000, 0.05)
    X[0] = 1e3  # an outlier must not leave all other labels in one cell
    y[0] = f(X[0, 0])
    shortlisted = membership(noise_bound=0.07).fit(X, y).predict_interval(GRID)
    monkeypatch.setattr(side, "FINE_CELLS", len(y))
    whole = membership(noise_bound=0.07).fit(X, y).predict_interval(GRID)
    assert encloses(shortlisted, f(GRID))
    assert_allclose(half_width(shortlisted), half_width(whole), rtol=0.04)


def test_a_long_log_keeps_few_labels_in_its_basis_and_the_others_are_still_checked(monkeypatch):
    monkeypatch.setattr(side, "FINE_CELLS", 8)
    monkeypatch.setattr(side, "SAMPLE", 8)
    f, X, y = samples(KERNEL, 3000, 0.05)
    gp = membership(noise_bound=0.06).fit(X, y)
    (fitted,) = fitted_band(gp)._sides.values()
    assert len(fitted.constraints.rows) < 100 and encloses(gp.predict_interval(GRID), f(GRID))
    # Some function fits the labels that are kept at first, though none fits all.
    with pytest.warns(lr.AssumptionWarning, match="no function"):
        gp = membership(noise_bound=0.048).fit(X, y)
    with pytest.raises(LabelConflictError) as caught:
        gp.predict_interval(GRID)
    blamed = caught.value.labels
    assert least_factor(X[blamed], y[blamed], 0.048, 2) > 1


def test_progress_is_reported_after_every_search(monkeypatch):
    monkeypatch.setitem(side.MAX_ANCHORS, 3, 27)
    _, X, y = samples(RBF(1.0), 60, 0.01, features=3)
    shares = []
    gp = membership(RBF(1.0), noise_bound=0.012).fit(X, y)
    lr.disturbance_sets(box_plant(3), gp, range(3), max_nodes=200, progress=shares.append)
    assert shares == sorted(shares) and len(set(shares)) > 27 and np.diff([0, *shares, 1]).max() < 0.15


def test_weighted_labels_are_within_a_tenth_too():
    f, X, _ = samples(KERNEL, 60, 0)
    X = np.sort(X, axis=0)
    h = -0.25 * np.eye(58, 60) + 1.5 * np.eye(58, 60, 1) - 0.25 * np.eye(58, 60, 2)
    errors = np.where(np.arange(58) % 2, 0.01, 0.05)
    y = h @ f(X) + errors
    interval = membership(noise_bound=0.02).fit(windows(X, h, y, errors)).predict_interval(GRID[5::15])
    assert_near_the_optimum(interval, exact_range(KERNEL, 2, X, h, y, errors + 2 * 0.02, GRID[5::15]))


def no_solution(program, tilt):
    return None


def nonsense(program, tilt):
    rng = np.random.default_rng(len(tilt))
    return Solution(0.1 * rng.standard_normal(len(tilt)), program.labels[:3], rng.standard_normal(3))


@pytest.mark.parametrize("solver", [Program.solve, no_solution, nonsense])
def test_it_is_valid_and_never_wider_than_the_ridges_weights_whatever_the_solver_does(solver, monkeypatch):
    monkeypatch.setattr(Program, "solve", solver)
    f, X, y = samples(KERNEL, 40, 0.05)
    queries = 1.5 * GRID
    a = weights(KERNEL, X, 0.05**2, queries)
    power = 1 - 2 * (a * KERNEL(queries, X)).sum(1) + (a @ KERNEL(X) * a).sum(1)
    width = 0.05 * abs(a).sum(1) + 2 * np.sqrt(power)
    gp = membership(noise_bound=0.05).fit(X, y)
    lower, upper = gp.predict_interval(queries)
    assert encloses((lower, upper), f(queries))
    assert np.all(lower >= a @ y - 1.001 * width) and np.all(upper <= a @ y + 1.001 * width)
    assert_allclose(gp.predict(GRID), weights(KERNEL, X, 0.05**2, GRID) @ y, atol=1e-5)


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_a_small_basis_still_holds_every_function_that_fits(rank):
    kernel = Matern(0.5, nu=1.5)
    X = column(np.linspace(-1, 1, 30))
    h = 2 * np.eye(29, 30) - np.eye(29, 30, 1)
    y = np.zeros(29)
    queries = X[[3, 14, 22]] + 0.01
    interval = membership(kernel, rank=rank).fit(windows(X, h, y, 0.01)).predict_interval(queries)
    assert encloses(interval, exact_range(kernel, 2, X, h, y, 0.01, queries)[1])


def test_what_a_basis_misses_of_a_window_adds_up_by_the_size_of_its_weights():
    # The basis is the first point. It knows nothing of the other two, whose difference hides in the label.
    X = column([0, 10, 20])
    h = np.array([[1.0, 0.25, -0.25]])
    interval = membership(rank=1).fit(windows(X, h, [0.0], 0.0)).predict_interval([0.0])
    exact = exact_range(KERNEL, 2, X, h, [0.0], 0.0, X[:1])
    assert exact[1] > 0.6 and encloses(interval, exact[1]) and interval[1] < 1.01


@pytest.mark.parametrize("rank", [2, 5])
def test_a_rough_function_in_a_small_basis_is_no_conflict(rank):
    kernel = Matern(0.3, nu=0.5)
    f, X, y = samples(kernel, 300, 0, norm=2)
    assert encloses(membership(kernel, rank=rank).fit(X, y).predict_interval(GRID), f(GRID))


def test_a_kernel_error_counts_by_the_size_of_a_windows_weights():
    # The kernel takes f for a constant. The true one adds spikes, which a label's weights can cancel.
    true = RBF(1e6) + 0.01 * RBF(0.01)
    X = column([0.0, 0.5])
    h = np.array([[3.0, -2.0]])
    gp = membership(RBF(1e6), kernel_error=0.01).fit(windows(X, h, [0.0], 0.0))
    exact = exact_range(true, 2, X, h, [0.0], 0.0, column([1.0]))
    assert exact[1] > 0.6 and encloses(gp.predict_interval([1.0]), exact[1])


@pytest.mark.parametrize("error", [0, 1e-9])
def test_exact_labels_give_a_narrow_band_that_rounding_does_not_break(error):
    f, X, y = samples(KERNEL, 200, error, norm=2)
    interval = membership(noise_bound=error).fit(X, y).predict_interval(X)
    assert encloses(interval, f(X)) and half_width(interval).max() < 1e-4


def test_noise_adds_a_tail_that_counts_every_label_in_the_order_of_arrival():
    # The inputs share nothing, so each interval is its own label ± its bound. The second lies in a zone.
    options = {"rkhs_bound": 100, "noise": 0.1, "delta": 0.05, "noise_bound": 0.2, "breaks": [(0, 0, 1)]}
    gp = membership(**options).fit([-20, 0, 10], [0, 0, 0]).partial_fit([-10, 20], [0, 0])
    t = np.array([1, 3, 4, 5])
    bound = 0.2 + 0.1 * np.sqrt(2 * np.log(np.pi**2 * t**2 / (3 * 0.05)))
    widths = half_width(gp.predict_interval([-20, 10, -10, 20]))
    assert np.all(bound <= widths) and np.all(widths <= 1.03 * bound)


def test_a_window_scales_the_tail_by_the_two_norm_and_is_counted_by_its_row():
    X = column([0, 0, 10])
    h = np.array([[0.5, 0.5, 0], [0, 0, 1]])
    labels = windows(X, h, [0, 0], 0.0, rows=np.array([7, 3]))
    widths = half_width(membership(rkhs_bound=100, noise=1, delta=0.05).fit(labels).predict_interval([0, 10]))
    bound = np.array([0.5**0.5, 1]) * np.sqrt(2 * np.log(np.pi**2 * np.array([4, 1]) / (3 * 0.05)))
    assert np.all(bound <= widths) and np.all(widths <= 1.03 * bound)


def test_partial_fit_gives_the_band_of_one_fit_and_survives_pickling():
    _, X, y = samples(KERNEL, 90, 0.05)
    whole = membership(noise_bound=0.06, breaks=[(0, 0.2, 0.05)]).fit(X, y)
    stream = membership(noise_bound=0.06, breaks=[(0, 0.2, 0.05)])
    for rows in np.split(np.arange(90), [1, 50]):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(X[rows], y[rows])))
    assert_array_equal(stream.predict_interval(GRID), whole.predict_interval(GRID))
    assert stream.n_samples_seen_ == 90


def test_a_domain_places_the_basis_and_drops_no_label():
    f, X, y = samples(KERNEL, 600, 0.01)
    X = np.vstack([X, column(np.linspace(5, 50, 300))])
    y = np.append(y, f(X[600:]))
    spread, placed = (membership(noise_bound=0.02, rank=20, domain=box).fit(X, y) for box in (None, (-1, 1)))
    assert encloses(placed.predict_interval(X[::20]), f(X[::20]))
    assert half_width(placed.predict_interval(GRID)).max() < 0.03
    assert half_width(spread.predict_interval(GRID)).max() > 1


def test_a_side_without_labels_and_a_norm_of_zero_have_their_plain_answers():
    gp = membership(4 * KERNEL, noise_bound=0.1, breaks=[(0, 0, 0.1)]).fit([0.5], [1.0])
    assert_allclose(np.ravel(gp.predict_interval([-0.5])), [-4, 4])
    assert_allclose(np.ravel(gp.predict([-0.5], return_std=True)), [0, 2])
    assert_array_equal(membership(rkhs_bound=0, noise_bound=0.1).fit([0.5], [0.1]).predict_interval([0]), 0)


def test_a_stream_may_start_where_the_kernel_is_zero():
    gp = membership(DotProduct(0), noise_bound=0.1).partial_fit([0.0], [0.05])
    assert_allclose(np.ravel(gp.predict_interval([0.5])), [-1, 1])
    assert_allclose(np.ravel(gp.partial_fit([1.0], [1.0]).predict_interval([0.5])), [0.45, 0.55], atol=2e-3)


@pytest.mark.parametrize("features", [2, 3])
def test_nodes_between_the_anchors_hold_every_function_that_fits(features, monkeypatch):
    monkeypatch.setitem(side.MAX_ANCHORS, features, 3**features)
    kernel = RBF(1.0)
    _, X, y = samples(kernel, 60, 0.01, features)
    gp = membership(kernel, noise_bound=0.012).fit(X, y)
    W = lr.disturbance_sets(box_plant(features), gp, range(features), max_nodes=9**features)
    nodes = np.array([[0.5] * features, [-0.25] * features, [0.75] + [0] * (features - 1)])
    lower, upper = np.array(W.interval(nodes))[..., 0]
    margin = W.assumptions["terms"][0]["margin"]
    exact = exact_range(kernel, 2, X, np.eye(60), y, 0.012, nodes)
    assert encloses((lower + margin, upper - margin), exact[0])
    assert encloses((lower + margin, upper - margin), exact[1])


def test_anchors_pass_on_their_whole_intervals():
    kernel = RBF(1.0)
    f, _, _ = samples(kernel, 1, 0, features=2)
    coarse = [np.linspace(-1, 1, 7), np.linspace(-1, 1, 9)]
    fine = [np.linspace(-1, 1, 13), np.linspace(-1, 1, 17)]
    points = grid_points(coarse)
    settings = settings_of(membership(kernel), points[:1])
    interval = side.between_anchors(settings, coarse, (f(points) - 0.02, f(points) + 0.02), fine)
    chosen = [0, 18, 93, 110]  # a corner, the middles of a cell and of an edge, and an anchor
    exact = exact_range(kernel, 2, points, np.eye(63), f(points), 0.02, grid_points(fine)[chosen])
    interval = np.array(interval)[:, chosen]
    assert np.all(interval[0] <= exact[0] + 1e-7) and np.all(interval[1] >= exact[1] - 1e-7)
    assert np.all(half_width(interval) < np.array([1.01, 1.5, 1.5, 1.01]) * half_width(exact))


def test_the_anchors_cost_little_width(monkeypatch):
    kernel = RBF(1.0)
    _, X, y = samples(kernel, 300, 0.02, features=2)
    gp = membership(kernel, noise_bound=0.03).fit(X, y)
    monkeypatch.setitem(side.MAX_ANCHORS, 2, 17**2)
    W = lr.disturbance_sets(box_plant(2), gp, [0, 1])
    assert W.lower.size > 10 * 17**2
    points = np.random.default_rng(1).uniform(-1, 1, (30, 2))
    assert half_width(W.interval(points)).mean() < 1.2 * half_width(gp.predict_interval(points)).mean()


def least_factor(X, y, error, norm):
    eigenvalues, vectors = np.linalg.eigh(KERNEL(X))
    root = vectors[:, -25:] * np.sqrt(abs(eigenvalues[-25:]))
    theta = cp.Variable(root.shape[1])
    return cp.Problem(cp.Minimize(cp.norm_inf(root @ theta - y) / error), [cp.norm(theta) <= norm]).solve()


@pytest.mark.parametrize(("glitch", "norm"), [(1.0, 2), (0.1, 2), (0, 1), (0, 0)])
def test_a_conflict_names_its_labels_and_the_factor_that_would_mend_it(glitch, norm):
    _, X, y = samples(KERNEL, 200, 0.02)
    y[137] += glitch
    with pytest.warns(lr.AssumptionWarning, match="no function"):
        gp = membership(rkhs_bound=norm, noise_bound=0.02).fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
    assert gp.smallest_norm_ > norm
    with pytest.raises(LabelConflictError) as caught:
        gp.predict_interval(GRID)
    error = pickle.loads(pickle.dumps(caught.value))
    exact = least_factor(X, y, 0.02, norm)
    assert 0.97 * exact <= error.factor <= exact * (1 + 1e-6)
    assert least_factor(X[error.labels], y[error.labels], 0.02, norm) >= error.factor * (1 - 1e-6)
    if glitch:
        assert error.labels[0] == 137 and "rows 137," in str(error)
    mended = lr.disturbance_sets(box_plant(1), gp, [0], unmodelled=0.02 * (1.02 * exact - 1))
    assert mended.assumptions["terms"][0]["smallest_norm"] <= norm


@pytest.mark.parametrize("features", [1, 2])
def test_a_label_in_a_zone_that_its_hull_cannot_explain_is_named(features):
    X = np.array([[-0.5, 0], [0.5, 0], [0.0, 0], [0.05, 0]])[:, :features]
    gp = membership(RBF(1e3), noise_bound=0.1, breaks=[(0, 0, 0.1)])
    with pytest.warns(lr.AssumptionWarning, match="row 3") if features == 1 else nullcontext():
        gp.fit(X, [-1, 1, 1.15, 1.5])
    with pytest.raises(LabelConflictError, match="Stiction") as caught:
        lr.disturbance_sets(box_plant(features), gp, range(features), max_nodes=100)
    assert caught.value.labels.tolist() == [3]


def test_two_exact_labels_that_differ_need_an_error_bound():
    with pytest.warns(lr.AssumptionWarning, match="rows [01], [01].*above 0"):
        membership().fit([0.3, 0.3], [1.0, 1.1])


def test_the_smallest_norm_is_that_of_the_cone_program():
    _, X, y = samples(KERNEL, 30, 0.05)
    root = np.linalg.cholesky(KERNEL(X) + 1e-12 * np.eye(30))
    theta = cp.Variable(30)
    exact = cp.Problem(cp.Minimize(cp.norm(theta)), [cp.abs(root @ theta - y) <= 0.05]).solve()
    assert 0.999 * exact < membership(noise_bound=0.05).fit(X, y).smallest_norm_ <= exact + 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "delta = 0 needs noise = 0"),
        ({"delta": -0.1}, "delta"),
        ({"delta": 1}, "delta"),
        ({"ridge": 0}, "ridge"),
        ({"bound": "mixture"}, "delta"),
        ({"bound": "member"}, "'membership'"),
    ],
)
def test_settings_that_the_bound_is_not_valid_for_are_refused(options, message):
    with pytest.raises(lr.InputError, match=message):
        membership(**options).fit([0.0], [0.0])


def test_what_cannot_use_the_bound_says_so():
    with pytest.raises(lr.InputError, match="membership"):
        lr.coverage_study(KERNEL, 2, 0.1, 0.1, (-1, 1), bound="membership")
    with pytest.raises(lr.InputError, match="every sample"):
        lr.select_samples(membership().fit([0.0], [0.0]), GRID, threshold=0.1)
