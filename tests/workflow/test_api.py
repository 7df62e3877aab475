"""`Problem`, `Design` and `Finding`, and the controller that a design keeps."""

import ast
import io
import json
import re
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from workflow.carts import MEMBERSHIP, advice, box, codes, drag, only, speed_log, speed_problem

import learnrmpc as lr
from learnrmpc.cli import main, progress
from learnrmpc.workflow import outputs
from learnrmpc.workflow.findings import Place

CONTROLLER = {"controller": {"Q": 1, "R": 0.1, "horizon": 5}}
TRUTH = ["-tanh(2 * v) - 0.2 * v"]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(outputs, "draw", lambda *_: {})


def design(folder, *changes, log=None):
    return lr.Problem.load(speed_problem(folder, log or speed_log(), *changes)).design()


def test_a_filled_problem_designs_as_its_saved_copy_does(tmp_path):
    bare = {"unknown": dict.fromkeys(("variance", "length_scale", "rkhs_bound", "noise", "unmodelled"))}
    problem = lr.Problem.load(speed_problem(tmp_path, speed_log(), bare))
    filled = problem.suggest()
    with pytest.raises(lr.InputError, match="suggest"):
        problem.design()
    filled.save(tmp_path / "elsewhere/filled.toml")
    first, second = filled.design(), lr.Problem.load(tmp_path / "elsewhere/filled.toml").design()
    assert (first.findings, first.failure, first.controller) == ([], None, None)
    assert_array_equal([first.W.lower, first.W.upper], [second.W.lower, second.W.upper])
    with pytest.raises(lr.InputError, match="exists"):
        filled.save(problem.path)


@pytest.mark.parametrize("kind", ["tube", "robust"])
def test_the_saved_controller_repeats_the_reports_run(tmp_path, kind):
    trial = {"simulation": {"start": [-1], "target": [1], "steps": 15, "d": TRUTH}}
    found = design(tmp_path, CONTROLLER, {"controller": {"type": kind}}, trial)
    found.controller.set_target([-0.5])  # which is the user's own business
    found.controller([0.0])
    found.save(tmp_path / "out")
    mpc = lr.load_controller(tmp_path / "out")
    assert codes(found.findings) == ["smooth-input"] and mpc.target == pytest.approx([0], abs=1e-6)
    mpc.set_target([1])
    run = lr.simulate(mpc.plant, mpc, lambda x, u: drag(x), [-1], 15)
    reported = lr.read_log(tmp_path / "out/run.csv", ["u"])[:-1]
    assert_allclose(run.inputs, reported, atol=1e-8)


@pytest.mark.parametrize("kind", ["tube", "robust"])
def test_recover_reaches_the_saved_controller(tmp_path, kind):
    design(tmp_path, CONTROLLER, {"controller": {"type": kind, "recover": True}}).save(tmp_path / "out")
    with pytest.warns(lr.AssumptionWarning):
        assert not lr.load_controller(tmp_path / "out").solve([2.5]).certified


def test_a_best_effort_in_the_trial_run_is_a_finding(tmp_path):
    trial = {"simulation": {"start": [1.9], "steps": 3, "d": ["6"]}}
    found = design(tmp_path, CONTROLLER, {"controller": {"recover": True}}, trial)
    assert {"simulation-failed", "uncertified-steps"} <= set(codes(found.findings))


def test_a_refuted_design_hands_out_nothing_and_names_the_lines(tmp_path):
    found = design(tmp_path, CONTROLLER, log=speed_log(kicks={700: 1.5}))
    assert (found.W, found.controller, type(found.failure)) == (None, None, lr.CertificationError)
    assert only(found.findings, "refuted").places == (Place(tmp_path / "log.csv", 702, 703),)
    found.save(tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["findings"][0]["places"] == [{"file": "log.csv", "first": 702, "last": 703}]
    assert summary["files"] == ["summary.json", "report.html"]


@pytest.mark.parametrize(("speed", "code"), [(0.0, "refuted"), (2.1, "kick-beyond-limits")])
def test_real_motion_in_a_held_out_file_is_named_and_never_offered_for_exclusion(tmp_path, speed, code):
    row = np.abs(speed_log(rows=200)["v"][50:] - speed).argmin() + 50
    run = speed_log(kicks={row: 1.5}, rows=200, seed=1)
    np.savetxt(
        tmp_path / "run.csv", np.column_stack([*run.values()]), "%.9g", ",", header="time,v,u", comments=""
    )
    found = design(tmp_path, MEMBERSHIP, {"log": {"held_out_files": ["run.csv"]}})
    assert only(found.findings, code).places == (Place(tmp_path / "run.csv", row + 2, row + 3),)
    assert not any(advice(finding.text) for finding in found.findings)


@pytest.mark.parametrize(("first", "is_warned"), [(590, True), (650, True), (780, False)])
def test_excluding_the_held_out_part_is_a_finding(tmp_path, first, is_warned):
    found = design(tmp_path, {"log": {"exclude": [{"from": first, "to": 801}]}})
    assert codes(found.findings) == ["nothing-held-out"] * is_warned
    assert "399 transitions" in str(found) or first < 600  # the boundaries stay


@pytest.mark.parametrize(("d", "expected"), [("middle", []), ("lower", ["target-not-reached"])])
def test_a_run_that_stops_far_short_of_a_near_target_gets_one_warning(tmp_path, d, expected):
    trial = {"simulation": {"start": [0], "target": [0.03], "steps": 30, "d": [d]}}
    assert codes(design(tmp_path, CONTROLLER, trial).findings) == ["smooth-input", *expected]


@pytest.mark.parametrize("kind", ["tube", "robust"])
def test_without_a_design_the_error_is_about_the_users_target(tmp_path, kind):
    limits = {"limits": {"states": {"lower": [1], "upper": [2]}, "inputs": box(0.01)}}
    trial = {"simulation": {"start": [1.2], "target": [1.5], "steps": 3}}
    found = design(tmp_path, CONTROLLER, {"controller": {"type": kind}}, limits, trial)
    assert (found.controller, found.findings[0].code) == (None, "no-controller")
    assert "[0" not in str(found.failure) and (kind == "robust" or "1.5" in str(found.failure))


def test_an_input_that_is_written_only_when_it_changes(tmp_path):
    v, u = np.zeros(801), np.repeat(np.random.default_rng(0).uniform(-1.6, 1.6, 40), 20)
    for k in range(800):
        v[k + 1] = v[k] + 0.1 * (u[k] + drag(v[k]))
    log = {"time": np.arange(800) / 10, "v": v[:-1], "u": np.where(np.arange(800) % 20, np.nan, u)}
    assert "held" in only(design(tmp_path, log=log).findings, "lines-set-aside").text
    assert "399 transitions" in str(design(tmp_path, {"log": {"held": ["u"]}}, log=log))


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["suggest", "problem.toml", "--out", "new/../log.csv"], "log.csv"),
        (["suggest", "problem.toml", "--out", "new/../problem.toml"], "problem.toml"),
        (["design", "problem.toml", "--out", "new/.."], "report.html"),
        (["design", "problem.toml", "--out", "new/.."], "controller.json"),
        (["init", "new/.."], "log.csv"),
        (["demo", "--out", "new/.."], "band.png"),
        (["reproduce", "--quick", "--out", "new/.."], "report.md"),
    ],
)
def test_a_path_through_a_missing_folder_replaces_nothing(tmp_path, monkeypatch, capsys, arguments, name):
    monkeypatch.chdir(tmp_path)
    speed_problem(tmp_path, speed_log())
    if not Path(name).exists():
        Path(name).write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main(arguments) == 2 and str(tmp_path) in capsys.readouterr().err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_stage_that_reports_nothing_is_still_shown(monkeypatch, on_terminal):
    shown = threading.Event()

    class Stream(io.StringIO):
        def isatty(self):
            return on_terminal

        def flush(self):
            if "Learning, 25%" in self.getvalue():
                shown.set()

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(progress, "TERMINAL_SECONDS" if on_terminal else "PIPE_SECONDS", 0.001)
    with progress.ProgressDisplay() as display:
        display("Learning", 0.25)
        assert shown.wait(30)
    assert ("\r" in stream.getvalue(), "\n" in stream.getvalue()) == (on_terminal, not on_terminal)


def test_the_manual_lists_every_code():
    root = Path(lr.__file__).parent
    pages = "".join(page.read_text(encoding="utf-8") for page in (root.parent / "docs").glob("*.md"))
    found = set()
    for file in (root / "workflow").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Call) and re.search(
                "[Ff]inding$|warn$|collecting_", ast.unparse(node.func)
            ):
                found |= {each.value for each in node.args if isinstance(each, ast.Constant)}
    found = {code for code in found if re.fullmatch("[a-z-]+", code)}
    assert len(found) > 25 and {code for code in found if f"`{code}`" not in pages} == set()
