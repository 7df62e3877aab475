"""Plants for the tube's benchmarks, each with its true d and a W around it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

import learnrmpc as lr
from learnrmpc.experiments import mass_spring_damper as paper

GRAVITY = 9.81


class Case(NamedTuple):
    """A controller's arguments, the true d, and two targets to move between, each for `steps` steps."""

    W: lr.DisturbanceSets
    d: Callable[[np.ndarray], Any]
    Q: Any
    R: Any
    horizon: int
    targets: tuple[np.ndarray, np.ndarray]
    steps: int
    options: dict[str, Any] | None = None


def controller(case: Case, **options: Any) -> lr.TubeMPC:
    return lr.TubeMPC(case.W.plant, case.W, case.Q, case.R, case.horizon, **(case.options or {}), **options)


def drive(
    case: Case, mpc: lr.TubeMPC, x: np.ndarray, steps: int, reference: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time of each whole call, the states and the inputs. The sensor errs at its extremes."""
    plant = case.W.plant
    errors = np.zeros((steps, plant.n_outputs))
    if plant.sensor_noise is not None:
        errors += plant.sensor_noise.bounds()[1] * np.random.default_rng(0).choice([-1, 1], errors.shape)
    returned = list(mpc.past_inputs)
    seconds = []
    states = [np.array(x, float)]
    for k, error in enumerate(errors):
        x = states[-1]
        y = (x if plant.C is None else plant.C @ x) + error
        rows = None if reference is None else reference[k : k + case.horizon + plant.delay + 1]
        start = time.perf_counter()
        u = mpc(y, reference=rows)
        seconds.append(time.perf_counter() - start)
        returned.append(u)
        states.append(plant.A @ x + plant.B @ returned[-1 - plant.delay] + plant.G @ np.atleast_1d(case.d(x)))
    if not (plant.states.contains(states).all() and plant.inputs.contains(returned).all()):
        raise RuntimeError("A constraint was broken.")
    return np.array(seconds), np.array(states), np.array(returned[-steps:])


def within(half_widths: Any) -> lr.Polytope:
    return lr.Polytope.box(-np.array(half_widths, float), half_widths)


def drag(speed: Any) -> Any:
    return -np.tanh(2 * speed) - 0.2 * speed


def cart(**keywords: Any) -> lr.DisturbanceSets:
    """The starter's cart, with its drag known to ±0.1."""
    A = [[0, 1], [0, 0]]
    plant = lr.Plant.from_continuous(A, [0, 1], [0, 1], within([3, 2]), within([5]), step=0.1, **keywords)
    speed = np.linspace(-2, 2, 201)
    return lr.DisturbanceSets(plant, [1], [speed], drag(speed) - 0.1, drag(speed) + 0.1)


def exact_cart() -> Case:
    there = np.array([2.0, 0])
    return Case(cart(), lambda x: drag(x[1]), [10, 1], 1, 15, (there, -there), 60)


def rig() -> Case:
    """That cart with only its position measured, a delay and a rate limit."""
    W = cart(C=[[1, 0]], sensor_noise=within([0.01]), delay=1, input_rates=within([1.5]))
    return exact_cart()._replace(W=W, options={"initial_states": within([3, 0.3])})


def spring(seed: int) -> Case:
    """The paper's mass-spring-damper, with a random force that was learned from 100 samples."""
    example = paper.learn(seed, "union")
    return Case(example.W, example.d, paper.Q, paper.R, paper.HORIZON, (np.zeros(2), np.zeros(2)), 40)


def cart_pole(step: float) -> Case:
    """An upright pole of 0.5 m and 0.1 kg on a cart of 1 kg with unknown drag."""
    A = np.array([[0, 1, 0, 0], [0, 0, -0.1 * GRAVITY, 0], [0, 0, 0, 1], [0, 0, 2.2 * GRAVITY, 0]])
    B = [0, 1, 0, -2]
    plant = lr.Plant.from_continuous(A, B, B, within([2, 2, 0.3, 3]), within([15]), step=step)
    speed = np.linspace(-2, 2, 201)
    W = lr.DisturbanceSets(plant, [1], [speed], drag(speed) - 0.05, drag(speed) + 0.05)
    there = np.array([1.5, 0, 0, 0])
    return Case(W, lambda x: drag(x[1]), [10, 1, 10, 1], 0.1, 20, (there, -there), round(4 / step))


def joints(count: int = 6) -> Case:
    """Coupled joints, each with its own motor and its own friction."""
    inverse_mass = np.linalg.inv(np.eye(count) + 0.2 * (np.eye(count, k=1) + np.eye(count, k=-1)))
    A = np.eye(2 * count, k=count)
    B = np.vstack([0 * inverse_mass, inverse_mass])
    plant = lr.Plant.from_continuous(A, B, B, within([2] * 2 * count), within([8] * count), step=0.05)
    speed = np.linspace(-2, 2, 101)
    terms = [lr.Term([count + j], [speed], drag(speed) - 0.05, drag(speed) + 0.05) for j in range(count)]
    there = np.concatenate([np.linspace(-1.5, 1.5, count), np.zeros(count)])
    W = lr.DisturbanceSets.from_terms(plant, terms)
    return Case(W, lambda x: drag(x[count:]), [20] * count + [1] * count, 0.2, 15, (there, -there), 80)


def quadrotor() -> Case:
    """Near hover, with the drag along each axis depending on all three speeds."""
    tilting = [[0, 1, 0], [0, 0, GRAVITY], [0, 0, -8]]  # position, speed and tilt, under an attitude loop
    A = block_diag(tilting, tilting, [[0, 1], [0, 0]])
    B = block_diag([[0], [0], [8]], [[0], [0], [8]], [[0], [1]])
    speeds = [1, 4, 7]
    X = within([3, 2, 0.4, 3, 2, 0.4, 3, 2])
    plant = lr.Plant.from_continuous(A, B, np.eye(8)[:, speeds], X, within([0.5, 0.5, 4]), step=0.05)

    def air(v: np.ndarray) -> np.ndarray:
        return -0.15 * np.linalg.norm(v, axis=0) * v

    axes = [np.linspace(-2, 2, 21)] * 3
    tables = air(np.array(np.meshgrid(*axes, indexing="ij")))
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term(speeds, axes, m - 0.05, m + 0.05) for m in tables])
    there = np.array([2, 0, 0, -1.5, 0, 0, 1, 0])
    return Case(
        W, lambda x: air(x[speeds]), [10, 1, 1, 10, 1, 1, 10, 1], [10, 10, 1], 15, (there, -there), 120
    )
