"""What particular programs put in a log beside its numbers: links, packing, formulas, indexes, row names."""

import datetime
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import learnrmpc as lr

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
TABLE = np.array([[0, 1.5], [0.05, -2.25], [0.1, 3.125], [0.15, 7]])


def save_hdf5(path, contents):
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            file[name] = value
    return path


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy", "npz", "h5"])
def test_a_dot_in_a_name_makes_no_field(tmp_path, suffix):
    frame = pd.DataFrame(TABLE, columns=["time", "Ref. position"])
    path = tmp_path / f"log.{suffix}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "npy": lambda: np.save(path, frame.to_records(index=False)),
        "npz": lambda: np.savez(path, **frame),
        "h5": lambda: save_hdf5(path, {f"run/{name}": column for name, column in frame.items()}),
    }[suffix]()
    assert_array_equal(lr.read_log(path, ["time", "ref. position"]), TABLE)
    with pytest.raises(lr.InputError, match=r"no (column|variable) 'position'"):
        lr.read_log(path, ["position"])


def test_two_arrays_of_one_name_are_not_taken_for_one(tmp_path):
    path = save_hdf5(tmp_path / "log.h5", {"a.x": TABLE[:, 0], "a/x": TABLE[:, 1]})
    with pytest.raises(lr.InputError, match="both match"):
        lr.read_log(path, ["a.x"])


def test_a_soft_link_gives_its_target(tmp_path):
    contents = {"raw/x": 1000 * TABLE[:, 1], "run/c1": TABLE[:, 1], "run/t": TABLE[:, 0]}
    links = {"x": "/run/c1", "latest": "/run", "run/near": "./c1", "chain": "latest/near"}
    path = save_hdf5(tmp_path / "log.h5", contents | {name: h5py.SoftLink(to) for name, to in links.items()})
    for name in ["x", "latest.c1", "run.c1", "/run/c1", "c1", "near", "chain"]:
        assert_array_equal(lr.read_log(path, ["t", name]), TABLE)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([150, -9999, 0]), {"_FillValue": -9999, "scale_factor": 0.01}, [1.5, NAN, 0]),
        (np.int16([2, 7, 8]), {"missing_value": [7, 8], "scale_factor": [3], "add_offset": 1}, [7, NAN, NAN]),
        (np.float32([1, 1e20, 2]), {"_FillValue": 1e20}, [1, NAN, 2]),
        (np.int16([-1, 5, 11]), {"valid_range": [0, 10], "scale_factor": 10}, [NAN, 50, NAN]),
        (np.int16([-1, 5, 11]), {"valid_min": 0}, [NAN, 5, 11]),
        (np.int8([-2, -1, 3]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, NAN, 3]),
    ],
)
def test_packed_values_are_unpacked(tmp_path, stored, attributes, expected):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attributes)
    assert_allclose(lr.read_log(tmp_path / "log.h5", ["x"])[:, 0], expected, rtol=1e-15)


def test_what_was_never_written_is_no_reading(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("x", (3,), "f8", fillvalue=-9999)[:2] = [0, 1]
    with pytest.warns(UserWarning, match="fill value"):
        assert_array_equal(lr.read_log(tmp_path / "log.h5", ["x"])[:, 0], [0, 1, NAN])


RECORDS = np.rec.fromarrays(TABLE.T, names="t,x")


@pytest.mark.parametrize(
    ("arrays", "tail", "expected", "verdict"),
    [
        ([TABLE[:3], TABLE[3:]], b"", TABLE, "joined"),
        (list(TABLE[:, None]), b"", TABLE, "joined"),
        ([RECORDS[:1], RECORDS[1:]], b"", TABLE, "joined"),
        ([TABLE, np.ones((4, 3))], b"", TABLE, "Only the first"),
        ([TABLE], b"\x93NUMPY\x01", TABLE, "last 7 bytes"),
    ],
)
def test_arrays_that_were_saved_one_after_another(tmp_path, arrays, tail, expected, verdict):
    with (tmp_path / "log.npy").open("wb") as file:
        for array in arrays:
            np.save(file, array)
        file.write(tail)
    with pytest.warns(UserWarning, match=verdict):
        assert_array_equal(lr.read_log(tmp_path / "log.npy", [0, 1]), expected)


def test_an_index_that_pandas_keeps_in_the_metadata(tmp_path):
    frame = pd.DataFrame({"x": TABLE[:, 1]}, index=pd.RangeIndex(100, 300, 50, name="time"))
    frame.to_parquet(path := tmp_path / "log.parquet")
    assert pq.read_schema(path).names == ["x"]
    assert_array_equal(lr.read_log(path, ["time", 0]), frame.reset_index())
    pq.write_table(pa.Table.from_pandas(frame).slice(1), path)
    with pytest.raises(lr.InputError, match="no variable 'time'"):
        lr.read_log(path, ["time"])


def workbook(rows):
    book = openpyxl.Workbook()
    for row in [["t", "x", "other"], *rows]:
        book.active.append(row)
    return book


@pytest.fixture
def read_book(tmp_path):
    def read_book(book, columns=("t", "x"), change=(b"", b""), **options):
        book.save(tmp_path / "saved.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "saved.xlsx") as old,
            zipfile.ZipFile(tmp_path / "log.xlsx", "w") as new,
        ):
            for name in old.namelist():
                new.writestr(name, re.sub(*change, old.read(name)))
        return lr.read_log(tmp_path / "log.xlsx", columns, **options)

    return read_book


def test_formulas_that_were_never_calculated(read_book):
    book = workbook([[0, 1.5], [1, "=A3*2"], [2, "=A4*2"]])
    no_value = rb"<v ?/>|<v></v>"
    with pytest.warns(UserWarning, match="row 3, column 2: no value was saved with 2"):
        assert_array_equal(read_book(book)[:, 1], [1.5, NAN, NAN])
    with pytest.warns(UserWarning, match="row 3, column 2: every formula was saved with the value 0"):
        read_book(book, change=(no_value, b"<v>0</v>"))
    assert_array_equal(read_book(book, change=(no_value, b"<v>4</v>"))[:, 1], [1.5, 4, 4])
    assert_array_equal(read_book(book, change=(b"><f>", b' t="str"><f>'))[:, 1], [1.5, NAN, NAN])
    assert_array_equal(read_book(book, ["t"])[:, 0], [0, 1, 2])


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize(
    ("start", "form", "seconds"),
    [
        (datetime.timedelta(hours=10), "hh:mm:ss.000", 36_000),
        (datetime.timedelta(seconds=86_399.9), "hh:mm:ss.000", 86_399.9),
        (datetime.timedelta(days=70), "[h]:mm:ss.000", 70 * 86_400),
        (datetime.datetime(2026, 3, 1, 10), "yyyy-mm-dd hh:mm:ss.000", 1_772_359_200),
    ],
)
def test_clock_times_keep_what_is_finer_than_a_millisecond(read_book, epoch, start, form, seconds):
    book = workbook([[start + k * datetime.timedelta(seconds=1 / 80), k] for k in range(20)])
    book.epoch = epoch
    for cell in book.active["A"][1:]:
        cell.number_format = form
    assert_allclose(read_book(book)[:, 0], seconds + np.arange(20) / 80, rtol=1e-15)


def test_formatting_far_from_the_data_is_ignored(read_book):
    book = workbook(TABLE.tolist())
    for place in ("XFD1", "A40000"):
        book.active[place].number_format = "0.00"
    assert_array_equal(read_book(book), TABLE)


@pytest.mark.parametrize("mark", ".,")
def test_numbers_as_text_beside_true_numbers(read_book, mark):
    assert_array_equal(read_book(workbook([[t, str(x).replace(".", mark), "a, b"] for t, x in TABLE])), TABLE)


def test_a_doubtful_number_as_text_is_not_guessed(read_book):
    book = workbook([[0.5, "3,125"]])
    with pytest.raises(lr.InputError, match="Set `decimal`"):
        read_book(book)
    assert read_book(book, decimal=",").tolist() == [[0.5, 3.125]]


@pytest.fixture
def read(tmp_path):
    def read(text, columns):
        (tmp_path / "log.txt").write_text(text)
        return lr.read_log(tmp_path / "log.txt", columns)

    return read


@pytest.mark.parametrize("text", ["t,Ref. position\n0, 1.5\n", "t\tRef. position\n0\t1.5\n"])
def test_a_word_of_a_name_is_no_column(read, text):
    with pytest.raises(lr.InputError, match="no column 'position'"):
        read(text, ["position"])


def test_names_on_two_lines_of_a_header(read):
    text = "Time,Speed,Torque\nms,motor speed,motor torque\ns,m/s,V\n0,1,2\n"
    assert read(text, ["Time", "motor speed", 2]).tolist() == [[0, 1, 2]]
    assert_array_equal(read(2 * text, ["motor torque", "time"]), [[2, 0], [NAN, NAN], [2, 0]])
    with pytest.raises(lr.InputError, match="no column"):
        read(text, ["Time", "v"])  # the unit of another signal


@pytest.mark.parametrize("separator", " \t,;")
def test_the_row_names_of_r(read, separator):
    text = '"t" "x" "mode"\n"1" 0 1.5 "on"\n"2" 0.05 NA "off"\n'.replace(" ", separator)
    assert_array_equal(read(text, ["t", "x"]), [[0, 1.5], [0.05, NAN]])
    assert_array_equal(read(2 * text, ["t"])[:, 0], [0, 0.05, NAN, 0, 0.05])
    with pytest.warns(UserWarning, match="'run1' was taken for a row name"):
        assert read(re.sub(r'"(\d)"', r'"run\1"', text), ["x"])[0] == 1.5


@pytest.mark.parametrize("text", ["t,x\n1,0,1.5\n", '"t","x"\n"1","0","1.5"\n', 't,x\n"1",0,1.5\n'])
def test_any_other_row_with_a_cell_too_many_is_refused(read, text):
    with pytest.raises(lr.InputError, match="3 cells where 2"):
        read(text, ["t", "x"])
