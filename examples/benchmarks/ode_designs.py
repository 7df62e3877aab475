"""What `design` costs for an ODE as the log grows, and the levels that four tanks hold with their √h known.

python examples/benchmarks/ode_designs.py [cost | tanks]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tomlkit
from measure import print_table
from true_plants import KINDS, make_rig, quadratic_drag

import learnrmpc as lr

ROWS = (2000, 200_000)
ROUGH_DRAG = len(KINDS) + KINDS.index(quadratic_drag)  # a seed
DESIGN = """
import resource, sys
from learnrmpc.cli import main
status = main(["design", sys.argv[1], "--out", sys.argv[2]])
used = resource.getrusage(resource.RUSAGE_SELF)
print(status, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def cost() -> None:
    """The whole command in a process of its own, with what `suggest` proposes from 2,000 rows."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        filled = folder / "filled.toml"
        lr.Problem.load(make_rig(ROUGH_DRAG, ROWS[0]).write(folder)).suggest().save(filled)
        for count in ROWS:
            make_rig(ROUGH_DRAG, count).write(folder)
            command = [sys.executable, "-c", DESIGN, filled, folder / "design"]
            printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
            status, seconds, peak = map(float, printed.split()[-3:])
            if status:
                raise RuntimeError(f"design failed on {count} rows.")
            rows.append((count, seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)))
    print_table(
        ["Rows", "CPU time of `design`", "Over the first", "Peak memory"],
        ([f"{count:,}", f"{t:.1f} s", f"{t / rows[0][1]:.1f}", f"{peak:,.0f} MB"] for count, t, peak in rows),
    )


# The tanks of K. H. Johansson, IEEE Transactions on Control Systems Technology 8(3), 2000, in cm and s.
AREAS = np.array([[28], [32], [28], [32]])
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981)
PUMPS = np.array([[2.33, 0], [0, 2.01], [0, 1.34], [1.0, 0]]) / AREAS
DRAINS = (np.eye(4, k=2) - np.eye(4)) / AREAS
LEVELS = ["h1", "h2", "h3", "h4"]
LOWER = [1, 1, 0, 0]
UPPER = [20, 20, 4, 4]
STEP = 0.5
COUNT = 0.002  # of the level sensors
TANK_ROWS = 4000
PARTS = 5  # of a step, in the integration


def outflows(levels: np.ndarray) -> np.ndarray:
    """Torricelli's law, off by up to 4 %."""
    levels = np.maximum(levels, 0)
    return OUTLETS * np.sqrt(levels) * (1 + 0.04 * np.cos(levels / 5 + np.arange(4)))


def tanks_step(levels: np.ndarray, pumps: np.ndarray) -> np.ndarray:
    part = STEP / PARTS
    for _ in range(PARTS):
        middle = levels + part / 2 * (PUMPS @ pumps + DRAINS @ outflows(levels))
        levels = levels + part * (PUMPS @ pumps + DRAINS @ outflows(middle))
    return levels


def tanks_file(folder: Path) -> Path:
    """The pumps fill and drain the tanks in turn."""
    rng = np.random.default_rng(0)
    levels = np.array([10, 10, 1.5, 1.5])
    is_filling = True
    log = []
    for k in range(TANK_ROWS):
        is_filling = levels[:2].min() < 20.5 if is_filling else levels[:2].max() < 0.9
        if k % 20 == 0:
            pumps = rng.uniform(3, 6, 2) if is_filling else rng.uniform(0, 0.8, 2)
        log.append([k * STEP, *np.round(levels / COUNT) * COUNT, *pumps])
        levels = tanks_step(levels, pumps)
    np.savetxt(
        folder / "log.csv", log, "%.10g", ",", header=",".join(["time", *LEVELS, "u1", "u2"]), comments=""
    )
    terms = [
        {"features": [name], "known": f"{outlet:.5f} * sqrt({name})"}
        for name, outlet in zip(LEVELS, OUTLETS, strict=True)
    ]
    contents = {
        "plant": {"states": LEVELS, "inputs": ["u1", "u2"], "ode": True, "step": STEP}
        | {"A": np.zeros((4, 4)).tolist(), "B": PUMPS.tolist(), "G": DRAINS.tolist()},
        "limits": {
            "states": {"lower": LOWER, "upper": UPPER},
            "inputs": {"lower": [0, 0], "upper": [6, 6]},
            "sensor_noise": {"lower": [-COUNT / 2] * 4, "upper": [COUNT / 2] * 4},
        },
        "log": {"files": ["log.csv"], "time": "time"},
        "unknown": terms,
        "controller": {"Q": [1, 1, 0.01, 0.01], "R": 10, "horizon": 10, "target": [10, 10, 1.4, 1.2]},
    }
    (folder / "problem.toml").write_text(tomlkit.dumps(contents), encoding="utf-8")
    return folder / "problem.toml"


def resting_levels(mpc: lr.TubeMPC, wanted: float) -> np.ndarray:
    """Where the two lower levels of the true tanks come to rest."""
    mpc.reset()
    levels = np.array([10, 10, 1.4, 1.2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that the wish is out of reach
        warnings.simplefilter("error", lr.AssumptionWarning)
        for _ in range(1000):
            pumps = mpc(np.round(levels / COUNT) * COUNT, reference=[wanted, wanted, np.nan, np.nan])
            levels = tanks_step(levels, pumps)
            if (levels < LOWER).any() or (levels > UPPER).any():
                raise RuntimeError("A limit was broken.")
    return levels[:2]


def tanks() -> None:
    """`suggest` and `design` with no edit between, and then a run to each limit."""
    with tempfile.TemporaryDirectory() as folder:
        design = lr.Problem.load(tanks_file(Path(folder))).suggest().design()
    if design.failure:
        raise design.failure
    lowest = resting_levels(design.controller, LOWER[0]).max()
    highest = resting_levels(design.controller, UPPER[0]).min()
    share = (highest - lowest) / (UPPER[0] - LOWER[0])
    print_table(
        ["Limits", "Levels held", "Share of the range"],
        [[f"{LOWER[0]} to {UPPER[0]} cm", f"{lowest:.2f} to {highest:.2f} cm", f"{100 * share:.0f} %"]],
    )


if __name__ == "__main__":
    for part in (cost, tanks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
