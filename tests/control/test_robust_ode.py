"""`RobustMPC` on a plant whose limits hold between the samples too."""

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.io.controllers import load_controller
from learnrmpc.plant import with_changes

box = lr.Polytope.box
MASS = lr.Plant.from_continuous(
    [[0, 1], [0, 0]], [0, 1], [0, 1], box([-1, -3], [1, 3]), box([-6], [6]), step=0.2, ode=True
)


def build(plant, W):
    return lr.RobustMPC(plant, W, [10, 1], 1, 10, backend="daqp")


def furthest(mpc):
    """The largest position at any time, when d pushes toward a wall that the start only just allows."""
    speed, too_fast = 0.0, 3.0
    for _ in range(20):
        trial = (speed + too_fast) / 2
        try:
            mpc.reset()
            mpc([0.7, trial])
            speed = trial
        except lr.InfeasibleError:
            too_fast = trial
    mpc.reset()
    x, times, peak = np.array([0.7, speed]), np.linspace(0, 0.2, 50), 0.0
    for _ in range(10):
        push = mpc(x)[0] + 0.2
        path = x[0] + x[1] * times + push * times**2 / 2
        x, peak = np.array([path[-1], x[1] + 0.2 * push]), max(peak, path.max())
    return peak


def test_the_wall_is_kept_between_the_samples_only_with_ode():
    W = lr.DisturbanceSets.constant(MASS, -0.2, 0.2)
    assert 0.97 < furthest(build(MASS, W)) <= 1
    held = lr.Plant(MASS.A, MASS.B, MASS.G, MASS.states, MASS.inputs)
    assert furthest(build(held, lr.DisturbanceSets.constant(held, -0.2, 0.2))) > 1
    with pytest.raises(lr.InfeasibleError, match="pulled in"):
        build(MASS, W)([0.999, 0])


@pytest.mark.parametrize("given", ["ode", "one step", "narrower ode"])
def test_an_update_takes_the_new_limits_and_is_saved(given, tmp_path):
    W = lr.DisturbanceSets.constant(MASS, -0.05, 0.05)
    narrower = with_changes(MASS, inputs=box([-5], [5]))
    mpc = build({"ode": MASS, "one step": W.plant, "narrower ode": narrower}[given], W)
    before = mpc.tightening[0].states.b
    mpc([0.5, 1])
    mpc.update(lr.DisturbanceSets.constant(MASS, -0.2, 0.2))
    mpc.save(tmp_path)
    loaded = load_controller(tmp_path)
    assert furthest(loaded) == furthest(mpc) <= 1
    assert (mpc.tightening[0].states.b < before).all() and loaded.plant.ode == mpc.plant.ode


def test_an_update_compares_the_limits_that_the_user_wrote():
    mpc = build(MASS, lr.DisturbanceSets.constant(MASS, -0.2, 0.2))
    with pytest.warns(lr.AssumptionWarning, match=r"x\[0\] <= 0\.5,"):
        mpc.update(lr.DisturbanceSets.constant(with_changes(MASS, states=box([-1, -3], [0.5, 3])), 0, 0.1))
