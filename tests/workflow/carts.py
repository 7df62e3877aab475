"""Small simulated rigs, each as a log and a problem file."""

import json
import re

import numpy as np

from learnrmpc.workflow.design import design
from learnrmpc.workflow.problem.reading import read_problem

MEMBERSHIP = {"learning": {"bound": "membership"}, "unknown": {"noise": None, "unmodelled": 0.075}}


def drag(v):
    return -np.tanh(2 * v) - 0.2 * v


def box(*half_widths):
    return {"lower": [-size for size in half_widths], "upper": list(half_widths)}


def as_toml(value):
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items() if item is not None)
            + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value).replace("Infinity", "inf")


def write_problem(folder, tables, columns, *changes):
    """Each of `changes` updates some keys of some tables. None removes a key."""
    for change in changes:
        tables = tables | {
            name: keys if isinstance(keys, list) else tables.get(name, {}) | keys
            for name, keys in change.items()
        }
    np.savetxt(
        folder / "log.csv",
        np.column_stack([*columns.values()]),
        "%.12g",
        ",",
        header=",".join(columns),
        comments="",
    )
    path = folder / "problem.toml"
    path.write_text("".join(f"{name} = {as_toml(table)}\n" for name, table in tables.items()))
    return path


def speed_log(wanted=2.2, d=drag, scatter=0.05, kicks=(), rows=800, seed=0):
    """v⁺ = v + 0.1 (u + d), controlled to follow a sine of the amplitude `wanted`, or its entries."""
    steps = np.arange(rows)
    wanted = wanted * np.sin(steps / 15) if np.isscalar(wanted) else wanted
    extra = np.random.default_rng(seed).uniform(-scatter, scatter, rows)
    for row, size in dict(kicks).items():
        extra[row] += size
    v, u = np.zeros(rows + 1), np.zeros(rows)
    for k in steps:
        u[k] = 3 * (wanted[k] - v[k]) - d(wanted[k])
        v[k + 1] = v[k] + 0.1 * (u[k] + d(v[k]) + extra[k])
    return {"time": steps / 10, "v": v[:-1], "u": u}


def speed_problem(folder, columns, *changes):
    """One state, with input limits that the log reaches."""
    tables = {
        "plant": {
            "states": ["v"],
            "inputs": ["u"],
            "continuous": False,
            "step": 0.1,
            "A": 1,
            "B": 0.1,
            "G": 0.1,
        },
        "limits": {"states": box(2), "inputs": box(float(np.nanmax(np.abs(columns["u"]))))},
        "log": {"files": ["log.csv"], "time": "time", "tuning_fraction": 0.25, "held_out_fraction": 0.25},
        "unknown": {"features": ["v"], "variance": 0.8, "length_scale": 0.7, "rkhs_bound": 7, "noise": 0.04}
        | {"unmodelled": 0.05},
    }
    return write_problem(folder, tables, columns, *changes)


def designed(path):
    return design(read_problem(path))


def codes(findings):
    return [finding.code for finding in findings]


def only(findings, code):
    (found,) = [finding for finding in findings if finding.code == code]
    return found


def advice(message):
    """The entries of the `exclude` that a message proposes."""
    entries = re.findall(r'\{ file = "(.*?)", from = (\d+), to = (\d+) \}', message)
    return [{"file": file, "from": int(first), "to": int(last)} for file, first, last in entries]
