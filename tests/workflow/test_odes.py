"""Problem files with `ode`, `known`, `features = []` and measured disturbances, on true ODEs."""

import json
import re

import numpy as np
import pytest
from ode_rigs import band_at
from workflow.carts import MEMBERSHIP, box, codes, designed, only, speed_log, speed_problem, write_problem

import learnrmpc as lr

PARTS = 20  # of a step


def integrate(rate, x, u, step):
    """The state after each part of a step, by the midpoint rule."""
    path = []
    for _ in range(PARTS):
        x = x + step / PARTS * rate(x + step / PARTS / 2 * rate(x, u), u)
        path.append(x)
    return np.array(path)


def record(rate, policy, start, step, rows):
    x = np.array(start, float)
    table = []
    for k in range(rows):
        u = np.atleast_1d(policy(k, x))
        table.append([k * step, *x, *u])
        x = integrate(rate, x, u, step)[-1]
    return np.transpose(table)


def load(folder, tables, columns, *changes):
    return lr.Problem.load(write_problem(folder, tables, columns, *changes))


def softening(x, u):
    return np.array([x[1], -x[0] - 0.3 * x[1] + 2 * x[0] ** 3 + u[0]])


SPRING = {
    "plant": {"states": ["p", "v"], "inputs": ["u"], "outputs": ["p"], "ode": True, "step": 0.05}
    | {"A": [[0, 1], [-1, -0.3]], "B": [[0], [1]], "G": [[0], [1]]},
    "limits": {"states": box(1.2, 2), "inputs": box(12), "sensor_noise": box(5e-5)},
    "log": {"files": ["log.csv"], "time": "time", "held_out_fraction": 0.2},
    "learning": {"bound": "membership"},
    "unknown": {"features": ["p"], "variance": 25, "length_scale": 1.5, "rkhs_bound": 12, "unmodelled": 0.03}
    | {"prior": [-5, 5], "lipschitz": 12},
}


@pytest.fixture(scope="module")
def spring_log():
    """Slow sweeps over the whole range, and fast shaking about 0 alone. So d never changes fast."""

    def policy(k, x):
        wanted = 1.25 * np.sin(k / 32) if k < 402 else 0.25 * np.sin(0.42 * k)
        return np.clip(60 * (wanted - x[0]) - 10 * x[1] + x[0] - 2 * x[0] ** 3, -12, 12)

    time, p, _, u = record(softening, policy, [0, 0], 0.05, 560)
    return {"time": time, "p": p.round(4), "u": u}


def test_a_held_d_is_doubted_where_it_can_change_faster_than_the_log_showed(tmp_path, spring_log):
    held = {"plant": {"ode": None, "continuous": True}, "unknown": {"unmodelled": 0.1}}
    warning = only(load(tmp_path, SPRING, spring_log, held).design().findings, "change-within-step")
    assert "ode = true" in warning.text


def test_with_ode_full_throttle_keeps_the_limits_at_all_times(tmp_path, spring_log):
    loop = {
        "controller": {"Q": [1, 1], "R": 0.01, "horizon": 10},
        "simulation": {"start": [0, 0], "target": [0.8, 0], "steps": 60, "d": "2 * p^3"},
    }
    design = load(tmp_path, SPRING, spring_log, loop).design()
    assert design.failure is None and set(codes(design.findings)) <= {"smooth-input"}
    W = design.W
    assert W.assumptions["passes"] > 1
    start = lr.Polytope.box([-0.01] * 2, [0.01] * 2)
    safety = lr.SafetyFilter(W.ode.plant, W, 1, 0.01, 10, initial_states=start)
    path = np.zeros((1, 2))
    rows = ["time,p,u"]
    for k in range(150):
        reading = path[-1, :1].round(4)
        u = safety(reading, [12 * (-1) ** (k // 50)])
        rows.append(f"{0.05 * k:.2f},{reading[0]:.4f},{u[0]:.12g}")
        path = np.vstack([path, integrate(softening, path[-1], u, 0.05)])
    reached = np.abs(path).max(axis=0) / [1.2, 2]
    assert (reached > 0.93).all() and (reached <= 1).all()

    design.save(tmp_path / "design")
    ode = json.loads((tmp_path / "design" / "summary.json").read_text())["ode"]
    assert ode["band_half_widths"] < ode["step_half_widths"]
    assert sorted(row["taken"] for row in ode["pulled_in"]) == pytest.approx(sorted(W.ode.pull_in))
    assert "at all times" in (tmp_path / "design" / "report.html").read_text("utf-8")
    assert lr.load_controller(tmp_path / "design").W.ode.pull_in == pytest.approx(W.ode.pull_in)
    (tmp_path / "run.csv").write_text("\n".join(rows))
    assert not lr.check_run(tmp_path / "design", tmp_path / "run.csv").breaches


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unknown": {"noise": 0.1}}, "has noise, but with plant.ode"),
        ({"learning": {"zero_mean": True}}, "remove learning.zero_mean"),
        ({"controller": {"Q": 1, "R": 1, "horizon": 5, "type": "robust"}}, "cannot take a plant with C"),
    ],
)
def test_what_an_ode_cannot_have_is_refused_by_name(tmp_path, spring_log, changes, message):
    with pytest.raises(lr.InputError, match=message):
        load(tmp_path, SPRING, spring_log, changes).design()


def friction(x, u):
    return u - np.sign(x) - 0.3 * x


SLIDER = {
    "plant": {"states": ["v"], "inputs": ["u"], "ode": True, "step": 0.05, "A": 0, "B": 1, "G": 1},
    "limits": {"states": box(1), "inputs": box(4)},
    "log": {"files": ["log.csv"], "time": "time"},
    "learning": {"bound": "membership"},
    "unknown": {"features": ["v"], "breaks": {"feature": "v", "position": 0, "half_width": 0.01}}
    | {"variance": 2, "length_scale": 3, "rkhs_bound": 3, "unmodelled": 0.02, "prior": [-1.5, 1.5]},
}


@pytest.fixture(scope="module")
def slider_log():
    def policy(k, x):
        return np.clip(8 * (1.2 * np.sin(k / 14) - x) + 1.5 * (-1) ** k, -4, 4)

    return dict(zip(["time", "v", "u"], record(friction, policy, [0.1], 0.05, 300), strict=True))


def test_steps_that_cross_a_jump_from_outside_its_zone_are_inside_w(tmp_path, slider_log):
    W = load(tmp_path, SLIDER, slider_log).design().W
    plant = W.plant
    starts = np.linspace(-0.3, 0.3, 61)[:, None]
    for u in (-4, 4):
        ends = integrate(friction, starts, u, 0.05)[-1]
        assert ((starts * ends < 0) & (np.abs(starts) > 0.1)).any()
        lower, upper = W.interval(starts)
        left = ends - plant.A * starts - plant.B * u
        least, most = plant.process_noise.bounds()
        assert (plant.G * lower + least <= left).all() and (left <= plant.G * upper + most).all()
    assert np.ptp(W.interval([0.8])) < 0.4  # of 2 across the jump

    zone = {"feature": "v", "position": 0, "half_width": 0.4}
    held = {"plant": {"ode": None, "continuous": True}, "unknown": {"breaks": zone, "unmodelled": 0.6}}
    assert "change-within-step" in codes(load(tmp_path, SLIDER, slider_log, held).design().findings)


def test_what_a_known_formula_leaves_can_be_one_interval(tmp_path, slider_log):
    """The formula has the friction, but lacks the truth's 0.3 v, of which 0.27 is in the model."""
    rest = {"features": [], "breaks": None, "length_scale": None, "prior": None, "variance": 0.1}
    changes = {"unknown": rest | {"known": "-sign(v) - 0.27 * v + 0.2", "unmodelled": 0.04}}
    design = load(tmp_path, SLIDER, slider_log, changes).design()
    speeds = np.linspace(-1, 1, 400)[:, None]
    lower, upper = band_at(design.W.ode.band, speeds)
    assert (lower <= friction(speeds, 0)).all() and (friction(speeds, 0) <= upper).all()
    assert np.median(upper - lower) / 2 < 0.07 and not design.findings
    design.save(tmp_path / "design")
    assert "less its known part" in (tmp_path / "design" / "band.svg").read_text("utf-8")

    with pytest.raises(lr.CertificationError, match="contradict"):
        load(tmp_path, SLIDER, slider_log, changes, {"unknown": {"known": "-sign(v)"}}).design()
    with pytest.raises(lr.InputError, match=r"known part of 'd'.*sqrt\(v\)"):
        load(tmp_path, SLIDER, slider_log, changes, {"unknown": {"known": "sqrt(v)"}}).design()


def test_a_log_may_go_beyond_the_limits_where_the_known_part_is_larger(tmp_path):
    def tank(x, u):
        return u - np.sqrt(x)

    time, level, u = record(tank, lambda k, x: 4.0 * (k // 40 % 2) + 0.5, [2], 0.25, 200)
    assert level.max() > 12 and level.min() < 1
    tables = {
        "plant": {"states": ["h"], "inputs": ["u"], "ode": True, "step": 0.25, "A": 0, "B": 1, "G": -1},
        "limits": {"states": {"lower": [2], "upper": [6]}, "inputs": box(4.5), "sensor_noise": box(0.005)},
        "log": {"files": ["log.csv"], "time": "time"},
        "unknown": {
            "features": [],
            "known": "sqrt(h)",
            "variance": 1,
            "rkhs_bound": 0.05,
            "unmodelled": 0.01,
        },
    }
    W = load(tmp_path, tables, {"time": time, "h": level.round(2), "u": u}).design().W
    levels = np.linspace(2, 6, 101)[:, None]
    lower, upper = band_at(W.ode.band, levels)
    assert (lower <= np.sqrt(levels)).all() and (np.sqrt(levels) <= upper).all()
    assert (upper - lower < 0.1).all()


def test_tanks_whose_outflows_are_all_in_d_get_a_design(tmp_path):
    """The pump reaches the lower tank only through the upper one's outflow."""

    def tanks(x, u):
        upper, lower = 0.1 * np.sqrt(x)
        return np.array([0.1 * u[0] - upper, upper - lower])

    log = record(tanks, lambda k, x: 6 * (k // 90 % 2) + 0.5, [3, 3], 2, 360)
    term = {"variance": 0.1, "length_scale": 20, "rkhs_bound": 4, "unmodelled": 0.002, "prior": [0, 0.7]}
    tables = {
        "plant": {"states": ["a", "b"], "inputs": ["u"], "ode": True, "step": 2}
        | {"A": [[0, 0], [0, 0]], "B": [[0.1], [0]], "G": [[-1, 0], [1, -1]]},
        "limits": {"states": {"lower": [4, 4], "upper": [16, 16]}, "inputs": {"lower": [0], "upper": [7]}},
        "log": {"files": ["log.csv"], "time": "time"},
        "unknown": [term | {"features": [name], "kernel": "matern52"} for name in "ab"],
        "controller": {"Q": 1, "R": 1, "horizon": 10, "target": [9, 9]},
        "simulation": {"start": [8, 8], "steps": 150, "d": ["0.1 * sqrt(a)", "0.1 * sqrt(b)"]},
    }
    result = designed(write_problem(tmp_path, tables, dict(zip(["time", *"abu"], log, strict=True))))
    assert result.failure is None and "simulation-leaves-w" not in codes(result.findings)
    assert result.run.states[-1] == pytest.approx([9, 9], abs=0.2)


ROOM = {
    "plant": {"states": ["t_in"], "inputs": ["heat"], "measured": ["t_out"], "ode": True, "step": 0.25}
    | {"A": -0.2, "B": 1, "G": 1, "E": 0.2},
    "limits": {"outputs": {"lower": [16], "upper": [24]}, "inputs": {"lower": [0], "upper": [9]}}
    | {"measured": box(10), "measured_rates": box(0.6), "input_error": box(0.05), "sensor_noise": box(0.005)},
    "log": {"files": ["log.csv"], "time": "time", "measured": ["weather"], "held_out_fraction": 0.2},
    "unknown": {"features": [], "variance": 1, "rkhs_bound": 1, "unmodelled": 0.05},
    "controller": {"Q": 1, "R": 0.1, "horizon": 8, "target": [20], "forecast_error": 1, "effort": 2},
    "simulation": {"start": [18], "steps": 120, "d": "0.3"},
}


def room_log():
    """The heater rounds its input to 0.1, and a stove adds 0.3."""

    def rate(x, u):
        return np.array([0.2 * (8 * np.sin(x[1] / 4) - x[0]) + np.round(u[0], 1) + 0.3, 1])

    time, inside, _, heat = record(rate, lambda k, x: 3.7 + 3.6 * np.sin(k / 2) ** 3, [20, 0], 0.25, 250)
    return {"time": time, "t_in": inside.round(2), "heat": heat, "weather": 8 * np.sin(time / 4)}


def test_weather_and_a_coarse_heater_go_through_design_and_check(tmp_path):
    log = room_log()
    design = load(tmp_path, ROOM, log).design()
    (band,) = design.W.ode.band
    assert 0 < band.lower < 0.25 and 0.35 < band.upper < 0.6  # where the weather alone is ±1.6
    assert design.failure is None
    folder = tmp_path / "design"
    design.save(folder)
    saved = (folder / "controller.json").read_text()
    assert re.search(r'"effort":\s*2', saved) and re.search(r'"forecast_error":[\s\[]*1', saved)
    run = np.genfromtxt(folder / "run.csv", delimiter=",", names=True)
    assert np.ptp(run["t_out"][:-1]) > 19 and np.abs(run["t_in"][40:] - 20).max() < 0.5

    def breaches(**changes):
        own = {
            "time": run["time"],
            "t_in": run["measured_t_in"],
            "heat": run["heat"],
            "weather": run["t_out"],
        }
        write_problem(tmp_path, ROOM, {name: values[:-1] for name, values in (own | changes).items()})
        return set(codes(lr.check_run(folder, tmp_path / "log.csv").breaches))

    assert breaches() == set()
    assert breaches(weather=0 * run["t_out"]) == {"outside-w"}
    assert {"measured-limit", "measured-rate"} <= breaches(weather=1.5 * run["t_out"])
    assert "output-limit" in breaches(t_in=run["measured_t_in"] - 2.1)

    mild = {"limits": {"measured": box(7)}}
    assert only(load(tmp_path, ROOM, log, mild).design().findings, "measured-beyond-limits").places


def test_passes_also_narrow_a_discrete_plant(tmp_path, spring_log):
    held = {"plant": {"ode": None, "continuous": True}, "unknown": {"features": ["v"], "length_scale": 3}}
    rough = {"unknown": {"unmodelled": 4.5}}
    design = load(tmp_path, SPRING, spring_log, held, rough).design()
    assert design.W.assumptions["passes"] > 1


def test_no_gain_is_measured_against_no_features_under_the_same_assumptions(tmp_path):
    flat = speed_log(d=lambda v: 0.3 + 0 * v, scatter=0, rows=300)
    result = designed(speed_problem(tmp_path, flat, MEMBERSHIP))
    assert "no-gain" in codes(result.findings)  # though the labels have no spread at all
    constant = designed(
        speed_problem(tmp_path, flat, MEMBERSHIP, {"unknown": {"features": [], "length_scale": None}})
    )
    (table,) = constant.W.terms
    assert result.terms[0].comparison.constant_half_width() == pytest.approx(
        (table.upper - table.lower) / 2, rel=0.02
    )
    assert "no-gain" not in codes(constant.findings)

    # W is wider than these labels' range, but one interval with this unmodelled cannot hold them.
    sloped = speed_log(d=lambda v: 0.05 * v, scatter=0, rows=300)
    result = designed(speed_problem(tmp_path, sloped, MEMBERSHIP))
    fit = result.terms[0].comparison.fit()
    assert fit.half_width > fit.label_half_range and "no-gain" not in codes(result.findings)


@pytest.mark.parametrize("first", [210, 610])  # in the learning part, and in the held-out one
def test_a_contradiction_names_every_stretch_and_a_bound_that_does(tmp_path, first):
    kicks = {first + 35 * k: 0.3 + 0.03 * k for k in range(5)}
    log = speed_log(wanted=1.9, scatter=0.03, kicks=kicks)
    try:
        text = str(designed(speed_problem(tmp_path, log, MEMBERSHIP)).failure)
    except lr.CertificationError as error:
        text = str(error)
    assert all(f"lines {row + 2} to {row + 3}" in text for row in kicks)
    enough = float(re.search(r"fit with unmodelled = ([\d.]+\d)", text)[1])
    assert enough < 0.5
    assert not designed(speed_problem(tmp_path, log, MEMBERSHIP, {"unknown": {"unmodelled": enough}})).failure
