import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ode_rigs import band_at

import learnrmpc as lr

EXAMPLES = Path(__file__).parents[2] / "examples"


def copy_example(name, tmp_path):
    return Path(shutil.copytree(EXAMPLES / name, tmp_path / name, ignore=shutil.ignore_patterns("*.mat")))


def pendulum(x):
    return [9.81 * np.sin(x[0]) - 0.3 * x[1] * np.sqrt(1 + x[1] ** 2)]


def two_masses(x):
    return [-0.4 * np.tanh(2 * x[1]), -0.15 * np.tanh(1.5 * x[3])]


@pytest.mark.parametrize("truth", [pendulum, two_masses])
def test_simulated_examples(command, tmp_path, truth):
    folder = copy_example(truth.__name__, tmp_path)
    done = command(folder / "problem.toml", figures=truth is two_masses)
    run = done.summary["simulation"]
    assert (done.status, done.err, run["constraints_kept"]) == (0, "", True)
    assert_allclose(run["end"], run["goal"], atol=0.01)
    W = lr.load_disturbance_sets(done.folder / "W.json")
    assert W.delta == 0 and W.assumptions["passes"] > 1
    states = np.random.default_rng(0).uniform(*W.plant.states.bounds(), (5000, W.plant.n_states))
    (lower, upper), d = band_at(W.ode.band, states), np.transpose(truth(states.T))
    assert (lower <= d).all() and (d <= upper).all()
    assert ((upper - lower).mean(axis=0) < np.ptp(d, axis=0) / 4).all()

    committed = np.loadtxt(folder / "log.csv", delimiter=",", skiprows=1)
    runpy.run_path(str(folder / "make_log.py"))
    assert_allclose(np.loadtxt(folder / "log.csv", delimiter=",", skiprows=1), committed, atol=2e-3)


def test_casadi_controller_keeps_the_limit_under_the_worst_drag(cart, command, monkeypatch):
    pytest.importorskip("casadi")
    folder = command(cart(until="[controller]")).folder
    monkeypatch.setattr(sys, "argv", ["casadi_controller.py", str(folder / "W.json")])
    run = runpy.run_path(str(EXAMPLES / "casadi_controller.py"), run_name="__main__")["run"]
    assert run.margin >= 0
    assert run.states[:, 1].max() > 2 - 1e-4  # so it tightens by no more than W(x) needs
    assert_allclose(run.states[-1], [2.5, 0], atol=0.1)
