"""A controller says when it does less than was asked, and blames the right cause."""

import warnings

import numpy as np
import pytest
from tube_rigs import box, cart, drag, mass

import learnrmpc as lr
from learnrmpc.plant import with_changes

KINDS = [lr.RobustMPC, lr.TubeMPC, lr.SafetyFilter]
PLANT = mass([3, 2], 5)


def build(kind, plant=PLANT):
    options = {"backend": "daqp"} if kind is lr.RobustMPC else {}
    return kind(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), [10, 1], 1, 8, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "changes, words",
    [
        ({"states": box([-3, -2], [1, 2])}, r"x\[0\] <= 1"),
        ({"states": PLANT.states & lr.Polytope([[1, 1]], [4])}, r"x\[1\] <= 4"),
        ({"inputs": box([-4], [5])}, r"u\[0\] >= -4"),
        ({"input_rates": box([-1], [1])}, r"Δu\[0\] <= 1"),
        ({"sensor_noise": 0.01 * PLANT.states}, "sensor_noise"),
        ({"delay": 2}, "delay of 2"),
    ],
)
def test_update_warns_of_what_only_the_new_plant_has(kind, changes, words):
    W = lr.DisturbanceSets.constant(with_changes(PLANT, **changes), -0.05, 0.05)
    mpc = build(kind)
    with pytest.warns(lr.AssumptionWarning, match=words) as caught:
        mpc.update(W)
    assert [each.filename for each in caught] == [__file__]
    mpc([0, 0])
    assert mpc.W is W and mpc.plant is PLANT


@pytest.mark.filterwarnings("error")
def test_update_is_silent_if_the_controller_keeps_all_that_is_named():
    slanted = with_changes(PLANT, states=PLANT.states & lr.Polytope([[1, 1], [-1, 1]], [4, 3]))
    strict = with_changes(slanted, delay=1, input_rates=box([-4], [4]), sensor_noise=1e-4 * PLANT.states)
    mpc = build(lr.TubeMPC, strict)
    for plant in (PLANT, slanted, strict):
        mpc.update(lr.DisturbanceSets.constant(plant, -0.05, 0.05))


@pytest.mark.parametrize("kind", KINDS)
def test_set_target_warns_once_if_it_gets_half_the_way(kind):
    plant = lr.Plant(0.5, 0.15, 0.01, box([-5], [5]), box([-1], [1]))  # it rests within ±0.3
    mpc = kind(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 5)
    with pytest.warns(UserWarning, match=r"x\[0\] = 0\.6, .*x\[0\] = 0\.29") as caught:
        mpc.set_target([0.6])
        mpc.set_target([0.6])
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_set_target_is_silent_if_it_arrives_or_stops_at_a_limit(kind):
    mpc = build(kind)
    for position in (1, 3, 2.99, -1e9):
        mpc.set_target([position, 0])


def messages_of_a_run(mpc, kick):
    """Readings are rounded to single precision, and then passed as doubles."""
    plant = mpc.plant
    x = np.array([2.5, 0.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(10):
            u = mpc(x.astype(np.float32).astype(float))
            x = plant.A @ x + plant.B @ u + plant.G[:, 0] * drag(x) + kick
    return {str(each.message) for each in caught}


def test_single_precision_is_named_and_its_remedy_works():
    (message,) = messages_of_a_run(cart(), 0)
    assert "float32" in message and "sensor_noise of at least 1.2e-07" in message and "W(x)" not in message
    assert not messages_of_a_run(cart(sensor_noise=1.2e-7 * PLANT.states), 0)


@pytest.mark.parametrize("kick", [[1e-4, 0], [0, 0.03]])
def test_a_real_breach_in_single_precision_is_still_a_breach(kick):
    messages = messages_of_a_run(cart(), kick)
    assert len(messages) == 9 and all("outside W(x)" in message for message in messages)
