"""Open, loose and distant limits, odd units and slow loops."""

import pickle
from functools import partial

import numpy as np
import pytest
from adversary import assert_safe, attack

import learnrmpc as lr

box, inf = lr.Polytope.box, np.inf
STATES, INPUTS = box([-10, -1], [10, 1]), box([-2], [2])
each_controller = pytest.mark.parametrize("kind", [partial(lr.RobustMPC, backend="daqp"), lr.TubeMPC])


def cart(states=STATES, inputs=INPUTS, step=0.1, input_unit=1, position_unit=1):
    G = np.array([step**2 / 2 / position_unit, step])
    plant = lr.Plant([[1, step / position_unit], [0, 1]], G * input_unit, G, states, inputs)
    return plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1)


def hold_out(problem, mpc, x0):
    for tactic in range(3):
        assert_safe(problem[0], attack(*problem, mpc, x0, 20, tactic))


@each_controller
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_an_unbounded_input_may_have_any_unit(kind, unit):
    problem = cart(inputs=box([-inf], [inf]), input_unit=unit)
    hold_out(problem, kind(*problem, 1, unit**2, 30), [2.5, -0.9])


@each_controller
@pytest.mark.parametrize("unit", [1e-8, 1e4])
def test_an_unbounded_state_may_have_any_unit(kind, unit):
    problem = cart(box([-inf, -1], [inf, 1]), position_unit=unit)
    hold_out(problem, kind(*problem, [unit**2, 1], 1, 8), [1 / unit, 0])


@each_controller
def test_a_one_sided_limit_near_zero_does_not_set_the_size(kind):
    problem = cart(box([1e-6, -1], [inf, 1]))
    hold_out(problem, kind(*problem, 1, 1, 8, target=[5, 0]), [4, 0])


def test_a_huge_number_for_no_limit_is_named_as_the_cause():
    with pytest.raises(lr.InfeasibleError, match=r"limits on x\[0\] .* write inf"):
        lr.TubeMPC(*cart(box([-1e7, -1], [1e7, 1])), 1, 1, 8)


@each_controller
def test_slanted_limits_far_from_the_origin_and_rows_that_say_nothing(kind):
    far = 1e5
    plant, _ = cart(box([far - 1, -1], [far + 1, 1]) & lr.Polytope([[1, 1], [0, 0]], [far + 1.5, 0]))
    W = lr.DisturbanceSets(plant, [0], [[far - 1, far + 1]], [-0.1, -0.1], [0.1, 0.1])
    hold_out((plant, W), kind(plant, W, 1, 1, 8, target=[far, 0]), [far + 0.5, 0.5])


@each_controller
def test_a_loop_that_settles_over_thousands_of_steps(kind):
    problem = cart(step=2e-3)
    hold_out(problem, kind(*problem, 1, 1, 20), [1, 0])


@each_controller
def test_no_constraint_and_no_stability_are_refused(kind):
    with pytest.raises(lr.InputError, match="no constraint"):
        kind(*cart(box([-inf] * 2, [inf] * 2), box([-inf], [inf])), 1, 1, 8)
    for c, s in zip(np.cos(np.arange(1, 13)), np.sin(np.arange(1, 13)), strict=True):
        plant = lr.Plant([[c, s], [-s, c]], [0, 1], [0, 1], STATES, INPUTS)
        with pytest.raises(lr.InputError, match="unstable"):
            kind(plant, lr.DisturbanceSets.constant(plant, 0, 0), 1, 1, 5, gain=[0, 0])


@pytest.mark.parametrize("limit", [1e2, 1e4])
def test_cvxpy_solves_what_daqp_solves_under_wide_limits(limit):
    slow, fast = (
        lr.RobustMPC(*cart(box([-limit, -1], [limit, 1])), 1, 1, 8, backend=b) for b in ("cvxpy", "daqp")
    )
    for x in np.random.default_rng(0).uniform([-2, -0.9], [2, 0.9], (60, 2)):
        slow.reset()
        assert slow(x) == pytest.approx(fast(x), abs=1e-6)


def test_the_tube_can_start_anywhere_in_its_terminal_set():
    mpc = lr.TubeMPC(*cart(), 1, 1, 8)
    for x in 0.999 * mpc.terminal_set.vertices():
        mpc.reset()
        assert mpc(x) == pytest.approx(mpc.gain @ x, abs=5e-4)


@each_controller
def test_a_copy_cannot_be_changed_through_its_attributes(kind):
    mpc = pickle.loads(pickle.dumps(kind(*cart(), 1, 1, 8)))
    mpc.gain[:] = 0
    assert mpc.gain.all()
    assert not any(array.flags.writeable for array in (mpc.W.lower, mpc.W.plant.A, mpc.terminal_set.b))
