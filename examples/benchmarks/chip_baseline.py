"""The exported step on this machine, beside cvxpygen's code for a nominal linear MPC of the same size.

python examples/benchmarks/chip_baseline.py

Both are compiled by `cc -O2`, and get the states of one run of the cart, in turns.
"""

import contextlib
import ctypes
import io
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from chip import START, STEPS_PER_LEG, TARGET, exact_cart, there_and_back
from cvxpygen import cpg
from measure import duration, print_table

import learnrmpc as lr

ROUNDS = 30
DRIVERS = Path(__file__).with_name("chip_drivers")

Step = Callable[..., int]


def nominal_problem(mpc: lr.TubeMPC) -> cp.Problem:
    """The cart with no drag and no tube, and the LQR's cost at the end."""
    plant = mpc.plant
    x = cp.Variable((mpc.horizon + 1, plant.n_states), name="x")
    u = cp.Variable((mpc.horizon, plant.n_inputs), name="u")
    start = cp.Parameter(plant.n_states, name="start")
    target = cp.Parameter(plant.n_states, name="target")
    last_weight = np.linalg.cholesky(lr.lqr(plant, [10, 1], 1)[1])
    cost = cp.sum_squares((x[-1] - target) @ last_weight) + cp.sum_squares(u)
    constraints = [x[0] == start, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    for k in range(mpc.horizon):
        cost += cp.sum_squares(cp.multiply(np.sqrt([10, 1]), x[k] - target))
        constraints += [plant.states.A @ x[k + 1] <= plant.states.b, plant.inputs.A @ u[k] <= plant.inputs.b]
    return cp.Problem(cp.Minimize(cost), constraints)


def compiled(folder: Path, driver: str, sources: list[Path]) -> Any:
    includes = sorted({f"-I{header.parent}" for header in folder.rglob("*.h")})
    library = folder / "driver.so"
    command = ["cc", "-O2", "-fPIC", "-shared", *includes, DRIVERS / driver, *sources, "-o", library, "-lm"]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(library)).step


def exported(mpc: lr.TubeMPC, folder: Path) -> Step:
    lr.export_c(mpc, folder, "cart")
    return compiled(folder, "tube.c", [folder / "cart.c"])


def generated(mpc: lr.TubeMPC, folder: Path) -> Step:
    with contextlib.redirect_stdout(io.StringIO()):
        cpg.generate_code(nominal_problem(mpc), code_dir=str(folder), solver="OSQP", wrapper=False)
    sources = [file for file in (folder / "c").rglob("*.c") if "example" not in file.name]
    return compiled(folder, "nominal.c", [file for file in sources if "emosqp" not in file.name])


def one_run(step: Step, states: list[np.ndarray]) -> tuple[list[float], list[float]]:
    """The time and the input of each step."""
    seconds, inputs = [], []
    u = ctypes.c_double()
    for k, x in enumerate(states):
        target = TARGET if k < STEPS_PER_LEG else START
        arguments = (k, (ctypes.c_double * 2)(*x), (ctypes.c_double * 2)(*target), ctypes.byref(u))
        start = time.perf_counter()
        has_failed = step(*arguments)
        seconds.append(time.perf_counter() - start)
        if has_failed:
            raise RuntimeError(f"Step {k} gave no input.")
        inputs.append(u.value)
    return seconds, inputs


def main() -> None:
    mpc = exact_cart()
    states = [step.y for step in there_and_back(mpc)]
    with tempfile.TemporaryDirectory() as scratch:
        steps = {
            "The export": exported(mpc, Path(scratch, "tube")),
            "cvxpygen with OSQP, nominal": generated(mpc, Path(scratch, "nominal")),
        }
        runs = np.array([[one_run(step, states) for step in steps.values()] for _ in range(ROUNDS)])
    # Each step counts with its best time, which leaves out the operating system's pauses.
    seconds = runs[:, :, 0, 1:].min(axis=0)
    largest = np.abs(runs[:, :, 1]).max(axis=(0, 2))
    rows = [
        [name, duration(np.median(times)), duration(times.max()), f"{u:.6g}"]
        for name, times, u in zip(steps, seconds, largest, strict=True)
    ]
    print_table(["Code", "Median step", "Worst after the first", "Largest input, of 5"], rows)


if __name__ == "__main__":
    main()
