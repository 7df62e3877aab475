"""Every command and flag, and problem files that were written for the release."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from scipy.io import loadmat

import learnrmpc as lr
from learnrmpc.cli import main

TRUE_TERMS = {
    "starter": lambda x: [-np.tanh(2 * x[1]) - 0.2 * x[1]],
    "every_key": lambda x: [0.05 * np.sin(x[0]), -0.04 * np.sign(x[1])],
}
# The keys of summary.json whose values the problem file and its logs determine.
DETERMINED = {"format", "title", "delta", "zero_mean", "failure", "tuning", "learning", "held_out", "skipped"}
DETERMINED |= {"name", "bound", "rkhs_bound", "noise", "ridge", "kernel_error", "features", "unmodelled"}
DETERMINED |= {
    "labels",
    "outside_table",
    "in_zones",
    "type",
    "horizon",
    "constraint",
    "steps",
    "constraints_kept",
}
MODEL = ["A", "B", "G", "step", "delta", "features", "features_from_1"]
MODEL += [f"{name}_{side}" for name in ("states", "inputs", "process_noise") for side in "Ab"]


def assert_holds_all_of(new, old, key=""):
    """Every key is still there, with a value of the same kind."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_holds_all_of(new[name], value, name)
    elif key == "files":
        assert set(old) <= set(new)
    elif isinstance(old, list):
        assert isinstance(new, list) and (key == "warnings" or len(new) == len(old)), key
        for new_item, old_item in zip(new, old, strict=False):
            assert_holds_all_of(new_item, old_item, key)
    elif key in DETERMINED:
        assert new == pytest.approx(old), key
    elif old is not None:
        assert isinstance(new, str if isinstance(old, str) else int | float), key


@pytest.mark.parametrize("name", TRUE_TERMS)
def test_design(files, name):
    assert main(["design", str(files / name / "problem.toml"), "--out", "design"]) == 0
    summary = json.loads(Path("design/summary.json").read_text(encoding="utf-8"))
    released = json.loads((files / name / "summary.json").read_text(encoding="utf-8"))
    assert_holds_all_of(summary, released)
    assert all(Path("design", file).stat().st_size for file in released["files"])
    assert all(term["held_out"]["covered"] == term["held_out"]["labels"] for term in summary["terms"])
    assert_allclose(summary["simulation"]["goal"], released["simulation"]["goal"], atol=0.05)
    assert_allclose(summary["simulation"]["end"], released["simulation"]["end"], atol=0.1)

    arrays = dict(np.load("design/design.npz"))
    released = dict(np.load(files / name / "design.npz"))
    assert released.keys() <= arrays.keys() and released.keys() <= loadmat("design/design.mat").keys()
    for key in MODEL:
        assert_allclose(arrays[key], released[key], atol=1e-12, err_msg=key, strict=True)
    for key in ("gain", "target", "target_input", "Z_states_b", "Z_inputs_b"):
        assert arrays[key].shape == released[key].shape
    assert (arrays["terminal_A"] @ arrays["target"] <= arrays["terminal_b"]).all()

    saved = json.loads(Path("design/W.json").read_text())
    assert json.loads((files / "one_term.json").read_text()).keys() <= saved.keys()
    assert_array_equal([saved["lower"], saved["upper"]], [arrays["lower"], arrays["upper"]])
    W = lr.load_disturbance_sets("design/W.json")
    states = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    truth = np.array([TRUE_TERMS[name](x) for x in states])
    points = states[:, saved["features"]]
    tables = [RegularGridInterpolator(saved["axes"], np.array(saved[side])) for side in ("lower", "upper")]
    for lower, upper in (W.interval(states), [table(points) for table in tables]):
        assert (lower <= truth).all() and (truth <= upper).all()


def test_the_controller_can_be_overridden(files):
    assert (
        main(["design", str(files / "every_key/problem.toml"), "-o", "design", "--controller", "tube"]) == 0
    )
    assert json.loads(Path("design/summary.json").read_text(encoding="utf-8"))["controller"]["type"] == "tube"
    assert {"level", "flow", "valve"} <= set(Path("design/run.csv").read_text().splitlines()[0].split(","))


def test_the_exit_status(files):
    problem = files / "starter/problem.toml"
    assert main(argv=["design", "missing.toml"]) == 2
    problem.write_text(problem.read_text().replace("rkhs_bound = 6.91", "rkhs_bound = 0.01"))
    assert main(["design", str(problem)]) == 1


def test_suggest_prints_lines_to_paste(files, capsys):
    assert main(["suggest", str(files / "starter/problem.toml")]) == 0
    printed = capsys.readouterr().out
    for key in ("kernel", "variance", "length_scale", "rkhs_bound", "noise"):
        lines = [line for line in printed.splitlines() if line.startswith(f"{key} = ")]
        assert key in tomllib.loads(lines[0])


def test_init_writes_a_problem_and_replaces_nothing():
    assert main(["init", "mine"]) == 0 and main(["init"]) == 0
    assert {"plant", "limits", "log", "unknown"} <= tomllib.loads(
        Path("problem.toml").read_text("utf-8")
    ).keys()
    assert Path("mine/log.csv").exists()
    assert main(["init", "mine"]) == 2


def test_init_writes_the_same_example(files):
    assert main(["init", "mine"]) == 0
    written, released = (
        tomllib.loads(Path(folder, "problem.toml").read_text("utf-8"))
        for folder in ("mine", files / "starter")
    )
    assert written == released
    columns = ["time", "position", "velocity", "force"]
    assert_allclose(
        lr.read_log("mine/log.csv", columns), lr.read_log(files / "starter/log.csv", columns), atol=2e-6
    )


def test_demo():
    flags = "--seed 21 --bound union --controller robust --backend daqp --x0 -6 3 --steps 3 -o demo"
    assert main(["demo", *flags.split()]) == 0
    rows = np.genfromtxt("demo/trajectory.csv", delimiter=",", names=True)
    assert (
        rows.dtype.names == ("step", "x1", "x2", "u")
        and rows[0].tolist()[:3] == (0, -6, 3)
        and len(rows) == 4
    )
    assert all(Path("demo", f"{name}.png").exists() for name in ("band", "tightening", "closed_loop"))


@pytest.mark.parametrize(
    "command",
    [
        *(f"demo --bound {bound} --out demo --x0 99,0" for bound in ("martingale", "mixture", "independent")),
        "demo --controller tube --x0 99,0",
        "demo --backend cvxpy --x0 99,0",
        "design missing.toml --controller robust",
        "reproduce --quick --functions 0 --seed 1 --jobs 1 -o paper",
        "reproduce --repetitions 0 --out paper",
    ],
)
def test_the_flags_of_slow_runs_are_understood(command):
    """An unknown flag would raise SystemExit. These get as far as the check of one bad value."""
    assert main(command.split()) == 2


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.strip() == f"learnrmpc {lr.__version__}"
