import copy
import io

import numpy as np
import pytest
from adversary import example, learn, random_problem
from matplotlib.figure import Figure
from ode_rigs import OUTFLOWS, tanks

import learnrmpc as lr
from learnrmpc import plotting

NAMES = [r"cost $\oops$", "$v$", "_u"]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_band_shows_the_table_the_truth_and_the_samples(ax):
    learned = learn(5)
    assert plotting.plot_band(learned.W, (learned.X, learned.y), learned.r, ax=ax) is ax
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (edge.min(), edge.max()) == (learned.W.lower.min(), learned.W.upper.max())
    truth, samples = ax.lines
    assert truth.get_ydata() == pytest.approx(learned.r(truth.get_xdata()))
    assert np.array_equal(samples.get_xydata(), np.column_stack([learned.X, learned.y]))


def test_an_ode_shows_its_band_and_the_bounds_over_one_step_as_d(ax):
    W = lr.DisturbanceSets.from_terms(*tanks())  # whose one-step tables bound d − J x
    plotting.plot_band(W, ax=ax)
    band, one_step = (each.get_paths()[0].vertices[:, 1].max() for each in ax.collections)
    assert band == pytest.approx(OUTFLOWS[0] * 20**0.5 + 0.1, abs=0.01) and band < one_step < band + 0.5


def test_a_band_over_two_features_is_their_hull(ax):
    _, W, _ = random_problem(lr.RobustMPC, 3, backend="daqp")
    plotting.plot_band(W, term=1, feature=W.features[1], ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == W.upper[..., 1].max()


def test_each_term_is_drawn_along_its_own_features(ax):
    box = lr.Polytope.box
    plant = lr.Plant(0.5 * np.eye(2), [0, 1], np.eye(2), box([-1, -1], [1, 1]), box([-3], [3]))
    terms = [lr.Term([0], [[-1, 1]], [0, 0], [1, 1]), lr.Term([2], [[-3, 3]], [-4, 2], [-2, 4])]
    W = lr.DisturbanceSets.from_terms(plant, terms)
    plotting.plot_band(W, ([1, 2], [1, 2]), lambda u: u[:, 0], term=1, names=NAMES, ax=ax)
    corners = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices}
    assert corners == {(-3, -4), (-3, -2), (3, 2), (3, 4)} and ax.get_xlabel() == NAMES[2]


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_each_tightened_set_is_drawn_as_its_shadow(seed, ax):
    Z = random_problem(lr.RobustMPC, seed, backend="daqp")[2].tightening
    plotting.plot_tightening(Z, dims=(1, 0), ax=ax)
    assert len(ax.patches) == len(Z)
    for patch, stage in zip(ax.patches, Z, strict=True):
        shadow = np.eye(stage.states.dim)[[1, 0]] @ stage.states
        assert lr.Polytope.from_vertices(patch.get_xy()).volume() == pytest.approx(shadow.volume(), rel=0.01)


@pytest.mark.parametrize("floor", [-1, -np.inf])
def test_one_state_is_drawn_over_the_stages(floor, ax):
    plant = lr.Plant(1, 1, 1, lr.Polytope.box([floor], [1]), lr.Polytope.box([-9], [9]))
    Z = lr.tighten(plant, lr.DisturbanceSets.constant(plant, -0.6, 0.6), [-0.5], 5)
    plotting.plot_tightening(Z, names=NAMES, ax=ax)
    expected = 1 - 0.6 * (2 - 2 * 0.5 ** np.arange(6))
    if floor == -1:
        expected[3:] = np.nan  # nothing is left
    assert ax.lines[-1].get_ydata() == pytest.approx(expected, abs=1e-6, nan_ok=True)
    assert ax.get_ylabel() == NAMES[0] and ax.get_ylim()[1] > 1
    ax.figure.savefig(io.BytesIO())


def test_empty_and_unbounded_sets_can_be_drawn(ax):
    X = lr.Polytope.box([-np.inf, -1], [np.inf, 1])
    plant = lr.Plant(0.9 * np.eye(2), [0, 1], [0, 1], X, lr.Polytope.box([-1], [np.inf]))
    plotting.plot_tightening(
        lr.tighten(plant, lr.DisturbanceSets.constant(plant, -0.5, 0.5), [0, 0], 4), ax=ax
    )
    assert ax.get_legend().get_texts()[-1].get_text() == "Z[4] is empty"
    run = lr.simulate(plant, lambda x: 0, lambda x: 0, [50, 0], 3)
    assert plotting.plot_phase(plant, run, ax=ax).lines[0].get_xdata().max() > 50
    assert [len(panel.lines) for panel in plotting.plot_time(plant, run, axes=Figure().subplots(3))] == [
        1,
        3,
        1,
    ]


def test_a_run_is_drawn_with_its_tubes_and_names_stay_text():
    plant, _, mpc = example(lr.TubeMPC)
    run = lr.simulate(plant, mpc, learn(5).d, [7, 3], 10)
    figure = Figure()
    first, *rest = figure.subplots(4)
    plotting.plot_tubes(plant, run, every=100, names=NAMES, ax=first)
    corners = first.collections[0].get_paths()[-1].vertices
    assert corners.max(axis=0) == pytest.approx(run.plans[0].upper[-1])
    assert plotting.plot_time(plant, run, names=NAMES, axes=rest) == rest
    assert np.array_equal(rest[1].lines[0].get_ydata(), run.states[:, 1])
    assert [panel.get_ylabel() for panel in rest] == NAMES
    figure.savefig(io.BytesIO())  # mathtext would choke on the first name


def test_a_run_is_drawn_with_its_reference_readings_and_estimate():
    box = lr.Polytope.box
    sensor = {"C": [2, 0], "sensor_noise": box([-0.02], [0.02])}
    plant = lr.Plant([[1, 0.1], [0, 1]], [0, 0.1], [0, 0.1], box([-3, -2], [3, 2]), box([-5], [5]), **sensor)
    W = lr.DisturbanceSets.constant(plant, -0.1, 0.1)
    mpc = lr.TubeMPC(plant, W, 1, 1, 8, initial_states=box([-3, -0.1], [3, 0.1]))
    run = lr.simulate(plant, mpc, lambda x: 0, [0, 0], 5, sensor_noise=lambda x: 0.02, reference=[1, np.nan])
    position, speed, _ = plotting.plot_time(plant, run, axes=Figure().subplots(3))
    drawn = {line.get_label(): line.get_ydata() for line in position.lines}
    assert drawn["measured"] == pytest.approx(run.states[:-1, 0] + 0.01)
    assert np.array_equal(drawn["estimate"], run.estimates[:, 0]) and set(drawn["reference"]) == {1}
    assert not {"measured", "reference"} & {line.get_label() for line in speed.lines}
    assert speed.collections[0].get_paths()[0].vertices[:, 1].max() == run.estimate_bounds[1][:, 1].max()
    with pytest.raises(lr.InputError, match="unmeasured"):
        plotting.plot_feasible_region(plant, mpc, ax=speed)


def test_steps_without_a_certificate_are_marked():
    plant = lr.Plant(1, 1, 1, lr.Polytope.box([-1], [1]), lr.Polytope.box([-1], [1]))
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 4, recover=True)
    with pytest.warns(lr.AssumptionWarning):
        run = lr.simulate(plant, mpc, lambda x: 0, [2.5], 4)
    (span,) = plotting.plot_time(plant, run, axes=Figure().subplots(2))[0].patches
    assert (span.get_x(), span.get_width()) == (0, 2)


def test_the_feasible_region_leaves_the_controller_as_it_was(ax):
    plant, _, mpc = example(lr.TubeMPC)
    first = mpc([7, 3])
    undisturbed = copy.copy(mpc)
    plotting.plot_feasible_region(plant, mpc, resolution=7, ax=ax)
    region = ax.collections[0].get_paths()[0]
    assert region.contains_point((1, 1)) and not region.contains_point((9.9, 9.9))
    x = lr.simulate(plant, lambda x: first, learn(5).d, [7, 3], 1).states[1]
    assert np.array_equal(mpc.past_inputs[-1], first) and mpc(x) == pytest.approx(undisturbed(x), abs=1e-9)


def test_bad_arguments_are_named(ax):
    plant, W, mpc = example(lr.RobustMPC, backend="daqp")
    run = lr.simulate(plant, mpc, learn(5).d, [1, 1], 2)
    for message, call in {
        "dims": lambda: plotting.plot_phase(plant, run, dims=(0, 2), ax=ax),
        "names": lambda: plotting.plot_phase(plant, run, names="xy", ax=ax),
        "no tubes": lambda: plotting.plot_tubes(plant, run, ax=ax),
        "3 axes": lambda: plotting.plot_time(plant, run, axes=[ax]),
        "feature": lambda: plotting.plot_band(W, feature=0, ax=ax),
        "Z must": lambda: plotting.plot_tightening(mpc, ax=ax),
    }.items():
        with pytest.raises(lr.InputError, match=message):
            call()
