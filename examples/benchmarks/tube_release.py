"""The tube beside the last release, from the same starts: speed, cost, and what either can do.

python examples/benchmarks/tube_release.py

Two versions cannot share a process, so each gets one of its own, in turn.
"""

import contextlib
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import duration, print_table
from release import release_environment
from tube_plants import (
    Case,
    cart,
    cart_pole,
    controller,
    drive,
    exact_cart,
    joints,
    quadrotor,
    rig,
    spring,
    within,
)

import learnrmpc as lr

WORKER = "--worker"
TRUTHS = 12
RANDOM_PLANTS = 40
# Each plant, its number of runs, and the share of X from which they start.
PLANTS: dict[str, tuple[Callable[[], list[Case]], int, Any]] = {
    "Mass-spring-damper": (lambda: [spring(seed) for seed in range(TRUTHS)], 5, 1.0),
    "Cart": (lambda: [exact_cart()], 20, 1.0),
    "Cart with a sensor, a delay and rates": (lambda: [rig()], 20, [0.95, 0.15]),
    "Cart-pole, 20 ms": (lambda: [cart_pole(0.02)], 10, [0.9, 0.5, 0.5, 0.2]),
    "Six joints": (lambda: [joints()], 4, 0.8),
    "Quadrotor": (lambda: [quadrotor()], 4, 0.7),
}
STARTS_PER_RUN = 6  # the others only show whether a first plan is found


def cost(case: Case, mpc: lr.TubeMPC, states: np.ndarray, inputs: np.ndarray) -> float:
    Q = np.diag(case.Q) if np.ndim(case.Q) == 2 else case.Q
    return float(np.sum(Q * (states - mpc.target) ** 2) + np.sum(case.R * (inputs - mpc.target_input) ** 2))


def runs(cases: Callable[[], list[Case]], count: int, share: Any) -> dict[str, Any]:
    """Step times, each run's cost, and for each start whether it has a first plan."""
    found: dict[str, Any] = {"seconds": [], "costs": [], "starts": []}
    for seed, case in enumerate(cases()):
        plant = case.W.plant
        mpc = controller(case, target=case.targets[0])
        starts = np.random.default_rng(seed).uniform(
            *plant.states.bounds(), (STARTS_PER_RUN * count, plant.n_states)
        )
        for index, x in enumerate(share * starts):
            mpc.reset()
            result = None
            with contextlib.suppress(lr.InfeasibleError):
                result = drive(case, mpc, x, case.steps if index < count else 1)
            found["starts"].append(result is not None)
            if index < count:
                found["costs"].append(cost(case, mpc, *result[1:]) if result else np.nan)
                found["seconds"] += list(result[0]) if result else []
    return found


def sine_error(case: Case, speed: float) -> float:
    t = 0.1 * np.arange(220)
    sine = 1.5 * np.column_stack([np.sin(t), speed * np.cos(t)])
    states = drive(case, controller(case), np.zeros(2), 200, sine)[1]
    return float(np.sqrt(np.mean((states[100:, 0] - sine[100:201, 0]) ** 2)))


def limit_distance(case: Case) -> float:
    return float(3 - drive(case, controller(case, target=[3, 0]), np.zeros(2), 160)[1][80:, 0].mean())


def with_sensor(noise: float) -> Case:
    return rig()._replace(W=cart(C=[[1, 0]], sensor_noise=within([noise])))


def widest_designs() -> list[float]:
    """For each of the tests' random plants, the widest W of a shrinking sequence that has a design."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from adversary import random_problem

    sets = [random_problem(lr.TubeMPC, seed)[1] for seed in range(RANDOM_PLANTS)]
    return [float(np.mean(W.upper - W.lower)) for W in sets]


ERRORS = {
    "Sine: cart, all states wished": lambda: sine_error(exact_cart(), 1),
    "Sine: cart, position wished": lambda: sine_error(exact_cart(), np.nan),
    "Sine: cart with a sensor, a delay and rates": lambda: sine_error(rig(), np.nan),
    "Distance from the limit: cart": lambda: limit_distance(exact_cart()),
    "Distance: sensor of ±0.01": lambda: limit_distance(with_sensor(0.01)),
    "Distance: sensor of ±0.03": lambda: limit_distance(with_sensor(0.03)),
    "Distance: sensor, delay and rates": lambda: limit_distance(rig()),
}


def measure_all() -> dict[str, Any]:
    jobs = {name: partial(runs, *arguments) for name, arguments in PLANTS.items()}
    with warnings.catch_warnings(action="ignore"):
        return {name: job() for name, job in (jobs | ERRORS | {"designs": widest_designs}).items()}


def plant_row(name: str, ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    times = [np.percentile(each["seconds"], [50, 99]) for each in (ours, theirs)]
    speeds = [f"{duration(own)}, {other / own:.0f} ×" for own, other in zip(*times, strict=True)]
    costs = np.nanpercentile(np.divide(ours["costs"], theirs["costs"]), [50, 90, 100])
    own, other = np.array(ours["starts"]), np.array(theirs["starts"])
    starts = f"{other.sum()}, −{(other & ~own).sum()}, +{(own & ~other).sum()}"
    return [name, *speeds, ", ".join(f"{ratio:.3f}" for ratio in costs), starts]


def compare(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    header = [
        "Plant",
        "Median step",
        "99 %",
        "Cost: median, 90 %, worst",
        "Starts: the release's, lost, gained",
    ]
    print_table(header, (plant_row(name, ours[name], theirs[name]) for name in PLANTS if name in ours))
    rows = (
        [name, f"{ours[name]:.3g}", f"{ours[name] / theirs[name]:.3f}"] for name in ERRORS if name in ours
    )
    print_table(["Error", "Ours", "Over the release's"], rows)
    ratios = np.divide(ours["designs"], theirs["designs"])
    narrower, wider = (ratios < 1).sum(), (ratios > 1).sum()
    print(f"Of {len(ratios)} random plants, {narrower} need a narrower W, and {wider} take a wider one.")


def main() -> None:
    command = [sys.executable, __file__, WORKER]
    compare(
        *(pickle.loads(subprocess.check_output(command, env=env)) for env in (None, release_environment()))
    )


if __name__ == "__main__":
    if WORKER in sys.argv:
        sys.stdout.buffer.write(pickle.dumps(measure_all()))
    else:
        main()
