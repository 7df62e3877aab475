from types import SimpleNamespace

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.workflow.report.tightening import tightening_figure

box = lr.Polytope.box

ROOM = """
[plant]
states = ["temperature"]
inputs = ["power"]
continuous = false
step = 1
A = [[0.9]]
B = [[1]]
G = [[1]]
[limits]
states = { lower = [-5], upper = [5] }
inputs = { lower = [-1], upper = [1] }
[log]
files = ["log.csv"]
time = false
[[unknown]]
features = []
variance = 1
rkhs_bound = 1
unmodelled = 0.05
[controller]
Q = 1
R = 1
horizon = 5
"""


def test_each_limit_shows_what_it_loses():
    """With x⁺ = x/2 + (d, 0) and no feedback, k steps add (2 − 2/2ᵏ) d to the first state."""
    states = lr.Polytope([[2, 0], [1, 0], [-1, 0], [-2, 2]], [8, 9, 6, 6])  # −6 ≤ a ≤ 4, and a − b ≥ −3
    plant = lr.Plant(0.5 * np.eye(2), [1, 0], [1, 0], states, box([-9], [9]))
    Z = lr.tighten(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.2), [0, 0], 4)
    problem = SimpleNamespace(plant=plant, state_names=["a", "b"], input_names=["u"])
    axes = tightening_figure(problem, Z, None).axes
    assert [ax.get_ylabel() for ax in axes[::2]] == ["a", "a − b", "u"]
    growth = 2 - 2 * 0.5 ** np.arange(5)
    losses = [np.array([line.get_ydata() for line in ax.lines]) for ax in axes[1::2]]
    assert losses[0] == pytest.approx(np.outer([2, 1], growth), abs=1e-4)  # in % of a range of 10
    assert losses[1] == pytest.approx(np.outer([0.1], growth), abs=1e-4)  # one side has no range
    assert losses[2] == pytest.approx(0, abs=1e-4)


@pytest.fixture
def room(tmp_path):
    x, rows = 0.0, ["temperature,power"]
    for u in np.random.default_rng(0).uniform(-1, 1, 60):
        rows.append(f"{x},{u}")
        x = 0.9 * x + u
    (tmp_path / "log.csv").write_text("\n".join(rows))
    (tmp_path / "room.toml").write_text(ROOM)
    return tmp_path / "room.toml"


def test_the_report_of_one_state_has_the_figure(room, command):
    folder = command(room, figures=True).folder
    assert "temperature" in (folder / "tightening.svg").read_text(encoding="utf-8")
    assert "The tightened limits over the horizon" in (folder / "report.html").read_text(encoding="utf-8")
