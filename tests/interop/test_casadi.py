"""`to_casadi`, plain and smooth."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr
from learnrmpc import Term
from learnrmpc.experiments.mass_spring_damper import learn

casadi = pytest.importorskip("casadi")
box = lr.Polytope.box
LAYOUTS = [[[]], [[1]], [[2, 0], []], [[1, 2, 0]], [[3], [0, 3, 2], [1]]]


def sets_of(*terms):
    plant = lr.Plant(
        np.eye(3) / 2, [0, 0, 1], np.ones((3, len(terms))), box([-1] * 3, [1] * 3), box([-1], [1])
    )
    return lr.DisturbanceSets.from_terms(plant, terms)


def rough_sets(layout, seed=0):
    """Random values on uneven nodes, with a jump along each axis."""
    rng = np.random.default_rng(seed)
    terms = []
    for features in layout:
        inner = [rng.uniform(-1, 1, 3 + j) for j in features]
        axes = [np.sort([-1, *nodes, nodes[0] + 1e-12, 1]) for nodes in inner]
        lower = rng.normal(size=tuple(map(len, axes)))
        terms.append(Term(features, axes, lower, lower + rng.uniform(0, 0.1, lower.shape)))
    return sets_of(*terms)


def evaluate(function, points):
    """(lower, upper) with a row for each row (x, u) of `points`."""
    arguments = [points[:, :3].T, points[:, 3:].T][: function.n_in()]
    return np.array([side.full().T for side in function.map(len(points))(*arguments)])


def on_grid(features, axes):
    grid = np.array(list(itertools.product(*axes)))
    points = np.zeros((len(grid), 4))
    points[:, list(features)] = grid
    return points


def samples(W, count=2000):
    """Random points, and every node of every table."""
    random = np.random.default_rng(0).uniform(-1, 1, (count, 4))
    return np.vstack([random, *(on_grid(term.features, term.axes) for term in W.terms)])


def room(W, points):
    """How far the smooth bounds lie outside the table's, for both sides."""
    lower, upper = W.interval(points[:, :3], points[:, 3:])
    smooth_lower, smooth_upper = evaluate(lr.to_casadi(W, smooth=True), points)
    return np.array([lower - smooth_lower, smooth_upper - upper])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_plain_function_is_the_interval(layout):
    W = rough_sets(layout)
    function = lr.to_casadi(W)
    assert function.name_in() == (["x", "u"] if [3] in layout else ["x"])
    points = samples(W, 50)
    assert_allclose(evaluate(function, points), W.interval(points[:, :3], points[:, 3:]), atol=1e-14)


@pytest.mark.parametrize("point", [[0, 0, 1 + 1e-12, 0], [-1.5, 0, 0, 0], [np.nan, 0, 0, 0], [0, 0, 0, 2]])
def test_the_plain_function_never_extrapolates(point):
    function = lr.to_casadi(rough_sets([[2, 0], [3]]))
    assert np.isnan(evaluate(function, np.array([point]))).all()
    assert np.isfinite(evaluate(function, np.array([[0, 5, 0, 0]]))).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_smooth_bounds_enclose_rough_tables(layout, seed):
    W = rough_sets(layout, seed)
    assert room(W, samples(W)).min() >= 0


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("pattern", ["spike", "checkerboard", "random"])
def test_the_smooth_bounds_enclose_the_sharpest_corners(pattern, count):
    """Even tables too fine to be refined, on which a cell's corners can take any values."""
    shape = (65,) * count
    if pattern == "spike":
        table = np.zeros(shape)
        table[(1,) * count] = 1
    elif pattern == "checkerboard":
        table = np.indices(shape).sum(axis=0) % 2.0
    else:
        table = np.random.default_rng(0).normal(size=shape)
    W = sets_of(Term(range(count), [np.linspace(-1, 1, 65)] * count, table, table))
    first_cells = np.linspace(-1, -1 + 4 / 32, 17)
    least = room(W, on_grid(range(count), [first_cells] * count)).min()
    assert 0 <= least < (1e-9 if pattern == "spike" else np.inf)  # at a spike, no smaller lift would do


@pytest.mark.parametrize(("start", "span"), [(1e6, 1e-2), (-3e-9, 7e-9), (0.1, 1e9)])
def test_the_units_and_the_origin_do_not_matter(start, span):
    axis = start + span * np.linspace(0, 1, 101)
    table = 1e3 * np.abs(np.linspace(-1, 1, 101))
    W = sets_of(Term([0], [axis], table, table))
    gaps = room(W, on_grid([0], [np.linspace(axis[0], axis[-1], 2001)]))
    assert gaps.min() >= 0 and np.median(gaps) < 0.01


def test_the_smooth_bounds_hold_the_worst_function_of_each_cell():
    """For each point, the function of norm 1 that is zero at the samples and largest at that point."""
    kernel = RBF(0.3)
    X = np.linspace(-1, 1, 7)[:, None]
    gp = lr.BoundedGP(kernel, rkhs_bound=1, noise=0, delta=0.01, ridge=1e-9).fit(X, np.zeros(7))
    plant = sets_of(Term([], [], 0, 0)).plant
    W = lr.disturbance_sets(plant, gp, [0], max_nodes=80)
    points = on_grid([0], [np.linspace(-1, 1, 1601)])
    cross = kernel(X, points[:, :1])
    worst = np.sqrt(np.maximum(1 - (cross * np.linalg.solve(kernel(X), cross)).sum(axis=0), 0))
    lower, upper = evaluate(lr.to_casadi(W, smooth=True), points)[..., 0]
    assert (lower <= -worst).all() and (worst <= upper).all()
    assert upper.max() < 1.1 * worst.max()


@pytest.mark.parametrize("jump", np.linspace(0, 1 / 32, 6))
def test_a_jump_spreads_over_a_few_cells_and_hardly_overshoots(jump):
    step = np.array([0.0, 0, 1, 1])
    W = sets_of(Term([0], [[-1, jump, jump + 1e-9, 1]], step, step))
    points = on_grid([0], [np.linspace(-1, 1, 1001)])
    bounds = evaluate(lr.to_casadi(W, smooth=True), points)
    assert bounds.min() > -0.1 and bounds.max() < 1.1
    assert np.abs(room(W, points[np.abs(points[:, 0] - jump) > 4 / 32])).max() < 1e-9


@pytest.mark.parametrize("place", [0.001, 0.015, 0.03])
def test_a_spike_inside_one_cell_is_enclosed_and_hardly_overshot(place):
    spike = np.array([0.0, 0, 1, 0, 0])
    W = sets_of(Term([0], [[-1, place - 1e-6, place, place + 1e-6, 1]], spike, spike))
    points = samples(W)
    assert room(W, points).min() >= 0
    assert evaluate(lr.to_casadi(W, smooth=True), points).max() < 1.25


@pytest.mark.parametrize("bound", ["martingale", "union"])
def test_the_mass_spring_damper_is_at_most_one_percent_wider(bound):
    W = learn(seed=21, bound=bound).W
    states = np.column_stack([np.zeros(5000), np.linspace(-10, 10, 5000)])
    lower, upper = W.interval(states)
    smooth_lower, smooth_upper = (side.full().T for side in lr.to_casadi(W, smooth=True)(states.T))
    assert (smooth_lower <= lower).all() and (upper <= smooth_upper).all()
    assert (smooth_upper - smooth_lower).mean() <= 1.01 * (upper - lower).mean()


def derivatives(function, symbols):
    """The sum of all bounds as a function of (x, u), with its gradient and Hessian."""
    point = symbols.sym("point", 4)
    total = casadi.sum1(casadi.vertcat(*function(*[point[:3], point[3]][: function.n_in()])))
    hessian, gradient = casadi.hessian(total, point)
    return casadi.Function("derivatives", [point], [total, gradient, hessian])


def test_the_second_derivative_is_continuous_at_every_knot_and_at_the_clamp():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(65, 65))
    W = sets_of(Term([0, 3], [np.linspace(-1, 1, 65)] * 2, table, table + rng.uniform(size=table.shape)))
    function = derivatives(lr.to_casadi(W, smooth=True), casadi.MX)
    knots = np.arange(-38, 39) / 32
    for axes in ([knots, [0.3]], [[0.3], knots], [knots[:8], knots[-8:]]):
        points = on_grid([0, 3], axes).T
        for before, after in zip(function(points - 1e-10), function(points + 1e-10), strict=True):
            assert_allclose(before.full(), after.full(), atol=1e-6 * np.abs(after.full()).max())
    value, gradient, _ = function([1e9, 0, 0, -50])
    assert np.isfinite(float(value)) and not gradient.full().any()


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_derivatives_match_differences(symbols):
    function = derivatives(lr.to_casadi(rough_sets([[3], [0, 2]]), smooth=True), getattr(casadi, symbols))
    point = np.array([[0.31], [0], [-0.52], [0.13]])
    step = 1e-6
    _, gradient, hessian = (part.full() for part in function(point))
    ahead, behind = (function(point + sign * step * np.eye(4)) for sign in (1, -1))
    assert_allclose(gradient.T, (ahead[0] - behind[0]).full() / (2 * step), atol=1e-5)
    assert_allclose(hessian, (ahead[1] - behind[1]).full() / (2 * step), atol=1e-4)
    assert np.abs(hessian).max() > 0.1


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize(("smooth", "symbols"), [(False, "SX"), (True, "SX"), (True, "MX")])
def test_generated_c_code_gives_the_same_numbers(tmp_path, smooth, symbols):
    W = rough_sets([[3], [0, 2], []])
    function = derivatives(lr.to_casadi(W, smooth), getattr(casadi, symbols))
    generator = casadi.CodeGenerator("bounds.c")
    generator.add(function)
    source = generator.generate(f"{tmp_path}/")
    library = tmp_path / "bounds.so"
    subprocess.run(["gcc", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (4, 30))
    compiled = casadi.external("derivatives", str(library))
    for ours, theirs in zip(function(points), compiled(points), strict=True):
        assert_allclose(theirs.full(), ours.full(), atol=1e-9)


def test_smooth_must_be_a_flag():
    with pytest.raises(lr.InputError, match="smooth"):
        lr.to_casadi(rough_sets([[0]]), smooth="no")


@pytest.mark.parametrize("smooth", [False, True])
def test_nan_in_a_feature_gives_nan(smooth):
    plant = lr.Plant(0.9, 1, 1, lr.Polytope.box([-1], [1]), lr.Polytope.box([-1], [1]))
    term = lr.Term([0, 1], [[-1, 1], [-1, 1]], np.zeros((2, 2)), np.ones((2, 2)))
    f = lr.to_casadi(lr.DisturbanceSets.from_terms(plant, [term]), smooth=smooth)
    assert np.isnan(f(np.nan, 0)).all() and np.isnan(f(0, np.nan)).all() and np.isfinite(f(0, 0)).all()
