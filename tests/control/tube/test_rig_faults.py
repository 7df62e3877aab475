"""A cart on its way from −2 to 2, with a rig's faults, and the examples of weather and moving limits."""

import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import learnrmpc as lr

box = lr.Polytope.box
STEPS = 90
MOMENTS = range(5, 65, 5)


def drag(x):
    return -np.tanh(2 * x[1]) - 0.2 * x[1]


@cache
def controller(input_error=0):
    limits = box([-3, -2], [3, 2]), box([-5], [5])
    sensor = {"C": [1, 0], "sensor_noise": box([-8e-5], [8e-5])}
    error = box([-input_error], [input_error]) if input_error else None
    plant = lr.Plant.from_continuous(
        [[0, 1], [0, 0]], [0, 1], [0, 1], *limits, step=0.05, input_error=error, **sensor
    )
    W = lr.DisturbanceSets.from_terms(
        plant, [lr.Term.from_formula(plant, "-tanh(2 * x[1]) - 0.2 * x[1]", 0.3)]
    )
    start = box([-2.03, -0.02], [-1.97, 0.02])
    return lr.TubeMPC(plant, W, [10, 1], 1, 20, target=[2, 0], initial_states=start, recover=True)


class Faulty:
    """The controller, with one of its readings replaced."""

    def __init__(self, moment, fault):
        self.moment, self.fault, self.readings = moment, fault, []
        controller().reset()

    def __call__(self, y):
        return self.solve(y).input

    def solve(self, y):
        self.readings.append(y)
        return controller().solve(self.fault(self.readings) if len(self.readings) == self.moment + 1 else y)


def uncertified(run):
    return [k for k, plan in enumerate(run.plans) if not plan.certified]


@pytest.mark.parametrize("fault", [lambda y: y[-2], lambda y: y[-1] + 1], ids=["repeated", "wild"])
def test_a_wrong_reading_breaks_no_limit(fault):
    for moment in MOMENTS:
        with pytest.warns(lr.AssumptionWarning) as caught:
            run = lr.simulate(controller().plant, Faulty(moment, fault), drag, [-2, 0], STEPS)
        assert "set aside" in str(caught[0].message)
        assert run.margin >= 0 and moment == min(uncertified(run)) > max(uncertified(run)) - 10


def test_the_run_goes_on_after_nan():
    for moment in MOMENTS:
        run = lr.simulate(controller().plant, Faulty(moment, lambda y: [np.nan]), drag, [-2, 0], STEPS)
        assert run.margin >= 0 and not uncertified(run) and abs(run.states[-1, 0] - 2) < 0.05


def test_an_actuator_that_rounds_needs_its_input_error():
    def loaded(x):
        return drag(x) + 0.29

    with pytest.warns(lr.AssumptionWarning):
        lr.simulate(controller().plant, controller(), loaded, [-2, 0], STEPS, actuator=np.round)
    mpc = controller(input_error=0.5)
    run = lr.simulate(mpc.plant, mpc, loaded, [-2, 0], STEPS, actuator=np.round)
    assert run.margin >= 0 and not uncertified(run)


def test_nothing_is_blamed_for_an_operators_second():
    mpc = controller()
    by_hand = np.where(np.arange(STEPS) // 20 == 1, -1, np.nan)
    with warnings.catch_warnings(action="error"):
        run = lr.simulate(mpc.plant, mpc, drag, [-2, 0], STEPS + 30, manual=by_hand)
    assert run.margin >= 0 and not uncertified(run) and abs(run.states[-1, 0] - 2) < 0.05


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = Path(__file__).parents[3] / "examples"
    yield lambda name: runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
    pyplot.close("all")


def test_the_filter_holds_up_a_pendulum_that_we_did_not_write(example):
    found = example("gymnasium_filter")
    plant, states = found["plant"], found["states"]
    assert plant.states.contains(states).all() and plant.inputs.contains(found["inputs"]).all()
    assert np.abs(states[:, 0]).max() > 0.095 and np.abs(found["alone"][:, 0]).max() > 1
    angles = np.linspace(-0.1, 0.1, 21)
    lower, upper = found["W"].interval(np.column_stack([angles, 0 * angles]))
    assert (lower.ravel() <= 15 * np.sin(angles)).all() and (15 * np.sin(angles) <= upper.ravel()).all()


def test_night_setback(example):
    found = example("night_setback")
    run = found["run"]
    assert run.margin >= 0 and all(plan.limits_kept for plan in run.plans)
    assert run.inputs.sum() < 0.95 * found["always_warm"].inputs.sum()


def test_narrowing_lane(example):
    run = example("narrowing_lane")["run"]
    assert 0 <= run.margin < 0.01 and all(plan.limits_kept for plan in run.plans)
    assert run.states[80:161, 0].max() <= -0.3 and abs(run.states[-1, 0]) < 0.05
