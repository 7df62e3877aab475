"""What lost and wrong readings do to the tutorial's cart, and what night setback saves in a room."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import print_table
from scipy.optimize import linprog
from tube_plants import drag, within

import learnrmpc as lr
from learnrmpc.workflow.starter import write_starter

box = lr.Polytope.box
MOVE = 100  # steps from −2 to 2, with time to settle
MOMENTS = range(1, 70)
COUNT = 1e-4  # of the encoder

Fault = Callable[
    [list[np.ndarray]], np.ndarray | None
]  # from the true readings so far to the one that arrives
FAULTS: dict[str, tuple[int, Fault]] = {
    "One lost": (1, lambda readings: None),
    "One repeated": (1, lambda readings: readings[-2]),
    "One wild, by +1 m": (1, lambda readings: readings[-1] + 1),
    "One wild, by −1 cm": (1, lambda readings: readings[-1] - 0.01),
    "Three lost": (3, lambda readings: None),
}


def tutorial_controller() -> lr.TubeMPC:
    with tempfile.TemporaryDirectory() as folder:
        write_starter(Path(folder), bare=True)
        W = lr.Problem.load(Path(folder) / "problem.toml").suggest().design().W
    start = within([0.03, 0.02]) + np.array([-2, 0])
    return lr.TubeMPC(W.plant, W, [10, 1], 1, 20, target=[2, 0], initial_states=start, recover=True)


def drive(mpc: lr.TubeMPC, controller: Callable[..., np.ndarray], steps: int, **keywords) -> lr.Trajectory:
    """A run of the cart, with its encoder and a load that jumps between its bounds."""
    rng = np.random.default_rng(0)
    mpc.reset()
    return lr.simulate(
        mpc.plant,
        controller,
        lambda x: drag(x[1]) + rng.choice([-0.05, 0.05]),
        [-2, 0],
        steps,
        sensor_noise=lambda x: COUNT * np.round(x[0] / COUNT) - x[0],
        **keywords,
    )


def move_with(mpc: lr.TubeMPC, moment: int, length: int, fault: Fault) -> tuple[float, int]:
    """The run's margin, and the steps from the fault's start until all plans are certified again."""
    readings, certified = [], []

    def controller(y: np.ndarray) -> np.ndarray:
        since = len(readings) - moment
        readings.append(y)
        plan = mpc.solve(fault(readings) if 0 <= since < length else y)
        certified.append(plan.certified)
        return plan.input

    margin = drive(mpc, controller, MOVE).margin
    return margin, max((k + 1 - moment for k in range(MOVE) if not certified[k]), default=0)


def faults_in_a_move(mpc: lr.TubeMPC) -> None:
    rows = []
    for name, (length, fault) in FAULTS.items():
        margins, steps = np.array([move_with(mpc, moment, length, fault) for moment in MOMENTS]).T
        rows.append([name, len(margins), (margins < 0).sum(), np.count_nonzero(steps), int(steps.max())])
    header = [
        "Reading",
        "Moments",
        "With a broken limit",
        "With an uncertified step",
        "Most steps until certified",
    ]
    print_table(header, rows)


def losses_on_a_sine(mpc: lr.TubeMPC, steps: int = 1000) -> None:
    def sine(t: float) -> list[float]:
        return [-2 * np.cos(0.7 * t), np.nan]

    rows = []
    for share in (0, 0.05, 0.2):
        lost = np.random.default_rng(1).random(steps) < share
        lost[0] = False
        run = drive(mpc, mpc, steps, reference=sine, lost=lost)
        error = np.sqrt(np.mean((run.states - run.reference)[:, 0] ** 2))
        uncertified = sum(not plan.certified for plan in run.plans)
        rows.append([f"{share:.0%}", f"{1000 * error:.2f} mm", uncertified, run.margin < 0])
    print_table(["Readings lost", "RMS error", "Uncertified steps", "A limit broken"], rows)


def rooms() -> dict[str, lr.Plant]:
    """In hours, kW and °C. The heater and the people warm the air."""
    common = {"inputs": box([0], [9]), "measured_disturbances": box([-8], [12]), "step": 1 / 6}
    return {
        "One temperature": lr.Plant.from_continuous(-0.1, 0.5, 0.5, box([14], [26]), E=0.1, **common),
        "Air and walls, with the air measured to ±0.05 K": lr.Plant.from_continuous(
            A=[[-0.6, 0.5], [0.25, -0.3]],
            B=[1, 0],
            G=[1, 0],
            E=[0.1, 0.05],
            states=box([14, 5], [26, 26]),
            C=[1, 0],
            sensor_noise=within([0.05]),
            **common,
        ),
    }


def least_energy(plant: lr.Plant, start: np.ndarray, pushes: np.ndarray, floor: np.ndarray) -> float:
    """The sum of the inputs of a planner that knows every push on the state beforehand."""
    steps = len(pushes)
    free, response = start, np.zeros((plant.n_states, steps))
    rows, bounds = [], []
    for k, push in enumerate(pushes):
        free, response = plant.A @ free + push, plant.A @ response
        response[:, k] = plant.B[:, 0]
        rows.append(-response[0])
        bounds.append(free[0] - floor[k + 1])
    return linprog(np.ones(steps), rows, bounds, bounds=np.ravel(plant.inputs.bounds())).fun


def night_setback(days: int = 3) -> None:
    steps = 144 * days
    hours = np.arange(steps + 25) / 6
    outdoors = 3 - hours / 15 - 5 * np.cos(2 * np.pi * (hours - 4) / 24)
    floor = np.where((hours % 24 >= 7) & (hours % 24 <= 22), 21, 16)
    rng = np.random.default_rng(0)
    weather = {"measured": outdoors, "forecast": outdoors + rng.uniform(-0.499, 0.499, len(hours))}
    people = 0.3 * (np.sin(hours[:steps]) > 0)
    rows = []
    for name, plant in rooms().items():
        start = np.array([19.0, 16.0])[: plant.n_states]
        on_air = np.append(1.0, np.full(plant.n_states - 1, np.nan))
        known = None if plant.C is None else within([0.5, 0.5]) + start
        W = lr.DisturbanceSets.constant(plant, 0, 0.3)
        mpc = lr.TubeMPC(plant, W, 1, 1, 24, target=start - 3, initial_states=known, forecast_error=0.5)
        loads = iter(people)
        run = lr.simulate(
            plant,
            mpc,
            lambda x, loads=loads: next(loads),
            start,
            steps,
            lower=np.outer(floor, on_air),
            **weather,
        )
        pushes = np.outer(outdoors[:steps], plant.E) + np.outer(people, plant.G)
        least = least_energy(plant, start, pushes, floor)
        warm = least_energy(plant, start, pushes, np.where(hours > 1, 21, 16))
        kept = run.margin >= 0 and all(plan.limits_kept for plan in run.plans)
        rows.append([name, kept, f"{run.inputs.sum() / least:.3f}", f"{warm / least:.3f}"])
    print_table(
        ["Room", "Comfort always kept", "Energy over the planner's", "The same for 21 °C all night"], rows
    )


if __name__ == "__main__":
    night_setback()
    cart = tutorial_controller()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lr.AssumptionWarning)  # each wrong reading is warned of
        faults_in_a_move(cart)
        losses_on_a_sine(cart)
