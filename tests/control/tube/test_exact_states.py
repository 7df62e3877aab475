"""TubeMPC against an adversary, from the edge of its feasible set."""

import contextlib
import copy
import warnings

import numpy as np
import pytest
from adversary import assert_safe, attack, corners, edge_starts, example, learn, random_problem

import learnrmpc as lr


def assert_in_tubes(run):
    """Each state lies in the tube of the plan before it, and so on while that plan is followed."""
    for k, plan in enumerate(run.plans):
        for stage in range(1, min(len(plan.lower), len(run.states) - k)):
            x = run.states[k + stage]
            assert (plan.lower[stage] <= x).all() and (x <= plan.upper[stage]).all(), "outside the tube"
            if k + stage == len(run.plans) or not run.plans[k + stage].stored:
                break


def stubborn(mpc):
    """The same controller, which only follows its first plan."""
    recipe = mpc._recipe()
    return lr.TubeMPC(recipe.plant, recipe.W, **(recipe.settings | {"effort": 0}))


def hold_out(plant, W, mpc, starts):
    follower = stubborn(mpc)
    for x0 in edge_starts(plant, mpc, starts, halvings=8):
        for tactic in range(3):
            for controller in (mpc, follower):
                run = attack(plant, W, controller, x0, 14, tactic)
                assert_safe(plant, run)
                assert_in_tubes(run)
            assert run.plans[1].stored


@pytest.mark.parametrize(("seed", "bound"), [(0, "union"), (1, "martingale")])
def test_the_example_is_safe(seed, bound):
    hold_out(*example(lr.TubeMPC, seed, bound), starts=2)


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5])
def test_random_plants_are_safe(seed):
    hold_out(*random_problem(lr.TubeMPC, seed), starts=1)


@pytest.mark.parametrize("seed", [None, 0, 5])
def test_the_terminal_set_is_invariant_and_admissible_at_its_vertices_and_inside(seed):
    plant, W, mpc = example(lr.TubeMPC) if seed is None else random_problem(lr.TubeMPC, seed)
    loop = mpc._design.policy.loop
    offset = loop.offset_for(loop.model.at_rest(mpc.target, mpc.target_input))
    vertices = mpc.terminal_set.vertices()
    mix = np.random.default_rng(0).dirichlet(np.full(len(vertices), 0.1), 100)
    for x in mpc.target + (1 - 1e-9) * (np.vstack([vertices, mix @ vertices]) - mpc.target):
        u = loop.feedback @ loop.model.at_rest(x, mpc.target_input) + offset
        assert x in plant.states and u in plant.inputs
        assert mpc.terminal_set.contains(plant.A @ x + plant.B @ u + corners(W, x)).all()


def test_a_plan_whose_input_set_is_empty_at_one_stage_is_not_certified():
    plant = lr.Plant([[0.5]], [1], [1], lr.Polytope.box([-100], [100]), lr.Polytope.box([-1], [1]))
    # Beyond 20 the error is ±3, and the gain of −0.5 would need ±1.5 to answer it.
    width = np.array([0.1, 0.1, 3, 3])
    W = lr.DisturbanceSets(plant, [0], [[-100, 19, 20, 100]], -width, width)
    mpc = lr.TubeMPC(plant, W, 1, 1, 12, gain=-0.5)
    assert mpc(np.array([18.0])) in plant.inputs
    mpc.reset()
    with pytest.raises(lr.InfeasibleError, match=r"input constraint .* at stage 1"):
        mpc(np.array([30.0]))


def test_a_disturbance_outside_w_is_reported_with_its_step_and_coordinate():
    plant, _, mpc = example(lr.TubeMPC)
    for j in range(2):
        w = np.zeros((10, 2))
        w[4, j] = [1e-5, 1.0][j]
        with pytest.warns(lr.AssumptionWarning, match=rf"at step 4 was outside W\(x\): .*x\[{j}\]") as caught:
            run = lr.simulate(plant, mpc, learn(5).d, [3, 1], 10, w=w)
        assert len(caught) == 1 and not run.plans[5].stored


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_the_monitor_tells_corners_of_w_from_points_just_beyond(seed):
    plant, W, mpc = random_problem(lr.TubeMPC, seed)
    x = mpc.target
    u = mpc(x)

    def breach(after):
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            contextlib.suppress(lr.InfeasibleError),
        ):
            copy.copy(mpc)(after)
        return bool(caught)

    free, region, points = plant.A @ x + plant.B @ u, W(x), corners(W, x)
    beyond = points.mean(axis=0) + 1.01 * (points - points.mean(axis=0))
    size = np.ptp(plant.states.bounds(), axis=0)
    outside = ((beyond @ region.A.T - region.b) / (np.abs(region.A) @ size)).max(axis=1) > 1e-7
    assert outside.any()
    assert not any(breach(free + w) for w in points)
    assert all(breach(free + w) for w in beyond[outside])


@pytest.mark.parametrize("wanted", [4.5, 5, -50])
def test_a_far_target_leads_to_the_only_region_that_can_be_held(wanted):
    plant = lr.Plant(1, 0.1, 0.1, lr.Polytope.box([-5], [5]), lr.Polytope.box([-1], [1]))
    half_widths = np.array([3, 3, 0.05, 0.05, 3, 3])  # U can hold the plant only within ±0.3
    W = lr.DisturbanceSets(plant, [0], [[-5, -0.3, -0.25, 0.25, 0.3, 5]], -half_widths, half_widths)
    mpc = lr.TubeMPC(plant, W, 1, 1, 5)
    with pytest.warns(UserWarning, match="nearest equilibrium"):
        (goal,) = mpc.set_target([wanted])
    assert 0.05 < goal * np.sign(wanted) < 0.3
    run = lr.simulate(plant, mpc, lambda x: 0.0, [0], 60)
    assert abs(goal) <= run.states[-1, 0] * np.sign(wanted) < 0.3  # it presses on from the goal

    narrower = lr.DisturbanceSets(plant, [0], W.axes, -0.9 * half_widths, 0.9 * half_widths)
    mpc.update(narrower)
    mpc(run.states[-1])
    assert mpc.W is narrower and 0.05 < mpc.target[0] * np.sign(wanted) < 0.3
