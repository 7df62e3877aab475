"""`suggest --out` changes the entries that it proposes, and nothing else of the user's."""

import codecs
import tomllib

import pytest

from learnrmpc.errors import InputError
from learnrmpc.io.files import make_folder
from learnrmpc.workflow.problem.tables import parse_toml, plain_text
from learnrmpc.workflow.suggest.filling import check_destination, filled_copy
from learnrmpc.workflow.suggest.proposal import Entry

TEXT = """# Prüfstand, 20 °C
[plant]
A = [
    [0, 1],    # position
    [0, -1],   # velocity
]  # from the data sheet

# Where the logs are
[log]
files = ["logs/a.csv", '/data/b.csv']  # in order
held_out_files = 'logs\\c.csv'
exclude = [{ file = "logs/a.csv", from = 3, to = 4 }]

[[unknown]]
unmodelled = 1   # a guess

# The second term
[[unknown]]
name = "b"
"""

ENTRIES = [
    Entry(("plant",), "A", [[0.0, 1.0], [0.0, -3.5]], "fitted"),
    Entry(("learning",), "bound", "membership"),
    Entry(("limits",), "sensor_noise", {"lower": [-1e-7], "upper": [1e-7]}),
    Entry(("unknown", 0), "unmodelled", 2.5, "was 1"),
    Entry(("unknown", 0), "variance", 4.0),
    Entry(("unknown", 1), "length_scale", [0.5]),
]


def read_toml(path):
    return parse_toml(path, plain_text(path, path.read_bytes()))


def write_filled(source, destination, entries):
    check_destination(source, destination)
    data = filled_copy(source, source.read_bytes(), entries, destination.parent)
    (make_folder(destination.parent) / destination.name).write_bytes(data)


def fill(tmp_path, data, entries=ENTRIES, name="new.toml"):
    (tmp_path / "old.toml").write_bytes(data)
    write_filled(tmp_path / "old.toml", tmp_path / name, entries)
    assert (tmp_path / "old.toml").read_bytes() == data
    return tmp_path / name


def test_only_the_proposed_lines_change(tmp_path):
    new = fill(tmp_path, TEXT.encode()).read_text("utf-8")
    lost = [line for line in TEXT.splitlines() if line not in new.splitlines()]
    assert lost == ["    [0, -1],   # velocity", "]  # from the data sheet", "unmodelled = 1   # a guess"]
    assert "    [0, -3.5],   # velocity\n]  # from the data sheet  # suggested: fitted\n" in new
    # A new key goes above the comment that heads the next table.
    assert "= 2.5   # a guess  # suggested: was 1\nvariance = 4.0  # suggested\n\n# The second term\n" in new
    assert '[learning]\nbound = "membership"  # suggested\n\n[[unknown]]' in new
    contents = tomllib.loads(new)
    assert contents["unknown"][1] == {"name": "b", "length_scale": [0.5]}
    assert contents["limits"]["sensor_noise"]["upper"] == [1e-7]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_and_the_line_ends_stay(tmp_path, encoding, line_end):
    plain = fill(tmp_path, TEXT.encode(), name="plain.toml").read_text("utf-8")
    new = fill(tmp_path, TEXT.replace("\n", line_end).encode(encoding))
    text = new.read_bytes().decode(encoding)
    assert text.split(line_end)[:-2] == plain.split("\n")[:-2]  # all but the checksum
    assert new.read_bytes().startswith(codecs.BOM_UTF8) == (encoding == "utf-8-sig")
    assert read_toml(new) == tomllib.loads(plain)


def test_no_break_spaces_and_a_missing_last_line_end(tmp_path):
    text = TEXT.replace('name = "b"\n', 'name\xa0=\xa0"b\xa0c"  # 1\xa0m')
    new = fill(tmp_path, text.encode())
    assert read_toml(new)["unknown"][1]["name"] == "b\xa0c" and "# 1\xa0m\n" in new.read_text("utf-8")


@pytest.mark.parametrize(
    "text",
    [
        "limits.sensor_noise.A = [[1]]\nlimits.sensor_noise.b = [0]\nunknown = [{}]\nlog.time = 0",
        "limits = { states = { lower = [0] } }\n[unknown]\nname = 'a'\n[log]",
        "[limits.states]\n[log]\n[limits.sensor_noise]\nlower = [0]\n[[unknown]]\n[[unknown.breaks]]",
    ],
)
def test_other_ways_to_write_tables(tmp_path, text):
    contents = read_toml(fill(tmp_path, text.encode(), ENTRIES[1:5]))
    term = contents["unknown"][0] if isinstance(contents["unknown"], list) else contents["unknown"]
    assert contents["limits"]["sensor_noise"] == {"lower": [-1e-7], "upper": [1e-7]}
    assert (term["unmodelled"], term["variance"], contents["learning"]["bound"]) == (2.5, 4, "membership")


def test_the_logs_are_found_from_another_folder(tmp_path):
    (tmp_path / "deep" / "down").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep" / "down")
    log = read_toml(fill(tmp_path, TEXT.encode(), name="link/new.toml"))["log"]
    assert log["files"] == ["../../logs/a.csv", "/data/b.csv"]
    assert (log["held_out_files"], log["exclude"][0]["file"]) == ("../../logs/c.csv", "../../logs/a.csv")


def test_a_legacy_file_can_name_any_folder(tmp_path):
    folder = tmp_path / "測定ü"
    folder.mkdir()
    new = fill(folder, TEXT.encode("cp1252"), name="../new.toml")
    assert read_toml(new)["log"]["files"][0] == "測定ü/logs/a.csv"


def test_only_an_unedited_copy_is_replaced(tmp_path):
    new = fill(tmp_path, TEXT.encode())
    assert "variance" not in fill(tmp_path, TEXT.encode(), ENTRIES[:1]).read_text("utf-8")
    with pytest.raises(InputError, match="exists"):
        write_filled(new, new, ENTRIES)
    edited = new.read_bytes() + b"# my note\n"
    new.write_bytes(edited)
    for name in ("new.toml", "old.toml", "."):
        with pytest.raises(InputError, match="exists"):
            fill(tmp_path, TEXT.encode(), name=name)
    assert new.read_bytes() == edited
