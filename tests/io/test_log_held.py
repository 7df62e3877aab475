"""Columns that are written only when they change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import learnrmpc as lr
from learnrmpc.io.logs.held import Clock, hold, unheld_notes
from learnrmpc.io.logs.reading import read_table

NAN = np.nan
NAMES = ["t", "x", "u"]
CLOCK = Clock("t", step=1.0)


@pytest.fixture
def table(tmp_path):
    def table(rows, names=NAMES):
        (tmp_path / "log.csv").write_text("\n".join([",".join(names), *rows.split()]))
        return read_table(tmp_path / "log.csv", names)

    return table


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_a_step_test_reads_as_if_every_row_were_written(tmp_path, writer):
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=10), rng.integers(1, 9, 10))
    full = pd.DataFrame({"x": rng.normal(size=len(steps)), "u": steps})
    full.loc[3, "x"] = NAN
    sparse = full.assign(u=full.u.where(full.u.diff() != 0), t=full.index)
    getattr(sparse, writer)(tmp_path / "log")
    assert_array_equal(lr.read_log(tmp_path / "log", NAMES, held="u")[:, 1:], full)
    with pytest.raises(lr.InputError, match="held names 'v'"):
        lr.read_log(tmp_path / "log", NAMES, held=["v"])


def test_a_value_is_not_held_into_the_next_run(table):
    path = table("0,1,5 1,2, #again 0,3, 1,4,6 2,5,").path
    with pytest.warns(UserWarning, match="line 5: the held column 'u' has no value"):
        assert_array_equal(lr.read_log(path, ["u"], held=["u"])[:, 0], [5, 5, NAN, NAN, 6, 6])


@pytest.mark.parametrize("third", ["3,0,,1", "0,0,,1", ",0,,1", "2,0,,2"])
def test_a_value_is_not_held_where_its_change_may_be_lost(table, third):
    names = [*NAMES, "run"]
    held = hold(table(f"0,0,5,1 1,0,,1 {third}", names), names, ["u"], Clock("t", "run"))
    assert_array_equal(held.values[:, 2], [5, 5, NAN])
    assert "line 4" in held.notes[0]


@pytest.mark.parametrize(
    ("rows", "inputs"),
    [
        ("0,0,5 1,0, 1,,6 2,0,", [5, 6, NAN, 6]),  # after the sample of its instant
        ("0,0,5 1,,6 1,0, 2,0,", [5, NAN, 6, 6]),  # before it
        ("0,0,5 0.5,,6 1,0, 2,0,", [5, 6, 6, 6]),  # within a step
        ("0,0,5 1,0, 0.9,,6 2,0,", [5, 6, 6, 6]),  # written late
        ("0,0,5 0.5,, 1,0, 2,0,", [5, NAN, 5, 5]),  # a row of other signals
    ],
)
def test_a_change_on_a_row_of_its_own(table, rows, inputs):
    held = hold(table(rows), NAMES, ["u"], CLOCK)
    assert_array_equal(held.values[:, 2], inputs)
    assert not held.notes


@pytest.mark.parametrize(
    ("rows", "lost"),
    [
        ("0,0,5 1,0, 2,0, 3,0,6 4,0,", "3 of 5"),
        ("0,0,5 1,0, 2,0,", "2 of 3"),
        ("0,0,5 1,0,5 2,0, 3,0, 4,0,6", None),  # it repeats a value, so these are lost samples
        ("0,0, 0.1,,5 1,0, 1.1,,6 2,0, 2.1,,7", None),  # interleaved
        ("0,0,5 1,0,6", None),
    ],
)
def test_a_column_that_seems_held_is_named(table, rows, lost):
    notes = unheld_notes(table(rows), NAMES, ["u"], CLOCK)
    assert [lost in note and "log.held" in note for note in notes] == ([True] if lost else [])


def test_a_value_is_not_held_across_an_empty_row_without_time(table):
    names = ["x", "u"]
    held = hold(table("1,5 2, NaN,NaN 3,", names), names, ["u"], Clock())
    assert_array_equal(held.values[:, 1], [5, 5, NAN, NAN])
