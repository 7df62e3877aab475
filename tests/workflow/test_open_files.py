"""Problem files that leave numbers, or the whole model, to `suggest`, and the keys for a rig's signals."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose, assert_array_equal
from workflow.carts import box, speed_log, speed_problem

import learnrmpc as lr
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.reading import parse_contents, read_problem

CART = Path(__file__).with_name("cart.toml").read_text(encoding="utf-8")
NO_MODEL = {
    "plant": {"inputs": ["u"], "outputs": ["y"]},
    "limits": {"outputs": box(2), "inputs": box(1)},
    "log": {"files": ["log.csv"], "time": "t"},
}


def changed(contents=None, **changes):
    contents = tomllib.loads(CART) if contents is None else dict(contents)
    for name, keys in changes.items():
        old = contents[name][0] if name == "unknown" else contents.get(name, {})
        contents[name] = {key: value for key, value in (old | keys).items() if value is not None}
    return contents


def parsed(contents=None, **changes):
    return parse_contents(changed(contents, **changes), Path("p.toml"))


def test_names_stand_for_numbers_that_the_matrices_are_linear_in():
    problem = parsed(plant={"A": [[0, 1], ["-k", "0.5 * k - damping"]], "B": [[0], ["2e0*k"]]})
    k, damping = problem.parameters
    assert (k.name, damping.name) == ("k", "damping")
    assert_allclose(problem.written.A + 4 * k.A + 3 * damping.A, [[0, 1], [-4, -1]])
    assert_allclose(problem.written.B + 4 * k.B + 3 * damping.B, [[0], [8]])


@pytest.mark.parametrize(
    "contents", [NO_MODEL, changed(plant={"B": [[0], ["gain"]]}, controller={"gain": [[-1, -1]]})]
)
def test_design_sends_an_open_model_to_suggest(tmp_path, contents):
    (tmp_path / "p.toml").write_text(tomlkit.dumps(contents))
    problem = lr.Problem.load(tmp_path / "p.toml")
    for use in (problem.design, lambda: problem.plant):
        with pytest.raises(lr.InputError, match="Run `learnrmpc suggest`"):
            use()


def test_limits_on_the_readings_are_pulled_in_by_the_side_of_the_noise_that_pushes_out():
    noise = {"lower": [-0.1], "upper": [0.3]}
    problem = parsed(
        plant={"outputs": ["twice"], "C": [[2, 0]]},
        limits={"outputs": box(5), "sensor_noise": noise},
    )
    assert_allclose(problem.plant.states.bounds(), [[-2.45, -2], [2.35, 2]])
    assert_allclose(parsed(NO_MODEL, limits={"sensor_noise": noise}).plant.states.bounds(), [[-1.9], [1.7]])


def test_an_input_that_was_logged_late_moves_up_within_its_run(tmp_path):
    columns = speed_log(rows=40)
    columns["run"] = np.arange(40) // 20
    late = columns | {"u": np.roll(columns["u"], 1)}
    changes = {"log": {"input_shift": 1, "run": "run", "exclude": [{"from": 12, "to": 12}]}}
    log = read_parts(read_problem(speed_problem(tmp_path, late, changes))).whole
    assert_array_equal(np.setdiff1d(np.arange(40), log.rows[log.usable]), [8, 9, 10, 19, 39])
    assert_allclose(log.inputs[log.usable, 0], columns["u"][log.rows[log.usable]])


@pytest.mark.parametrize(
    ("contents", "changes", "message"),
    [
        (None, {"plant": {"A": [[0, 1], [0, "-k/m"]]}}, "plant.A must hold numbers.*or names to fit"),
        (None, {"plant": {"A": [[0, 1], [0, "2"]]}}, "plant.A must hold numbers, without quotes"),
        (None, {"plant": {"A": [[0, 1], [0, "nan"]]}}, "plant.A must hold numbers"),
        (None, {"plant": {"G": [[0], ["g"]]}}, "plant.G must hold only numbers"),
        (None, {"plant": {"ode": True, "continuous": False}}, "plant.ode needs continuous"),
        (None, {"plant": {"ode": True}, "learning": {"bound": "mixture"}}, "bound must be.*plant.ode"),
        (None, {"plant": {"E": [[0], [1]]}}, "plant.measured is missing"),
        (None, {"plant": {"measured": ["wind"]}}, "plant.E is missing"),
        (None, {"plant": {"measured": ["wind"], "E": [[0], [1]]}}, "limits.measured is missing"),
        (None, {"plant": {"measured": ["force"]}}, "must not share a name"),
        (None, {"log": {"measured": ["wind"]}}, "log.measured needs plant.measured"),
        (None, {"log": {"input_shift": -1}}, "log.input_shift"),
        (None, {"controller": {"forecast_error": 1}}, "forecast_error needs plant.measured"),
        (None, {"unknown": {"known": "sqrt(speed)"}}, "unknown.known, 'speed' is not known"),
        (None, {"unknown": {"features": []}}, "length_scale has no meaning"),
        (NO_MODEL, {"plant": {"outputs": ["y", "z"]}}, "With more than one output"),
        (NO_MODEL, {"plant": {"A": [[1]]}}, "plant.states is missing"),
        (NO_MODEL, {"limits": {"outputs": None}}, "limits.outputs is missing"),
        (NO_MODEL, {"limits": {"states": box(1)}}, "limits.states needs plant.states"),
        (NO_MODEL, {"limits": {"sensor_noise": box(3)}}, "limits.outputs leaves no room"),
    ],
)
def test_a_mistake_is_named(contents, changes, message):
    with pytest.raises(lr.InputError, match=message):
        parsed(contents, **changes)
