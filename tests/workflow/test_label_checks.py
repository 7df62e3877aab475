"""No guarantee is printed that a label refutes, and no doubt is kept quiet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from workflow.carts import (
    MEMBERSHIP,
    advice,
    box,
    codes,
    designed,
    drag,
    only,
    speed_log,
    speed_problem,
    write_problem,
)

from learnrmpc.workflow.findings import Place
from learnrmpc.workflow.report.log_figures import band_figure
from learnrmpc.workflow.report.summarising import summarise

BOTH_BOUNDS = pytest.mark.parametrize("bound", [{}, MEMBERSHIP], ids=["mixture", "membership"])


@BOTH_BOUNDS
def test_a_good_log_gets_no_warning(tmp_path, bound):
    result = designed(speed_problem(tmp_path, speed_log(), bound))
    assert (result.warnings, result.failure) == ([], None)
    assert result.W.delta == (0 if bound else 1e-3)
    v = np.linspace(-2, 2, 2001)[:, None]
    lower, upper = result.W.interval(v)
    assert (lower <= drag(v) - 0.05).all() and (drag(v) + 0.05 <= upper).all()


@BOTH_BOUNDS
@pytest.mark.parametrize("row", [100, 380, 700], ids=["tuning", "learning", "held_out"])
def test_a_kick_in_any_part_is_refused_by_its_line_until_it_is_excluded(tmp_path, command, bound, row):
    log = speed_log(kicks={row: 1.5})
    done = command(speed_problem(tmp_path, log, bound))
    assert done.status == 1 and not (done.folder / "W.json").exists()
    assert f"log.csv, lines {row + 2} to {row + 3}" in done.err
    done = command(speed_problem(tmp_path, log, bound, {"log": {"exclude": advice(done.err)[:1]}}))
    assert (done.status, done.err) == (0, "")
    assert done.summary["excluded"] == [{"file": "log.csv", "first": row + 2, "last": row + 3, "rows": 2}]
    assert f"<td>{row + 2}</td>" in (done.folder / "report.html").read_text(encoding="utf-8")


def test_scatter_that_only_the_noise_explains_is_a_warning_with_nothing_held_out(tmp_path, command):
    changes = {"unknown": {"noise": 0.4}, "log": {"held_out_fraction": None}}
    done = command(speed_problem(tmp_path, speed_log(scatter=0.5, rows=2000), changes))
    fit = done.summary["terms"][0]["learning"]
    assert done.status == 0 and fit["covered"] < fit["labels"]
    assert f"{fit['labels'] - fit['covered']} of {fit['labels']} learning labels" in done.err
    assert "labels-outside" in done.codes
    page = (done.folder / "report.html").read_text(encoding="utf-8")
    assert 'class="done"' not in page and 'class="warning"' in page


@pytest.mark.parametrize(("unmodelled", "misses"), [(0, True), (0.5, False)])
def test_the_first_line_says_when_most_of_the_log_is_missed(tmp_path, command, unmodelled, misses):
    smooth = {"noise": 0.3, "unmodelled": unmodelled, "length_scale": 2, "rkhs_bound": 3}
    changes = {"unknown": smooth, "learning": {"zero_mean": True}}
    done = command(speed_problem(tmp_path, speed_log(d=lambda v: -0.5 * v, scatter=0.5, rows=7000), changes))
    first = done.out.splitlines()[0]
    assert done.status == 0
    assert ("misses most of the log" in first and "sensor alone" in first) == misses


@BOTH_BOUNDS
@pytest.mark.parametrize("row", [100, 1040])
def test_a_glitch_that_the_assumptions_were_widened_for_is_named(tmp_path, bound, row):
    log = speed_log(rows=2000)
    log["v"][row] += 0.15
    wide = {"unknown": {"unmodelled": 2.4}}
    found = only(designed(speed_problem(tmp_path, log, bound, wide)).warnings, "outliers").text
    assert [(each["from"], each["to"]) for each in advice(found)] in (
        [(row + 1, row + 2)],
        [(row + 2, row + 3)],
    )
    assert designed(speed_problem(tmp_path, log, bound, {"log": {"exclude": advice(found)}})).warnings == []


def test_gaussian_scatter_has_no_outliers(tmp_path):
    kicks = dict(enumerate(np.random.default_rng(0).normal(0, 0.03, 8000)))
    log = speed_log(scatter=0, kicks=kicks, rows=8000)
    assert designed(speed_problem(tmp_path, log, {"unknown": {"unmodelled": 0.15}})).warnings == []


def test_a_band_wider_than_one_constant_interval_is_said(tmp_path):
    log = speed_log(d=lambda v: 0.02 * v)
    assert (
        "features = [] with the same assumptions"
        in only(designed(speed_problem(tmp_path, log)).warnings, "no-gain").text
    )


def test_a_correlation_too_small_to_matter_is_no_warning(tmp_path):
    rng = np.random.default_rng(0)
    count = 40_000
    v, u = rng.uniform(-2, 2, (2, count))
    for error, warns in ((0.001, False), (0.01, True)):  # correlations of 0.04 and 0.37
        after = v + 0.1 * (u + drag(v) + error * u + rng.uniform(-0.05, 0.05, count))
        log = {"v": np.column_stack([v, after]).ravel(), "u": u.repeat(2), "run": np.arange(count).repeat(2)}
        changes = {"log": {"time": False, "run": "run"}, "learning": {"zero_mean": True}}
        result = designed(speed_problem(tmp_path, log, changes, {"unknown": {"unmodelled": 0.08}}))
        assert abs(result.terms[0].scatter.with_inputs[0]) > 3.5 / np.sqrt(count / 2)
        assert codes(result.warnings) == ["correlated-residuals"] * warns


def test_gaps_where_a_state_is_extreme_may_censor_the_noise(tmp_path):
    log = speed_log()
    log["v"][np.abs(log["v"]) > 2.15] = np.nan
    zero_mean = {"learning": {"zero_mean": True}}
    assert "'v'" in only(designed(speed_problem(tmp_path, log, zero_mean)).warnings, "censored-noise").text
    assert "censored-noise" not in codes(designed(speed_problem(tmp_path, log, MEMBERSHIP)).warnings)
    log = speed_log()
    log["v"][[60, 333, 500]] = np.nan
    assert designed(speed_problem(tmp_path, log, zero_mean)).warnings == []


@pytest.mark.parametrize(("late", "skipped"), [(0.002, 0), (0.003, 266)])
def test_stamps_off_by_the_jitter_are_kept_and_a_large_skipped_share_is_said(tmp_path, late, skipped):
    log = speed_log()
    log["time"][3::6] += late
    result = designed(speed_problem(tmp_path, log))
    assert result.parts.skipped == skipped
    assert codes(result.warnings) == ["skipped-steps"] * bool(skipped)
    assert all("266 of 799" in found.text and found.places[0].first == 4 for found in result.warnings)


def cart_in(folder, unit, *changes):
    """The same cart and process noise, with its position in metres times `unit`."""
    log = speed_log(scatter=0.02)
    force = np.diff(log["v"], append=0) / 0.1
    moves = 0.1 * log["v"] + 0.005 * force + np.random.default_rng(1).uniform(-1e-3, 1e-3, len(force))
    log["q"] = unit * np.append(0, np.cumsum(moves)[:-1])
    column = [[0.005 * unit], [0.1]]
    plant = {"states": ["q", "v"], "A": [[1, 0.1 * unit], [0, 1]], "B": column, "G": column}
    limits = {"states": box(20 * unit, 2), "process_noise": box(1e-3 * unit, 1e-4)}
    return designed(speed_problem(folder, log, {"plant": plant, "limits": limits}, *changes))


def test_units_change_nothing_under_membership_and_get_advice_otherwise(tmp_path):
    x = np.column_stack([np.zeros(50), np.linspace(-2, 2, 50)])
    metres, millimetres = (cart_in(tmp_path, unit, MEMBERSHIP) for unit in (1, 1000))
    assert_allclose(metres.W.interval(x), millimetres.W.interval(x), atol=1e-3)
    assert metres.warnings == millimetres.warnings == cart_in(tmp_path, 1).warnings == []
    assert "as 0.2, where 0.001 would do" in only(cart_in(tmp_path, 1000).warnings, "uneven-units").text


def test_five_terms_and_an_input_as_a_feature_go_through_to_the_simulation(tmp_path, command):
    n, rng = 5, np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 400, n))
    d = np.column_stack([0.3 * np.sin(2 * x[:, :4]), -0.2 * u[:, 4] ** 3])
    after = 0.8 * x + 0.2 * (u + d + rng.uniform(-0.01, 0.01, d.shape))
    states, inputs = [f"x{j}" for j in range(n)], [f"u{j}" for j in range(n)]
    columns = dict(zip(states, np.stack([x, after], axis=1).reshape(-1, n).T, strict=True))
    columns |= dict(zip(inputs, u.repeat(2, axis=0).T, strict=True)) | {"run": np.arange(400).repeat(2)}
    assumed = {"variance": 0.1, "length_scale": 0.7, "rkhs_bound": 5, "unmodelled": 0.015}
    matrices = {key: (size * np.eye(n)).tolist() for key, size in (("A", 0.8), ("B", 0.2), ("G", 0.2))}
    tables = {
        "plant": {"states": states, "inputs": inputs, "continuous": False, "step": 1, **matrices},
        "limits": {"states": box(*[1] * n), "inputs": box(*[1] * n)},
        "log": {"files": ["log.csv"], "time": False, "run": "run", "held_out_fraction": 0.25},
        "learning": {"bound": "membership"},
        "unknown": [{"features": [name], **assumed} for name in (*states[:4], "u4")],
        "controller": {"type": "robust", "Q": 1, "R": 1, "horizon": 3},
        "simulation": {
            "start": [0.9] * n,
            "steps": 3,
            "d": ["lower", "upper", "middle", "0.3 * sin(2 * x3)", "-0.2 * u4^3"],
        },
    }
    path = write_problem(tmp_path, tables, columns)
    done = command(path)
    assert (done.status, done.codes) == (0, ["target-not-reached"])  # in three steps
    assert [term["held_out"]["covered"] for term in done.summary["terms"]] == [100] * n
    result = designed(path)
    assert [ax.get_xlabel() for ax in band_figure(result, summarise(result)).axes] == [*states[:4], "u4"]
    run = np.genfromtxt(done.folder / "run.csv", delimiter=",", names=True)
    assert_allclose(run["x4"][1:], (0.8 * run["x4"] + 0.2 * (run["u4"] - 0.2 * run["u4"] ** 3))[:-1])


@pytest.mark.parametrize("bound", [{}, MEMBERSHIP], ids=["mixture", "membership"])
def test_a_kick_beyond_the_limits_is_named_too(tmp_path, bound):
    speeds = speed_log()["v"]
    row = 600 + np.flatnonzero(speeds[600:] > 2.05)[0]
    (warning,) = designed(speed_problem(tmp_path, speed_log(kicks={row: 1.5}), bound)).warnings
    assert (warning.code, advice(warning.text)) == ("kick-beyond-limits", [])
    assert warning.places == (Place(tmp_path / "log.csv", row + 2, row + 3),)
