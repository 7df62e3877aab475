"""Why there is no controller, and a log that is smoother than the controller."""

import re
import tomllib

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.workflow.loop.rates import rate_warnings
from learnrmpc.workflow.loop.reasons import reasons
from learnrmpc.workflow.loop.rests import Tubes, holdable_range
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.reading import parse_contents


def box(size):
    return {"lower": [-size], "upper": [size]}


def scalar(folder, a=1.0, R=1.0, kind="tube", **limits):
    """x⁺ = a x + u + d, with |x| ≤ 10 and |u| ≤ 1."""
    contents = {
        "plant": {
            "states": ["level"],
            "inputs": ["pump"],
            "continuous": False,
            "step": 1,
            "A": a,
            "B": 1,
            "G": 1,
        },
        "limits": {"states": box(10), "inputs": box(1), **limits},
        "log": {"files": ["log.csv"], "time": False},
        "unknown": [{"features": [], "unmodelled": 0.25}],
        "controller": {"type": kind, "Q": 1, "R": R, "horizon": 5},
    }
    return parse_contents(contents, folder / "problem.toml")


def explain(problem, half_width):
    W = lr.DisturbanceSets.constant(problem.plant, -half_width, half_width)
    found = reasons(problem, W, problem.controller)
    return {
        code: " ".join(each.text for each in found if each.code == code) for code in {f.code for f in found}
    }


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


def test_an_integrator_needs_as_much_input_as_its_load(tmp_path):
    # Whatever the gain, a load of 3 takes an input of 3 to hold, so W must shrink threefold.
    found = explain(scalar(tmp_path), 3.0)
    assert "pump" in found["limit-ran-out"]
    assert numbers(found["limit-ran-out"])[1] == pytest.approx(3, rel=0.03)
    factor, *widths = numbers(found["w-too-wide"])
    assert 3 <= factor <= 3.5 and widths == [3, 0.25, 2.75]
    assert "change-that-works" not in found


@pytest.mark.parametrize("kind", ["tube", "robust"])
def test_a_gentler_gain_is_found_and_is_true(tmp_path, kind):
    problem = scalar(tmp_path, a=0.5, kind=kind)
    assert "10 times the R" in explain(problem, 4.0)["change-that-works"]
    W = lr.DisturbanceSets.constant(problem.plant, -4, 4)
    controller = lr.TubeMPC if kind == "tube" else lr.RobustMPC
    controller(problem.plant, W, 1, 10, 5)
    with pytest.raises(lr.InfeasibleError):
        controller(problem.plant, W, 1, 1, 5)


def test_process_noise_is_blamed_in_place_of_w(tmp_path):
    found = explain(scalar(tmp_path, process_noise=box(1.5)), 0.1)
    assert "w-not-to-blame" in found and "w-too-wide" not in found
    assert "0.5 times the process_noise" in found["change-that-works"]


def test_design_gives_the_reasons(cart, command):
    run = command(cart({"lower = [-5], upper = [5]": "lower = [-0.05], upper = [0.05]"}))
    assert run.status == 1 and run.codes[0] == "no-controller"
    assert {"limit-ran-out", "w-too-wide"} <= set(run.codes)


def test_the_range_that_can_be_held_is_what_the_spare_input_reaches(tmp_path):
    # With x⁺ = 0.5 x + u + d, u holds x = 2 u. The tube takes |K| w / (1 − 0.5 − K) of u, and 1 % stays free.
    plant = scalar(tmp_path, a=0.5).plant
    W = lr.DisturbanceSets.constant(plant, -0.5, 0.5)
    mpc = lr.TubeMPC(plant, W, 1, 1, 5)
    K = mpc.gain.item()
    reach = 2 * (0.99 - abs(K) * 0.5 / (0.5 - K))
    assert holdable_range(plant, mpc) == pytest.approx((-reach, reach), rel=0.02)
    assert Tubes(plant, W, np.eye(1), np.eye(1)).span() == pytest.approx(2 * reach, rel=0.03)


def test_a_spare_input_that_rests_on_its_limit_does_not_hide_the_range():
    states, inputs = lr.Polytope.box([-1], [1]), lr.Polytope.box([-1, 0], [1, 1])
    plant = lr.Plant(0.5, [[1, 0.1]], 1, states, inputs)
    W = lr.DisturbanceSets.constant(plant, -0.05, 0.05)
    held = holdable_range(plant, lr.TubeMPC(plant, W, 1, 1, 5))
    assert 1.7 < Tubes(plant, W, np.eye(1), np.eye(2)).span() == pytest.approx(np.ptp(held), rel=0.02)


def test_a_smooth_log_gets_rates_that_end_the_warning(tmp_path):
    def warnings(inputs, **limits):
        table = np.column_stack([np.cumsum(inputs), inputs])
        np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="level,pump", comments="")
        problem = scalar(tmp_path, **limits)
        return rate_warnings(problem, read_parts(problem).whole)

    smooth = np.sin(np.arange(400) / 20)
    (warning,) = warnings(smooth)
    proposed = tomllib.loads(warning.text.partition("[limits]: ")[2])
    assert warning.code == "smooth-input" and proposed == {"input_rates": box(0.05)}
    assert warnings(smooth, **proposed) == []
    assert warnings(np.sign(smooth) + 0.1) == []
