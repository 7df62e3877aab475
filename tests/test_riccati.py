"""Why a plant has no LQR gain."""

import numpy as np
import pytest

import learnrmpc as lr


def reason(A, B, G, Q=1):
    n, m = np.reshape(B, (len(A), -1)).shape
    limits = [lr.Polytope.box(-np.ones(size), np.ones(size)) for size in (n, m)]
    with pytest.raises(lr.InputError) as error:
        lr.lqr(lr.Plant.from_continuous(A, B, G, *limits, step=0.05), Q, 1)
    return str(error.value)


def test_the_state_that_no_input_reaches_is_named():
    text = reason(np.diag([-1, 0.2, -5]), [1, 0, 1], [1, 0, 0])
    assert "no input reaches x[1], which grows 1.01-fold" in text
    assert "slope" not in text and "robot" not in text


def test_a_unicycle_cannot_rest():
    text = reason(np.zeros((3, 3)), [[1, 0], [0, 0], [0, 1]], [0, 1, 0])
    assert "no input reaches x[1], which does not decay" in text
    assert "able to rest" in text and "slope" in text


def test_two_carts_on_one_force_cannot_be_moved_apart():
    A = np.kron(np.eye(2), [[0, 1], [0, 0]])
    assert "a combination of" in reason(A, [0, 1, 0, 2], [0, 1, 0, 2])


def test_a_state_that_is_reached_through_others_is_not_blamed():
    assert "Q ignores a mode" in reason(np.eye(3, k=1), [0, 0, 1], [0, 0, 1], Q=[0, 1, 1])
