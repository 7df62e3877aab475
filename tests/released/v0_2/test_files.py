"""Files that the release wrote or read, and the commands' new flags."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import learnrmpc as lr
from learnrmpc.cli import main

FILES = Path(__file__).with_name("files")
# The keys of summary.json whose values the problem file and its log determine.
DETERMINED = {"format", "title", "delta", "zero_mean", "failure", "tuning", "learning", "held_out", "skipped"}
DETERMINED |= {"file", "first", "last", "rows", "name", "bound", "rkhs_bound", "noise", "prior", "lipschitz"}
DETERMINED |= {"features", "unmodelled", "limits", "length", "type", "horizon", "steps", "seed", "start"}
DETERMINED |= {"constraints_kept", "misses_most"}


@pytest.mark.parametrize("name", ["own_grids.json", "sensor.json", "rig/W.json"])
def test_a_saved_W_opens_whole(name):
    saved = json.loads((FILES / name).read_text())
    W = lr.load_disturbance_sets(FILES / name)
    assert saved["version"] == 2 and (W.delta, W.assumptions) == (saved["delta"], saved["assumptions"])
    for term, table in zip(W.terms, saved["terms"], strict=True):
        assert (list(term.features), [axis.tolist() for axis in term.axes]) == (
            table["features"],
            table["axes"],
        )
        assert (term.lower.tolist(), term.upper.tolist()) == (table["lower"], table["upper"])
    for key, value in saved["plant"].items():
        found = getattr(W.plant, key)
        if isinstance(found, lr.Polytope):
            found = {"A": found.A.tolist(), "b": found.b.tolist()}
        assert (found.tolist() if isinstance(found, np.ndarray) else found) == value, key

    W.save("again.json")
    again = json.loads(Path("again.json").read_text())
    assert {key: again[key] for key in saved} == saved


@pytest.mark.parametrize("name", ["own_grids", "sensor"])
@pytest.mark.parametrize(("suffix", "load"), [("npz", np.load), ("mat", loadmat)])
def test_exported_arrays_keep_their_names_shapes_and_values(name, suffix, load):
    lr.export_sets(f"sets.{suffix}", lr.load_disturbance_sets(FILES / f"{name}.json"))
    written = dict(load(f"sets.{suffix}"))
    for key, value in dict(load(FILES / f"{name}.{suffix}")).items():
        if key == "version":
            assert written[key] >= value
        elif not key.startswith("__"):
            assert_array_equal(written[key], value, err_msg=key, strict=True)


def assert_holds_all_of(new, old, key=""):
    """Every key is still there, with a value of the same kind."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_holds_all_of(new[name], value, name)
    elif key == "files":
        assert set(old) <= set(new)
    elif isinstance(old, list):
        assert isinstance(new, list) and (key in ("warnings", "unvisited") or len(new) == len(old)), key
        for new_item, old_item in zip(new, old, strict=False):
            assert_holds_all_of(new_item, old_item, key)
    elif key in DETERMINED:
        assert new == pytest.approx(old), key
    elif old is not None:
        assert isinstance(new, str if isinstance(old, str) else int | float), key


def test_a_problem_with_every_new_key_designs_over_the_releases_own_folder():
    rig = shutil.copytree(FILES / "rig", Path("rig"))
    Path("design").mkdir()
    for name in ("summary.json", "W.json", "design.npz", "run.csv"):
        shutil.copy(rig / name, "design")
    assert main(["design", "rig/problem.toml", "--out", "design"]) == 0

    summary, released = (json.loads(Path(f, "summary.json").read_text("utf-8")) for f in ("design", rig))
    assert_holds_all_of(summary, released)
    assert all(Path("design", file).stat().st_size for file in released["files"])
    assert summary["simulation"]["tracking_error"]["position"] < 0.06

    arrays, released = (dict(np.load(Path(folder, "design.npz"))) for folder in ("design", rig))
    assert released.keys() <= arrays.keys()
    for key in ("A", "B", "G", "C", "delay", "step", "sensor_noise_b", "input_rates_b", "term_1_features"):
        assert_allclose(arrays[key], released[key], atol=1e-12, err_msg=key, strict=True)

    header = (rig / "run.csv").read_text().splitlines()[0]
    assert Path("design/run.csv").read_text().startswith(header)
    run = lr.read_log("design/run.csv", ["position", "measured encoder", "force"])
    assert len(run) == 31 and np.nanmax(np.abs(run[:, 0] - run[:, 1])) <= 6e-5

    speeds = np.linspace(-1, 1, 101)
    lower, upper = lr.load_disturbance_sets("design/W.json").interval(np.column_stack([0 * speeds, speeds]))
    drag = -0.3 * np.tanh(speeds)[:, None]
    assert (lower <= drag).all() and (drag <= upper).all()


def test_a_glitch_that_is_not_excluded_refutes_the_assumptions():
    problem = shutil.copytree(FILES / "rig", Path("rig")) / "problem.toml"
    problem.write_text(problem.read_text().replace("exclude =", "# exclude ="))
    assert main(["design", str(problem)]) == 1


def test_suggest_fills_a_copy_and_keeps_what_is_written():
    problem = shutil.copytree(FILES / "rig", Path("rig")) / "problem.toml"
    missing = ("variance", "length_scale", "rkhs_bound")
    lines = [line for line in problem.read_text().splitlines() if not line.startswith(missing)]
    text = "\n".join(lines).replace("tuning_fraction = 0.1", "tuning_fraction = 0.4")
    problem.write_text(text)
    assert main(["suggest", str(problem), "-o", "rig/filled.toml"]) == 0
    filled = tomllib.loads(Path("rig/filled.toml").read_text("utf-8"))
    assert set(missing) <= filled["unknown"][0].keys() and problem.read_text() == text
    assert (
        filled["unknown"][0]["lipschitz"] == 0.4 and filled["controller"] == tomllib.loads(text)["controller"]
    )
    assert main(["suggest", str(problem), "--out", "rig/log.csv"]) == 2
