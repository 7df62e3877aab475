"""What `export_c` and `learnrmpc export` accept, and what they do to a folder."""

import copy
import json
import os
from pathlib import Path

import numpy as np
import pytest
from tube_rigs import cart

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.export.folder import MANIFEST, _digest

PROBLEM = Path(__file__).parents[1] / "workflow" / "cart.toml"


@pytest.fixture(scope="module")
def mpc():
    return cart(horizon=5)


def contents(folder):
    paths = folder.rglob("*")
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    "name", ["", "2carts", "my cart", "a*/b", "../up", "Ω", "cart\n", "_x", "double", "a" * 41, None, 3]
)
def test_a_name_must_be_an_identifier(mpc, name, tmp_path):
    with pytest.raises(lr.InputError, match="C identifier"):
        lr.export_c(mpc, tmp_path / "out", name)
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", ["math", "String", "stdio", "lr", "LR_x", "aux"])
def test_a_name_may_hide_nothing(mpc, name, tmp_path):
    with pytest.raises(lr.InputError, match="would clash"):
        lr.export_c(mpc, tmp_path, name)


@pytest.mark.parametrize(
    ("key", "value"),
    [("reference_rows", rows) for rows in (0, 7, 1.5, None)]
    + [("reference_states", states) for states in ([], [2], [-1], ["position"], [0.5], [True, False])],
)
def test_a_reference_must_fit(mpc, key, value, tmp_path):
    with pytest.raises(lr.InputError, match=key):
        lr.export_c(mpc, tmp_path, **{key: value})


def test_robust_mpc_is_refused_by_name(tmp_path):
    with pytest.raises(lr.InputError, match=r"not RobustMPC\. Build a TubeMPC"):
        lr.export_c(object.__new__(lr.RobustMPC), tmp_path)


def test_a_folder_in_place_of_the_controller_gets_its_own_remedy(tmp_path):
    with pytest.raises(lr.InputError, match="load_controller"):
        lr.export_c("design", tmp_path)


def test_a_run_in_progress_neither_changes_nor_shows(mpc, tmp_path):
    running = copy.copy(mpc)
    running([1, 0])
    twin = copy.copy(running)
    lr.export_c(running, tmp_path / "running")
    lr.export_c(mpc, tmp_path / "fresh")
    assert contents(tmp_path / "running") == contents(tmp_path / "fresh")
    x = mpc.plant.A @ [1, 0] + mpc.plant.B @ running.past_inputs[0]
    assert np.array_equal(running(x), twin(x))


def test_the_newest_target_is_exported(mpc, tmp_path):
    moved = copy.copy(mpc)
    moved.set_target([1.25, 0])
    lr.export_c(moved, tmp_path)
    assert "The target is x = (1.25, 0)." in (tmp_path / "README.md").read_text()


def test_the_header_says_how_a_run_must_start(eventful, mpc, tmp_path):
    lr.export_c(eventful.mpc, tmp_path)
    header = (tmp_path / "controller.h").read_text()
    assert "must start with x between (-1, -0.1) and (1, 0.1)." in header and "been u = (0)." in header
    lr.export_c(mpc, tmp_path)
    assert "must" not in (tmp_path / "controller.h").read_text().partition("*/")[0]


def test_the_advice_is_true(tmp_path):
    long = lr.export_c(cart(horizon=16), tmp_path, reference_rows=16)
    short = lr.export_c(cart(horizon=8), tmp_path, reference_rows=8)
    saved = float(str(long).partition("horizon of 8 in place of 16 would save about ")[2].split()[0])
    assert (long.ram - short.ram) / 1000 == pytest.approx(saved, rel=0.1)
    (preview,) = [float(line.split()[6]) for line in long.advice if "preview" in line]
    assert (long.flash - short.flash) / 1000 == pytest.approx(0.75 * preview, rel=0.1)
    assert str(short) in (tmp_path / "README.md").read_text()


def test_an_earlier_export_is_replaced_whole(mpc, tmp_path):
    out = tmp_path / "out"
    lr.export_c(mpc, out, "old")
    (out / "runtime" / "mine.h").write_text("mine")
    (out / "old_replay.c").write_text("edited")
    (out / "old.h").write_bytes((out / "old.h").read_bytes().replace(b"\n", b"\r\n"))  # as git may
    lr.export_c(mpc, out, "new")
    lr.export_c(mpc, tmp_path / "fresh", "new")
    mine = {"runtime/mine.h": b"mine", "old_replay.c": b"edited"}
    assert contents(out) == contents(tmp_path / "fresh") | mine


@pytest.mark.parametrize("file", ["CMakeLists.txt", "runtime/step.h", MANIFEST, "examples"])
@pytest.mark.parametrize("after_an_export", [False, True])
def test_a_users_file_is_never_replaced(mpc, file, after_an_export, tmp_path):
    if after_an_export:
        lr.export_c(mpc, tmp_path)
    path = tmp_path / file
    if path.is_dir():
        path = next(path.iterdir())
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(lr.InputError, match=path.name):
        lr.export_c(mpc, tmp_path)
    assert contents(tmp_path) == before


def test_a_manifest_reaches_nothing_outside_its_folder(mpc, tmp_path):
    out = tmp_path / "out"
    lr.export_c(mpc, out)
    (tmp_path / "mine.c").write_text("mine")
    manifest = json.loads((out / MANIFEST).read_text())
    manifest["files"] |= dict.fromkeys(["../mine.c", str(tmp_path / "mine.c")], _digest(b"mine"))
    (out / MANIFEST).write_text(json.dumps(manifest))
    lr.export_c(mpc, out)
    assert (tmp_path / "mine.c").read_text() == "mine"


@pytest.mark.parametrize("after_an_export", [False, True])
def test_a_failure_changes_nothing(mpc, after_an_export, tmp_path, monkeypatch):
    if after_an_export:
        lr.export_c(mpc, tmp_path / "out", "old")
    before = contents(tmp_path)
    replace = os.replace

    def failing(source, target):
        if Path(target).name == "new.h":
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(lr.InputError, match="No space left"):
        lr.export_c(mpc, tmp_path / "out", "new")
    assert contents(tmp_path) == before


@pytest.fixture
def design(mpc, tmp_path):
    """As much of a design's folder as the command reads."""
    problem = PROBLEM.read_text(encoding="utf-8")
    problem = problem.replace('"Cart with unknown drag"', r'"Cart */ int x; /* @steps@ stem"')
    (tmp_path / "summary.json").write_text(json.dumps({"problem": problem}))
    mpc.save(tmp_path)
    return tmp_path


def test_the_command_writes_the_users_names_as_text(design, capsys):
    out = design / "c"
    options = ["--name", "cart", "--reference-states", "position", "--reference-rows", "4"]
    assert main(["export", str(design), "--out", str(out), *options]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("RAM: ", "Flash: ", "horizon", "preview of 4 rows"))
    comment = (out / "cart.h").read_text().partition("*/")[0]
    assert '"Cart * / int x; / * @steps@ stem"\n' in comment
    assert 'x[0] "position", which a reference names\n    x[1] "velocity"\n' in comment


def test_the_command_prints_the_target_and_the_start(eventful, tmp_path, capsys):
    eventful.mpc.save(tmp_path)
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "c")]) == 0
    printed = capsys.readouterr().out
    assert "target is x = (0.3, 0)." in printed and "start with x between (-1, -0.1) and (1, 0.1)." in printed


def test_the_command_gives_what_the_function_does(mpc, tmp_path):
    mpc.save(tmp_path / "saved.json")
    out = str(tmp_path / "command")
    assert main(["export", str(tmp_path / "saved.json"), "--out", out, "--reference-states", "1"]) == 0
    lr.export_c(mpc, tmp_path / "function", reference_states=[1])
    assert contents(tmp_path / "command") == contents(tmp_path / "function")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([".", "--reference-states", "speed"], "'velocity'"),
        (["none"], "none"),
        ([str(PROBLEM)], "is a problem file"),
        ([".", "--name", "a-b"], "a-b"),
    ],
)
def test_the_command_explains_bad_input(design, arguments, words, capsys, monkeypatch):
    monkeypatch.chdir(design)
    assert main(["export", *arguments]) == 2
    assert words in capsys.readouterr().err
    assert not (design / "learnrmpc-export").exists()
