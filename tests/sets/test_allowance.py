"""The sizes of states that have no limits, and the limits on the size of a model."""

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc import limits
from learnrmpc.sets.allowance import plant_scales

box = lr.Polytope.box
U = box([-1], [1])


def driven_by_d(residue, unit=1.0):
    A = [[0.95, 0.1 / unit], [residue, 0.9]]
    plant = lr.Plant(A, [0.1, 0], [0, 0.1 * unit], box([-1, -np.inf], [1, np.inf]), U)
    return plant, lr.DisturbanceSets.constant(plant, -0.3, 0.3)


@pytest.mark.parametrize("kind", [lr.RobustMPC, lr.TubeMPC])
@pytest.mark.parametrize("residue", [1e-17, 1e-33, 1e-300])
def test_a_residue_of_rounding_in_A_leaves_the_design_as_it_is(kind, residue):
    plans = [kind(*driven_by_d(entry), 1, 1, 10).solve([0.5, 0.1]) for entry in (0, residue)]
    assert plans[1].inputs == pytest.approx(plans[0].inputs, abs=1e-9)
    assert plans[1].tightening[-1].states.b == pytest.approx(plans[0].tightening[-1].states.b, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_free_state_is_as_large_as_ten_steps_of_d_and_w(unit):
    plant, W = driven_by_d(1e-17, unit)
    assert plant_scales(plant, W.terms)[0][1] == pytest.approx(0.3 * unit)
    noisy = lr.Plant(plant.A, plant.B, plant.G, plant.states, U, box([0, -0.02 * unit], [0, 0]))
    assert plant_scales(noisy, W.terms)[0][1] == pytest.approx(0.5 * unit)


@pytest.mark.parametrize("residue", [0, 1e-17])
def test_neither_a_residue_nor_a_little_noise_hides_a_chain_of_free_states(residue):
    free = box([-np.inf] * 2, [np.inf] * 2)
    plant = lr.Plant([[1, 0.1], [0, 1]], [residue, 0.2], [0, 1], free, U, box([-1e-3, 0], [1e-3, 0]))
    assert plant_scales(plant)[0] == pytest.approx([2.01, 2], rel=1e-4)


@pytest.mark.parametrize("kind", [lr.RobustMPC, lr.TubeMPC])
@pytest.mark.parametrize(
    "n, m, p, word",
    [
        (limits.MAX_STATES + 1, 1, 1, "states"),
        (1, limits.MAX_INPUTS + 1, 1, "inputs"),
        (1, 1, limits.MAX_TERMS + 1, "unknown terms"),
    ],
)
def test_a_model_past_the_limits_is_refused(kind, n, m, p, word):
    X, inputs = (box(-np.ones(size), np.ones(size)) for size in (n, m))
    plant = lr.Plant(np.eye(n), np.ones((n, m)), np.ones((n, p)), X, inputs)
    with pytest.raises(lr.InputError, match=f"number of {word} is .*, above the limit"):
        kind(plant, lr.DisturbanceSets.constant(plant, np.zeros(p), np.zeros(p)), 1, 1, 2)
