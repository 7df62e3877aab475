"""Wrote files/ with release 0.2.0, apart from rig/problem.toml. It shows where those files come from.

Never run it with a later version: the files stand for what users have on their disks.
"""

import inspect
import json
import runpy
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

import learnrmpc as lr
from learnrmpc.cli import main

FILES = Path(__file__).with_name("files")
REFERENCE = Path(lr.__file__).parents[1] / "docs" / "api.md"
box = lr.Polytope.box


def write_signatures():
    """Everything on the page of the API reference, under the path that it showed."""
    describe = runpy.run_path(str(FILES.parents[1] / "write_files.py"))["describe"]
    listed = [line[4:].rsplit(".", 1) for line in REFERENCE.read_text().splitlines() if line[:4] == "::: "]
    listed.remove(["learnrmpc", "plotting"])
    listed += [["learnrmpc.plotting", name] for name in lr.plotting.__all__]
    signatures = {}
    for module, name in listed:
        item = getattr(import_module(module), name)
        if name.endswith(("Error", "Warning")):
            signatures[f"{module}:{name}"] = None
            continue
        is_only_handed_out = name in ("ParametricQP", "AffineMap", "Suggestion")
        signatures[f"{module}:{name}"] = None if is_only_handed_out else describe(item)
        for method in dir(item) if inspect.isclass(item) else ():
            function = getattr(item, method)
            ours = inspect.isroutine(function) and "learnrmpc" in str(getattr(function, "__module__", ""))
            if ours and (method == "__call__" or not method.startswith(("_", "set_predict", "set_score"))):
                signatures[f"{module}:{name}.{method}"] = describe(function)
    lines = [f' "{path}": {json.dumps(rows)}' for path, rows in signatures.items()]
    (FILES / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_sets():
    model = ([[0.9, 0.1], [0, 0.8]], [0, 1], np.eye(2), box([-1, -2], [1, 2]), box([-3], [3]))
    rig = {"C": [1, 0], "sensor_noise": box([-0.01], [0.02]), "delay": 2, "input_rates": box([-1], [1.5])}
    first = lr.Term([0], [[-1, 1 / 3, 1]], [-0.03, -0.01, 0], [0, 0.02, 0.04])
    second = lr.Term([1], [[-2, 2]], [0.05, -0.15], [0.15, -0.05])
    table = np.sqrt(np.arange(6)).reshape(3, 2) / 70
    of_an_input = lr.Term([2, 1], [[-3, 0, 3], [-2, 2]], -table, table + 0.01)
    sets = {
        "own_grids": lr.DisturbanceSets.from_terms(lr.Plant(*model), [first, second]),
        "sensor": lr.DisturbanceSets.from_terms(
            lr.Plant(*model, box([-1e-3] * 2, [1e-3] * 2), step=0.1, **rig),
            [lr.Term([], [], -0.01, 0.02), of_an_input],
            delta=0.01,
            assumptions={"source": "Prüfstand"},
        ),
    }
    for name, W in sets.items():
        W.save(FILES / f"{name}.json")
        for suffix in ("mat", "npz"):
            lr.export_sets(FILES / f"{name}.{suffix}", W)


def write_log():
    """Two rows to a step of the model, with a glitch on line 302."""
    model = lr.Plant.from_continuous(
        [[0, 1], [0, -1]], [0, 1], [0, 1], box([-2, -1], [2, 1]), box([-3], [3]), step=0.05
    )
    x = np.zeros(2)
    force = 0.0
    lines = ["q,u"]
    for row in range(600):
        if row % 2 == 0:
            acting, drag = force, -0.3 * np.tanh(x[1])
            force = np.round(1.6 * np.sin(row / 14) - 0.3 * x[0], 3)
        lines.append(f"{x[0] + (row == 300):.4f},{force:.3f}")
        x = model.A @ x + model.B @ [acting] + model.G @ [drag]
    (FILES / "rig" / "log.csv").write_text("\n".join(lines) + "\n")


def write_design():
    write_log()
    with tempfile.TemporaryDirectory() as folder:
        assert main(["design", str(FILES / "rig" / "problem.toml"), "--out", folder]) == 0
        for file in ("summary.json", "design.npz", "W.json", "run.csv"):
            shutil.copy(Path(folder, file), FILES / "rig")


if __name__ == "__main__":
    assert lr.__version__ == "0.2.0" and not hasattr(lr, "load_controller")
    write_signatures()
    write_sets()
    write_design()
