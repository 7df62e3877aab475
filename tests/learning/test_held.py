"""How much a term can change within a step, against what a log showed."""

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.held import change_within_step
from learnrmpc.learning.labels.preparation import prepare_log

box = lr.Polytope.box
PLANT = lr.Plant(
    [[1, 0.05], [0, 1]], [[0], [0.05]], [[0], [0.05]], box([-1.2, -2], [1.2, 2]), box([-12], [12])
)


def change(table, states, breaks=None):
    W = lr.DisturbanceSets.from_terms(PLANT, [table])
    log = prepare_log(PLANT, states, np.zeros(len(states)))
    return change_within_step(W, 0, log, Breaks.parse(breaks, len(table.features)))


def test_a_slow_sweep_and_a_fast_shake_about_rest_do_not_show_a_stiffening_spring():
    p = np.linspace(-1.2, 1.2, 241)
    positions = np.concatenate([np.linspace(1.2, 0, 121), [0.1, 0, -0.1, 0]])
    found = change(
        lr.Term([0], [p], 2 * p**3 - 0.1, 2 * p**3 + 0.1), np.column_stack([positions, 0 * positions])
    )
    assert found.possible == pytest.approx(2 * (1.2**3 - 1.1**3), rel=0.02) and abs(found.start) > 1.09
    assert found.logged == pytest.approx(2 * (1.2**3 - 1.19**3))


def test_a_step_into_a_zone_is_possible_and_no_label_shows_it():
    table = lr.Term([1], [[-2, -0.701, -0.7, 0.7, 0.701, 2]], [1, 1, -1, -1, -1, -1], [1, 1, 1, 1, -1, -1])
    speeds = np.linspace(2, -2, 9)
    found = change(table, np.column_stack([0 * speeds, speeds]), [(0, 0, 0.7)])
    assert (found.possible, found.logged) == (1, 0) and 0.7 < abs(found.start) < 1.36


def test_an_input_does_not_change_within_a_step():
    found = change(lr.Term([2], [[-12, 12]], [-1, 1], [-1, 1]), np.zeros((3, 2)))
    assert (found.possible, found.logged) == (0, 0)
