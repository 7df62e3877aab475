"""A cart of which only the position is logged and fed back, by a noisy sensor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from workflow.carts import MEMBERSHIP, advice, box, designed, drag, speed_log, speed_problem, write_problem

import learnrmpc as lr
from learnrmpc.workflow.design import design
from learnrmpc.workflow.loop.trial import draw_noise
from learnrmpc.workflow.problem.reading import read_problem

NOISE = 2e-4
CONTROLLER = {"controller": {"Q": [10, 1], "R": 1, "horizon": 12}}


def encoder_log(delay=0, rate=1, rows=900):
    """The sensor's error is at its bounds, and a push of ±0.03 acts. The logger runs `rate` times faster."""
    rng, step = np.random.default_rng(0), 0.1 / rate
    q = v = 0.0
    sent, table = [0.0] * delay, []
    for k in range(rows):
        sent.append(np.clip(2.5 * (2.6 * np.sin(k / 12) - v) + rng.uniform(-3, 3), -5, 5))
        force = sent[k] + drag(v) + rng.choice([-0.03, 0.03])
        for part in range(rate):
            table.append((k / 10 + part * step, q + NOISE * rng.choice([-0.99, 0.99]), sent[-1]))
            q, v = q + step * v + step**2 / 2 * force, v + step * force
    return dict(zip(("time", "q", "u"), np.transpose(table), strict=True))


def encoder_problem(folder, columns, *changes):
    model = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "G": [[0], [1]], "continuous": True, "step": 0.1}
    assumed = {"variance": 0.8, "length_scale": 0.7, "rkhs_bound": 7, "prior": [-2, 2], "lipschitz": 2.5}
    tables = {
        "plant": {"states": ["q", "v"], "inputs": ["u"], "outputs": ["q"], **model},
        "limits": {"states": box(3, 2), "inputs": box(5), "sensor_noise": box(NOISE)},
        "log": {"files": ["log.csv"], "time": "time", "tuning_fraction": 0.25, "held_out_fraction": 0.25},
        "learning": {"bound": "membership"},
        "unknown": {"features": ["v"], "unmodelled": 0.04, **assumed},
    }
    return write_problem(folder, tables, columns, *changes)


def assert_holds_the_drag(W):
    v = np.linspace(-2, 2, 2001)
    lower, upper = (side[:, 0] for side in W.interval(np.column_stack([0 * v, v])))
    assert (lower <= drag(v) - 0.03).all() and (drag(v) + 0.03 <= upper).all()
    assert (upper - lower).mean() < np.ptp(drag(v)) / 2


def test_a_fast_wrapped_log_without_time_and_with_a_delay(tmp_path):
    log = encoder_log(delay=2, rate=4)
    assert np.ptp(log["q"]) > 3 and log["q"].max() > np.pi
    log["q"] = (log["q"] + np.pi) % (2 * np.pi) - np.pi
    reading = {"log": {"time": None, "step": 0.025, "resample": True, "unwrap": ["q"]}, "plant": {"delay": 2}}
    told = []
    result = design(read_problem(encoder_problem(tmp_path, log, reading)), lambda _, done: told.append(done))
    shares = [done for done in told if done is not None]
    assert (result.warnings, result.failure, result.W.delta) == ([], None, 0)
    assert shares == sorted(shares) and shares[-1] == 1
    assert_holds_the_drag(result.W)
    with pytest.raises(lr.CertificationError, match=r"log\.csv, line"):
        designed(encoder_problem(tmp_path, log, reading, {"plant": {"delay": 0}}))


@pytest.mark.parametrize("row", [110, 450, 790], ids=["tuning", "learning", "held_out"])
def test_a_glitch_of_the_sensor_is_refused_by_its_line_until_it_is_excluded(tmp_path, command, row):
    log = encoder_log()
    log["q"][row] += 0.02
    done = command(encoder_problem(tmp_path, log))
    (entry,) = advice(done.err)[:1]
    assert done.status == 1 and entry["from"] <= row + 2 <= entry["to"] <= entry["from"] + 4
    done = command(encoder_problem(tmp_path, log, {"log": {"exclude": [entry]}}))
    assert (done.status, done.err) == (0, "")


def test_the_report_splits_the_errors_and_closes_the_loop_on_the_measurement(tmp_path, command):
    run = {"simulation": {"start": [-2, 0], "target": [3, 0], "steps": 70, "d": ["upper"]}}
    done = command(encoder_problem(tmp_path, encoder_log(), CONTROLLER, run), figures=True)
    assert (done.status, done.err, done.summary["simulation"]["constraints_kept"]) == (0, "", True)
    assert_allclose(done.summary["simulation"]["goal"], [3, 0], atol=0.031)
    assert_holds_the_drag(lr.load_disturbance_sets(done.folder / "W.json"))

    windows = done.summary["terms"][0]["windows"]
    assert [each["length"] for each in windows] == [2, 4, 8, 16]
    # A second difference over ±ℓ/2 steps has the weights (1, −2, 1) / (ℓ h / 2)².
    assert_allclose([each["sensor"] for each in windows], 4 * NOISE / (0.05 * np.array([2, 4, 8, 16])) ** 2)
    assert_allclose([each["unmodelled"] for each in windows], 0.04)
    assert "windows of 16" in (done.folder / "windows.svg").read_text(encoding="utf-8")

    names = ["q", "measured q", "v", "estimated v"]
    q, measured, v, estimated = lr.read_log(done.folder / "run.csv", names)[:-1].T
    assert 0.9 * NOISE < np.abs(measured - q).max() <= NOISE and 0 < np.abs(estimated - v).max() < 0.2
    limit = next(row for row in done.summary["constraints"] if row["constraint"] == "q ≤ 3")
    assert limit["taken"] is None and 0 < limit["tube_taken"] < 0.5 and 0 <= limit["closest"] < 0.5
    assert "v ≤ 0.02" in done.summary["controller"]["initial_states"]
    assert "terminal_A" not in np.load(done.folder / "design.npz")


def test_a_reference_under_a_delay_and_a_rate_limit_depends_only_on_the_seed(tmp_path, command):
    changes = {
        "plant": {"delay": 1},
        "limits": {"input_rates": box(2)},
        "controller": {"initial_states": box(0.1, 0.01), "initial_input": [0.5], "Q": [100, 0]},
        "simulation": {"start": [0, 0], "steps": 40, "reference": {"q": "1 - cos(t)"}},
    }
    log = encoder_log(delay=1)
    runs = []
    for seed in (1, 1, 2):
        done = command(encoder_problem(tmp_path, log, CONTROLLER, changes, {"simulation": {"seed": seed}}))
        runs.append((done.folder / "run.csv").read_text())
    assert runs[0] == runs[1] != runs[2] and done.status == 0
    time, q, wanted, u = lr.read_log(done.folder / "run.csv", ["time", "q", "wanted q", "u"]).T
    assert_allclose(wanted, 1 - np.cos(time), atol=1e-12)
    error = np.sqrt(np.mean((q - wanted)[20:] ** 2))
    assert error < 0.03 and done.summary["simulation"]["tracking_error"] == {"q": pytest.approx(error)}
    assert np.abs(np.diff(u[:-1], prepend=0.5)).max() <= 2
    assert "Δu ≤ 2" in [row["constraint"] for row in done.summary["constraints"]]


def test_offset_free_removes_the_error_of_a_constant_load(cart, command):
    errors = []
    for key in ("", "offset_free = true\n"):
        load = {'"-tanh(2 * velocity) - 0.2 * velocity"': '"upper"', "steps = 60": "steps = 150"}
        done = command(cart(load | {"horizon = 15": f"{key}horizon = 15"}))
        errors.append(abs(done.summary["simulation"]["end"][0] - 2))
    assert errors[1] < 0.002 < 0.02 < errors[0]


def test_the_controllers_own_warnings_reach_the_user_with_the_files_names(tmp_path, command):
    dry = {"name": "friction", "breaks": [{"feature": "v", "position": 0, "half_width": 0.005}]}
    changes = {
        "unknown": dry,
        "controller": {"Q": 100, "R": 1, "horizon": 1},
        "simulation": {"start": [0.5], "steps": 61, "d": ["-sign(v)"]},
    }
    done = command(speed_problem(tmp_path, speed_log(d=lambda v: -np.sign(v)), MEMBERSHIP, changes))
    (chatter,) = [found["text"] for found in done.summary["findings"] if found["code"] == "controller-note"]
    assert done.status == 0 and chatter in done.err
    assert "because v keeps" in chatter and "friction jumps" in chatter


def test_noise_is_drawn_from_the_whole_of_a_slanted_set():
    diamond = lr.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1, 1, 1, 1])
    sizes = np.abs(draw_noise(diamond, 500, np.random.default_rng(0))).sum(axis=1)
    assert 0.95 < sizes.max() <= 1 + 1e-12
