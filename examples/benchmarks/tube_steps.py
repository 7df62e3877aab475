"""The time of the tube's steps through changes of target, as whole calls from Python.

python examples/benchmarks/tube_steps.py [number of cases]
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from measure import duration, print_table
from tube_plants import Case, cart_pole, controller, drive, exact_cart, joints, quadrotor, rig

CASES: dict[str, Callable[[], Case]] = {
    "Cart, 100 ms": exact_cart,
    "Cart with a sensor, a delay and rates": rig,
    "Cart-pole, 20 ms": partial(cart_pole, 0.02),
    "Cart-pole, 1 ms": partial(cart_pole, 0.001),
    "Six joints, a term each, 50 ms": joints,
    "Quadrotor, three terms of three features, 50 ms": quadrotor,
}
LEAST_STEPS = 4000


def row(name: str) -> list[str]:
    """To a distant target and back, again and again. `set_target` itself is not timed."""
    case = CASES[name]()
    x = case.targets[0]
    mpc = controller(case, target=x)
    times = []
    for leg in range(1, max(LEAST_STEPS // case.steps, 2) + 1):
        target = mpc.set_target(case.targets[leg % 2])
        seconds, states, _ = drive(case, mpc, x, case.steps)
        times.append(seconds)
        x = states[-1]
        if np.abs(x - target).max() > 0.2:
            raise RuntimeError("The plant did not arrive.")
    seconds = np.concatenate(times)
    return [name, f"{len(seconds):,}", *map(duration, np.percentile(seconds, [50, 99, 99.9, 100]))]


def main(count: int = len(CASES)) -> None:
    header = ["Plant and sampling time", "Steps", "Median", "99 %", "99.9 %", "Worst"]
    print_table(header, map(row, list(CASES)[:count]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
