import tomllib
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.signal import lfilter
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr
from learnrmpc.workflow.checks.residuals import autocorrelation, input_correlation, white_limit
from learnrmpc.workflow.problem.reading import read_problem

ONLY_W = "[controller]"
TRUTH = '"-tanh(2 * velocity) - 0.2 * velocity"'


@contextmanager
def edited(log):
    table = np.loadtxt(log, delimiter=",", skiprows=1)
    yield table
    np.savetxt(log, table, "%.6f", ",", header="time,position,velocity,force", comments="")


def push(log, rows, force):
    """Rewrite the log as if a further force had acted in these rows."""
    with edited(log) as table:
        table[rows, 3] -= force


def test_the_command_gives_what_the_library_gives(cart, command):
    path = cart({"steps = 60": "steps = 5"})
    done = command(path, "--controller", "robust")
    plant, assumed = read_problem(path).plant, tomllib.loads(path.read_text())["unknown"][0]
    log = np.loadtxt(path.with_name("log.csv"), delimiter=",", skiprows=1)
    X, y = log[200:599, 2], (np.diff(log[:, 2]) / 0.1 - log[:-1, 3])[200:599]
    kernel = assumed["variance"] * RBF(assumed["length_scale"][0])
    gp = lr.BoundedGP(kernel, assumed["rkhs_bound"], assumed["noise"], 1e-3).fit(X, y)
    expected = lr.disturbance_sets(plant, gp, [1], unmodelled=0.05)
    W = lr.load_disturbance_sets(done.folder / "W.json")
    assert (done.status, done.codes, W.delta) == (0, ["target-not-reached"], 1e-3)
    assert_allclose([W.lower, W.upper], [expected.lower, expected.upper], atol=1e-4)

    mpc = lr.RobustMPC(plant, W, [10, 1], 1, 15, backend="daqp")
    for saved in (np.load(done.folder / "design.npz"), loadmat(done.folder / "design.mat")):
        assert_allclose(saved["gain"], mpc.gain)
        assert_allclose(saved["Z_states_b"][:, 15], mpc.tightening[15].states.b)
        assert_allclose(saved["terminal_b"].ravel(), mpc.terminal_set.b)
        assert_array_equal(saved["target"].ravel(), [0, 0])
    rows = {row["constraint"]: row for row in done.summary["constraints"]}
    left = mpc.tightening[15].inputs.bounds()[0][0]
    assert_allclose([rows["force ≥ -5"][key] for key in ("taken", "share")], [left + 5, (left + 5) / 10])
    mpc.set_target([2, 0])
    w = np.random.default_rng(0).uniform(-2e-6, 2e-6, (5, 2))
    run = lr.simulate(plant, mpc, lambda x: -np.tanh(2 * x[1]) - 0.2 * x[1], [-2, 0], 5, w=w)
    assert_allclose(lr.read_log(done.folder / "run.csv", ["position", "velocity"]), run.states)
    assert_allclose(rows["velocity ≤ 2"]["closest"], 2 - run.states[:, 1].max())


def test_a_log_in_milliseconds(cart, command, tmp_path):
    expected = command(cart(until=ONLY_W)).summary["terms"]
    with edited(tmp_path / "log.csv") as table:
        table[:, 0] *= 1000
    assert "log.time_scale" in command(cart()).err
    assert command(cart({"# time_scale": "time_scale"}, ONLY_W)).summary["terms"] == expected


def test_a_long_log_that_strays_beyond_the_limits_narrows_the_sets(cart, command):
    path, rng = cart({'time = "time"': 'time = false\nrun = "run"'}, ONLY_W), np.random.default_rng(0)
    v = rng.normal(0, 1.5, 10_000)
    drag = -np.tanh(2 * v) - 0.2 * v + rng.uniform(-0.05, 0.05, len(v))
    pairs = {
        "position": (0 * v, 0.1 * v + 0.005 * drag),
        "velocity": (v, v + 0.1 * drag),
        "force": (0 * v, 0 * v),
    }
    columns = {name: np.column_stack(pair).ravel() for name, pair in pairs.items()}
    np.savez(path.with_name("long.npz"), run=np.arange(2 * len(v)) // 2, **columns)
    path.write_text(path.read_text().replace("log.csv", "long.npz"))
    term = command(path).summary["terms"][0]
    assert term["assumptions"]["rank"] and term["assumptions"]["samples"] == (abs(v[2500:7500]) <= 2).sum()
    assert term["held_out"]["covered"] == term["held_out"]["labels"]
    assert term["held_out"]["half_width"] < 0.2  # 0.22 from the starter's 399 samples


def test_missing_assumptions_point_to_suggest(cart, command):
    done = command(cart(until="rkhs_bound ="))
    assert done.status == 2
    assert "lacks rkhs_bound, noise" in done.err and "learnrmpc suggest" in done.err


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"[limits]": "[limits]\nsensor_noise = { lower = [0, 0], upper = [1, 1] }"}, 2, '"membership"'),
        ({"G = ": "delay = 1\nG = ", '= "tube"': '= "robust"'}, 2, 'delay. Use type = "tube"'),
        (
            {"zero_mean = false": 'zero_mean = true\nbound = "membership"', "\nnoise =": "\n#"},
            2,
            "lacks noise",
        ),
        ({"\nprocess_noise": "\n#"}, 1, "log.csv, line "),
        ({"step = 0.1": "step = 0.05"}, 2, "time advances by 0.1"),
        ({"rkhs_bound = ": "rkhs_bound = 0.1 #"}, 1, "contradict"),
        (
            {"[-3, -2], upper = [3, 2]": "[-3, 3], upper = [3, 4]", "start = [-2, 0]": "start = [0, 3]"},
            2,
            "units",
        ),
        ({"log.csv": "absent.csv"}, 2, "absent.csv"),
    ],
)
def test_a_log_that_does_not_fit_writes_nothing(cart, command, changes, status, words):
    done = command(cart(changes))
    assert (done.status, done.folder.exists()) == (status, False)
    assert words in done.err


def test_a_held_out_log_can_refute_the_sets(cart, command):
    path = cart(until=ONLY_W)
    assert "W.json" in command(path).summary["files"]
    push(path.with_name("log.csv"), 700, 0.3)
    done = command(path)
    assert (done.status, done.summary["terms"][0]["held_out"]["covered"]) == (0, 199)
    assert "1 of 200 held-out labels" in done.err
    push(path.with_name("log.csv"), 700, 1)
    done = command(path)
    assert done.status == 1 and done.codes[0] == "refuted"
    assert sorted(file.name for file in done.folder.iterdir()) == ["report.html", "summary.json"]
    assert "with probability" not in (done.folder / "report.html").read_text(encoding="utf-8")


def test_a_held_out_log_beyond_the_limits_checks_nothing(cart, command):
    path = cart({"held_out_fraction = 0.25": 'held_out_files = "fast.csv"'}, ONLY_W)
    path.with_name("fast.csv").write_text("time,position,velocity,force\n0,0,3,0\n0.1,0.3,3,0\n")
    done = command(path)
    assert done.summary["terms"][0]["held_out"]["outside_table"] == 1
    assert done.codes == ["unchecked-term"]


def test_without_a_design_the_sets_are_still_written(cart, command):
    done = command(cart({"[-5], upper = [5]": "[-1], upper = [1]"}), "--controller", "robust", figures=True)
    assert done.status == 1 and done.codes[0] == "no-controller" and "force" in done.err
    assert sum(row["share"] for row in done.summary["constraints"] if "force" in row["constraint"]) > 1
    saved = np.load(done.folder / "design.npz")
    assert "Z_inputs_b" in saved and "terminal_b" not in saved


@pytest.mark.parametrize(
    ("changes", "status", "expected"),
    [
        ({TRUTH: '"upper"'}, 0, []),
        (
            {TRUTH: '"upper + 0.01"', "steps = 60": "steps = 3"},
            0,
            ["simulation-leaves-w", "target-not-reached", "controller-note"],
        ),
        ({TRUTH: '"30"'}, 1, ["simulation-failed", "simulation-leaves-w", "controller-note"]),
        ({TRUTH: '"1 / velocity"'}, 2, None),
        ({"target = [2, 0]": "target = [2, 1]", "steps = 60": "steps = 1"}, 0, ["target-moved"]),
    ],
)
def test_simulation_says_when_the_guarantee_does_not_apply(cart, command, changes, status, expected):
    done = command(cart(changes))
    assert (done.status, done.codes) == (status, expected)
    assert bool(done.err) == (expected != [])


def test_autocorrelation_of_a_known_process_stops_at_gaps():
    white = np.random.default_rng(0).normal(size=20_000)
    rows = np.arange(len(white))
    assert_allclose(autocorrelation(lfilter([1], [1, -0.6], white), rows)[:3], [0.6, 0.36, 0.216], atol=0.03)
    assert np.abs(autocorrelation(white, rows)).max() < 0.03 < white_limit(white)
    assert_allclose(
        autocorrelation(np.array([1, 1, -1, -1, np.nan]), np.array([0, 1, 5, 6, 7]))[:2], [0.5, 0]
    )


@pytest.mark.parametrize("zero_mean", ["true", "false"])
def test_correlated_residuals_matter_only_if_declared_zero_mean(cart, command, zero_mean):
    path = cart(
        {"zero_mean = false": f"zero_mean = {zero_mean}", "unmodelled = 0.05": "unmodelled = 0.1"}, ONLY_W
    )
    push(path.with_name("log.csv"), slice(None), 0.04 * np.sin(np.arange(800) / 13))
    done = command(path)
    assert done.status == 0
    assert ("correlated-residuals" in done.codes) == (zero_mean == "true")


def test_a_wrong_input_gain_is_noticed_even_if_the_residuals_are_white(cart, command):
    changes = {"unmodelled = 0.05": "", "noise = 0.0377": "noise = 0.3", "held_out_fraction = 0.25": ""}
    path, rng = cart(changes, ONLY_W), np.random.default_rng(0)
    for gain in (1.0, 1.1):
        with edited(path.with_name("log.csv")) as table:
            table[:, 3] = rng.uniform(-2, 2, len(table)).round(3)
            for now, following in pairwise(table):
                force = gain * now[3] - np.tanh(2 * now[2]) + rng.normal(0, 0.05)
                following[1:3] = now[1] + 0.1 * now[2] + 0.005 * force, now[2] + 0.1 * force
        done = command(path)
        assert done.status == 0 and "autocorrelation" not in done.err
        assert ("correlated-residuals" in done.codes and "'force'" in done.err) == (gain != 1)


def test_correlation_with_the_inputs_is_numpys():
    u = np.random.default_rng(0).normal(3, 1, (50, 2))
    residuals = u[:, 0] + u[:, 1] - (u[:, 0] + u[:, 1]).mean()
    inputs = np.column_stack([np.vstack([u, [9, 9]]), np.full(51, 0.1)])
    expected = [*np.corrcoef(residuals, u.T)[0, 1:], 0]
    assert_allclose(input_correlation(np.append(residuals, np.nan), inputs), expected)


def test_limits_without_the_origin_and_no_target_get_a_warning(cart, command):
    done = command(cart({"[-3, -2], upper = [3, 2]": "[1, -2], upper = [3, 2]"}, "[simulation]"))
    assert done.status == 0 and done.codes == ["target-moved"]
