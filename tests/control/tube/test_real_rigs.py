"""Noisy and unmeasured states, delay, rate limits and recovery."""

import numpy as np
import pytest
from tube_rigs import AT_REST, box, cart, drag, jumping, mass, position_only, table

import learnrmpc as lr


def test_a_cart_with_a_noisy_position_rests_close_to_its_limit():
    mpc = cart(options={"target": [3, 0], "initial_states": AT_REST}, **position_only(0.01))
    run = lr.simulate(mpc.plant, mpc, drag, [1, 0], 60, sensor_noise=jumping(0.01, 60))
    assert run.margin >= 0 and run.states[-20:, 0].mean() > 3 - 0.06
    assert mpc.terminal_set.contains(mpc.target) and mpc.terminal_set.dim == 2


def test_a_delay_and_a_rate_limit_stay_out_of_the_users_coordinates():
    options = {"target": [2, 0], "initial_states": AT_REST, "initial_input": 0.2}
    mpc = cart(options=options, delay=2, input_rates=box([-0.3], [0.3]), **position_only(0.003))
    run = lr.simulate(mpc.plant, mpc, drag, [0, 0], 80, sensor_noise=jumping(0.003, 80))
    returned = np.array([0.2, *(plan.input[0] for plan in run.plans)])
    assert np.abs(np.diff(returned)).max() <= 0.3 and run.states[-1] == pytest.approx([2, 0], abs=0.02)
    assert run.plans[0].states.shape == run.plans[0].lower.shape == (16, 2) and mpc.gain.shape == (1, 2)
    assert mpc.past_inputs[:, 0].tolist() == returned[-2:].tolist()


def test_a_positioning_axis_with_dry_friction_tracks_a_sine():
    X = box([-0.05, -0.13], [0.3, 0.13])
    model = ([[0, 1], [0, -2.14]], [0, 0.37], [0, 0.0105], X, box([-10], [10]))
    plant = lr.Plant.from_continuous(*model, step=0.01, **position_only(1e-6))
    nodes = [-0.13, -0.0101, -0.01, 0.01, 0.0101, 0.13]
    W = lr.DisturbanceSets(plant, [1], [nodes], [16, 16, -35, -35, -25, -25], [31, 31, 35, 35, -10, -10])
    mpc = lr.TubeMPC(plant, W, [1e6, 1e3], 1, 15, initial_states=box([0, -0.01], [0.1, 0.01]))
    wanted = 0.1 - 0.05 * np.cos(0.02 * np.arange(220))
    keywords = {"reference": np.column_stack([wanted, np.nan * wanted]), "sensor_noise": jumping(1e-6, 200)}
    run = lr.simulate(plant, mpc, lambda x: 3 - 20 * np.sign(x[1]), [0.05, 0], 200, **keywords)
    assert run.margin >= 0 and np.sqrt(np.mean((run.states[:, 0] - wanted[:201]) ** 2)) < 3e-4


def test_a_disk_is_kept_at_an_angle_that_no_single_plan_could_hold():
    def gravity(x):
        return -125 * np.sin(x[0])

    plant = mass([1.5, 15], 3, step=0.025, damping=3.58, gain=28.4, delay=1, **position_only(0.023))
    options = {"target": [0.3, 0], "initial_states": box([-0.1, -0.5], [0.1, 0.5])}
    mpc = lr.TubeMPC(plant, table(plant, 0, gravity, 35), [10, 0.1], 1, 15, **options)
    run = lr.simulate(plant, mpc, gravity, [0, 0], 50, sensor_noise=jumping(0.023, 50))
    assert mpc.target[0] < 0.25 and run.plans[-1].target[0] == pytest.approx(0.3)
    assert run.margin >= 0 and run.states[-20:, 0].mean() == pytest.approx(0.3, abs=0.015)


def test_a_users_gains_are_never_replaced():
    options = {"gain": [[-3, -2]], "observer_gain": [0.5, 1], "initial_states": AT_REST, "target": [3, 0]}
    mpc = cart(options=options, input_rates=box([-1], [1]), **position_only(0.01))
    assert mpc.gain.tolist() == [[-3, -2]] and mpc._design.policy.loop.gains.L.tolist() == [[0.5], [1]]


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({"C": [[0, 1]]}, {"initial_states": AT_REST}, r"not detectable.* x\[0\]"),
        ({"C": [[1, 0]]}, {}, r"does not measure x\[1\], so pass initial_states"),
        ({"C": [[1, 0]]}, {"initial_states": box([0, 0], [1, np.inf])}, r"must bound x\[1\]"),
        ({"C": [[1, 0]]}, {"initial_states": [0, 0]}, "must be a non-empty Polytope"),
        ({"C": [[1, 0]]}, {"initial_states": AT_REST, "observer_gain": [0, 0]}, "observer_gain leaves"),
        ({}, {"observer_gain": np.eye(2)}, "need no observer"),
        ({"delay": 1}, {"initial_input": 6}, "initial_input .* outside"),
    ],
)
def test_what_is_missing_or_wrong_is_named(keywords, options, message):
    with pytest.raises(lr.InputError, match=message):
        cart(options=options, **keywords)


def test_a_noisy_reading_beyond_the_limit_is_no_reason_to_refuse():
    start = box([2.9, -0.01], [2.95, 0.01])
    mpc = cart(options={"initial_states": start}, **position_only(0.06))
    plan = mpc.solve([3.005])
    assert plan.certified and plan.lower[0, 0] <= 2.945 and plan.upper[0, 0] >= 2.95


def test_an_unexplained_measurement_warns_and_recovery_returns_to_certified_plans():
    mpc = cart(options={"initial_states": AT_REST, "recover": True}, **position_only(0.01))
    kicks = np.zeros((40, 2))
    kicks[10, 0] = 0.3
    with pytest.warns(lr.AssumptionWarning) as caught:
        run = lr.simulate(mpc.plant, mpc, drag, [0.5, 0], 40, w=kicks)
    assert "at step 10" in str(caught[0].message) and "assumes that x is within" in str(caught[0].message)
    assert len(caught) <= 2 and run.plans[-1].certified and abs(run.states[-1, 0]) < 0.05
    assert all(
        (plan.lower[0] <= x).all() and (x <= plan.upper[0]).all()
        for plan, x in zip(run.plans, run.states, strict=False)
        if plan is not run.plans[11]  # which sets the reading aside
    )


def test_outputs_that_contradict_one_another_are_reported():
    sensors = {"C": [[1, 0], [1, 0]], "sensor_noise": box([-1e-3, -1e-3], [1e-3, 1e-3])}
    mpc = cart(options={"initial_states": box([-1, -0.5], [1, 0.5]), "recover": True}, **sensors)
    mpc([0, 0])
    with pytest.warns(lr.AssumptionWarning) as caught:
        assert not mpc.solve([0.01, -0.01]).certified
    assert "contradict one another" in str(caught[0].message)


@pytest.mark.parametrize("rates", [None, box([-1], [1])])
def test_a_speed_past_its_limit_is_an_error_or_under_recover_braking(rates):
    with pytest.raises(lr.InfeasibleError, match=r"x\[1\] <= 2.* recover=True"):
        cart(input_rates=rates)([0, 2.006])
    mpc = cart(options={"recover": True, "target": [2.5, 0]}, input_rates=rates)
    with pytest.warns(lr.AssumptionWarning, match="best effort") as caught:
        run = lr.simulate(mpc.plant, mpc, lambda x: drag(np.clip(x, -2, 2)), [-2, 2.8], 30)
    certified = [plan.certified for plan in run.plans]
    assert len(caught) == 1 and certified == sorted(certified) and not certified[0] and certified[6]
    assert run.inputs[0, 0] == pytest.approx(-5 if rates is None else -1)
    assert np.abs(run.inputs).max() <= 5 and (rates is None or np.abs(np.diff(run.inputs[:, 0])).max() <= 1)


def test_the_filter_lets_through_what_can_rest_far_from_its_target():
    guard = cart(lr.SafetyFilter, horizon=3)
    wanted = []

    def policy(x):
        wanted.append(0.8 * (2.5 - x[0]) - x[1])
        return wanted[-1]

    assert lr.simulate(guard.plant, guard.wrap(policy), drag, [0, 0], 80).inputs[:, 0].tolist() == wanted


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_policy_that_fails_mid_run_gets_the_stored_plans_input(bad):
    guard = cart(lr.SafetyFilter)
    with pytest.warns(UserWarning, match="not finite"):
        run = lr.simulate(guard.plant, guard.wrap(lambda x: 4 if x[0] < 1 else bad), drag, [0, 0], 40)
    assert run.margin >= 0 and run.plans[-1].stored


@pytest.mark.parametrize("keywords", [{"delay": 2}, position_only(0.01)], ids=["delay", "observer"])
def test_a_call_that_gave_no_input_ends_the_run(keywords):
    mpc = cart(options={"initial_states": box([-3, 0], [3, 1])}, **keywords)
    outputs = mpc.plant.n_outputs
    with pytest.raises(lr.InfeasibleError):
        mpc([2.99999, 1][:outputs])
    with pytest.raises(lr.InputError, match=r"Call reset\(\)"):
        mpc([0, 0][:outputs])
    mpc.reset()
    assert mpc.solve([0, 0][:outputs]).certified


@pytest.mark.parametrize("start", [[7, 0], [12, 0]])
def test_recovery_keeps_the_limits_that_still_hold(start):
    plant = mass([5, 1], 1, step=0.1)
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 10, recover=True)
    with pytest.warns(lr.AssumptionWarning, match="best effort"):
        run = lr.simulate(plant, mpc, lambda x: -0.1, start, 90)
    assert np.abs(run.states[:, 1]).max() <= 1 and run.plans[-1].certified


def test_a_flag_must_be_a_bool():
    with pytest.raises(lr.InputError, match="recover must be True or False"):
        cart(options={"recover": "no"})


@pytest.mark.parametrize("kind", ["tube", "filter", "policy"])
def test_without_recover_a_reading_of_nan_ends_the_run(kind):
    options = {"initial_states": AT_REST}
    mpc = cart(lr.TubeMPC if kind == "tube" else lr.SafetyFilter, options=options, **position_only(0.01))
    step = mpc.wrap(lambda y: 0.0) if kind == "policy" else mpc
    with pytest.raises(lr.InputError, match="NaN"):
        step([np.nan])
    step([0])  # the run had not begun
    with pytest.raises(lr.InputError, match="NaN"):
        step([np.nan])
    with pytest.raises(lr.InputError, match=r"Call reset\(\)"):
        step([0])
