"""The real rigs' problem files, on simulated recordings in the same format."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
from ode_rigs import band_at
from scipy.io import savemat
from workflow.rigs import PENDULUM, encoder, wander

import learnrmpc as lr
from learnrmpc.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


def suggest_and_design(name, folder, command):
    shutil.copy(EXAMPLES / name / "problem.toml", folder)
    assert main(["suggest", str(folder / "problem.toml"), "--out", str(folder / "filled.toml")]) == 0
    done = command(folder / "filled.toml")
    assert done.status == 0 and done.summary["simulation"]["constraints_kept"]
    return done, lr.load_disturbance_sets(done.folder / "W.json")


def friction(velocity):
    return -20.39 * np.sign(velocity) + 3.16


def test_emps(tmp_path, command):
    """At 1 kHz, with dry friction, a force ripple and an encoder's steps."""
    time = np.arange(24_841) / 1000
    wanted = 0.132 * np.sin(2 * np.pi * time / 6.2 + 0.3)
    scatter = np.random.default_rng(0).uniform(-3, 3, len(time))
    position = 0.0
    velocity = wanted[0]
    rows = []
    for speed, push in zip(wanted.tolist(), scatter.tolist(), strict=True):
        voltage = 200 * (speed - velocity)
        rows.append((round(position / 5e-8) * 5e-8, voltage))
        force = 35.15065 * voltage - 203.5034 * velocity + friction(velocity) + np.sin(300 * position) + push
        change = force / 95.1089 / 1000
        position += (velocity + change / 2) / 1000
        velocity += change
    positions, voltages = np.transpose(rows)
    savemat(tmp_path / "DATA_EMPS.mat", {"t": time, "qm": positions, "vir": voltages})

    done, W = suggest_and_design("emps", tmp_path, command)
    assert abs(done.summary["simulation"]["end"][0] - 0.2) < 1e-3
    held_out = done.summary["terms"][0]["held_out"]
    assert held_out["half_width"] < held_out["label_half_range"] / 2
    speeds = np.linspace(-0.13, 0.13, 5201)
    lower, upper = band_at(W.ode.band, np.column_stack([0 * speeds, speeds]))
    assert (lower[:, 0] <= friction(speeds) - 1).all() and (friction(speeds) + 1 <= upper[:, 0]).all()


def test_disk(tmp_path, command):
    """With more damping than the file says, a delay, and no time column."""
    rig = PENDULUM.but(
        A=[[0, 1], [0, -3.5]],
        B=[[0], [28.1]],
        step=0.025,
        d=lambda x, u: -130 * np.sin(x[:1]),
        inputs=([-3], [3]),
        drive=lambda k, x: 2.6 * wander(k, 0.24) - 0.03 * x[1],
        push=3,
        sensor=encoder(np.pi / 1000),
        delay=1,
        substeps=25,
    )
    np.savetxt(
        tmp_path / "training-val-test-data.csv", rig.simulate(0)[:, [2, 1]], delimiter=",", header="u, th"
    )

    done, W = suggest_and_design("disk", tmp_path, command)
    plant = tomllib.loads((tmp_path / "filled.toml").read_text("utf-8"))["plant"]
    assert plant["delay"] == 1 and abs(plant["A"][1][1] + 3.5) < 0.1
    assert abs(done.summary["simulation"]["end"][0] - 0.3) < 0.028  # the error of one reading
    angles = np.linspace(-1.5, 1.5, 601)
    lower, upper = band_at(W.ode.band, np.column_stack([angles, 0 * angles]))
    gravity = -130 * np.sin(angles)
    assert (lower[:, 0] <= gravity - 3).all() and (gravity + 3 <= upper[:, 0]).all()
