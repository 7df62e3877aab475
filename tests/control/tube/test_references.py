"""Targets and references, and the runs that are safe but stall or chatter."""

import copy

import numpy as np
import pytest
from tube_rigs import box, cart, drag, mass, table

import learnrmpc as lr
from learnrmpc.geometry.lp import LinearProgram

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("speed", [1, np.nan], ids=["all states", "position only"])
def test_a_sine_is_followed_with_no_lag(speed, delay):
    mpc = cart(delay=delay)
    t = 0.1 * np.arange(110)
    rows = 1.5 * np.column_stack([np.sin(t), speed * np.cos(t)])
    run = lr.simulate(mpc.plant, mpc, drag, [0, 1.5], 90, reference=rows)
    assert np.abs(run.states[60:90, 0] - rows[60:90, 0]).max() < 1e-3


def test_a_reference_beyond_the_limit_is_followed_as_far_as_is_safe():
    mpc = cart()
    run = lr.simulate(mpc.plant, mpc, lambda x: drag(x) + 0.099, [2, 0], 30, reference=[[1e12, 0]])
    assert run.margin >= 0 and run.states[-1, 0] > 2.99


def test_a_wish_for_the_speed_alone_leaves_the_position_free():
    mpc = cart()
    run = lr.simulate(mpc.plant, mpc, drag, [-2.9, 0], 50, reference=[[np.nan, 0.5]])
    assert run.states[-1, 1] == pytest.approx(0.5, abs=0.01)


def test_a_previewed_jump_is_anticipated_and_never_moves_the_wrong_way():
    mpc = cart()
    rows = np.column_stack([np.arange(80) >= 25, np.full(80, np.nan)])
    position = lr.simulate(mpc.plant, mpc, drag, [0, 0], 60, reference=rows).states[:, 0]
    assert position.min() > -0.01 and position[24] > 0.2 and position[-1] == pytest.approx(1, abs=0.01)


def test_a_short_horizon_arrives_at_full_speed_with_no_lp_in_a_step(monkeypatch):
    mpc = cart(horizon=5)
    mpc.set_target([2.8, 0])
    monkeypatch.setattr(LinearProgram, "__init__", None)
    run = lr.simulate(mpc.plant, mpc, drag, [-2.9, 0], 70)
    assert run.margin >= 0 and run.states[:, 1].max() > 1.95
    assert run.states[-1] == pytest.approx([2.8, 0], abs=0.01)


def test_a_narrower_w_lets_the_plant_go_on_to_its_target():
    plant = mass([10, 1], 1)
    width = np.array([0.02, 0.02, 2, 2])
    wide = lr.DisturbanceSets(plant, [0], [[-10, 0.99, 1, 10]], -width, width)
    mpc = lr.TubeMPC(plant, wide, [10, 1], 1, 8, target=[9, 0])
    first = lr.simulate(plant, mpc, lambda x: 0, [0, 0], 25)
    mpc.update(lr.DisturbanceSets.constant(plant, -0.02, 0.02))
    second = lr.simulate(plant, mpc, lambda x: 0, first.states[-1], 130, reset=False)
    assert first.states[:, 0].max() < 1 and second.states[-1, 0] == pytest.approx(9, abs=0.01)


def test_a_pendulum_with_a_late_input_swings_up():
    def gravity(x):
        return -130 * np.sin(x[0])

    plant = mass([4, 30], 15, step=0.02, damping=1.3, gain=28, delay=1)
    mpc = lr.TubeMPC(plant, table(plant, 0, gravity, 0.2, 401), [10, 0.1], 1, 20, target=[np.pi, 0])
    run = lr.simulate(plant, mpc, gravity, [0, 0], 70)
    assert run.margin >= 0 and run.states[-1] == pytest.approx([np.pi, 0], abs=0.01)


def test_a_tank_is_held_far_from_where_it_was_linearised():
    def outflow(h):
        return -0.02 * (np.sqrt(h) - h / (2 * np.sqrt(0.3)))

    rate = 0.02 / (2 * np.sqrt(0.3))
    X = box([0.01, 0.01], [0.6, 0.6])
    A = [[-rate, 0], [rate, -rate]]
    plant = lr.Plant.from_continuous(A, [0.02, 0], [[1, 0], [-1, 1]], X, box([0], [1]), step=2)
    h = np.linspace(0.01, 0.6, 200)
    terms = [lr.Term([j], [h], outflow(h) - 1e-4, outflow(h) + 1e-4) for j in range(2)]
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.from_terms(plant, terms), [1, 100], 1, 15, target=[0.3, 0.3])
    assert mpc.set_target([0.04, 0.04]) == pytest.approx([0.04, 0.04], abs=1e-6)
    assert lr.simulate(plant, mpc, outflow, [0.3, 0.3], 90).states[-1] == pytest.approx(
        [0.04, 0.04], abs=2e-3
    )


def test_an_input_that_saturates_smoothly_arrives():
    plant = mass([3, 2], 2)
    u = np.linspace(-2, 2, 81)
    lost = 1.5 * np.tanh(u / 1.5) - u + 0.5
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term([2], [u], lost - 0.02, lost + 0.02)])
    mpc = lr.TubeMPC(plant, W, [10, 1], 1, 10, target=[2, 0])
    run = lr.simulate(plant, mpc, lambda x, u: 1.5 * np.tanh(u / 1.5) - u + 0.5, [0, 0], 70)
    assert mpc.target_input == pytest.approx(-1.5 * np.arctanh(1 / 3), abs=1e-3)
    assert run.margin >= 0 and run.states[-1] == pytest.approx([2, 0], abs=0.01)


@pytest.mark.parametrize("sensor", [{}, {"C": [[1, 0]], "delay": 1}], ids=["exact", "observed"])
def test_offset_free_removes_a_constant_load_and_does_not_wind_up(sensor):
    plant = mass([10, 2], 3, **sensor)
    W = lr.DisturbanceSets.constant(plant, -0.5, 0.5)
    options = {"initial_states": box([-10, -0.1], [10, 0.1])}
    plain = lr.TubeMPC(plant, W, [10, 1], 1, 8, **options)
    assert lr.simulate(plant, plain, lambda x: 0.4, [0, 0], 50).states[-1, 0] > 0.1
    mpc = lr.TubeMPC(plant, W, [10, 1], 1, 8, offset_free=True, **options)
    rows = np.repeat([[20, 0], [9, 0]], [50, 90], axis=0)
    run = lr.simulate(plant, mpc, lambda x: 0.4, [9, 0], 140, reference=rows)
    assert run.margin >= 0 and run.states[50, 0] > 9.8 and abs(run.states[-1, 0] - 9) < 1e-3


def test_a_long_way_in_short_steps_is_no_stall():
    """The input saturates, so the way takes many time constants, and 30 steps cover little of it."""
    plant = lr.Plant(1, 3e-5, 3e-5, lr.Polytope.box([-1], [1]), lr.Polytope.box([-1], [1]))
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -1e-3, 1e-3), 1e5, 1, 3)
    run = lr.simulate(plant, mpc, lambda x: 0.0, [0.5], 600)  # a warning is an error here
    assert run.states[-1, 0] == pytest.approx(0.5 - 600 * 3e-5, abs=2e-3)


def test_a_stall_is_reported_once():
    def gravity(x):
        return -10 * np.sin(x[0])

    plant = mass([4, 8], 9.3, step=0.05, damping=0.5)
    mpc = lr.TubeMPC(plant, table(plant, 0, gravity, 0.1), [10, 1], 1, 2, target=[1, 0])
    with pytest.warns(UserWarning, match="stalled .* Lengthen the horizon") as caught:
        run = lr.simulate(plant, mpc, gravity, [np.pi, 0], 200)
    assert len(caught) == 1 and run.margin >= 0 and run.states[-1, 0] > np.pi / 2


@pytest.mark.parametrize("start", [0.9, 0, 1.5])
def test_chatter_across_a_narrow_zone_is_reported_once(start):
    plant = mass([3, 2], 5)
    nodes = [-2, -0.0101, -0.01, 0.01, 0.0101, 2]
    W = lr.DisturbanceSets(plant, [1], [nodes], [1.4, 1.4, -1.6, -1.6, -1.6, -1.6], [1.6] * 4 + [-1.4] * 2)
    mpc = lr.TubeMPC(plant, W, [10, 1], 1, 10, target=[1, 0])
    with pytest.warns(UserWarning, match=r"chatters .* x\[1\] .* zone from -0.0101 to 0.0101") as caught:
        lr.simulate(plant, mpc, lambda x: -1.5 * np.sign(x[1]), [start, 0], 250)
    assert len(caught) == 1


def test_a_shallow_copy_is_a_snapshot_that_a_bad_reference_does_not_reach():
    mpc = cart(delay=1, options={"offset_free": True})
    x = lr.simulate(mpc.plant, mpc, drag, [1, 0], 3).states[-1]
    snapshot = copy.copy(mpc)
    u = mpc(x)
    with pytest.raises(lr.InputError, match="reference"):
        mpc(x, reference=[1, 2, 3])
    with pytest.raises(lr.InputError, match="returned no input"):  # the delay has lost a step
        mpc(x)
    assert snapshot(x) == u


def test_a_target_that_a_wide_tube_holds_back_is_approached_as_closely_as_a_reference():
    pushes = [0, 1, 0, -2]
    upright = [[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 21.582, 0]]
    X = box([-0.65, -2, -0.3, -3], [0.65, 2, 0.3, 3])
    plant = lr.Plant.from_continuous(upright, pushes, pushes, X, box([-15], [15]), step=0.02)
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.4, 0.4), [1, 1, 10, 1], 1, 30)
    there = [0.6, 0, 0, 0]
    led = lr.simulate(plant, mpc, lambda x: 0, np.zeros(4), 300, reference=[there])
    with pytest.warns(UserWarning, match="nearest equilibrium"):
        rest = mpc.set_target(there)
    sent = lr.simulate(plant, mpc, lambda x: 0, np.zeros(4), 300)
    assert sent.margin >= 0 and sent.states[-1, 0] >= led.states[-1, 0] - 1e-6 > rest[0] + 0.2


def test_a_plant_that_has_pressed_against_a_cliff_in_w_leaves_it_when_asked():
    plant = lr.Plant(1, 0.1, 0.1, box([-5], [5]), box([-1], [1]))
    half_widths = np.array([3, 3, 0.05, 0.05, 3, 3])
    W = lr.DisturbanceSets(plant, [0], [[-5, -0.3, -0.25, 0.25, 0.3, 5]], -half_widths, half_widths)
    rows = np.repeat([[5.0], [-0.1]], [80, 60], axis=0)
    run = lr.simulate(plant, lr.TubeMPC(plant, W, 1, 1, 5), lambda x: 0.049, [0], 140, reference=rows)
    assert run.states[70, 0] > 0.15 and run.states[-1, 0] < 0
