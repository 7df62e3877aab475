"""The code in the README, the docs, the docstrings and the examples runs."""

import ast
import doctest
import importlib
import os
import re
import runpy
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

import learnrmpc as lr
from learnrmpc import limits
from learnrmpc.cli import main

ROOT = Path(__file__).parents[1]


def blocks(page, language="python"):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


def broken_promises(plant, run):
    """The steps that broke a limit. An uncertified plan excuses its own two states, and no input."""
    certified = [plan.certified for plan in run.plans] or [True] * len(run.inputs)
    if all(certified):
        return [] if run.margin >= 0 else ["the run"]
    rates = plant.input_rates
    return [
        k
        for k, u in enumerate(run.inputs)
        if not plant.inputs.contains(u)
        or (k and rates is not None and not rates.contains(u - run.inputs[k - 1]))
        or (certified[k] and not all(plant.states.contains(x) for x in run.states[k : k + 2]))
    ]


def test_an_uncertified_step_excuses_no_other():
    plant = lr.Plant(1, 1, 1, lr.Polytope.box([-1], [1]), lr.Polytope.box([-1], [1]))
    plans = [SimpleNamespace(certified=certified) for certified in (False, True, True)]
    run = lr.Trajectory(np.array([[2], [1], [0.5], [1.5]]), np.array([[-1], [-0.5], [1]]), -1, plans)
    assert broken_promises(plant, run) == [2]


def follow_the_shell(page):
    """Make the files that a page's Python may open: run its `learnrmpc init`, and the `cd` that follows."""
    for block in blocks(page, "sh"):
        for line in block.splitlines():
            if line.startswith("learnrmpc init "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
            elif line.startswith("cd ") and Path(line.split()[1]).is_dir():
                os.chdir(line.split()[1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, monkeypatch):
    trees = [ast.parse(block) for block in blocks(page)]
    claims = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Assert)]
    assert claims, "a page's code must assert what it is there to show"
    simulate = lr.simulate

    def judged(plant, *arguments, **keywords):
        run = simulate(plant, *arguments, **keywords)
        assert not broken_promises(plant, run)
        return run

    monkeypatch.setattr(lr, "simulate", judged)
    follow_the_shell(page)
    namespace = {}
    for tree in trees:
        exec(compile(tree, page.name, "exec"), namespace)


def test_only_one_python_block_is_left_out():
    """A block that is fenced as `py`, or indented, is not run. This one needs cvxpygen and a compiler."""
    left_out = []
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))):
        fences = re.findall(r"^.*(?:```|~~~) *py.*$", page.read_text(encoding="utf-8"), re.I | re.MULTILINE)
        left_out += [page.name for fence in fences if fence != "```python"]
    assert left_out == ["other-tools.md"]
    (block,) = blocks(ROOT / "docs" / "other-tools.md", "py")
    assert "cvxpygen" in ast.unparse(ast.parse(block))


def test_the_examples_in_docstrings_hold():
    files = [file for file in ROOT.glob("learnrmpc/**/*.py") if b">>> " in file.read_bytes()]
    assert files
    for file in files:
        module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        assert doctest.testmod(module).failed == 0


def test_the_page_of_limits_states_each_one():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|.*\| ([\d,]+)( MiB)? \| `(\w+)` \|$", page, re.MULTILINE)
    stated = [(name, int(number.replace(",", "")) * (2**20 if unit else 1)) for number, unit, name in rows]
    enforced = [(name, value) for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(stated) == sorted(enforced)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_closed_loop():
    assert 0 <= example("closed_loop")["run"].margin < 1e-6 and Path("closed_loop.png").exists()


def test_plot_tightening(capsys):
    example("plot_tightening")
    hull, learned = map(float, re.findall(r"area of (\S+),", capsys.readouterr().out))
    assert hull < learned and Path("tightening.png").exists()


def test_own_controller():
    assert 1.8 < np.abs(example("own_controller")["run"].states[:, 1]).max() <= 2


def test_python_control_loop():
    result = example("python_control_loop")
    assert pytest.approx(result["run"].states, abs=1e-9) == result["response"].outputs.T


def test_tracking():
    run = example("tracking")["run"]
    within_limits = slice(30, 120)
    assert (
        np.abs(run.states - run.reference)[within_limits, 0].max() < 0.05
    )  # the load that the model misses leaves 0.03
    assert run.reference[:, 0].max() > 3 and 0 <= run.margin < 0.05


def test_output_feedback():
    run = example("output_feedback")["run"]
    assert run.margin >= 0 and run.states[-1, 0] > 2.85


def test_learning_while_running(capsys):
    assert example("learning_while_running")["margin"] >= 0
    widths, areas = np.array(re.findall(r"width (\S+), .* area (\S+)", capsys.readouterr().out), float).T
    assert (np.diff(widths) < 0).all() and (np.diff(areas) > 0).all() and areas[-1] > 5 * areas[0]
