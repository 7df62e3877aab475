"""The whole guarantee against the adversary, and cases that it needs luck to find."""

import warnings

import numpy as np
import pytest
from tube_adversary import ALL_EVENTS, Adversary, box, check_input, shared_rig

import learnrmpc as lr


@pytest.mark.parametrize("seed", range(16))
def test_random_rigs_are_safe(seed):
    rig = shared_rig(seed)
    counts = Adversary(rig, seed, 0.3, replanning=0.8).run(25) + Adversary(rig, seed, 0.05, 0.3).run(40)
    assert counts["new"] and counts["stored"]


@pytest.mark.parametrize("seed", range(16))
def test_every_claim_is_true_whatever_befalls_the_rig(seed):
    adversary = Adversary(shared_rig(seed), 1, 0.2, events=ALL_EVENTS)
    for _ in range(4):  # without `recover`, an event may end a run
        counts = adversary.run(60)
        if counts["new"] + counts["stored"] >= 30:
            break
    assert counts["new"] and counts["limits"] and counts["lost"] + counts["by hand"]


def scalar(kind, a, options, limit=5, **keywords):
    plant = lr.Plant([[a]], [1], [1], box([-limit], [limit]), box([-5], [5]), **keywords)
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term([], [], -0.01, 0.01)])
    return kind(plant, W, 1, 1, 5, **options)


def test_the_first_estimate_is_cut_with_the_limits():
    plan = scalar(lr.TubeMPC, 0.9, {}, limit=1, sensor_noise=box([-0.05], [0.05])).solve([0.97])
    assert plan.certified
    assert 0.92 - 1e-6 < plan.lower[0, 0] <= 0.92 and 1 <= plan.upper[0, 0] < 1 + 1e-6


@pytest.mark.filterwarnings("ignore::learnrmpc.errors.AssumptionWarning")
def test_an_estimate_that_overflows_leaves_the_past_inputs_whole():
    options = {"target": [4], "recover": True, "initial_input": [-0.8]}
    mpc = scalar(lr.TubeMPC, 1.2, options, input_rates=box([-0.5], [0.5]))
    for x in ([4], [1.7e308], None, None, None, [0], [0], [0]):
        last_input = mpc.past_inputs[-1]
        plan = mpc.solve(x)
        check_input(mpc.plant, plan.input, last_input)
    assert plan.certified


@pytest.mark.filterwarnings("ignore::learnrmpc.errors.AssumptionWarning")
def test_a_lost_reading_does_not_bring_a_state_back_within_its_limits():
    mpc = scalar(lr.TubeMPC, 0.5, {"recover": True}, sensor_noise=box([-0.1], [0.1]))
    assert [mpc.solve(y).certified for y in ([0], [80], [40], None, [0])] == [True, False, False, False, True]


@pytest.mark.parametrize("effort", [0, 1, 4])
def test_a_filter_keeps_to_its_effort_after_an_update(effort):
    """Two lightly damped masses and a long delay make a tail of thousands of lags."""
    A = [[0, 1, 0, 0], [-4, -0.02, 4, 0.02], [0, 0, 0, 1], [4, 0.02, -4.5, -0.03]]
    X = box([-1, -2, -1, -2], [1, 2, 1, 2])
    plant = lr.Plant.from_continuous(A, [0, 1, 0, 0], [0, 1, 0, 0], X, box([-2], [2]), step=0.05, delay=4)
    wide, narrow = (lr.DisturbanceSets.from_terms(plant, [lr.Term([], [], -d, d)]) for d in (0.02, 0.01))
    guard = lr.SafetyFilter(plant, wide, 1, 100, 10, effort=effort)
    x = np.zeros(4)
    for k in range(80):
        if k == 50:
            guard.update(narrow)
        acting = guard.past_inputs[0]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            plan = guard.solve(x, [2 * np.sign(x[1] + 1e-9)])
        assert plan.certified and (k == 0 or guard._run.report.certificates <= effort)
        x = plant.A @ x + plant.B @ acting + 0.01 * plant.G[:, 0]
    assert guard.W is (narrow if effort else wide)
