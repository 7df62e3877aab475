import csv
import subprocess
import sys
from dataclasses import fields, is_dataclass
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow import outputs
from learnrmpc.workflow.report import summary

ONLY_W = "[controller]"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_folder_and_the_page_of_a_good_log(cart, command):
    done = command(cart(), figures=True)
    assert (done.status, done.err) == (0, "")
    assert (
        sorted(contents(done.folder))
        == sorted({*outputs.NAMES} - {"windows.svg"})
        == sorted(done.summary["files"])
    )
    assert done.summary["simulation"]["end"] == pytest.approx([2, 0], abs=0.02)
    v = np.linspace(-2, 2, 4001)
    lower, upper = lr.load_disturbance_sets(done.folder / "W.json").interval(np.column_stack([0 * v, v]))
    drag = (-np.tanh(2 * v) - 0.2 * v)[:, None]
    assert (lower <= drag - 0.05).all() and (drag + 0.05 <= upper).all()

    page = Page(done.folder / "report.html")
    assert len(page.links) == 5 and all(link.startswith("data:") for link in page.links)
    for words in ("1 − 0.001", "Norm that the data need", "Autocorrelation", "200 of 200", "velocity ≥ -2"):
        assert words in page.text
    assert 'class="done"' in (done.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
def test_names_stay_text(cart, command):
    names, term = ["=1+1", r"$\frac$ <b>速度</b>"], "<i>a</i> & $b$"
    path = cart(
        {
            '["position", "velocity"]': f"['{names[0]}', '{names[1]}']",
            '# states = ["q", "dq"]': 'states = ["position", "velocity"]',
            'features = ["velocity"]': f"features = ['{names[1]}']",
            '"drag"': f"'{term}'",
            "Cart with unknown drag": "<u>$title</u>",
            "-tanh(2 * velocity) - 0.2 * velocity": "-tanh(2 * x[1]) - 0.2 * x[1]",
            "steps = 60": "steps = 2",
        }
    )
    done = command(path, figures=True)
    page = Page(done.folder / "report.html")
    assert not page.tags & {"b", "i", "u"}
    assert all(words in page.text for words in (*names, term, "<u>$title</u>"))
    for file, shown in (("band.svg", [names[1], term]), ("run.svg", names), ("tightening.svg", names)):
        assert set(shown) <= set(ElementTree.parse(done.folder / file).getroot().itertext())
    with (done.folder / "run.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["time", "'=1+1", names[1], "force"]


def test_the_manual_explains_every_key_of_the_summary():
    page = (Path(__file__).parents[2] / "docs" / "report.md").read_text(encoding="utf-8")
    records = [value for value in vars(summary).values() if is_dataclass(value)]
    keys = {field.name for record in records for field in fields(record)}
    assert len(keys) > 50 and {key for key in keys if f"`{key}`" not in page} == set()


def test_a_second_design_leaves_no_stale_file_and_keeps_others(cart, command):
    folder = command(cart({"steps = 60": "steps = 2"})).folder
    (folder / "notes.txt").write_text("mine")
    assert "run.csv" in contents(folder)
    done = command(cart(until=ONLY_W))
    assert sorted(contents(folder)) == sorted([*done.summary["files"], "notes.txt"])
    assert "run.csv" not in contents(folder)


@pytest.mark.parametrize(("log", "words"), [("run.csv", "is an input"), ("log.csv", "not from an earlier")])
def test_a_users_file_is_never_replaced(cart, command, tmp_path, log, words):
    path = cart({'["log.csv"]': f'["{log}"]'})
    (tmp_path / "run.csv").write_bytes((tmp_path / "log.csv").read_bytes())
    before = contents(tmp_path)
    done = command(path, out=tmp_path)
    assert done.status == 2 and words in done.err
    assert command(path, out=tmp_path / "log.csv" / "out").status == 2
    assert contents(tmp_path) == before


def test_a_failed_write_keeps_the_earlier_design(cart, command, monkeypatch):
    folder = command(cart(until=ONLY_W)).folder
    before = contents(folder)

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(outputs, "export_sets", full_disk)
    assert command(cart({"delta = 0.001": "delta = 0.01"}, ONLY_W)).status == 2
    assert contents(folder) == before


def test_a_misspelt_key_is_reported_before_heavy_imports(cart):
    code = (
        "import sys; from learnrmpc.cli import main; "
        "print(main(sys.argv[1:]), {'sklearn', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    path = cart({"horizon": "horizn"})
    done = subprocess.run([sys.executable, "-c", code, "design", path], capture_output=True, text=True)
    assert done.stdout.strip() == "2 set()"
    assert "Did you mean 'horizon'?" in done.stderr


def test_a_problem_with_no_title_is_exported_under_its_files_name(cart, command, tmp_path):
    path = cart({'title = "Cart with unknown drag"': "", "steps = 60": "steps = 2"})
    folder = command(path.rename(path.with_name("trolley.toml"))).folder
    assert main(["export", str(folder), "--out", str(tmp_path / "c")]) == 0
    assert '"trolley' in (tmp_path / "c" / "controller.h").read_text(encoding="utf-8")
