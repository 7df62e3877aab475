"""Binary formats and compression. Each file is written by the format's own library, where there is one."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import learnrmpc as lr
from learnrmpc import limits
from learnrmpc.io.logs.reading import read_table

NAN = np.nan
NAMES = ["t", "x", "u"]
VALUES = np.array([[0, 1.234, -2], [0.5, NAN, 1e-9], [1, 0.1, 3], [1.5, 7, 4]])
FRAME = pd.DataFrame(VALUES, columns=NAMES)


def save_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def add_matlab(group, name, value, matlab_class="double"):
    dataset = group.create_dataset(name, data=np.atleast_2d(np.transpose(value)), compression="gzip")
    dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return dataset


def save_plain_hdf5(path, frame):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/table", data=frame.to_records(index=False), compression="gzip")


WRITERS = {
    "log.csv.gz": lambda path, frame: frame.to_csv(path, index=False),
    "log.csv.bz2": lambda path, frame: frame.to_csv(path, index=False),
    "log.csv.xz": lambda path, frame: frame.to_csv(path, index=False),
    "log.zip": lambda path, frame: frame.to_csv(path, index=False),
    "log.xlsx": lambda path, frame: frame.to_excel(path, index=False),
    "log.parquet": lambda path, frame: frame.to_parquet(path),
    "log.npy": lambda path, frame: np.save(path, frame.to_records(index=False)),
    "log.h5": save_plain_hdf5,
    "log.mat": lambda path, frame: save_v73(path, lambda file: [add_matlab(file, *c) for c in frame.items()]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers(tmp_path, name):
    WRITERS[name](path := tmp_path / name, FRAME)
    assert_array_equal(lr.read_log(path, ["U", "t", "x"]), VALUES[:, [2, 0, 1]])
    if path.suffix not in (".h5", ".mat"):
        assert_array_equal(lr.read_log(path, [1, 0]), VALUES[:, [1, 0]])
    with pytest.raises(lr.InputError, match="The choices are"):
        lr.read_log(path, ["t", "speed"])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(lr.InputError, match=f"{name} is damaged"):
        lr.read_log(path, NAMES)


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"log.npy"}))
def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    rows = 2000 if name == "log.xlsx" else 20_000
    WRITERS[name](path := tmp_path / name, pd.DataFrame({"x": np.zeros(rows)}))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 50_000)
    assert path.stat().st_size < 50_000
    monkeypatch.delattr(pq.ParquetFile, "read")
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(lr.InputError, match="above the limit"):
        lr.read_log(path, ["x"])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("log.xlsx", "openpyxl", "excel"),
        ("log.parquet", "pyarrow.parquet", "parquet"),
        ("log.mat", "h5py", "hdf5"),
    ],
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name, FRAME)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lr.InputError, match=rf"{name} needs .*pip install .* extra '{extra}'"):
        lr.read_log(tmp_path / name, NAMES)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_is_told_by_the_contents(tmp_path, module):
    np.save(buffer := io.BytesIO(), VALUES)
    (tmp_path / "log.dat").write_bytes(module.compress(buffer.getvalue()))
    assert_array_equal(lr.read_log(tmp_path / "log.dat", [0, 1, 2]), VALUES)


def test_a_plain_npy_array_has_positions_and_no_pickles(tmp_path):
    np.save(path := tmp_path / "log.npy", VALUES.T)
    table = read_table(path, [2, "log[0]"])
    assert_array_equal(table.values, VALUES[:, [2, 0]])
    assert table.where(1) == f"{path}, row 2"
    with pytest.raises(lr.InputError, match="positions"):
        lr.read_log(path, ["x"])
    np.save(path, VALUES.astype(object))
    with pytest.raises(lr.InputError, match="allow_pickle"):
        lr.read_log(path, [0])


def test_numpy_times_become_seconds(tmp_path):
    stamps = np.array(["1970-01-02T00:00:00.25", "NaT"], dtype="datetime64[ms]")
    np.savez(tmp_path / "log.npz", stamp=stamps, span=np.array([5, 1500], dtype="timedelta64[ms]"))
    assert_array_equal(lr.read_log(tmp_path / "log.npz", ["stamp", "span"]), [[86400.25, 0.005], [NAN, 1.5]])


def test_the_types_of_parquet(tmp_path):
    stamps = pd.to_datetime(["2026-03-01T10:00:00.25+01:00", None], utc=True).as_unit("ns")
    columns = {
        "stamp": stamps,
        "count": [2**60 + 1, None],
        "on": [True, False],
        "v": [[1.0, 2.0, 3.0], None],
        "pose": [{"x": 1.5, "spin": {"z": 4}}, {"x": 2.5, "spin": {"z": 5}}],
        "mode": ["1", "2"],
        "ragged": [[1], [1, 2]],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "log.pq")
    assert_array_equal(
        lr.read_log(path, ["stamp", "count", "on", "v[2]", "pose.x", "z"]),
        [[stamps[0].timestamp(), 2.0**60, 1, 3, 1.5, 4], [NAN, NAN, 0, NAN, 2.5, 5]],
    )
    for column, message in [
        ("mode", "real numbers"),
        ("v", "Ask for"),
        ("ragged[0]", "row 1"),
        (9, "no column"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            lr.read_log(path, [column])


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_a_sheet_follows_the_rules_of_text(tmp_path):
    start = datetime.datetime(2026, 3, 1, 10, tzinfo=datetime.UTC)
    stamps = [start.replace(tzinfo=None, microsecond=k) for k in (0, 250_000)]
    rows = [["Rig 3"], [], ["time", "motor\nangle [rad]", 'the "note"'], ["s", "rad"]]
    rows += [[stamps[0], 1.234, "1,5"], [stamps[1]], ["Mean", 1.234]]
    save_workbook(path := tmp_path / "log.xlsx", About=[["by", "the lab"]], Data=rows)
    for decimal in (None, ",", "."):
        table = read_table(path, ["time", "motor angle"], decimal=decimal)
        assert_array_equal(table.values, [[start.timestamp(), 1.234], [start.timestamp() + 0.25, NAN]])
    assert table.where(1) == f"{path}, row 6"
    assert len(table.notes) == 1 and "sheet 'Data', row 7" in table.notes[0]


def test_choosing_a_sheet(tmp_path):
    path = tmp_path / "log.xlsx"
    save_workbook(path, One=[["x"], [1]], Two=[["x"], [2]], Bad=[["y", "z"], [3, 4], ["#DIV/0!", 5]])
    with pytest.warns(UserWarning, match="only the sheet 'One'.*'Two!name'"):
        assert lr.read_log(path, ["x"]) == 1
    assert lr.read_log(path, ["Two!x"]) == 2
    with pytest.raises(lr.InputError, match="one sheet"):
        lr.read_log(path, ["One!x", "Two!x"])
    with pytest.raises(lr.InputError, match="sheet 'Bad', row 3, column 1"):
        lr.read_log(path, ["y"])


def test_a_sheet_that_understates_its_size_is_read_whole(tmp_path):
    FRAME.to_excel(buffer := io.BytesIO(), index=False)
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(tmp_path / "log.xlsx", "w") as new:
        assert b'ref="A1:C5"' in old.read("xl/worksheets/sheet1.xml")
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:C5"', b'ref="A1:B2"'))
    assert_array_equal(lr.read_log(tmp_path / "log.xlsx", NAMES), VALUES)


def matlab_object(name):
    """An element of the opaque class, in which MATLAB saves a string or a table."""

    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    words = b"".join(element(1, word) for word in (name, b"MCOS", b"string"))
    return element(14, flags(17) + words + element(14, handle))


@pytest.mark.filterwarnings("error")
def test_objects_in_a_mat_file_do_not_hide_its_arrays(tmp_path):
    savemat(path := tmp_path / "log.mat", {"data": VALUES})
    path.write_bytes(path.read_bytes() + matlab_object(b"title") + matlab_object(b"operator"))
    assert_array_equal(lr.read_log(path, [0, 1, 2]), VALUES)
    with pytest.raises(lr.InputError, match="only MATLAB reads"):
        lr.read_log(path, ["title"])


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("version", ["7", "7.3"])
def test_simulinks_structure_with_time(tmp_path, count, version):
    def fill(file):
        signals = file.create_group("scope/signals")
        signals.attrs["MATLAB_class"] = np.bytes_("struct")
        add_matlab(file["scope"], "time", VALUES[:, 0])
        if count == 1:
            add_matlab(signals, "values", VALUES[:, 1:])
        else:
            stored = [add_matlab(file, f"#refs#/{k}", VALUES[:, 1:] + k).ref for k in range(count)]
            signals["values"] = np.array([stored], dtype=h5py.ref_dtype).T

    path = tmp_path / "log.mat"
    if version == "7":
        signals = np.array(
            [(VALUES[:, 1:] + k, "name") for k in range(count)], [("values", "O"), ("label", "O")]
        )
        savemat(path, {"scope": {"time": VALUES[:, 0], "signals": signals}})
    else:
        save_v73(path, fill)
    last = count - 1
    read = lr.read_log(path, ["time", "scope.signals[0].values[0]", f"scope.signals[{last}].values[1]"])
    assert_array_equal(read, np.add(VALUES, [0, 0, last]))


def test_a_field_of_a_struct_array_does_not_hide_a_plain_one(tmp_path):
    events = np.array([(1.0,), (2.0,)], [("time", "O")])
    savemat(tmp_path / "log.mat", {"events": events, "run": {"time": VALUES[:, 0]}})
    assert_array_equal(lr.read_log(tmp_path / "log.mat", ["time"]), VALUES[:, :1])


def test_hdf5_text_objects_and_links_are_not_signals(tmp_path):
    def fill(file):
        add_matlab(file, "title", np.array([82, 105, 103], "u2"), "char")
        add_matlab(file, "table", np.arange(6, dtype="u4"), "timetable")
        add_matlab(file, "nothing", np.array([0, 0], "u8")).attrs["MATLAB_empty"] = 1
        file["linked"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/run/table")
        file.create_dataset("outside", (2,), "u1", external=[(str(tmp_path / "other.h5"), 0, 2)])
        file["run/table"] = FRAME.to_records(index=False)  # the namesake of what is linked
        file["by_way_of"] = h5py.SoftLink("/linked")
        file["group/by_way_of"] = [1.0, 2.0]
        file["loop"] = h5py.SoftLink("/loop")
        file["circle"] = file["/"]

    save_plain_hdf5(tmp_path / "other.h5", FRAME)
    save_v73(path := tmp_path / "log.mat", fill)
    expected = dict.fromkeys(["title", "table", "nothing"], "real numbers")
    expected |= dict.fromkeys(["outside", "linked", "by_way_of", "loop"], "another file")
    for name, message in (expected | {"linked.t": "no variable"}).items():
        with pytest.raises(lr.InputError, match=message):
            lr.read_log(path, [name])


OCTAVE = """\
# Created by Octave 9.1.0
# name: title
# type: string
# elements: 1
# length: 5
Rig 3


# name: t
# type: double_range
# base, limit, increment
0 0.29999999999999999 0.10000000000000001


# name: run
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: x
# type: matrix
# rows: 4
# columns: 2
 1 2
 3 NA
 5 6
 7 8


# name: ticks
# type: int16 matrix
# ndims: 2
 4 2
  1
  2
  3
  4
  5
  6
  7
  8


# name: u
# type: matrix
# rows: 1
# columns: 4
 -1 -2 -3 -4
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_octaves_text(tmp_path, newline):
    (path := tmp_path / "log.mat").write_text(OCTAVE, newline=newline)
    expected = [[0, 2, 5, -1], [0.1, NAN, 6, -2], [0.2, 6, 7, -3], [0.3, 8, 8, -4]]
    assert_allclose(lr.read_log(path, ["t", "run.x[1]", "run.ticks[1]", "u"]), expected)
    path.write_text(OCTAVE.replace(" 5 6\n", ""))
    with pytest.raises(lr.InputError, match="damaged"):
        lr.read_log(path, ["x[0]"])


def test_matlabs_ascii(tmp_path):
    np.savetxt(path := tmp_path / "log.mat", VALUES, fmt="%16.7e", delimiter="")
    assert_array_equal(lr.read_log(path, [0, 1, 2]), VALUES)
    with pytest.raises(lr.InputError, match="positions"):
        lr.read_log(path, ["x"])
