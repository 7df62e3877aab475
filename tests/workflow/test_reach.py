"""Where the log ends and assumption begins."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from workflow.carts import MEMBERSHIP, box, codes, designed, only, speed_log, speed_problem, write_problem

import learnrmpc as lr
from learnrmpc.workflow.checks.angles import wrap_warnings
from learnrmpc.workflow.checks.support import distances, empty_stretches, supported_box, supported_stretch
from learnrmpc.workflow.parts import read_parts
from learnrmpc.workflow.problem.reading import read_problem


@pytest.mark.parametrize(
    ("samples", "zones", "empty"),
    [
        (np.arange(0.4, 9.7, 0.4), [], []),
        (np.arange(1, 9.6, 0.5), [], [(0, 1)]),
        (np.r_[-3:4.1:0.25, 6:12:0.25], [], [(4, 6)]),
        (np.r_[-1, 11], [], [(0, 10)]),
        (np.r_[0:4.1:0.5, 6:10.1:0.5], [(4.2, 5.8)], []),
        (np.r_[0:9.76:0.25], [(9.7, 9.8)], [(9.8, 10)]),
        (np.r_[0:4.1:0.5, 5, 5.1], [(4.2, 5.8)], [(5.8, 10)]),
    ],
)
def test_ends_holes_and_sides_of_a_break_without_samples(samples, zones, empty):
    assert empty_stretches(samples, (0, 10), zones) == empty
    supported = supported_stretch(samples, (0, 10), zones)
    assert supported is None if len(samples) == 2 else empty_stretches(samples, supported, zones) == []


def test_empty_stretches_are_those_of_a_dense_search():
    rng = np.random.default_rng(0)
    points = np.linspace(0, 1, 2001)
    for _ in range(50):
        samples = rng.uniform(-0.2, 1.2, 20)
        lonely = points[np.abs(points[:, None] - samples).min(axis=1) > 0.0501]
        found = empty_stretches(samples, (0, 1))
        assert all(any(start <= point <= end for start, end in found) for point in lonely)
        assert not any(start < sample < end for start, end in found for sample in samples)


@pytest.mark.parametrize("bound", [{}, MEMBERSHIP], ids=["mixture", "membership"])
def test_a_miss_beyond_the_samples_is_warned_of_with_limits_that_hold(tmp_path, command, bound):
    def cubic(v):
        return -0.4 * v**3 - 0.1 * v

    log = speed_log(0.55, cubic, scatter=0.01)
    tuned = {"unknown": {"variance": 0.02, "length_scale": 0.9, "rkhs_bound": 8, "unmodelled": 0.015}}
    path = speed_problem(tmp_path, log, bound, tuned)
    done = command(path, figures=not bound)
    assert done.status == 0 and designed(path).W.interval([2])[0] > cubic(2)
    low, high = log["v"].min(), log["v"].max()
    assert f"v from -2 to {low:.3g} and {high:.3g} to 2." in done.err and "unvisited-features" in done.codes
    assert f"supports: v from {low:.3g} to {high:.3g}." in done.err
    assert bound or "no samples" in (done.folder / "band.svg").read_text(encoding="utf-8")

    result = designed(speed_problem(tmp_path, log, bound, tuned, {"limits": {"states": box(round(high, 3))}}))
    v = np.linspace(-0.999, 0.999, 500)[:, None] * high
    lower, upper = result.W.interval(v)
    assert result.warnings == [] and (lower <= cubic(v)).all() and (cubic(v) <= upper).all()


@pytest.mark.parametrize(
    ("lower", "upper", "warns"), [(-2.2, 2.2, False), (-5, 5, True), (-2, 5, True), (-np.inf, 2, True)]
)
def test_inputs_that_the_log_never_used_so_hard(tmp_path, command, lower, upper, warns):
    log = speed_log()
    done = command(speed_problem(tmp_path, log, {"limits": {"inputs": {"lower": [lower], "upper": [upper]}}}))
    assert done.status == 0 and len(done.summary["warnings"]) == warns
    assert done.codes == ["unvisited-inputs"] * warns
    assert_allclose(done.summary["inputs"][0]["visited"], [log["u"].min(), log["u"].max()])


def test_one_ramp_gives_parts_that_cover_different_ranges(tmp_path):
    ramp = np.append(np.linspace(0, -2, 20), np.linspace(-2, 2, 780))
    found = designed(speed_problem(tmp_path, speed_log(ramp))).warnings
    assert "0.953 to 2" in only(found, "uneven-parts").text and "unvisited-features" not in codes(found)


def scattered(folder, points, states):
    """One term of all the states, sampled at `points` in runs of one step."""
    count, n = points.shape
    after = 0.5 * points
    after[:, 0] += points.sum(axis=1)
    names = ["a", "b", "c"][:n]
    columns = dict(zip(names, np.stack([points, after], axis=1).reshape(-1, n).T, strict=True))
    columns |= {"u": np.zeros(2 * count), "run": np.arange(count).repeat(2)}
    columns["u"][1::2] = np.nan
    first = np.eye(n)[:, :1].tolist()
    tables = {
        "plant": {"states": names, "inputs": ["u"], "continuous": False, "step": 1, "B": first, "G": first}
        | {"A": (0.5 * np.eye(n)).tolist()},
        "limits": {"states": states, "inputs": box(1), "process_noise": box(*[1e-9] * n)},
        "log": {"files": ["log.csv"], "time": False, "run": "run"},
        "unknown": {"features": names, "variance": 9, "length_scale": 6, "rkhs_bound": 9, "noise": 0.2},
    }
    result = designed(write_problem(folder, tables, columns))
    return result.terms[0].reach, [
        found.text for found in result.warnings if found.code == "unvisited-features"
    ]


def test_corners_that_no_single_feature_shows(tmp_path):
    square = np.random.default_rng(0).uniform(-1, 1, (900, 2))
    assert scattered(tmp_path, square, box(1, 1))[1] == []
    band = square[np.abs(square[:, 0] - square[:, 1]) < 1]
    reach, (warning,) = scattered(tmp_path, band, box(1, 1))
    assert not any(feature.unvisited for feature in reach.features)
    assert reach.empty_corner in ([1, -1], [-1, 1]) and "together with b near" in warning

    lower, upper = np.transpose([feature.supported for feature in reach.features])
    assert np.prod(upper - lower) > 1  # the largest box inside the band
    assert scattered(tmp_path, band, {"lower": lower.tolist(), "upper": upper.tolist()})[1] == []
    assert scattered(tmp_path, band, box(1, 1) | {"A": [[1, -1], [-1, 1]], "b": [1, 1]})[1] == []


def test_a_corner_of_three_features_that_no_two_show():
    def everywhere(points):
        return np.ones(len(points), dtype=bool)

    cube = np.random.default_rng(0).uniform(0, 1, (5000, 3))
    corners = np.zeros(3), np.ones(3)
    assert distances(cube, *corners, everywhere).max() < 1
    cut = cube[cube.min(axis=1) < 0.6]
    far = distances(cut, *corners, everywhere)
    assert far.max() == far[-1, -1, -1] == pytest.approx(0.4 / 0.15, rel=0.1)
    lower, upper = supported_box(cut, *corners, everywhere)
    assert np.prod(upper - lower) > 0.3 and distances(cut, lower, upper, everywhere).max() <= 1


@pytest.mark.parametrize("measured", [["angle"], ["angle", "speed"]])
@pytest.mark.parametrize(("speed_limit", "is_warned"), [(1.2, False), (4, True), (np.inf, True)])
def test_a_speed_that_moves_the_feature_faster_than_in_the_log(tmp_path, measured, speed_limit, is_warned):
    A, B = np.array([[1, 0.05], [0, 1]]), np.array([0.05**2 / 2, 0.05])
    x, rows = np.zeros(2), []
    for k in range(800):
        u = 0.2 * np.sin(x[0]) + 9 * (np.sin(k / 20) - x[0]) + 6 * (np.cos(k / 20) - x[1])
        rows.append([k / 20, *x, u])
        x = A @ x + B * (u - 0.2 * np.sin(x[0]) + 0.005 * np.sin(k * k))
    columns = dict(zip(["time", "angle", "speed", "u"], np.array(rows).T, strict=True))
    plant = {"states": ["angle", "speed"], "inputs": ["u"], "outputs": measured, "continuous": False}
    tables = {
        "plant": plant | {"step": 0.05, "A": A.tolist(), "B": B.tolist(), "G": B.tolist()},
        "limits": {"states": box(1, speed_limit), "inputs": box(1), "process_noise": box(1e-9, 1e-9)},
        "log": {"files": ["log.csv"], "time": "time"},
        "learning": {"bound": "membership"},
        "unknown": {"features": ["angle"], "variance": 0.04, "length_scale": 1, "rkhs_bound": 4}
        | {"unmodelled": 0.01},
    }
    warnings = designed(write_problem(tmp_path, tables, columns)).warnings
    assert (
        any(found.code == "faster-than-logged" and "'speed'" in found.text for found in warnings) == is_warned
    )


@pytest.mark.parametrize("bound", [{}, MEMBERSHIP], ids=["mixture", "membership"])
def test_a_contradiction_says_that_the_tuning_part_saw_little(tmp_path, command, bound):
    ramp = speed_log(np.linspace(-2, 2, 800))
    too_tame = {"unknown": {"length_scale": 5, "rkhs_bound": 2}}
    done = command(speed_problem(tmp_path, ramp, bound, too_tame))
    assert done.status == 1 and "different ranges of v: the tuning part only" in done.err


def test_a_zone_that_one_step_can_cross_is_warned_of_until_it_is_widened(tmp_path):
    log = speed_log(d=lambda v: -0.3 * np.sign(v))
    continuous = {"plant": {"continuous": True, "A": 0, "B": 1, "G": 1}}

    def warnings(half_width, *changes):
        breaks = {"unknown": {"breaks": [{"feature": "v", "position": 0, "half_width": half_width}]}}
        result = designed(speed_problem(tmp_path, log, MEMBERSHIP, breaks, *changes))
        return [found.text for found in result.warnings if found.code == "narrow-zone"]

    (warning,) = warnings(0.05, continuous)
    move, advised = map(float, re.search(r"change by (\S+) in .* half_width to (\S+),", warning).groups())
    least = 0.1 * (np.abs(log["u"]).max() + 0.3)
    assert least < move < 1.3 * least
    assert warnings(advised, continuous) == [] and warnings(0.05) == []


def test_an_angle_that_wraps_or_spins_is_named(tmp_path):
    log = speed_log(3.5 + 0.5 * np.sin(np.arange(800) / 15))
    log["v"] = (log["v"] + np.pi) % (2 * np.pi) - np.pi
    log = {name: values[18:] for name, values in log.items()}  # from beyond π on
    wrapped = read_problem(speed_problem(tmp_path, log))
    parts = read_parts(wrapped)
    assert codes(wrap_warnings(wrapped, parts.whole, parts.sources)) == ["wrapped-angle"]
    changes = {"log": {"unwrap": ["v"]}, "limits": {"states": {"lower": [3], "upper": [4]}}}
    with pytest.raises(lr.InputError, match="unwrap counts on from the first logged value"):
        designed(speed_problem(tmp_path, log, changes))


def test_a_log_far_wider_than_the_limits_gets_a_hint_on_units(tmp_path):
    warnings = designed(speed_problem(tmp_path, speed_log(), {"limits": {"states": box(0.06)}})).warnings
    assert "unit" in only(warnings, "unvisited-features").text
