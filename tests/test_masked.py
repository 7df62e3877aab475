"""A masked entry is never read as the number under its mask."""

import numpy as np
import pytest
from tube_rigs import cart, drag

import learnrmpc as lr

ROW = np.ma.array([1.0, 99.0], mask=[False, True])


@pytest.mark.parametrize(
    "reference", [ROW, [ROW, ROW], np.ma.vstack([ROW, ROW]), [1, np.ma.masked], ROW.astype(int)]
)
def test_in_a_reference_it_is_no_wish(reference):
    assert cart()([0, 0], reference=reference) == pytest.approx(cart()([0, 0], reference=[1, np.nan]))


def test_in_a_simulation_it_is_no_wish():
    mpc = cart()
    runs = [lr.simulate(mpc.plant, mpc, drag, [0, 0], 2, reference=r) for r in (lambda t: ROW, [1, np.nan])]
    assert np.array_equal(runs[0].states, runs[1].states)


@pytest.mark.parametrize("rows", [[ROW, ROW], ([1, 0], [0, np.ma.masked]), np.ma.vstack([ROW, ROW])])
def test_where_a_number_is_needed_it_is_refused(rows):
    with pytest.raises(lr.InputError, match=r"A must.*masked"):
        lr.Polytope(rows, [1, 1])


def test_a_filter_treats_it_like_nan():
    guard = cart(lr.SafetyFilter)
    guard([0, 0], [0])
    with pytest.warns(UserWarning, match="not finite"):
        assert guard.solve([0, 0], ROW[1:]).stored


def test_it_is_no_solution_of_the_qp():
    plant = lr.Plant(0.5, 1, 1, lr.Polytope.box([-2], [2]), lr.Polytope.box([-1], [1]))
    qp = lr.RobustMPC(plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1), 1, 1, 2, backend="daqp").qp
    assert qp.accepts([0], [0, 0]) and not qp.accepts([0], 0 * ROW) and not qp.accepts([0], [0, None])
