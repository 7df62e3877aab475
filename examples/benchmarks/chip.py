"""Instructions and memory of the exported step, on an emulated Cortex-M7 and M4. No real board is used.

python examples/benchmarks/chip.py [M7] [M4] [--keep DIR]

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from measure import print_table
from tube_plants import cart, drag, within

import learnrmpc as lr

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import chips

STEPS_PER_LEG = 50
START = np.array([-2.0, 0.0])
TARGET = [2.0, 0.0]
NOISE = 0.01
UNKNOWN = 0.09  # the part of the drag that the midpoint of W misses, with either sign


def exact_cart() -> lr.TubeMPC:
    W = cart()
    return lr.TubeMPC(W.plant, W, [10, 1], 1, 15, target=TARGET)


def rig() -> lr.TubeMPC:
    W = cart(C=[1, 0], sensor_noise=within([NOISE]), delay=1, input_rates=within([1.5]))
    return lr.TubeMPC(W.plant, W, [10, 1], 1, 15, target=TARGET, initial_states=within([3, 0.3]))


CASES = {"The cart, exact states": exact_cart, "The cart with a sensor, a delay and rates": rig}


def there_and_back(mpc: lr.TubeMPC) -> list[Any]:
    """To the target, at the speed limit for much of the way, and back under a reference."""
    plant = mpc.plant
    rng = np.random.default_rng(0)
    x = START
    waiting = [mpc.initial_input] * plant.delay
    steps = []
    for k in range(2 * STEPS_PER_LEG):
        y = x if plant.C is None else plant.C @ x + rng.uniform(-NOISE, NOISE)
        step, _ = chips.recorded(mpc, y, **({} if k < STEPS_PER_LEG else {"reference": [START]}))
        steps.append(step)
        acting, *waiting = [*waiting, step.u]
        x = plant.A @ x + plant.B @ acting + plant.G[:, 0] * (drag(x[1]) + rng.uniform(-UNKNOWN, UNKNOWN))
        if x not in plant.states:
            raise RuntimeError("A limit was broken.")
    if np.abs(x - START).max() > 0.2:
        raise RuntimeError("The cart did not come back.")
    return steps


def rows(name: str, chosen: list[str], folder: Path) -> list[list[str]]:
    mpc = CASES[name]()
    chips.write(mpc, there_and_back(mpc), folder)
    found = []
    for chip in chosen:
        run = chips.replay(folder, chip)
        if run.difference:
            raise RuntimeError(f"The inputs on the {chip} differ from Python's by {run.difference}.")
        first, *later = run.instructions
        counts = [f"{round(count, -3):,.0f}" for count in (np.median(later), max(later), first)]
        sizes = [f"{size / 1000:.1f} kB" for size in (run.ram, run.code + run.data, run.stack)]
        found.append([name, chip, *counts, *sizes])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chips", nargs="*", default=list(chips.CHIPS))
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the sources and the images there")
    arguments = parser.parse_args()
    header = ["Plant", "Chip", "Median step", "Worst after the first", "First", "RAM", "Flash", "Stack"]
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(arguments.keep or scratch, case.__name__) for name, case in CASES.items()}
        print_table(header, (row for name in CASES for row in rows(name, arguments.chips, folders[name])))


if __name__ == "__main__":
    main()
