import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from scipy.io import loadmat

import learnrmpc as lr
from learnrmpc.control.plan import limits_less

box = lr.Polytope.box
PLANT = lr.Plant(
    0.5 * np.eye(3), [1, 1, 0], np.eye(3)[:, :2], box([-1] * 3, [1] * 3), box([-1], [1]), step=0.1
)
POINTS = np.vstack([np.random.default_rng(0).uniform(-1, 1, (50, 3)), -np.ones(3), np.ones(3)])


def make_sets(features):
    rng = np.random.default_rng(1)
    axes = [np.array([-1, *np.sort(rng.uniform(-1, 1, 2 + j)), 1]) for j in features]
    lower, upper = rng.uniform(0, 0.1, (2, *map(len, axes), 2))
    return lr.DisturbanceSets(PLANT, features, axes, -lower, upper, delta=0.01, assumptions={"B": 2})


def test_the_sets_of_one_plan_are_not_exported(tmp_path):
    Z = limits_less(PLANT, np.zeros((2, 8)))
    with pytest.raises(lr.InputError, match="for that plan alone"):
        lr.export_sets(tmp_path / "sets.npz", make_sets([0]), Z)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_exported_arrays_rebuild_the_sets(tmp_path, suffix):
    W, gain, path = make_sets([2, 0]), [[-0.1, 0, 0]], tmp_path / f"sets.{suffix}"
    Z = lr.tighten(PLANT, W, gain, 3)
    lr.export_sets(path, W, Z, gain=gain, terminal_set=Z[3].states, target=[1, 2, 3], target_input=4)
    saved = loadmat(path, squeeze_me=True) if suffix == "mat" else dict(np.load(path))
    table = RegularGridInterpolator((saved["axis_1"], saved["axis_2"]), saved["upper"])
    assert_allclose(table(POINTS[:, saved["features"]]), W.interval(POINTS)[1])
    assert_array_equal(saved["features_from_1"], [3, 1])
    assert_array_equal(saved["states_A"], Z[2].states.A)
    assert_array_equal(saved["Z_states_b"][:, 2], Z[2].states.b)
    assert_array_equal(saved["Z_inputs_b"][:, 3], Z[3].inputs.b)
    assert_array_equal(saved["terminal_b"], Z[3].states.b)
    assert_array_equal(saved["gain"].ravel(), gain[0])
    assert np.append(saved["target"], saved["target_input"]).tolist() == [1, 2, 3, 4]
    assert (saved["delta"], saved["step"], json.loads(str(saved["assumptions"]))) == (0.01, 0.1, {"B": 2})


def test_export_refuses_what_it_cannot_write(tmp_path):
    W = make_sets([])
    with pytest.raises(lr.InputError, match=r"\.mat or \.npz"):
        lr.export_sets(tmp_path / "sets.csv", W)
    with pytest.raises(lr.InputError, match="tighten"):
        lr.export_sets(tmp_path / "sets.mat", W, [PLANT.states])
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_exported_is_named(tmp_path):
    plant = lr.Plant(0.9, 1, 1, lr.Polytope.box([-3], [3]), lr.Polytope.box([-1], [1]))
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term([1], [[-1, 1]], [0, 0], [1, 1])])
    assert not hasattr(W, "lower")
    with pytest.raises(lr.InputError, match="terminal_set must be a Polytope in 1 dim"):
        lr.export_sets(tmp_path / "W.npz", W, terminal_set=lr.Polytope.box([0, 0], [1, 1]))
    W = lr.DisturbanceSets.from_terms(plant, W.terms, assumptions={"gain": np.ones(2)})
    with pytest.raises(lr.InputError, match="must be JSON data"):
        lr.export_sets(tmp_path / "W.npz", W)
