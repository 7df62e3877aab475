"""`learnrmpc init --log`."""

import tomllib

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.cli import main

NAMES = ["t", 'le"vel\\ # [m]', "pump = ü", "outside"]


@pytest.fixture
def log(tmp_path):
    time = np.arange(2000) / 10
    level = np.minimum(5 + 4 * np.sin(time), 8)  # it overflows
    level[700] = -40  # a spike
    columns = [time, level, 0.3 + 0.2 * np.sign(np.cos(time)), 10 + time / 20]
    path = tmp_path / "logs" / "run.tsv"
    path.parent.mkdir()
    np.savetxt(
        path, np.column_stack(columns), "%.6g", "\t", header="\t".join(NAMES), comments="", encoding="utf-8"
    )
    return path


def init(log, *more, outputs=NAMES[1]):
    folder = log.parent.parent / "rig"
    status = main(["init", str(folder), "--log", str(log), "--outputs", outputs, "--inputs", NAMES[2], *more])
    return status, folder / "problem.toml"


def test_the_file_has_the_names_as_text_and_limits_that_the_log_covers(log):
    status, path = init(log, "--time", "t", "--measured", "outside")
    written = tomllib.loads(path.read_text(encoding="utf-8"))
    assert status == 0
    assert written["plant"] == {"outputs": NAMES[1:2], "inputs": NAMES[2:3], "measured": ["outside"]}
    assert written["log"] == {"files": ["../logs/run.tsv"], "time": "t"}
    assert written["limits"] == {
        "outputs": {"lower": [1.15], "upper": [7.86]},  # short of the overflow, and blind to the spike
        "inputs": {"lower": [0.1], "upper": [0.5]},
        "measured": {"lower": [9.5], "upper": [20.5]},  # these must hold it, so they are wider
    }
    with pytest.raises(lr.InputError, match="suggest"):
        lr.Problem.load(path).design()


def test_no_file_is_replaced(log, capsys):
    _, path = init(log, "--step", "0.1")
    path.write_text("mine")
    assert init(log, "--step", "0.1")[0] == 2
    assert path.read_text() == "mine" and "exists already" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("outputs", "more", "message"),
    [
        ("height", ["--time", "t"], "outside"),  # the right names are listed
        (NAMES[1], [], "either --time"),
        (NAMES[1], ["--time", "t", "--step", "1"], "either --time"),
        (NAMES[1], ["--step", "0"], "--step"),
        (NAMES[1], ["--step", "nan"], "--step"),
        (NAMES[1], ["--step", "1", "--outputs", "t"], "one column"),
        (NAMES[2], ["--step", "1"], "named twice"),
        (NAMES[1], ["--step", "1", "--bare"], "--bare"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(log, capsys, outputs, more, message):
    status, path = init(log, *more, outputs=outputs)
    assert status == 2 and message in capsys.readouterr().err
    assert not path.parent.exists()
