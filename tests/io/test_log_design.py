"""One recording, saved in awkward ways, gives the W of its plain CSV."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import learnrmpc as lr

RATE = 80
PROBLEM = """
version = 1
[plant]
states = ["x"]
inputs = ["u"]
step = 0.0125
continuous = false
A = [[0.9]]
B = [[0.5]]
G = [[1]]
[limits]
states = { lower = [-4], upper = [4] }
inputs = { lower = [-1], upper = [1] }
[learning]
bound = "membership"
[[unknown]]
name = "d"
features = ["x"]
unmodelled = 0.01
kernel = "se"
variance = 0.01
length_scale = [2]
rkhs_bound = 4
[log]
time = "t"
"""


def step_test():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 10), 10)
    x = [0.0]
    for applied in u[:-1]:
        x.append(0.9 * x[-1] + 0.5 * applied - 0.1 * np.tanh(x[-1] / 2) + rng.uniform(-0.01, 0.01))
    return pd.DataFrame({"t": np.arange(len(u)) / RATE, "x": x, "u": u})


FULL = step_test()
ON_CHANGE = FULL.assign(u=FULL.u.where(FULL.u.diff() != 0))
OWN_ROWS = pd.concat([FULL[["t", "x"]], ON_CHANGE[["t", "u"]].dropna()]).sort_values("t", kind="stable")


def design(log, *keys):
    path = log.with_name("problem.toml")
    path.write_text("\n".join([PROBLEM, f'files = ["{log.name}"]', *keys]))
    return lr.Problem.load(path).design()


def intervals(done):
    return [done.W.interval([x]) for x in (-2, 0, 1)]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    FULL.to_csv(log := tmp_path_factory.mktemp("plain") / "log.csv", index=False)
    return intervals(design(log))


@pytest.mark.parametrize(
    ("frame", "resample"), [(ON_CHANGE, "false"), (OWN_ROWS, "false"), (OWN_ROWS, "true")]
)
def test_an_input_that_is_written_only_when_it_changes(tmp_path, plain, frame, resample):
    frame.to_csv(log := tmp_path / "log.csv", index=False)
    assert_allclose(intervals(design(log, 'held = ["u"]', f"resample = {resample}")), plain, atol=1e-7)


def test_without_held_the_cause_is_named(tmp_path):
    ON_CHANGE.to_csv(log := tmp_path / "log.csv", index=False)
    assert any("log.held" in str(finding) for finding in design(log).warnings)
    with pytest.raises(lr.InputError, match=r"log\.held"):
        design(log, "resample = true")


def test_a_workbook_with_clock_times(tmp_path, plain):
    book = openpyxl.Workbook()
    book.active.append(list(FULL))
    for t, x, u in FULL.to_numpy():
        book.active.append([(36_000 + t) / 86_400, x, u])
    for cell in book.active["A"][1:]:
        cell.number_format = "hh:mm:ss.000"
    book.save(log := tmp_path / "log.xlsx")
    assert_allclose(intervals(design(log, "resample = true")), plain, atol=1e-7)
