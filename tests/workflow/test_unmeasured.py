"""The warning for limits on states that no log can see."""

import re

import numpy as np
import pytest
from workflow.carts import only
from workflow.rigs import MOTOR, TWO_MASSES, Rig, uniform, wander

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow.checks.unmeasured import unmeasured_warnings
from learnrmpc.workflow.design import design
from learnrmpc.workflow.problem.reading import read_problem

TANKS = Rig(
    states=["upper", "lower"],
    outputs=["lower"],
    A=[[-0.1, 0], [0.1, -0.1]],
    B=[[0.1], [0]],
    G=[[0], [1]],
    step=2,
    d=lambda x, u: np.array([0.02 * np.tanh(x[1])]),
    unknowns=[{"name": "outflow", "features": ["lower"]}],
    limits=([-1, -0.5], [1, 0.5]),
    inputs=([-1], [1]),
    drive=lambda k, x: 1.5 * wander(k, 0.1),
    start=[0, 0],
    sensor=uniform(1e-4),
    rows=800,
)


def test_a_log_cannot_tell_a_tank_from_one_that_is_twice_as_full(tmp_path):
    half_as_full = {"A": [[-0.1, 0], [0.2, -0.1]], "B": [[0.05], [0]]}
    filled = tmp_path / "filled.toml"
    assert main(["suggest", str(TANKS.but(written=half_as_full).write(tmp_path)), "--out", str(filled)]) == 0
    result = design(read_problem(filled))
    assert result.failure is None
    assert "'upper'" in only(result.warnings, "unmeasured-limits").text


def sampled(rig):
    limits = lr.Polytope.box(*rig.limits), lr.Polytope.box(*rig.inputs)
    plant = lr.Plant.from_continuous(rig.A, rig.B, rig.G, *limits, step=rig.step)
    return rig.but(written={"continuous": False} | {name: getattr(plant, name).tolist() for name in "ABG"})


@pytest.mark.parametrize("form", [lambda rig: rig, sampled], ids=["continuous", "discrete"])
@pytest.mark.parametrize(
    ("rig", "names"),
    [
        (MOTOR, None),
        (TWO_MASSES, None),
        (TWO_MASSES.but(outputs=["q1", "v1"]), "'q2', 'v2'"),
        (TANKS, "'upper'"),
        (TANKS.but(limits=([-np.inf, -0.5], [np.inf, 0.5])), None),
    ],
)
def test_only_limited_states_that_are_no_rates_are_named(tmp_path, form, rig, names):
    found = unmeasured_warnings(read_problem(form(rig).but(rows=2).write(tmp_path)))
    assert [", ".join(re.findall(r"'\w+'", each.text)) for each in found] == ([names] if names else [])
