import codecs
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import learnrmpc as lr
from learnrmpc import limits
from learnrmpc.io.logs.reading import read_table

NAMES = ["time", "position", "voltage"]
HEADER = "time,position,voltage\n"
ROWS = "0,1.234,-2.5\n0.01,-0.5,1e-3\n0.02,1250.75,3\n"
CLEAN = HEADER + ROWS
VALUES = np.array([[0, 1.234, -2.5], [0.01, -0.5, 1e-3], [0.02, 1250.75, 3]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = ROWS.replace(",", "   ")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, columns=NAMES, name="log.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return lr.read_log(tmp_path / name, columns, **options)

    return read


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "time position voltage\n" + SPACED,
    "spaces and units": "time [s] position [m] voltage (V)\n" + SPACED,
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()),
    "thousands": GERMAN.replace("1250", "1.250"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Prüfstand 3 bei 20 °C\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "preamble": "sep=,\nAxis test\nrate,100\n1,2,3\n\n" + CLEAN,
    "preamble with the names": "channels,voltage,position,time\nvoltage,position,time\n" + CLEAN,
    "hash header": "# a title\n# " + CLEAN,
    "savetxt": "# time position voltage\n" + SPACED,
    "percent header": "%time\tposition\tvoltage\n" + ROWS.replace(",", "\t"),
    "units row": HEADER + "s,-,V\n-,-,-\n" + ROWS,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": HEADER + ROWS.replace("\n", ",,\n"),
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "case and spaces": " TIME , Posi tion,Voltage [V]\n" + ROWS,
    "footer": CLEAN + "End of log\n# done",
    "remarks": HEADER.replace("\n", ",note\n") + ROWS.replace("-2.5", '-2.5,"a, b"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("e-3", "D-03"),
}


@pytest.mark.filterwarnings("ignore:.*(above the header|row of empty cells)")
@pytest.mark.parametrize("variant", SAME)
def test_every_way_of_saving_gives_the_same_numbers(read, variant):
    assert_array_equal(read(SAME[variant]), VALUES)
    assert_array_equal(read(SAME[variant], "position"), VALUES[:, [1]])


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")])
@pytest.mark.parametrize("header", [True, False])
def test_reads_what_pandas_writes(read, sep, decimal, header):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) * 10.0 ** rng.integers(-9, 9, (200, 3))
    values[rng.integers(1, 200, 20), 1] = NAN
    frame = pd.DataFrame(values, columns=NAMES)
    text = frame.to_csv(sep=sep, decimal=decimal, index=False, header=header, na_rep="NA" * (sep == " "))
    assert_array_equal(read(text, NAMES[::-1] if header else [2, 1, 0]), values[:, ::-1])


@pytest.mark.parametrize(("name", "page"), [("Höhe", "cp1252"), ("ток", "cp1251"), ("速度", "cp932")])
def test_names_in_legacy_code_pages(read, name, page):
    assert_array_equal(read(f"t;{name}\n0;1,5\n".encode(page), [name]), [[1.5]])


def test_a_rare_code_page_can_be_named(read):
    content = "t,ток\n0,1.5\n".encode("koi8-r")
    with pytest.raises(lr.InputError, match="encoding"):
        read(content, ["ток"])
    assert read(content, ["ток"], encoding="koi8-r") == 1.5


def test_names_that_differ_in_case_or_hold_spaces(read):
    assert_array_equal(read("v,V\n1,2\n", ["V", "v"]), [[2, 1]])
    assert_array_equal(read("time  motor angle\n1  2\n", ["motor angle", 0]), [[2, 1]])
    assert_array_equal(read('time "motor angle"\n1 2\n', ["motor_angle"]), [[2]])
    assert_array_equal(read("voltage,10\ntime,voltage\n0,1\n", ["voltage"]), [[1]])


@pytest.mark.parametrize("word", ["", " ", "NaN", "NA", "#N/A", "null", "-"])
def test_a_missing_value_is_nan(read, word):
    assert_array_equal(read(f"a,b\n{word},1\n2,{word}\n", ["a", "b"]), [[NAN, 1], [2, NAN]])


@pytest.mark.parametrize("between", ["# second run", "a,b", "a,b\ns,m", "#1,1"])
def test_runs_in_one_file_stay_apart(read, between):
    assert_array_equal(read(f"a,b\n1,2\n{between}\n3,4\n", ["a", "b"]), [[1, 2], [NAN, NAN], [3, 4]])


def test_each_row_knows_its_line_and_run(tmp_path):
    (path := tmp_path / "log.csv").write_text("title\na,b,c\n1,2,3\n\n,,3\n# again\n4,5,6\n")
    table = read_table(path, ["a", "b"])
    assert_array_equal(table.values, [[1, 2], [NAN, NAN], [NAN, NAN], [4, 5]])
    assert table.lines.tolist() == [3, 5, 7, 7]
    assert table.separators.tolist() == [False, False, True, False]
    assert table.runs.tolist() == [0, 0, 1, 1]
    assert table.where(1) == f"{path}, line 5"


def test_time_stamps_become_seconds(read):
    stamps = read("t,x\n2024-03-31T01:59:59.5+01:00,1\n2024-03-31 03:00:00+02:00,2\n", ["t"])
    assert_allclose(np.diff(stamps[:, 0]), 0.5)
    assert read("t;x\n01:02:03,25;1\n", ["t"]) == 3723.25


@pytest.mark.parametrize(
    "cell",
    [
        *("01.03.2026 09:00:00,5", "1.3.2026 9:00:00.5", "2026/03/01 09:00:00.5"),
        *("01-Mar-2026 09:00:00.5", "3/1/2026 9:00:00.5 AM"),
    ],
)
def test_dates_as_spreadsheets_write_them(read, cell):
    assert read(f"t;x\n{cell};1\n", ["t"]) == pd.Timestamp("2026-03-01T09:00:00.5Z").timestamp()


@pytest.mark.parametrize("cell", ["03/01/26 10:00:00", "2026/03/01 13:00:00 PM", "31.02.2026 10:00:00"])
def test_a_doubtful_date_is_never_guessed(read, cell):
    with pytest.raises(lr.InputError, match=r"line 2, column 1.*Write times in seconds"):
        read(f"t;x\n{cell};1\n", ["t"])


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_thousands_or_fraction_is_never_guessed(read, cell, point, comma):
    content = f"a;b\n1;2\n3;{cell}\n"
    with pytest.raises(lr.InputError, match=r"log.csv, line 3, column 2 \('b'\).*can mean.*decimal"):
        read(content, ["b"])
    assert read(content, ["b"], decimal=".")[1] == point
    assert read(content, ["b"], decimal=",")[1] == comma


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,fault\n", "line 3, column 2 ('b'): 'fault' is not"),
        ("a,b\n1.5,2\n3,(2.5)\n", "minus in front"),
        ("a,b\n1.5,2\n3,2.5-\n", "minus in front"),
        ("a,b\n1.5,2\n3,1_0\n", "line 3, column 2"),
        ("a,b\n1.5,2\n3,1e999\n", "line 3, column 2"),
        ("a,b\n#DIV/0!,2\n", "line 2, column 1"),
        ("a,b\n13/13/2024 10:00,2\n", "line 2, column 1"),
        ("a;b\n0,5;2\n3;0.5\n", "line 3, column 2"),
        ("a;b\n0,5;2\n3;1.500\n", "can mean"),
        ("a,b\n1,5,2,5\n", "line 2, column 3"),
        ("a,b,c\n1,2,3\n4,5\n", "line 3, column 3"),
        ("a b c\n1 2 3\n4   6\n", "line 3, column 3"),
        ("a,b\n1,2\nsecond run\n3,4\n", "line 3: 'second run'"),
        ("# a,b\n1,2\n# b,a\n3,4\n", "line 3: the columns change order"),
        ("a,b,b\n1,2,3\n", "columns 2 and 3 both match"),
        ("title\na,bb\n1,2\n", "line 2: there is no column 'b'. Did you mean 'bb'?"),
        ("1,2\n3,4\n", "positions"),
        ("a,b\n", "no row of numbers"),
        ("\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
)
def test_what_cannot_be_read_is_located(read, content, message):
    with pytest.raises(lr.InputError, match=r"log\.csv.*" + re.escape(message)):
        read(content, ["a", "b"])


@pytest.mark.parametrize(
    "options", [{"columns": []}, {"columns": None}, {"columns": [-1]}, {"decimal": ";"}, {"encoding": "no"}]
)
def test_bad_arguments_are_named(read, options):
    with pytest.raises(lr.InputError, match=next(iter(options))):
        read(CLEAN, **options)


def archive(kind, **variables):
    buffer = io.BytesIO()
    if kind == "mat":
        savemat(buffer, variables, do_compression=True)
    else:
        np.savez_compressed(buffer, **variables)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["mat", "npz"])
def test_archives(read, kind):
    name = f"log.{kind}"
    content = archive(kind, Time=VALUES[:, 0], tall=VALUES[:, 1:], wide=VALUES[:, 1:].T, z=[1j] * 3, k=2)
    assert_array_equal(read(content, ["time", "tall[0]", "wide[1]"], name), VALUES)
    for columns, message in [
        (["tall"], "Ask for"),
        (["tall[2]"], "Ask for"),
        (["z"], "real numbers"),
        (["time", "k"], "equally many"),
        (["tme"], "Did you mean 'Time'"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            read(content, columns, name)
    for damaged in (content[:150], b"", CLEAN.encode()):
        with pytest.raises(lr.InputError, match="damaged"):
            read(damaged, ["time"], name)


def test_fields_of_a_struct(read):
    content = archive("mat", run=dict(zip(NAMES, VALUES.T, strict=True)))
    assert_array_equal(read(content, ["run.time", "position", "voltage"], "log.mat"), VALUES)


def test_pickled_arrays_are_not_loaded(read):
    content = archive("npz", time=VALUES[:, 0], notes=np.array([1.0, 2.0, 3.0], dtype=object))
    assert_array_equal(read(content, ["time"], "log.npz"), VALUES[:, :1])
    with pytest.raises(lr.InputError, match="real numbers"):
        read(content, ["notes"], "log.npz")


def test_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    packed = {"mat": archive("mat", s={"x": np.zeros(9999)}), "npz": archive("npz", x=np.zeros(9999))}
    assert all(len(content) < 1000 for content in packed.values())
    monkeypatch.setattr("scipy.io.loadmat", None)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    for kind, content in {**packed, "csv": "x\n" + "1\n" * 9999}.items():
        with pytest.raises(lr.InputError, match="above the limit"):
            read(content, ["x"], f"log.{kind}")
