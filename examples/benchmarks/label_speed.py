"""The time to turn a long log into labels.

python examples/benchmarks/label_speed.py [rows]
"""

import sys
import time

import numpy as np
from measure import duration, peak_memory, print_table
from scipy.signal import lfilter

import learnrmpc as lr

STEP = 0.01
A = np.array([[0, 1.0], [0, 0]])
B = np.array([[0], [1.0]])
ROUNDS = 5


def make_plant(**keywords):
    box = lr.Polytope.box
    limits = box([-9, -9], [9, 9]), box([-1], [1]), box([-1e-6, 0], [1e-6, 0])
    return lr.Plant.from_continuous(A, B, B, *limits, step=STEP, **keywords)


def make_log(stamps):
    """The states and inputs of a free mass, with each input held until the next stamp."""
    intervals = np.diff(stamps, append=stamps[-1])
    inputs = lfilter([1, -2, 1], 1, np.random.default_rng(0).uniform(-0.25, 0.25, len(stamps)))
    speed = np.append(0, np.cumsum(inputs * intervals)[:-1])
    position = np.append(0, np.cumsum(speed * intervals + inputs * intervals**2 / 2)[:-1])
    return np.column_stack([position, speed]), inputs


def least_time(function):
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def from_states(rows):
    stamps = STEP * np.arange(rows)
    plant = make_plant()
    log = make_log(stamps)
    return lambda: lr.labels_from_log(plant, *log, time=stamps).values


def from_outputs(stamps, **keywords):
    plant = make_plant(C=[[1, 0]], sensor_noise=lr.Polytope.box([-1e-5], [1e-5]))
    states, inputs = make_log(stamps)
    keywords |= {"ranges": (-1, 1), "time": stamps}
    return lambda: lr.labels_from_outputs(plant, states[:, 0], inputs, [1], **keywords)[0]


def main(rows):
    uneven = np.cumsum(np.random.default_rng(1).uniform(0.05, 0.15, rows)) * STEP
    cases = {
        "`labels_from_log`, exact states": from_states(rows),
        "`labels_from_outputs`, position only": from_outputs(STEP * np.arange(rows)),
        "The same, uneven and ten times as fast": from_outputs(uneven, resample=True, continuous=(A, B)),
    }
    table = []
    for name, case in cases.items():
        cost = [duration(least_time(case)), f"{peak_memory(case):.0f} MB"]
        table.append([name, f"{len(case()):,}", *cost])
    print_table([f"{rows:,} rows", "Labels", "Time", "Peak memory"], table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
