"""`suggest` for a file with no model, or with choices left open."""

import json
import tomllib

import numpy as np
import pytest
import tomlkit
from scipy.signal import cont2discrete, dlsim, tf2ss

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow.parts import read_parts, read_whole
from learnrmpc.workflow.problem.reading import parse_contents, read_problem
from learnrmpc.workflow.report.prediction import predict
from learnrmpc.workflow.saved import read_saved_problem
from learnrmpc.workflow.suggest.candidates import FittedModel, Structure
from learnrmpc.workflow.suggest.excursions import spoilt_rows
from learnrmpc.workflow.suggest.outline import Outline
from learnrmpc.workflow.suggest.search import _Field
from learnrmpc.workflow.suggest.survey import survey

STEP = 0.1


def response(denominator, gain, inputs, rng, load=0.03):
    system = cont2discrete(tf2ss([gain], denominator), STEP)
    return dlsim(system, inputs + rng.uniform(-load, load, len(inputs)))[1][:, 0]


def start(folder, output, inputs, own=""):
    table = np.column_stack([output.round(3), inputs])
    np.savetxt(folder / "run.csv", table, "%.6g", ",", header="level [m],pump", comments="")
    columns = ["--outputs", "level [m]", "--inputs", "pump", "--step", str(STEP)]
    assert main(["init", str(folder), "--log", str(folder / "run.csv"), *columns]) == 0
    path = folder / "problem.toml"
    path.write_text(path.read_text().replace("[plant]", f"{own}\n[plant]\nstep = {STEP}"))
    return path


def filled(path):
    problem = lr.Problem.load(path).suggest()
    problem.save(path.with_name("filled.toml"))
    return problem, tomllib.loads(path.with_name("filled.toml").read_text())


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    """ẏ = −0.5 y + 2 u, with each input logged a row late, and weights of the user's own."""
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.uniform(-1, 1, 60), 10)
    output = response([1, 0.5], 2, inputs, rng)
    own = "[unknown]\nfeatures = []\n[controller]\nQ = 1\nR = 0.3"
    path = start(tmp_path_factory.mktemp("lag"), output[1:], inputs[:-1], own)
    problem, written = filled(path)
    return path, problem, written, problem.design()


def test_a_lag_is_found_and_what_was_written_stays(lag):
    _, problem, written, design = lag
    assert written["plant"]["states"] == ["level [m]"] and written["log"]["input_shift"] == 1
    assert np.ravel([written["plant"][key] for key in "ABG"]) == pytest.approx([-0.5, 2, 2], rel=0.02)
    assert (written["controller"]["Q"], written["controller"]["R"]) == (1, 0.3)
    assert "chose a first-order model" in problem.proposals and "Second came" in problem.proposals
    assert design.findings == []


def test_the_controller_keeps_the_true_readings_within_the_limits(lag):
    _, _, written, design = lag
    (upper,) = written["limits"]["outputs"]["upper"]
    mpc = design.controller
    mpc.set_target([2 * upper])
    y = 0.0
    for _ in range(60):
        y = np.exp(-0.5 * STEP) * y + 4 * (1 - np.exp(-0.5 * STEP)) * (mpc([round(y, 3)]).item() + 0.03)
        assert round(y, 3) <= upper
    assert y > 0.9 * upper


def test_the_report_has_the_prediction_and_the_range(lag):
    path, _, written, design = lag
    held_out = read_parts(read_problem(path.with_name("filled.toml"))).by_key["held_out"].log
    readings, runs = predict(design.W, held_out)
    errors = [outputs - readings[first : first + len(outputs)] for first, outputs in runs]
    assert 0 < np.abs(np.vstack(errors)).max() < 0.05 < np.ptp(readings) / 20
    design.save(path.with_name("design"))
    holds = json.loads(path.with_name("design").joinpath("summary.json").read_text())["controller"]["holds"]
    limits = np.ravel(list(written["limits"]["outputs"].values()))
    assert limits[0] < holds[0] and holds[1] < limits[1] and np.ptp(holds) > 0.9 * np.ptp(limits)
    assert "The model and the held-out log" in path.with_name("design").joinpath("report.html").read_text()


def test_a_resonance_and_its_delay_are_found(tmp_path):
    # ÿ = −9 y − 0.6 ẏ + 3 u swings far beyond the ±1/3 that u can hold, and u acts two steps late.
    rng = np.random.default_rng(1)
    inputs = 0.7 * np.sin(0.3 * np.arange(900)) * (np.arange(900) % 300 < 80)
    inputs += np.repeat(rng.uniform(-0.3, 0.3, 300), 3)
    output = response([1, 0.6, 9], 3, np.roll(inputs, 2), rng)
    problem, written = filled(
        start(tmp_path, output, inputs, "[unknown]\nfeatures = []\n[controller]\nR = 3")
    )
    assert written["plant"]["delay"] == 2
    assert written["plant"]["A"][1] + written["plant"]["B"][1] == pytest.approx([-9, -0.6, 3], rel=0.05)
    design = problem.design()
    assert design.failure is None and "target-not-reached" not in [each.code for each in design.findings]


def test_within_limits_drops_rows_for_a_design_but_not_for_a_check(lag, tmp_path):
    path, _, written, _ = lag
    limits = written["limits"] | {"states": {"lower": [-1], "upper": [0.5]}}
    log = written["log"] | {"within_limits": True}
    contents = {key: value for key, value in written.items() if key != "simulation"}
    problem = parse_contents(contents | {"limits": limits, "log": log}, path)
    kept = read_parts(problem).whole.outputs
    assert np.nanmin(kept) == pytest.approx(-0.98, abs=0.02) and 0.48 < np.nanmax(kept) <= 0.5
    (tmp_path / "summary.json").write_text(json.dumps({"problem": problem.text}))
    assert np.nanmax(read_whole(read_saved_problem(tmp_path), problem.logs.files).log.outputs) > 1


def test_only_an_excursion_that_obeys_other_laws_is_left_out():
    rng = np.random.default_rng(2)
    inputs = np.repeat(rng.uniform(-1, 1, 100), 10)
    inputs[300:340] = 3
    inputs[700:740] = -3
    output = np.minimum(response([1, 0.5], 2, inputs, rng), 4)  # it overflows, but only upward
    spoilt = spoilt_rows(output, inputs[:, None], (-3.9, 3.9), 2)
    assert spoilt[output == 4].all() and (output < -3.9).any()
    assert not spoilt[:280].any() and not spoilt[450:].any()


def test_a_log_that_is_too_short_is_refused(tmp_path):
    path = start(tmp_path, np.sin(np.arange(30)), np.cos(np.arange(30)))
    with pytest.raises(lr.InputError, match="Log more"):
        lr.Problem.load(path).suggest()


def integrated(slope, state, law, rows):
    """The first state and the input at each row, under a small load that jumps."""
    rng = np.random.default_rng(3)
    state = np.array(state, float)
    log = []
    for k in range(rows):
        u = law(k, state)
        log.append([state[0], u])
        load = rng.uniform(-0.02, 0.02)
        for _ in range(10):
            state = state + STEP / 10 * slope(state + STEP / 20 * slope(state, u + load), u + load)
    return np.transpose(log)


def with_input_limits(path, size):
    contents = tomlkit.parse(path.read_text())
    contents["limits"]["inputs"] = {"lower": [-size], "upper": [size]}
    path.write_text(tomlkit.dumps(contents))
    return path


def test_a_delay_does_not_make_up_for_a_missing_feature(tmp_path):
    def friction(speed):
        return (0.6 + 0.6 * np.exp(-10 * speed**2)) * np.tanh(10 * speed)

    def law(k, x):  # which cancels the friction, so the input follows the load
        wish = 2 * np.sin(0.08 * k) + 0.15 * np.sin(0.296 * k)
        return 9 * (wish - x[0]) - 5 * x[1] + friction(x[1])

    log = integrated(lambda x, u: np.array([x[1], u - friction(x[1])]), [0, 0], law, 800)
    outline = Outline(read_problem(start(tmp_path, *log)))
    no_feature = Structure(shape=2, rows=1)
    assert FittedModel(outline, survey(outline), no_feature).delay == 1
    field = _Field(outline, survey(outline))
    field.add(no_feature, 8)
    assert field.candidates[0].problem.plant.delay == 0


def test_rows_in_which_the_drive_clips_do_not_bend_the_model(tmp_path):
    inputs = np.repeat(np.random.default_rng(4).uniform(-1, 1, 60) ** 3 * 4, 10)
    log = integrated(lambda x, u: 2 * np.clip(u, -1.05, 1.05) - 0.5 * x, [0], lambda k, x: inputs[k], 600)
    own = "[unknown]\nfeatures = []\n[controller]\nR = 1"
    _, written = filled(with_input_limits(start(tmp_path, *log, own), 1))
    assert written["log"]["within_limits"] and written["unknown"]["unmodelled"] < 0.06
    assert np.ravel([written["plant"][key] for key in "AB"]) == pytest.approx([-0.5, 2], rel=0.03)


def test_a_weak_input_learns_only_from_the_part_that_it_can_hold(tmp_path):
    # The spring stiffens beyond ±0.6, where only the resonance takes it. The input can hold ±1/3.
    def slope(x, u):
        return np.array([x[1], 3 * u - 9 * x[0] - 0.6 * x[1] - 6 * (x[0] - np.clip(x[0], -0.6, 0.6))])

    inputs = 0.7 * np.sin(0.3 * np.arange(900)) * (np.arange(900) % 300 < 80)
    inputs += np.repeat(np.random.default_rng(1).uniform(-0.3, 0.3, 300), 3)
    log = integrated(slope, [0, 0], lambda k, x: inputs[k], 900)
    _, written = filled(start(tmp_path, *log, "[unknown]\nfeatures = []\n[controller]\nR = 3"))
    states = written["limits"]["states"]
    assert written["log"]["within_limits"]
    assert [states["lower"][0], states["upper"][0]] == pytest.approx([-0.4, 0.4], abs=0.1)
    assert written["plant"]["A"][1] == pytest.approx([-9, -0.6], rel=0.05)


OPEN = """
[plant]
states = ["level"]
inputs = ["pump"]
ode = true
A = [[0]]
B = [["gain"]]
G = [[1]]
[limits]
states = { lower = [-1], upper = [1] }
inputs = { lower = [-2], upper = [2] }
[log]
files = ["run.csv"]
step = 0.1
"""


@pytest.fixture
def open_file(tmp_path):
    """For ẏ = u − 1.5 sin y."""
    inputs = np.tile(np.repeat(np.random.default_rng(5).uniform(-2, 2, 40), 5), 2)
    log = integrated(lambda x, u: u - 1.5 * np.sin(x), [0], lambda k, x: inputs[k], 400)
    np.savetxt(tmp_path / "run.csv", log.T, "%.6f", ",", header="level,pump", comments="")
    return tmp_path / "problem.toml"


def test_a_model_gets_its_step_its_term_and_a_controller(open_file):
    open_file.write_text(OPEN + "[simulation]\nstart = [-0.5]\ntarget = [0.5]\nsteps = 50\n")
    with pytest.raises(lr.InputError, match=r"lacks plant.step, \[\[unknown\]\].*learnrmpc suggest"):
        lr.Problem.load(open_file).design()
    problem, written = filled(open_file)
    assert written["plant"]["step"] == STEP and written["plant"]["B"][0] == pytest.approx([1], rel=0.03)
    assert written["simulation"] == {"start": [-0.5], "target": [0.5], "steps": 50}
    design = problem.design()
    assert design.failure is None and "target-not-reached" not in [each.code for each in design.findings]


@pytest.mark.parametrize("table", ["", "[controller]\nR = 2\n"])
def test_a_settled_model_gets_a_controller_only_if_it_has_that_table(open_file, table):
    settled = OPEN.replace("ode", "step = 0.1\node") + '[[unknown]]\nfeatures = ["level"]\n'
    open_file.write_text(settled + table)
    controller = filled(open_file)[1].get("controller", {})
    assert {"Q", "horizon"} <= set(controller) and controller["R"] == 2 if table else not controller


def test_a_delay_needs_its_step_and_a_tuning_part_allows_no_search(open_file):
    open_file.write_text(OPEN.replace("ode", "delay = 1\node"))
    with pytest.raises(lr.InputError, match=r"plant\.step is missing"):
        lr.Problem.load(open_file)
    open_file.write_text(OPEN + "tuning_fraction = 0.3\n")
    with pytest.raises(lr.InputError, match="more than the tuning part"):
        lr.Problem.load(open_file).suggest()
