"""Runs on an ODE, where the limits count between the samples too."""

import copy

import numpy as np
import pytest
from ode_rigs import OUTFLOWS, box, friction, mass, ode, spring, stiff, tanks, upright
from scipy.integrate import solve_ivp

import learnrmpc as lr
from learnrmpc.plant import with_changes


def test_simulate_agrees_with_scipy():
    plant = ode(
        [[0, 1], [-1, -200]], [[0], [200]], [[0], [1]], [9, 9], [9], 0.1, box([0, 0], [0, 1]), delay=1
    )
    run = lr.simulate(
        plant,
        lambda x: [1.0],
        lambda x, u: -30 * np.sin(3 * x[0]) * u,
        [1, 0],
        6,
        w=lambda x: [0, 0.5],
        initial_input=[1],
    )

    def rate(_, x):
        return [x[1], -x[0] - 200 * x[1] + 200 - 30 * np.sin(3 * x[0]) + 5]

    exact = solve_ivp(rate, (0, 0.6), [1, 0], "Radau", np.linspace(0, 0.6, 7), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(run.states, exact.y.T, atol=2e-6)


def test_the_margin_sees_between_the_samples():
    """Thrown up from 0.95 at a speed of 2, the mass is back after one step, and was at 1.05 in between."""
    run = lr.simulate(mass(limits=(1, 5), force=30, step=0.2), lambda x: [-20], lambda x: 0, [0.95, 2], 1)
    assert run.states[1] == pytest.approx([0.95, -2]) and run.margin == pytest.approx(-0.05)


def jumping(band, rng):
    """A d that jumps between the edges of its band, some four times in a step of ten substeps."""
    high = np.zeros(len(band), bool)

    def edge(term, x, is_high):
        side = term.upper if is_high else term.lower
        return np.interp(x[term.features[0]], term.axes[0], side) if term.features else side

    def d(x):
        high[:] ^= rng.random(len(band)) < 0.2
        return [edge(term, x, is_high) for term, is_high in zip(band, high, strict=True)]

    return d


def full_throttle(plant, safety_filter, d, steps=50):
    """Full input one way, and then the other."""
    wishes = iter(np.repeat(plant.inputs.bounds(), steps // 2, axis=0))
    start = np.zeros(plant.n_states)
    return lr.simulate(plant, safety_filter.wrap(lambda y: next(wishes)), d, start, steps, substeps=10)


@pytest.mark.parametrize("rig", [spring, friction, upright, stiff])
def test_the_filter_at_full_throttle_keeps_the_limits_at_all_times(rig):
    plant, band = rig()
    W = lr.DisturbanceSets.from_terms(plant, band)
    run = full_throttle(
        plant, lr.SafetyFilter(W.plant, W, 1, 0.01, 10), jumping(band, np.random.default_rng(0))
    )
    assert run.margin >= 0
    assert (run.states @ plant.states.A.T / plant.states.b).max() > 0.85


def test_without_ode_the_same_filter_breaks_a_limit_between_samples():
    plant = mass(limits=(1, 5), force=20, step=0.1)
    held = lr.Plant(plant.A, plant.B, plant.G, plant.states, plant.inputs)
    runs = []
    for model in (held, plant):
        W = lr.DisturbanceSets.constant(model, -0.01, 0.01)
        runs.append(full_throttle(plant, lr.SafetyFilter(W.plant, W, 1, 0.01, 10), lambda x: 0.01))
    assert plant.states.contains(runs[0].states).all() and runs[0].margin < -0.005
    assert runs[1].margin >= 0 and np.abs(runs[1].states[:, 0]).max() > 0.97


def test_tanks_with_all_outflows_in_d_are_held_from_two_levels():
    plant, band = tanks(C=np.eye(4)[:2], sensor_noise=box([-0.01] * 2, [0.01] * 2))
    W = lr.DisturbanceSets.from_terms(plant, band)
    start = np.array([10, 10, 1.5, 1.5])
    mpc = lr.TubeMPC(
        W.plant, W, [1, 1, 0, 0], 0.1, 8, target=[14, 14, 2, 2], initial_states=box(start - 0.1, start + 0.1)
    )
    run = lr.simulate(plant, mpc, lambda x: OUTFLOWS * np.sqrt(x), start, 40, substeps=2)
    assert run.margin >= 0 and run.states[-1, :2] == pytest.approx([14, 14], abs=0.2)


WALL = 0.5
THROWN = mass(limits=(3, 5), force=6, step=0.2)
CALM = lr.DisturbanceSets.constant(THROWN, -0.01, 0.01)
BRAKED = lr.DisturbanceSets.constant(THROWN, -4.01, -3.99)  # which bends the path more


def thrown_at_the_wall(safety_filter, start, new=None, update_at=0):
    """The largest position at any time under full throttle, with d at the top of the band in use."""
    safety_filter = copy.copy(safety_filter)
    x, times, peak = np.array([start, 2.0]), np.linspace(0, THROWN.step, 41), -np.inf
    for k in range(10):
        if new and k == update_at:
            safety_filter.update(new)
        plan = safety_filter.solve(x, [6], upper=[WALL, np.nan])
        assert plan.limits_kept
        push = plan.input[0] + safety_filter.W.ode.band[0].upper
        path = x[0] + x[1] * times + push * times**2 / 2
        x, peak = np.array([path[-1], x[1] + THROWN.step * push]), max(peak, path.max())
    return peak


def test_a_moving_limit_holds_between_the_samples_only_with_its_pull_in():
    blind = copy.copy(CALM)
    vars(blind)["ode"] = CALM.ode._replace(state_pull_in=np.zeros(2))
    filters = [lr.SafetyFilter(THROWN, W, 1, 0.01, 8) for W in (CALM, blind)]
    peak, without = (max(thrown_at_the_wall(each, start) for start in (-1.5, -1.1)) for each in filters)
    assert WALL - 0.02 < peak <= WALL < without - 0.01


@pytest.mark.parametrize(("start", "update_at"), [(-1.1, 1), (-0.9, 2)])
def test_a_confirmed_moving_limit_takes_the_pull_in_of_a_new_w(start, update_at):
    safety_filter = lr.SafetyFilter(THROWN, CALM, 1, 0.01, 8)
    assert WALL - 0.06 < thrown_at_the_wall(safety_filter, start, BRAKED, update_at) <= WALL


@pytest.mark.parametrize("sensor_noise", [None, box([-1e-4] * 2, [1e-4] * 2)], ids=["exact", "observer"])
@pytest.mark.parametrize("limit", [WALL, 3], ids=["moving", "own"])
@pytest.mark.parametrize(("gap", "switches"), [(0.04, False), (0.06, True)])
def test_a_switch_waits_until_the_state_is_within_the_new_pull_in(sensor_noise, limit, gap, switches):
    assert CALM.ode.state_pull_in[0] < 0.04 < BRAKED.ode.state_pull_in[0] < 0.06
    safety_filter = lr.SafetyFilter(with_changes(THROWN, sensor_noise=sensor_noise), CALM, 1, 0.01, 8)
    rows = {"upper": [WALL, np.nan]} if limit == WALL else {}
    assert safety_filter.solve([limit - gap, 0], [0], **rows).limits_kept
    safety_filter.update(BRAKED)
    assert safety_filter.solve([limit - gap, 0], [0], **rows).limits_kept
    assert (safety_filter.W.ode.band == BRAKED.ode.band) == switches
