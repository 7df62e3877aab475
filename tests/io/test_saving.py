import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import learnrmpc as lr

# Every later version must open these files. Never rewrite them; add one for a new format.
VERSION_1 = Path(__file__).parent / "fixtures" / "version_1.json"
VERSION_2 = VERSION_1.with_name("version_2.json")


def numbers(W):
    plant = W.plant
    sets = [S for S in (plant.states, plant.inputs, plant.process_noise) if S is not None]
    arrays = [
        plant.A,
        plant.B,
        plant.G,
        *(S.A for S in sets),
        *(S.b for S in sets),
        *W.axes,
        W.lower,
        W.upper,
    ]
    return (
        [(array.shape, array.tobytes()) for array in arrays],
        W.features,
        W.delta,
        W.assumptions,
        plant.step,
    )


def test_version_1_opens():
    W = lr.load_disturbance_sets(VERSION_1)
    assert (W.features, W.delta, W.plant.step) == ((1, 0), 1e-3, 0.1)
    assert W.assumptions == {"note": "Made up, to pin the format: ‖d‖ ≤ 2"}
    assert_array_equal(W.plant.G, [[0.005, 0], [0.1, 0.25]])
    assert_array_equal(W.plant.process_noise.bounds(), [[-1e-3, 0], [1e-3, 0]])
    assert_allclose(W.interval([0, 1.25]), [[-0.3, -0.2], [-0.3 + 1 / 3, -0.2 + 1 / 3]])


@pytest.mark.parametrize("features", [(), (1,), (2, 0)])
def test_round_trip_is_exact(tmp_path, features):
    rng = np.random.default_rng(0)
    everywhere = lr.Polytope.box([-np.inf] * 3, [np.inf] * 3)
    inputs = lr.Polytope([[0.1], [-1 / 3]], [1e-300, 1e300])
    plant = lr.Plant(rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(3, 2)), everywhere, inputs)
    axes = [np.sort(rng.normal(size=4 + j)) for j in features]
    lower = rng.normal(size=(*map(len, axes), 2))
    W = lr.DisturbanceSets(
        plant, features, axes, lower, lower + np.pi, delta=1 / 3, assumptions={"é": [None]}
    )
    W.save(tmp_path / "W.json")
    assert numbers(lr.load_disturbance_sets(tmp_path / "W.json")) == numbers(W)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_tool_may_reformat_the_file(tmp_path, encoding):
    document = json.loads(VERSION_1.read_text().replace(".0,", ","))
    (tmp_path / "W.json").write_text(json.dumps(document, indent=1, sort_keys=True), encoding=encoding)
    W = lr.load_disturbance_sets(tmp_path / "W.json")
    assert_array_equal(W.upper, lr.load_disturbance_sets(VERSION_1).upper)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "version 4, which is newer"),
        ('"version": 1', '"version": 2', "'C' is missing"),
        ('"step"', '"delay": 1, "step"', "'delay', which needs"),
        ('"version": 1', '"version": "1"', "whole number"),
        ("learnrmpc.", "", "not a saved W"),
        ('"upper"', '"uper"', "'upper' is missing"),
        ('"upper"', '"lower"', "twice"),
        ("-0.8,", "-0.7,", "checksum"),
        ("-0.8,", "NaN,", "lower contains NaN"),
        ("-0.8,", "null,", "lower contains NaN"),
        ("-0.8,", "", "damaged"),
        ("[1, 0]", "[0, 1]", "checksum"),
        ('"delta": 0.001', '"delta": 0.0', "checksum"),
        ('"\n}', "", "not JSON.*line"),
    ],
)
def test_damage_is_reported(tmp_path, old, new, message):
    text = VERSION_1.read_text()
    assert old in text
    (tmp_path / "W.json").write_text(text.replace(old, new, 1))
    with pytest.raises(lr.InputError, match=f"W.json.*{message}"):
        lr.load_disturbance_sets(tmp_path / "W.json")


@pytest.mark.parametrize("fixture", [VERSION_1, VERSION_2])
def test_any_member_of_the_wrong_type_is_an_input_error(tmp_path, fixture):
    original = json.loads(fixture.read_text())
    for wrong in ("text", [[1]], 7.5):
        documents = [{**original, key: wrong} for key in original]
        documents += [{**original, "plant": {**original["plant"], key: wrong}} for key in original["plant"]]
        for document in documents:
            (tmp_path / "W.json").write_text(json.dumps(document))
            with pytest.raises(lr.InputError):
                lr.load_disturbance_sets(tmp_path / "W.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "W.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(lr.InputError, match="No space"):
        lr.load_disturbance_sets(VERSION_1).save(tmp_path / "W.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_loading_stays_light():
    script = (
        "import sys, learnrmpc as lr; lr.load_disturbance_sets(sys.argv[1]).interval([0, 0]);"
        "assert not {'sklearn', 'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, VERSION_1], check=True)


@pytest.mark.parametrize("name", ["design.npz", "design.mat"])
def test_an_export_points_to_the_json_file(tmp_path, name):
    lr.export_sets(tmp_path / name, lr.load_disturbance_sets(VERSION_1))
    with pytest.raises(lr.InputError, match=r"is an export.*W\.save"):
        lr.load_disturbance_sets(tmp_path / name)


def test_a_pickle_is_never_loaded(tmp_path):
    (tmp_path / "W.pkl").write_bytes(pickle.dumps(lr.load_disturbance_sets(VERSION_1)))
    with pytest.raises(lr.InputError, match=r"pickle.*W\.save"):
        lr.load_disturbance_sets(tmp_path / "W.pkl")
