"""Changing the target or W while running."""

from functools import partial

import numpy as np
import pytest
from adversary import assert_safe, attack, learn

import learnrmpc as lr
from learnrmpc.experiments.mass_spring_damper import PLANT, Q, R

KINDS = [partial(lr.RobustMPC, backend="daqp"), lr.TubeMPC]
# At the speed limit, the move from 0 to 20 takes 200 steps. The horizon is 8.
CART = lr.Plant(
    [[1, 0.1], [0, 1]],
    [0.005, 0.1],
    [0.005, 0.1],
    lr.Polytope.box([-1, -1], [21, 1]),
    lr.Polytope.box([-2], [2]),
)
DRAG = lr.DisturbanceSets(CART, [1], [[-1, 1]], [0.15, -0.25], [0.25, -0.15])


def drag(x):
    return -0.2 * x[1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_far_target_is_reached_through_equilibria_on_the_way(kind):
    mpc = kind(CART, DRAG, [10, 1], 1, 8)
    assert mpc.set_target([20, 0]) == pytest.approx([20, 0], abs=1e-9)
    assert mpc.target == pytest.approx([0, 0], abs=1e-9)  # until a plan is certified
    run = lr.simulate(CART, mpc, drag, [0, 0], 300)
    assert_safe(CART, run)
    waypoints = np.array([plan.target[0] for plan in run.plans])
    assert (np.diff(waypoints) >= 0).all()
    if isinstance(mpc, lr.TubeMPC):
        assert waypoints == pytest.approx(20)  # it heads straight there
    else:
        assert len(set(waypoints)) > 10
    assert run.states[10:200, 1].min() > 0.5  # and neither stops on the way
    assert run.states[-1] == pytest.approx([20, 0], abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tactic", range(3))
def test_a_move_is_safe_against_the_adversary(kind, tactic):
    mpc = kind(CART, DRAG, [10, 1], 1, 8, target=[15, 0])
    mpc.set_target([100, 0])
    run = attack(CART, DRAG, mpc, [15, 0], 90, tactic)
    assert_safe(CART, run)
    assert 20 < mpc.target[0] < 21 and run.states[-1, 0] > 20


@pytest.mark.parametrize("kind", KINDS)
def test_a_named_target_may_be_out_of_reach_from_the_start(kind):
    run = lr.simulate(CART, kind(CART, DRAG, [10, 1], 1, 8, target=[6, 0]), drag, [0, 0], 120)
    assert_safe(CART, run)
    assert run.states[-1] == pytest.approx([6, 0], abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_the_target_is_an_equilibrium_of_the_model(kind):
    W = learn(5).W
    mpc = kind(PLANT, W, Q, R, 9, target=[3, 0])
    x, u = mpc.target, mpc.target_input
    mean = np.mean(W.interval(x), axis=0) * isinstance(mpc, lr.TubeMPC)
    assert PLANT.A @ x + PLANT.B @ u + PLANT.G @ mean == pytest.approx(x, abs=1e-8)
    assert x[0] == pytest.approx(3, abs=0.05) and x in mpc.terminal_set


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_w_waits_until_a_plan_is_certified_under_it(kind):
    mpc = kind(CART, DRAG, [10, 1], 1, 8)
    wary = lr.DisturbanceSets.constant(CART, -0.9, 0.9)  # still true, but too wide for hard braking
    first = lr.simulate(CART, mpc, drag, [-0.66, -0.99], 1)
    mpc.update(wary)
    assert mpc.W is DRAG
    second = lr.simulate(CART, mpc, drag, first.states[-1], 1, reset=False)
    assert mpc.W is DRAG
    rest = lr.simulate(CART, mpc, drag, second.states[-1], 30, reset=False)
    assert mpc.W is wary and min(second.margin, rest.margin) >= 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_refused_change_changes_nothing(kind):
    mpc = kind(CART, DRAG, [10, 1], 1, 8)
    expected = mpc([0.5, 0.2])
    with pytest.raises(lr.InfeasibleError, match="constraint"):
        mpc.update(lr.DisturbanceSets.constant(CART, -5, 5))
    with pytest.raises(lr.InputError, match="another G"):
        mpc.update(learn(5).W)
    with pytest.raises(lr.InputError, match="target"):
        mpc.set_target([1, 2, 3])
    mpc.reset()
    assert mpc([0.5, 0.2]) == pytest.approx(expected) and mpc.W is DRAG


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_run_never_starts_under_a_replaced_w(kind):
    mpc = kind(CART, DRAG, [10, 1], 1, 8)
    mpc([-0.66, -0.99])
    mpc.update(lr.DisturbanceSets.constant(CART, -0.9, 0.9))
    mpc.reset()
    with pytest.raises(lr.InfeasibleError):
        mpc([-0.66, -0.99])


@pytest.mark.parametrize("kind", KINDS[:1])
def test_a_start_that_needs_a_named_target_says_so(kind):
    plant = lr.Plant(CART.A, CART.B, CART.G, lr.Polytope.box([-21, -1], [21, 1]), CART.inputs)
    W = lr.DisturbanceSets.constant(plant, -0.1, 0.1)
    with pytest.raises(lr.InfeasibleError, match="Name a target"):
        kind(plant, W, [10, 1], 1, 8)([15, 0])
    assert plant.inputs.contains(kind(plant, W, [10, 1], 1, 8, target=[0, 0])([15, 0]))
