"""`learnrmpc check`: no alarm while the assumptions hold, and the right lines when they do not."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow.run_check import verdict

STEP = 0.1
NOISE = 1e-4
HALF_WIDTH = 0.05
PROBLEM = """
[plant]
states = ["position", "velocity"]
inputs = ["force"]
continuous = true
step = 0.1
A = [[0, 1], [0, 0]]
B = [[0], [1]]
G = [[0], [1]]
{plant}
[limits]
states = {{ lower = [-3, -1], upper = [3, 1] }}
inputs = {{ lower = [-2.2], upper = [2.2] }}
input_rates = {{ lower = [-0.7], upper = [0.7] }}
{limits}
[log]
files = ["long gone.csv"]
{log}
[learning]
bound = "membership"
[[unknown]]
name = "drag"
features = ["velocity"]
variance = 1
length_scale = 1
rkhs_bound = 3
{term}
"""
ENCODER = {
    "plant": 'outputs = ["position"]\ndelay = 2',
    "limits": "sensor_noise = { lower = [-1e-4], upper = [1e-4] }",
}
KINDS = {
    "exact": {},
    "process noise": {"limits": "process_noise = { lower = [-1e-3, 0], upper = [2e-3, 1e-3] }"},
    "encoder": ENCODER,
    "two sensors": {"limits": "sensor_noise = { lower = [-1e-4, 0], upper = [1e-4, 0.01] }"},
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_design(**changes):
    """The two files that a check reads, with a W that is known exactly: −0.5 v ± 0.05."""
    text = PROBLEM.format(**{"plant": "", "limits": "", "log": 'time = "t"', "term": ""} | changes)
    Path("problem.toml").write_text(text)
    plant = lr.Problem.load("problem.toml").plant
    Path("design").mkdir()
    Path("design/summary.json").write_text(json.dumps({"problem": text}))
    middle = np.array([0.5, -0.5])
    lr.DisturbanceSets(plant, [1], [[-1, 1]], middle - HALF_WIDTH, middle + HALF_WIDTH).save("design/W.json")
    return plant


def drive(plant, seed=0, speed=0.8, kicks=(), rows=120):
    """The rows (t, y, u) and the true states. d and the noises stay on the edges of their sets."""
    rng = np.random.default_rng(seed)

    def corner(region, size):
        return np.zeros(size) if region is None else np.choose(rng.integers(0, 2, size), region.bounds())

    C = np.eye(2) if plant.C is None else plant.C
    x = np.zeros(2)
    inputs = [0.0] * (plant.delay + 1)
    side = 1
    table, states = [], []
    for k in range(rows):
        wanted = speed * np.sign(np.cos(k / 12))
        change = np.clip(2 * (wanted - x[1]) + 0.5 * wanted - inputs[-1], -0.7, 0.7)
        inputs.append(np.clip(inputs[-1] + change, -2.2, 2.2))
        table.append([k * STEP, *(C @ x + corner(plant.sensor_noise, len(C))), inputs[-1]])
        states.append(x)
        side *= -1 if rng.random() < 0.5 ** (seed % 4) else 1
        d = -0.5 * x[1] + side * HALF_WIDTH + dict(kicks).get(k, 0) * side
        x = (
            plant.A @ x
            + plant.B @ [inputs[-1 - plant.delay]]
            + plant.G @ [d]
            + corner(plant.process_noise, 2)
        )
    return np.array(table), np.array(states)


def write(table, name="run.csv", digits="%.17g"):
    """Row k is on line k + 2."""
    header = "t,position,velocity,force" if table.shape[1] == 4 else "t,position,force"
    np.savetxt(name, table, digits, ",", header=header, comments="")
    return name


def check(table, **options):
    return lr.check_run("design", write(table, **options))


def lines(findings):
    return {found.code: [(place.first, place.last) for place in found.places] for found in findings}


@pytest.mark.parametrize("kind", KINDS)
def test_no_alarm_on_the_edge_of_every_assumption(kind):
    plant = save_design(**KINDS[kind])
    for seed in range(4):
        table, states = drive(plant, seed)
        assert np.abs(states[:, 1]).max() < 1
        result = check(table)
        assert not result.breaches and not result.warnings, result


@pytest.mark.parametrize("digits", ["%.4f", "%g", "%.5e", "single"])
def test_a_rounded_log_raises_no_alarm(digits):
    table, _ = drive(save_design())
    if digits == "single":
        table[:, 1:] = table[:, 1:].astype(np.float32)
        digits = "%.17g"
    assert np.abs(table[:, 3]).max() == pytest.approx(2.2) and not check(table, digits=digits).breaches


def test_round_numbers_hide_no_breach():
    save_design()
    table = np.array([[0, 0, 0, 2], [0.1, 0.01, 0.2, 2], [0.2, 0.04, 0.4, 3]])
    found = lines(check(table).breaches)
    assert found["input-limit"] == found["input-rate"] == [(4, 4)]


@pytest.mark.parametrize(("kind", "kick"), [("exact", 1e-6), ("process noise", 0.02), ("encoder", 0.2)])
def test_a_step_outside_W_is_found_with_its_lines(kind, kick):
    table, _ = drive(save_design(**KINDS[kind]), kicks={50: kick})
    (found,) = check(table).breaches
    (place,) = found.places
    assert found.code == "outside-w" and place.file == Path("run.csv")
    assert 51 <= place.first <= 52 and 53 <= place.last <= 54


def test_long_windows_find_a_load_that_the_sensor_hides_in_short_ones():
    plant = save_design(**ENCODER | {"limits": ENCODER["limits"].replace("1e-4", "2e-3")})
    x = np.zeros(2)
    table = []
    for k in range(60):
        table.append([k * STEP, x[0], 0])
        x = plant.A @ x + plant.G @ [-0.5 * x[1] + 3 * HALF_WIDTH]
    assert 2 * HALF_WIDTH < 4 * 2e-3 / STEP**2
    assert [found.code for found in check(np.array(table)).breaches] == ["outside-w"]


def test_a_wild_reading():
    table, _ = drive(save_design(**ENCODER))
    table[70, 1] += 30 * NOISE
    (found,) = check(table).breaches
    assert lines([found]) == {"outside-w": [(70, 74)]} and "sensor" in found.text


def test_two_sensors_that_disagree_are_blamed_whatever_d_is():
    table, _ = drive(save_design(**KINDS["two sensors"]))
    table[70, 1] += 0.005
    assert lines(check(table).breaches)["outside-noise"] == [(71, 73)]


@pytest.mark.parametrize("kind", ["exact", "encoder", "two sensors"])
def test_a_broken_limit_names_only_lines_that_broke_it(kind, capsys):
    table, states = drive(save_design(**KINDS[kind]), speed=1.1)
    breaches = check(table).breaches
    assert [found.code for found in breaches] == ["state-limit"] * 2
    for found, speeds in zip(breaches, (states[:, 1], -states[:, 1]), strict=True):
        named = {row for place in found.places for row in range(place.first - 2, place.last - 1)}
        assert set(np.flatnonzero(speeds > 1.15 if kind == "encoder" else speeds > 1.01)) <= named
        assert named and named <= set(np.flatnonzero(speeds > 1))
    assert main(["check", "design", "run.csv"]) == 1
    printed = capsys.readouterr().out
    assert "run.csv, line" in printed and "exclude" not in printed


def test_a_reading_past_a_limit_by_less_than_its_noise_decides_nothing():
    save_design(**ENCODER)
    table = np.array([[k * STEP, 3 + NOISE / 2, 0] for k in range(9)])
    result = check(table)
    assert not result.breaches and lines(result.warnings) == {"unjudged-limit": [(2, 10)]}
    table[:, 1] += NOISE
    assert lines(check(table).breaches) == {"state-limit": [(2, 10)]}


def test_a_state_that_no_output_shows_is_left_open():
    plant = save_design(plant='outputs = ["velocity"]')
    result = check_columns(drive(plant)[0], "t,velocity,force")
    assert not result.breaches and [found.code for found in result.warnings] == ["unjudged-limit"] * 2


def check_columns(table, header):
    np.savetxt("run.csv", table, "%.17g", ",", header=header, comments="")
    return lr.check_run("design", "run.csv")


def test_errors_that_the_design_allowed_in_a_log_are_no_breach():
    table, _ = drive(save_design(term="noise = 0.01\nnoise_bound = 0.02"), kicks={20: 0.019, 50: 0.04})
    result = check(table)
    assert not result.breaches and lines(result.warnings) == {"within-noise": [(52, 53)]}
    table, _ = drive(lr.Problem.load("problem.toml").plant, kicks={50: 0.1})
    assert lines(check(table).breaches) == {"outside-w": [(52, 53)]}


def test_timing():
    table, _ = drive(save_design())
    table[:, 0] += np.random.default_rng(0).uniform(-0.0009, 0.0009, len(table))
    assert not check(table).breaches
    table[30:, 0] += 0.02
    # Over two lost rows the force changes by more than two steps allow, and breaks no rate.
    assert abs(table[21, 3] - table[18, 3]) > 1.4
    assert lines(check(np.delete(table, [19, 20], axis=0)).breaches) == {"timing": [(21, 21), (30, 30)]}


def test_a_slow_clock_is_a_breach_although_no_step_can_be_judged():
    table, _ = drive(save_design())
    table[:, 0] *= 1.1
    result = check(table)
    assert lines(result.breaches) == {"timing": [(3, 121)]}
    assert "unjudged-steps" in lines(result.warnings)
    assert "in W(x) unknown" in " ".join(str(result).split())


def test_a_design_that_was_not_saved_is_told_how():
    with pytest.raises(lr.InputError, match=r"design\.save"):
        lr.check_run(object(), "run.csv")


def test_missing_values_are_a_warning():
    table, _ = drive(save_design())
    table[40, 2] = np.nan
    table[80, 1:] = np.nan
    result = check(table)
    assert not result.breaches and lines(result.warnings) == {"unjudged-steps": [(41, 42), (81, 81)]}


def test_a_row_with_no_time_is_a_warning():
    table, _ = drive(save_design())
    table[40, 0] = np.nan
    result = check(table)
    assert not result.breaches and lines(result.warnings) == {"unjudged-steps": [(42, 42)]}


def test_nothing_joins_two_files_or_two_runs():
    plant = save_design()
    first, _ = drive(plant, rows=22)
    second, _ = drive(plant, kicks={9: 0.01})
    result = lr.check_run("design", [write(np.vstack([first, first]), "a.csv"), write(second, "b.csv")])
    (found,) = result.breaches
    assert [(place.file.name, place.first) for place in found.places] == [
        ("b.csv", 11)
    ] and not result.warnings


def test_a_fast_log_is_judged_in_every_row_but_not_for_its_timing():
    plant = save_design(log='time = "t"\nresample = true')
    coarse, states = drive(plant)
    halves = coarse[:-1].copy()
    halves[:, 0] += STEP / 2
    halves[:, 2] = (states[:-1, 1] + states[1:, 1]) / 2
    halves[:, 1] += STEP / 4 * (states[:-1, 1] + halves[:, 2])
    table = np.insert(coarse, np.arange(1, len(coarse)), halves, axis=0)
    result = check(table)
    assert not result.breaches and list(lines(result.warnings)) == ["unjudged-timing"]
    table[31, 2] = 1.01
    assert lines(check(table).breaches) == {"state-limit": [(33, 33)]}


@pytest.mark.parametrize("kind", ["exact", "encoder"])
def test_an_ode_is_judged_by_its_one_step_sets(kind, monkeypatch):
    """d follows the velocity within each step, and jumps between the edges of its band."""
    held = save_design(**KINDS[kind])
    A, B = np.array([[0, 1], [0, 0]]), np.array([0, 1])
    sensor = {"C": held.C, "sensor_noise": held.sensor_noise, "input_rates": held.input_rates}
    plant = lr.Plant.from_continuous(A, B, B, held.states, held.inputs, step=STEP, ode=True, **sensor)
    lr.DisturbanceSets(plant, [1], [[-1, 1]], [0.45, -0.55], [0.55, -0.45]).save("design/W.json")
    problem = replace(verdict.read_saved_problem(Path("design")), plant=plant)
    monkeypatch.setattr(verdict, "read_saved_problem", lambda folder: problem)
    fine = lr.Plant.from_continuous([[0, 1], [0, -0.5]], B, B, held.states, held.inputs, step=STEP / 2)
    sides = np.repeat(np.random.default_rng(0).choice([-1, 1], 40), 3).reshape(60, 2)
    for kick, codes in ((0, []), (0.3, ["outside-w"])):
        x = np.zeros(2)
        table = []
        for k in range(60):
            u = 0.6 * np.cos(k / 4)
            table.append([k * STEP, *x[: plant.n_outputs], u])
            for side in sides[k]:
                x = fine.A @ x + fine.B @ [u + side * (HALF_WIDTH + kick * (k == 30))]
        assert [found.code for found in check(np.array(table)).breaches] == codes


@pytest.mark.parametrize("damage", ["no folder", "no W", "old", "cut", "no log", "one row", "no column"])
def test_bad_input(damage, capsys):
    table, _ = drive(save_design())
    write(table[:1] if damage == "one row" else table[:, :3] if damage == "no column" else table)
    {
        "no folder": lambda: shutil.rmtree("design"),
        "no W": Path("design/W.json").unlink,
        "old": lambda: Path("design/summary.json").write_text("{}"),
        "cut": lambda: Path("design/summary.json").write_text('{"problem": "[pl'),
        "no log": Path("run.csv").unlink,
    }.get(damage, lambda: None)()
    assert main(["check", "design", "run.csv"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and ("design" in printed.err or "run.csv" in printed.err)
