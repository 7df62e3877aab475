"""Saving and exporting the sets of an ODE, and of a plant with an input error or measured disturbances."""

import json
from pathlib import Path

import numpy as np
import pytest
from ode_rigs import box, ode, spring, stiff, two_masses
from scipy.io import loadmat

import learnrmpc as lr
from learnrmpc.io.document import to_document
from learnrmpc.plant import arguments_of

# Every later version must open this file. Never rewrite it.
VERSION_3 = Path(__file__).parent / "fixtures" / "version_3.json"


def load(document, folder):
    (folder / "W.json").write_text(json.dumps(document))
    return lr.load_disturbance_sets(folder / "W.json")


def test_version_3_opens():
    W = lr.load_disturbance_sets(VERSION_3)
    assert [matrix.item() for matrix in W.ode.plant.continuous[:3]] == [-2, 3, 1]
    assert W.ode.plant.states.b.tolist() == [1, 1] and W.ode.plant.delay == W.plant.delay == 1
    assert W.ode.band[0].upper == 0.5 and W.terms[0].upper == pytest.approx(0.5)
    assert W.plant.A.item() == pytest.approx(np.exp(-0.2))
    assert W.ode.plant.continuous.E == 0.5 and W.ode.plant.measured_rates.b.tolist() == [0.25, 0.25]
    assert W.plant.input_error.b.tolist() == [0.125, 0.125]
    assert W.plant.states.b.tolist() == (1 - W.ode.pull_in).tolist()


@pytest.mark.parametrize("rig", [spring, stiff, two_masses])
def test_every_number_comes_back(rig, tmp_path):
    plant, band = rig()
    W = lr.DisturbanceSets.from_terms(plant, band, 0.01, shared_nodes=1)
    W.save(tmp_path / "W.json")
    loaded = lr.load_disturbance_sets(tmp_path / "W.json")
    assert to_document(loaded) == to_document(W) and to_document(W)["version"] == 3
    assert loaded.ode.plant.ode and not loaded.plant.ode
    assert all(map(np.array_equal, loaded.ode.plant.continuous, plant.continuous))
    assert load(to_document(W) | {"checksum": None}, tmp_path).ode is not None


@pytest.mark.parametrize("checksum", ["kept", None])
@pytest.mark.parametrize("part", ["band", "limits", "matrix"])
def test_an_edit_of_either_half_is_refused(part, checksum, tmp_path):
    document = to_document(lr.DisturbanceSets.from_terms(*spring()))
    numbers = {
        "band": document["ode"]["band"][0]["upper"],
        "limits": document["plant"]["states"]["b"],
        "matrix": document["ode"]["plant"]["A"][1],
    }
    numbers[part][0] += 0.01
    with pytest.raises(lr.InputError, match="checksum" if checksum else 'do not follow from its "ode"'):
        load(document if checksum else document | {"checksum": None}, tmp_path)


def test_an_older_version_cannot_hide_the_ode(tmp_path):
    with pytest.raises(lr.InputError, match='needs "version": 3'):
        load(json.loads(VERSION_3.read_text()) | {"version": 2, "checksum": None}, tmp_path)


@pytest.mark.parametrize(("name", "read"), [("W.npz", np.load), ("W.mat", loadmat)])
def test_the_usual_variables_are_those_of_the_one_step_plant(name, read, tmp_path):
    plant = ode([[-2]], [[3]], [[1]], [1], [1], 0.1, box([0], [0.01]))
    W = lr.DisturbanceSets.constant(plant, -0.25, 0.5)
    lr.export_sets(tmp_path / name, W, lr.tighten(plant, W, [[0]], 2))
    saved = read(tmp_path / name)
    assert saved["version"] == 3 and saved["ode_A"] == -2 and saved["ode_term_1_upper"] == 0.5
    assert saved["A"] == pytest.approx(np.exp(-0.2))
    assert (saved["ode_states_b"] == 1).all() and (saved["states_b"] < 1).all()
    assert np.array_equal(saved["Z_states_b"][:, 0], saved["states_b"].ravel())


WEATHER = {"E": [[0], [0.5]], "measured_disturbances": box([-1], [2])}
ROUNDING = {"input_error": box([-0.1], [0.2])}


def cart(**keywords):
    limits = box([-np.inf, -2], [np.inf, 2]), box([-3], [3])
    return lr.Plant.from_continuous([[0, 1], [0, -1]], [[0], [1]], [[0], [1]], *limits, step=0.1, **keywords)


@pytest.mark.parametrize(
    "keywords", [WEATHER, ROUNDING, WEATHER | ROUNDING | {"ode": True, "measured_rates": box([-0.1], [0.1])}]
)
def test_the_input_error_and_the_measured_disturbances_come_back(keywords, tmp_path):
    plant = cart(**keywords)
    document = to_document(lr.DisturbanceSets.constant(plant, -0.1, 0.1))
    assert document["version"] == 3
    for checksum in (document["checksum"], None):
        W = load(document | {"checksum": checksum}, tmp_path)
        assert repr(arguments_of(W.plant if W.ode is None else W.ode.plant)) == repr(arguments_of(plant))
    with pytest.raises(lr.InputError, match='needs "version": 3'):
        load(document | {"version": 2, "checksum": None}, tmp_path)
    document["plant"]["measured_disturbances" if "E" in keywords else "input_error"]["b"][0] += 1
    with pytest.raises(lr.InputError, match="checksum"):
        load(document, tmp_path)


def test_an_unbounded_pull_in_is_saved_as_null(tmp_path):
    plant = ode([[-1, 0], [1, -1]], [[1], [0]], [[1], [0]], [1, np.inf], [1], 0.1)
    W = lr.DisturbanceSets.constant(plant, -0.1, 0.1)
    W.save(tmp_path / "W.json")
    assert json.loads((tmp_path / "W.json").read_text())["ode"]["state_pull_in"][1] is None
    assert np.array_equal(
        lr.load_disturbance_sets(tmp_path / "W.json").ode.state_pull_in, W.ode.state_pull_in
    )


@pytest.mark.parametrize("keywords", [WEATHER, ROUNDING])
def test_a_script_for_version_2_cannot_overlook_them(keywords, tmp_path):
    plant = cart(**keywords)
    lr.export_sets(tmp_path / "W.npz", lr.DisturbanceSets.constant(plant, -0.1, 0.1))
    saved = np.load(tmp_path / "W.npz")
    assert saved["version"] == 3 and "A" not in saved and np.array_equal(saved["model_B"], plant.B)
    for name, value in keywords.items():
        assert (
            np.array_equal(saved["model_E"], plant.E)
            if name == "E"
            else (saved[f"{name}_b"] == value.b).all()
        )
