"""Sensors, delay, rates, references and recovery, and copies of a running controller."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import learnrmpc as lr

box = lr.Polytope.box
MODEL = ([[0, 1], [0, 0]], [0, 1], [0, 1], box([-3, -2], [3, 2]), box([-5], [5]))
SENSOR = {"C": [1, 0], "sensor_noise": box([-0.005], [0.005]), "delay": 1, "input_rates": box([-2], [2])}
EXACT = lr.Plant.from_continuous(*MODEL, step=0.1)
RIG = lr.Plant.from_continuous(*MODEL, step=0.1, **SENSOR)
W = lr.DisturbanceSets(EXACT, [1], [[-2, 2]], [0.3, -0.5], [0.5, -0.3])
HORIZON = 10
TUNING = {"Q": [10, 1], "R": 1, "horizon": HORIZON}
AT_REST = box([-3, -0.1], [3, 0.1])
CONTROLLERS = {
    "cvxpy": lambda **more: lr.RobustMPC(EXACT, W, **TUNING, **more),
    "daqp": lambda **more: lr.RobustMPC(EXACT, W, **TUNING, backend="daqp", **more),
    "tube": lambda **more: lr.TubeMPC(EXACT, W, **TUNING, **more),
    "filter": lambda **more: lr.SafetyFilter(EXACT, W, **TUNING, **more),
    "rig": lambda **more: lr.TubeMPC(RIG, W, **TUNING, initial_states=AT_REST, offset_free=True, **more),
}


def drag(x):
    return -0.2 * x[1] + 0.08


def test_a_plant_keeps_its_sensor_delay_and_rates():
    from scipy.signal import StateSpace

    system = StateSpace(MODEL[0], [[0], [1]], [[1, 0]], [[0]])
    for plant in (
        RIG,
        lr.Plant(EXACT.A, EXACT.B, EXACT.G, *MODEL[3:], **SENSOR),
        lr.Plant.from_system(system, *MODEL[2:], step=0.1, **SENSOR | {"C": True}),
    ):
        assert (plant.C.tolist(), plant.delay, plant.n_outputs) == ([[1, 0]], 1, 1)
        assert_allclose([plant.sensor_noise.support([1]), plant.input_rates.support([1])], [0.005, 2])
        assert_allclose(plant.B, [[0.005], [0.1]])
    assert (EXACT.C, EXACT.sensor_noise, EXACT.delay, EXACT.input_rates) == (None, None, 0, None)
    assert EXACT.n_outputs == 2


def test_simulate_applies_the_sensor_and_the_delay():
    limits = (box([-9], [9]), box([-9], [9]))
    plant = lr.Plant(0.5, 1, 1, *limits, C=2, sensor_noise=limits[0], delay=1, input_rates=box([-1], [1]))
    more = {"sensor_noise": [[0.1], [-0.1]], "initial_input": [1]}
    run = lr.simulate(plant, lambda y: -y / 2, lambda x, u: u[0] / 4, [1], 2, **more)
    assert_allclose(run.states[:, 0], [1, 1.75, 0.875 - 1.25 * 1.05])
    assert_allclose([run.outputs[:, 0], run.inputs[:, 0]], [[2.1, 3.4], [-1.05, -1.7]])
    assert run.margin == pytest.approx(1 - 2.05)
    assert run.estimates is None and run.estimate_bounds is None and run.reference is None


@pytest.mark.parametrize("observer_gain", [None, [[0.6], [2.0]]])
def test_a_rig_keeps_its_limits_for_the_true_state(observer_gain):
    more = {"initial_states": AT_REST, "initial_input": [0.5], "observer_gain": observer_gain}
    mpc = lr.TubeMPC(RIG, W, **TUNING, target=[4, 0], **more)
    assert mpc.plant is RIG and mpc.horizon == HORIZON and mpc.gain.shape == (1, 2)
    assert mpc.initial_input.tolist() == [0.5] and mpc.past_inputs.tolist() == [[0.5]]
    on_states, on_inputs = mpc.margins()
    assert on_states.shape == (4,) and on_inputs.shape == (2,) and min(*on_states, *on_inputs) > 0
    assert mpc.terminal_set.contains(mpc.target)

    noise = np.random.default_rng(0).choice([-0.005, 0.005], 45)
    run = lr.simulate(RIG, mpc, drag, [1, 0.1], 45, sensor_noise=noise)
    assert run.margin >= 0 and 2.5 < run.states[-1, 0] <= 3 and all(plan.certified for plan in run.plans)
    assert np.abs(np.diff(run.inputs[:, 0], prepend=0.5)).max() <= 2
    assert_array_equal(mpc.past_inputs, run.inputs[-1:])
    lower, upper = run.estimate_bounds
    for inside in (run.states[:-1], run.estimates):
        assert (lower <= inside).all() and (inside <= upper).all()
    plan = run.plans[-1]
    assert plan.states.shape == plan.lower.shape == (HORIZON + 1, 2) and plan.inputs.shape == (HORIZON, 1)
    assert_allclose(plan.states[0], plan.estimate, atol=1e-9)
    mpc.reset()
    assert mpc.past_inputs.tolist() == [[0.5]]


def test_a_filter_guards_a_rig():
    guard = lr.SafetyFilter(RIG, W, **TUNING, initial_states=AT_REST)
    assert guard([0], [0.25]).tolist() == [0.25]
    run = lr.simulate(RIG, guard.wrap(lambda y: 5.0), drag, [1, 0], 30)
    assert run.margin >= 0 and run.states[-1, 0] > 2


def test_what_cannot_honour_a_sensor_refuses_it():
    for build in (
        lambda: lr.RobustMPC(RIG, W, **TUNING),
        lambda: lr.tighten(RIG, W, [[-2, -2]], 3),
        lambda: lr.TubeMPC(RIG, W, **TUNING),  # with no initial_states
    ):
        with pytest.raises(lr.InputError):
            build()


def test_a_reading_of_nan_is_refused():
    mpc = CONTROLLERS["tube"]()
    with pytest.raises(lr.InputError):
        mpc([np.nan, 0])
    assert mpc.solve([0, 0]).certified


def test_a_reference_is_followed_as_far_as_is_safe():
    mpc = CONTROLLERS["tube"](offset_free=True)
    assert mpc([0, 0], reference=[[1, np.nan]])[0] > 0
    mpc.reset()
    assert mpc.solve([0, 0], reference=[[0, np.nan], [-1, np.nan]]).target[0] == pytest.approx(-1)

    run = lr.simulate(EXACT, mpc, drag, [0, 0.5], 40, reference=lambda t: [0.5 * np.sin(t), np.nan])
    assert_allclose(run.reference[:, 0], 0.5 * np.sin(0.1 * np.arange(41)))
    assert np.isnan(run.reference[:, 1]).all() and np.abs(run.states - run.reference)[25:, 0].max() < 0.03
    assert_allclose(run.estimates, run.states[:-1], atol=1e-12)

    run = lr.simulate(EXACT, mpc, drag, [2, 0], 30, reference=[[9, np.nan]])
    assert run.margin >= 0 and run.states[-1, 0] > 2.8


def test_offset_free_removes_a_constant_load():
    run = lr.simulate(EXACT, CONTROLLERS["tube"](target=[1, 0], offset_free=True), drag, [1, 0], 120)
    assert abs(run.states[-1, 0] - 1) < 2e-3


@pytest.mark.parametrize("kind", ["daqp", "tube", "filter"])
def test_recover_brakes_and_returns_to_certified_plans(kind):
    with pytest.raises(lr.InfeasibleError):
        CONTROLLERS[kind]()([0, 2.1])
    with pytest.warns(lr.AssumptionWarning):
        run = lr.simulate(EXACT, CONTROLLERS[kind](recover=True), drag, [-1, 2.1], 15)
    assert not run.plans[0].certified and -5 <= run.inputs[0, 0] < 0 and run.plans[-1].certified


def test_a_filter_follows_its_stored_plan_when_the_policy_fails():
    guard = CONTROLLERS["filter"]()
    run = lr.simulate(EXACT, guard.wrap(lambda x: 1.0), drag, [0, 0], 2)
    with pytest.warns(UserWarning):
        plan = guard.solve(run.states[-1], [np.nan])
    assert plan.certified and EXACT.inputs.contains(plan.input)


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda mpc: pickle.loads(pickle.dumps(mpc))],
    ids=["copy", "deepcopy", "pickle"],
)
def test_a_copy_of_a_running_controller_is_a_snapshot(kind, duplicate):
    mpc = CONTROLLERS[kind]()
    plant = mpc.plant
    x = lr.simulate(plant, mpc, drag, [-0.3, 0], 4).states[-1]
    mpc.set_target([0.2, 0])  # still pending when the copies are made

    def go_on(controller):
        return lr.simulate(plant, controller, drag, x, 4, reset=False).inputs

    early, late, meddled = (duplicate(mpc) for _ in range(3))
    before = go_on(early)
    meddled.update(lr.DisturbanceSets(EXACT, [1], W.axes, W.lower + 0.01, W.upper - 0.01))
    meddled.set_target([-0.5, 0])
    assert np.abs(go_on(meddled) - before).max() > 0.1
    meddled.reset()
    assert_allclose(go_on(mpc), before, atol=1e-6)
    mpc.reset()
    del mpc
    assert_allclose(go_on(late), before, atol=1e-6)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda mpc: pickle.loads(pickle.dumps(mpc))])
def test_a_copy_remembers_the_last_step(duplicate):
    mpc = CONTROLLERS["tube"]()
    mpc([0, 0])
    with pytest.warns(lr.AssumptionWarning):
        duplicate(mpc)([1, 0])


def test_a_plan_does_not_change_with_later_steps():
    mpc = CONTROLLERS["rig"](target=[1, 0])
    first = lr.simulate(RIG, mpc, drag, [0, 0], 1)
    expected = copy.deepcopy(lr.simulate(RIG, CONTROLLERS["rig"](target=[1, 0]), drag, [0, 0], 1).plans[0])
    lr.simulate(RIG, mpc, drag, first.states[-1], 3, reset=False)
    for name in ("input", "states", "inputs", "lower", "upper", "estimate", "target"):
        assert_array_equal(getattr(first.plans[0], name), getattr(expected, name))


def test_a_term_may_depend_on_an_input():
    term = lr.Term([2], [[-5, 5]], [0.45, -0.55], [0.55, -0.45])
    mpc = lr.TubeMPC(EXACT, lr.DisturbanceSets.from_terms(EXACT, [term]), **TUNING, target=[1, 0])
    run = lr.simulate(EXACT, mpc, lambda x, u: -0.1 * u[0], [0, 0], 40)
    assert run.margin >= 0 and abs(run.states[-1, 0] - 1) < 0.05


def test_a_drift_is_predicted(plant):
    load = lr.DisturbanceSets.constant(plant, 0.05, 0.15)
    mpc = lr.RobustMPC(plant, load, 1, 1, 3, backend="daqp", predict_drift=True)
    assert_allclose(mpc.drift, [0.1])
    for Z in (mpc.tightening, lr.tighten(plant, load, mpc.gain, 3, drift=[0.1])):
        assert Z[1].states.support([1]) == pytest.approx(2 - 0.05, abs=1e-6)
        lr.export_sets("sets.npz", load, Z)
        arrays = np.load("sets.npz")
        assert {"drift", "Z_with_drift_states_b", "Z_with_drift_inputs_b"} <= set(arrays)
        assert "Z_states_b" not in arrays


def test_the_qp_as_arrays():
    mpc = CONTROLLERS["daqp"]()
    qp = mpc.qp
    x = np.array([0.05, 0])
    y = np.zeros(qp.A.shape[1])  # far from the limits, the LQR is optimal

    def apply(affine):
        return affine.on_state @ x + affine.on_solution @ y + affine.offset

    assert qp.accepts(x, y) and (apply(qp.room_map) >= -qp.tolerance).all()
    assert_allclose([qp.input(x, y), apply(qp.input_map)], [mpc(x)] * 2, atol=1e-6)
    assert_allclose(qp.parameter(x), apply(qp.parameter_map))
    following = EXACT.A @ x + EXACT.B @ qp.input(x, y)
    assert qp.accepts(following, qp.shifted(x, y, following))
    with pytest.raises(lr.CertificationError):
        qp.input(x, y + 1e3)


def test_python_control_reads_the_sensor_and_a_reference():
    control = pytest.importorskip("control")
    mpc = CONTROLLERS["rig"]()
    system = lr.to_control_system(mpc, reference_states=[0], estimate=True)
    assert system.input_labels == ["y[0]", "r[0]"]
    assert system.output_labels == [
        "u[0]",
        *(f"{name}[{i}]" for name in ("estimate", "lower", "upper") for i in (0, 1)),
    ]
    run = lr.simulate(RIG, mpc, drag, [0, 0], 4, reference=[[1, np.nan]])
    times = 0.1 * np.arange(4)
    fed = control.input_output_response(system, times, [run.outputs[:, 0], np.ones(4)])
    known = lr.to_control_system(mpc, reference=[[1, np.nan]])
    previewed = control.input_output_response(known, times, run.outputs[:, 0])
    assert_allclose([fed.outputs[0], previewed.outputs.ravel()], [run.inputs[:, 0]] * 2, atol=1e-6)
