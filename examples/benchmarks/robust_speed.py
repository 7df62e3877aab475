"""The cost of RobustMPC's sets as the terms grow in number.

python examples/benchmarks/robust_speed.py
"""

from functools import partial

import numpy as np
from measure import duration, median_time, peak_memory, print_table

import learnrmpc as lr

NODES = 400
HORIZON = 20


def joints(count: int) -> lr.DisturbanceSets:
    """Unit masses, each with an unknown spring on its position and an unknown drag on its speed."""
    A = np.eye(2 * count, k=count)
    B = np.eye(2 * count)[:, count:]
    X = lr.Polytope.box([-1] * 2 * count, [1] * 2 * count)
    U = lr.Polytope.box([-3] * count, [3] * count)
    plant = lr.Plant.from_continuous(A, B, np.hstack([B, B]), X, U, step=0.1)
    nodes = np.linspace(-1, 1, NODES)
    force = -0.05 * np.tanh(3 * nodes)
    terms = [lr.Term([state], [nodes], force - 0.02, force + 0.02) for state in range(2 * count)]
    return lr.DisturbanceSets.from_terms(plant, terms)


def cost_of_terms(count: int) -> list[object]:
    W = joints(count)
    plant = W.plant
    gain = lr.lqr(plant, 1, 1)[0]
    tasks = [
        partial(joints, count),
        partial(W, np.zeros(plant.n_states)),
        partial(lr.tighten, plant, W, gain, HORIZON),
        partial(lr.RobustMPC, plant, W, 1, 1, HORIZON, backend="daqp"),
    ]
    times = [duration(median_time(task, rounds=3)) for task in tasks]
    return [plant.n_terms, *times, f"{peak_memory(tasks[2]):.1f} MB"]


if __name__ == "__main__":
    header = ["Terms", "Build W", "`W(x)`", "`tighten`", "`RobustMPC`", "Memory of `tighten`"]
    print_table(header, map(cost_of_terms, (3, 6, 12)))
