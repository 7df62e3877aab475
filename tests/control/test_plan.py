"""The tightened sets of one plan."""

import pickle
import warnings

import numpy as np
import pytest
from tube_rigs import AT_REST, box, cart, drag, position_only

import learnrmpc as lr


def margins(plant, plan):
    return np.array(
        [[*(plant.states.b - Z.states.b), *(plant.inputs.b - Z.inputs.b)] for Z in plan.tightening]
    )


@pytest.mark.parametrize("kind", [lr.RobustMPC, lr.TubeMPC, lr.SafetyFilter])
def test_a_scalar_plant_has_the_margins_of_a_geometric_series(kind):
    plant = lr.Plant(0.9, 1, 1, box([-2], [2]), box([-1], [1]))
    plan = kind(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 6, gain=-0.4).solve([0.5])
    radii = 0.1 * (1 - 0.5 ** np.arange(7)) / (1 - 0.5)
    found = margins(plant, pickle.loads(pickle.dumps(plan)))
    assert found[:, :2] == pytest.approx(np.outer(radii, [1, 1]), abs=1e-6)
    assert found[:-1, 2:] == pytest.approx(np.outer(radii[:-1], [0.4, 0.4]), abs=1e-6)
    assert (found[-1, 2:] >= 0.4 * radii[-1]).all()


def test_a_slanted_limit_loses_less_than_the_box_around_the_tube():
    X = box([-2, -2], [2, 2]) & lr.Polytope([[1, -1]], [1])
    plant = lr.Plant(0.5 * np.eye(2), [1, 0], [1, 1], X, box([-1], [1]))
    plan = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 4).solve([0, 0])
    assert margins(plant, plan)[1, :5] == pytest.approx([0.1, 0.1, 0.1, 0.1, 0], abs=1e-6)


def test_with_a_sensor_new_and_stored_plans_lie_in_the_limits_less_their_tubes():
    keywords = {"delay": 1, "input_rates": box([-4], [4]), **position_only(0.002)}
    mpc = cart(lr.SafetyFilter, options={"initial_states": AT_REST}, **keywords)
    plant = mpc.plant
    x, acting = np.zeros(2), np.zeros(1)
    for k in range(14):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The wanted input is not finite")
            plan = mpc.solve(x[:1], [5 if k < 10 else np.nan])
        assert plan.stored or k < 10
        tube = np.hstack([plan.upper - plan.states, plan.states - plan.lower])
        assert margins(plant, plan)[:, :4] == pytest.approx(tube, abs=1e-9) and tube.min() > 0
        for Z, z, v in zip(plan.tightening, plan.states, plan.inputs, strict=False):
            assert Z.states.contains(z, tolerance=1e-9) and Z.inputs.contains(v, tolerance=1e-9)
        x, acting = plant.A @ x + plant.B @ acting + plant.G[:, 0] * drag(x), plan.input
    ax = lr.plotting.plot_tightening(plan.tightening, names=["position", "speed"])
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.patches)) == ("position", "speed", 1 + 16)


def test_the_sets_belong_to_their_step_and_a_best_effort_has_some_too():
    mpc = cart(options={"recover": True})
    plan, expected = mpc.solve([1, 1]), margins(mpc.plant, cart().solve([1, 1]))
    plan.states[:] = 0
    with pytest.warns(lr.AssumptionWarning):
        hopeless = mpc.solve([2.99, 2])
    assert np.array_equal(margins(mpc.plant, plan), expected)
    assert not all(z in Z.states for Z, z in zip(hopeless.tightening, hopeless.states, strict=True))
