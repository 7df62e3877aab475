"""Saved controllers."""

import inspect
import json
import os
from pathlib import Path

import numpy as np
import pytest
from tube_rigs import AT_REST, box, cart, drag, mass, position_only, table

import learnrmpc as lr
from learnrmpc.io.controllers import load_controller
from learnrmpc.plant import arguments_of

VERSION_1 = Path(__file__).with_name("fixtures") / "controller_1"
KINDS = [lr.RobustMPC, lr.TubeMPC, lr.SafetyFilter]


def inputs(mpc, start, steps=12):
    """The inputs of a new run, in which d is at the top of W's first node."""
    plant = mpc.plant
    mpc.reset()
    x = np.array(start, float)
    applied = [np.zeros(plant.n_inputs)] * plant.delay
    for _ in range(steps):
        applied.append(mpc(x if plant.C is None else plant.C @ x))
        x = plant.A @ x + plant.B @ applied[-1 - plant.delay] + plant.G @ mpc.W.interval(x)[1]
    return np.array(applied)


def same_after_loading(mpc, start, path):
    mpc.save(path)
    loaded = load_controller(path)
    assert type(loaded) is type(mpc)
    assert np.array_equal(inputs(loaded, start), inputs(mpc, start))
    return loaded


def slider(kind, width=0.1, **options):
    plant = mass([3, 2], 5)
    return kind(plant, lr.DisturbanceSets.constant(plant, -width, width), [10, 1], 1, 8, **options)


@pytest.mark.parametrize(
    "kind, options",
    [*((kind, {}) for kind in KINDS), (lr.RobustMPC, {"backend": "daqp", "grid": np.array([3, 2])})],
)
def test_a_loaded_controller_gives_the_same_bits_after_every_change(kind, options, tmp_path):
    mpc = slider(kind, gain=[-3, -2.5], **options)
    same_after_loading(mpc, [1, 1], tmp_path / "new.json")
    mpc.set_target([2.8, 0])
    same_after_loading(mpc, [-2.5, 0], tmp_path / "pending.json")
    same_after_loading(mpc, [-1, 0], tmp_path / "on_the_way.json")
    mpc.update(lr.DisturbanceSets.constant(mpc.plant, -0.02, 0.05))
    loaded = same_after_loading(mpc, [2, 1], tmp_path / "updated.json")
    assert loaded.W.upper == 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_every_argument_is_saved(kind, tmp_path):
    slider(kind).save(tmp_path)
    saved = json.loads((tmp_path / "controller.json").read_text())
    assert {"plant", "W", *saved["settings"]} == set(inspect.signature(kind).parameters)


def test_a_sensor_and_a_plant_that_is_not_the_one_of_the_sets(tmp_path):
    plant = mass([2.5, 2], 4, delay=1, input_rates=box([-3], [3]), **position_only(0.001))
    options = {"initial_states": AT_REST, "observer_gain": [0.8, 4], "offset_free": True, "recover": True}
    mpc = lr.TubeMPC(plant, table(mass([3, 2], 5), 1, drag, 0.1), [10, 1], 1, 10, target=[1, 0], **options)
    loaded = same_after_loading(mpc, [0, 0], tmp_path)
    assert loaded.plant.delay == 1 and loaded.W.plant.delay == 0
    assert loaded.plant.states.b[0] == 2.5 and loaded.W.plant.states.b[0] == 3


def test_a_target_that_only_set_target_could_approach(tmp_path):
    plant = lr.Plant(1, 0.1, 0.1, box([-5], [5]), box([-1], [1]))
    half_widths = np.array([3, 3, 0.05, 0.05, 3, 3])  # U can hold the plant only within ±0.3
    W = lr.DisturbanceSets(plant, [0], [[-5, -0.3, -0.25, 0.25, 0.3, 5]], -half_widths, half_widths)
    mpc = lr.TubeMPC(plant, W, 1, 1, 5)
    with pytest.warns(UserWarning, match="nearest equilibrium"):
        mpc.set_target([5])
    same_after_loading(mpc, [0], tmp_path)
    mpc.update(lr.DisturbanceSets(plant, [0], W.axes, -0.9 * half_widths, 0.9 * half_widths))
    same_after_loading(mpc, [0], tmp_path)
    assert json.loads((tmp_path / "controller.json").read_text())["route"]["via"]


def test_a_drift_that_an_earlier_W_needed_stays(tmp_path):
    plant = lr.Plant(0.9, 1, 1, box([-1], [1]), box([-5], [5]))
    mpc = lr.RobustMPC(plant, lr.DisturbanceSets.constant(plant, 2, 2.1), 1, 1, 3, backend="daqp")
    mpc.update(lr.DisturbanceSets.constant(plant, 0.05, 0.15))
    assert same_after_loading(mpc, [0.5], tmp_path).drift == pytest.approx(0.1)


def test_the_warm_start_of_an_earlier_run_leaves_no_trace(tmp_path):
    A = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    B = [[0, 0], [0.1, 0.03], [0, 0], [0.02, 0.1]]
    plant = lr.Plant(A, B, [0, 0.1, 0, 0], box([-3, -1] * 2, [3, 1] * 2), box([-2, -2], [2, 2]))
    W = lr.DisturbanceSets.constant(plant, -0.02, 0.02)
    mpc = lr.RobustMPC(plant, W, [10, 1] * 2, 1, 30, backend="daqp")
    mpc.save(tmp_path)
    for start in np.random.default_rng(0).normal([1.5, 0, -1.5, 0], 0.2, (8, 4)):
        mpc.reset()
        assert np.array_equal(mpc(start), load_controller(tmp_path)(start))


def test_version_1_opens():
    mpc = load_controller(VERSION_1 / "filter.json")
    assert type(mpc) is lr.SafetyFilter and mpc.horizon == 10 and mpc.plant.delay == 1
    assert mpc.target == pytest.approx([1, 0], abs=1e-6)
    assert mpc([0], [0.25]) == 0.25
    mpc = load_controller(VERSION_1 / "robust.json")
    assert type(mpc) is lr.RobustMPC and mpc.gain.tolist() == [[-3, -2.5]]
    assert mpc([0.1, 0]) > 0 and mpc.target == pytest.approx([2.8, 0])


def test_a_file_that_another_tool_rewrote_opens(tmp_path):
    document = json.loads((VERSION_1 / "filter.json").read_text(), parse_int=float)
    (tmp_path / "c.json").write_text(json.dumps(document, indent=1, sort_keys=True), encoding="utf-16")
    assert load_controller(tmp_path / "c.json").horizon == 10


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"horizon": 10', '"horizon": 11', "checksum"),
        ('"delay": 1', '"delay": 0', "checksum"),
        ("SafetyFilter", "TubeMPC", "checksum"),
        ('"delta": 0.0', '"delta": 0.5', "checksum"),
        ('"version": 1,\n', '"version": 99,\n', "Upgrade"),
        ('"version": 1, ', '"version": 99, ', "Upgrade"),
        ('"route"', '"rout"', "'route' is missing"),
        ("\n}", "", "not JSON"),
    ],
)
def test_damage_is_named(old, new, message, tmp_path):
    text = (VERSION_1 / "filter.json").read_text()
    assert old in text
    (tmp_path / "c.json").write_text(text.replace(old, new, 1))
    with pytest.raises(lr.InputError, match=f"c.json.*{message}"):
        load_controller(tmp_path / "c.json")


@pytest.mark.parametrize("name", ["filter.json", "robust.json"])
@pytest.mark.parametrize("wrong", ["text", {"A": 1}, [[], [1]]])
def test_a_wrong_value_anywhere_is_an_input_error(name, wrong, tmp_path):
    document = json.loads((VERSION_1 / name).read_text()) | {"checksum": None}
    edits = [{key: wrong} for key in document]
    for table_name in ("settings", "route", "plant"):
        values = document[table_name] or {}
        edits += [{table_name: values | {key: wrong}} for key in values]
    for edit in edits:
        (tmp_path / "c.json").write_text(json.dumps(document | edit))
        with pytest.raises(lr.InputError, match=r"c\.json"):
            load_controller(tmp_path / "c.json")


def test_other_files_and_folders_are_told_apart(tmp_path):
    with pytest.raises(lr.InputError, match=r"holds no controller\.json"):
        load_controller(tmp_path)
    lr.DisturbanceSets.constant(mass([3, 2], 5), -1, 1).save(tmp_path / "W.json")
    with pytest.raises(lr.InputError, match="load_disturbance_sets"):
        load_controller(tmp_path / "W.json")


def test_a_failed_save_keeps_the_old_file_and_the_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    mpc, twin = cart(), cart()
    assert mpc([1, 0]) == twin([1, 0])
    (tmp_path / "c.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(lr.InputError, match="No space"):
        mpc.save(tmp_path / "c.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert mpc.past_inputs == twin.past_inputs != 0


@pytest.mark.parametrize("ode", [{}, {"ode": True, "measured_rates": box([-0.1], [0.1])}])
def test_the_weather_and_the_inputs_error_come_back(ode, tmp_path):
    def room(error):
        limits = box([-2], [2]), box([-3], [3])
        keywords = {"E": 0.5, "measured_disturbances": box([-1], [1]), "input_error": box([-error], [error])}
        return lr.Plant.from_continuous(-1, 1, 1, *limits, step=0.1, **keywords, **ode)

    W = lr.DisturbanceSets.constant(room(0.1), -0.1, 0.1)
    mpc = lr.TubeMPC(room(0.2), W, 1, 1, 5, target=[1.99], forecast_error=0.25)
    mpc.save(tmp_path)
    loaded = load_controller(tmp_path)
    assert repr(arguments_of(loaded.plant)) == repr(arguments_of(mpc.plant))
    ours, theirs = (each.solve([1], forecast=[0, 0.5, 0.5]) for each in (mpc, loaded))
    assert np.array_equal(ours.upper, theirs.upper)
