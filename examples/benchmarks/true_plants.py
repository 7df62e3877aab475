"""Rigs that are true ODEs, with a quantised sensor, and the logs that an engineer might take of them.

Each is ẋ = A x + B u + G (f(x) + load). The load jumps to a new level every few steps, at any instant.
`make_rig(seed)` goes through the kinds of plant, the styles of log, and whether the file states the sensor's
bound, so that any 48 seeds in a row have each combination once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from scipy.linalg import expm, solve_discrete_are

ROWS = 1200
PARTS = 10  # of a step, in the integration
LOAD_STEPS = 5  # between the load's jumps, on average
COUNTS = (4096, 16384)  # least and most, over the span of a sensor
STYLES = ("smooth", "rough", "partial")


@dataclass(frozen=True)
class Physics:
    """One plant, and the ranges that it is meant to work in."""

    states: list[str]
    outputs: list[int]
    A: Any
    B: Any
    G: Any
    f: Callable[[Any], list[float]]
    features: list[int]  # the state that each term depends on
    load: float
    step: float
    half_ranges: list[float]
    inputs: tuple[float, float]
    rest: list[float]  # the direction in which the plant's resting points lie
    centre: float = 0.0  # of the working range, along `rest`
    pace: float = 1.0  # of the log's sweeps, in radians per unit of time
    jumps_at_rest: bool = False


def _mass(f: Callable[[Any], list[float]], feature: int, **others: Any) -> Physics:
    shape = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "G": [[0], [1]], "rest": [1, 0]}
    return Physics(["position", "speed"], [0], f=f, features=[feature], **(shape | others))


def pendulum(size: float) -> Physics:
    return _mass(
        lambda x: [-9.81 * size * math.sin(x[0])],
        0,
        A=[[0, 1], [0, -0.2]],
        load=0.1,
        step=0.025,
        half_ranges=[1.5, 3],
        inputs=(-20, 20),
        pace=1.6,
    )


def stribeck_motor(size: float) -> Physics:
    def friction(x: Any) -> list[float]:
        return [-size * math.copysign(0.6 + 0.3 * math.exp(-((x[1] / 0.4) ** 2)), x[1]) - 0.2 * x[1]]

    return _mass(friction, 1, load=0.05, step=0.04, half_ranges=[2, 2], inputs=(-8, 8), jumps_at_rest=True)


def _spring(cubic: float) -> Physics:
    return _mass(
        lambda x: [cubic * x[0] ** 3],
        0,
        A=[[0, 1], [-1, -0.3]],
        load=0.03,
        step=0.05,
        half_ranges=[1.2, 2],
        inputs=(-12, 12),
        pace=1.2,
    )


def hardening_spring(size: float) -> Physics:
    return _spring(-2 * size)


def softening_spring(size: float) -> Physics:
    return _spring(2 * size)


def quadratic_drag(size: float) -> Physics:
    return _mass(
        lambda x: [-0.6 * size * x[1] * abs(x[1])],
        1,
        load=0.03,
        step=0.05,
        half_ranges=[2.5, 2],
        inputs=(-6, 6),
        pace=0.7,
    )


def two_masses(size: float) -> Physics:
    """The force drives the first, a spring drags the second, and each has its own friction and encoder."""
    return Physics(
        states=["first", "first_speed", "second", "second_speed"],
        outputs=[0, 2],
        A=[[0, 1, 0, 0], [-8, -0.8, 8, 0.8], [0, 0, 0, 1], [8, 0.8, -8, -0.8]],
        B=[[0], [1], [0], [0]],
        G=[[0, 0], [1, 0], [0, 0], [0, 1]],
        f=lambda x: [-0.4 * size * math.tanh(2 * x[1]), -0.2 * size * x[3] * abs(x[3])],
        features=[1, 3],
        load=0.02,
        step=0.05,
        half_ranges=[2, 2, 2, 2],
        inputs=(-10, 10),
        rest=[1, 0, 1, 0],
        pace=0.8,
    )


def tank(size: float) -> Physics:
    """The level in cm. The whole outflow is unknown, so A = 0."""
    return Physics(
        states=["level"],
        outputs=[0],
        A=[[0]],
        B=[[0.1]],
        G=[[1]],
        f=lambda x: [-0.1 * size * math.sqrt(max(x[0], 0))],
        features=[0],
        load=0.005,
        step=1.0,
        half_ranges=[8],
        inputs=(0, 10),
        rest=[1],
        centre=11,
        pace=0.022,
    )


def heater(size: float) -> Physics:
    """Kelvins above the room, with an unknown loss by radiation. The thermometer lags by 8 s."""
    return Physics(
        states=["plate", "thermometer"],
        outputs=[1],
        A=[[-0.01, 0], [0.125, -0.125]],
        B=[[0.025], [0]],
        G=[[1], [0]],
        f=lambda x: [-0.3 * size * ((1 + x[0] / 293) ** 4 - 1)],
        features=[0],
        load=0.01,
        step=2.0,
        half_ranges=[25, 25],
        inputs=(0, 100),
        rest=[1, 1],
        centre=50,
        pace=0.016,
    )


KINDS = (
    pendulum,
    stribeck_motor,
    hardening_spring,
    softening_spring,
    quadratic_drag,
    two_masses,
    tank,
    heater,
)


def _held(A: Any, columns: Any, time: float) -> tuple[np.ndarray, np.ndarray]:
    top = np.hstack([A, columns])
    both = expm(time * np.vstack([top, np.zeros((np.shape(columns)[1], top.shape[1]))]))[: len(A)]
    return both[:, : len(A)], both[:, len(A) :]


class Motion:
    """The moving plant. The linear part is exact, and f is taken at the middle of each part of a step."""

    def __init__(self, physics: Physics, x: Any, loads: Iterator[np.ndarray]) -> None:
        self.x = np.array(x, float)
        self._f = physics.f
        self._loads = loads
        self._A, held = _held(physics.A, np.hstack([physics.B, physics.G]), physics.step / PARTS)
        self._B, self._G = held[:, 0], held[:, 1:]

    def advance(self, u: float) -> np.ndarray:
        """Take one step, and return the state after each of its parts."""
        path = np.empty((PARTS, len(self.x)))
        for row in path:
            free = self._A @ self.x + self._B * u + self._G @ next(self._loads)
            guess = free + self._G @ self._f(self.x)
            self.x = row[:] = free + self._G @ self._f((self.x + guess) / 2)
        return path


def loads(physics: Physics, rng: np.random.Generator, *, extreme: bool = False) -> Iterator[np.ndarray]:
    """The load on each term in each part of a step. An `extreme` one is always at an end of its range."""
    while True:
        level = rng.uniform(-1, 1, len(physics.features))
        level = physics.load * (np.sign(level) if extreme else level)
        for _ in range(rng.geometric(1 / (LOAD_STEPS * PARTS))):
            yield level


def _wishes(physics: Physics, style: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Where the logging loop sends the plant, from −1 to 1: a sweep, or else to and fro in steps."""
    phase = physics.pace * physics.step * np.arange(rows) * rng.uniform(0.9, 1.1)
    sweep = (0.85 + 0.15 * np.cos(0.19 * phase + rng.uniform(0, 7))) * np.sin(phase)
    if style == "smooth":
        return 0.92 * sweep + 0.08 * np.sin(3.7 * phase)
    hold = max(round(0.6 / (physics.pace * physics.step)), 1)
    return np.repeat(sweep[::hold], hold)[:rows]


@dataclass(frozen=True)
class Rig:
    """A plant with its sensor, its log, and the limits that its problem file states."""

    seed: int
    kind: str
    style: str
    states_sensor: bool  # whether the file has sensor_noise
    physics: Physics
    count: float  # the sensor's resolution
    log: np.ndarray = field(default_factory=lambda: np.empty(0))  # the time, the outputs and the input
    limits: np.ndarray = field(default_factory=lambda: np.empty(0))  # lower and upper, of the states
    input_limits: tuple[float, float] = (0.0, 0.0)

    @property
    def centre(self) -> np.ndarray:
        return self.physics.centre * np.array(self.physics.rest, float)

    @property
    def output_names(self) -> list[str]:
        return [self.physics.states[j] for j in self.physics.outputs]

    def read(self, x: np.ndarray) -> np.ndarray:
        return np.round(x[self.physics.outputs] / self.count) * self.count

    def problem(self) -> dict[str, Any]:
        """The tables of a problem file with the true linear part, and no assumption about d."""
        physics = self.physics
        lower, upper = self.limits.tolist()
        least, most = self.input_limits
        half_count = [self.count / 2] * len(physics.outputs)
        plant = {"states": physics.states, "inputs": ["u"], "outputs": self.output_names, "ode": True}
        limits = {"states": {"lower": lower, "upper": upper}, "inputs": {"lower": [least], "upper": [most]}}
        if self.states_sensor:
            limits["sensor_noise"] = {"lower": [-size for size in half_count], "upper": half_count}
        terms: list[dict[str, Any]] = [{"features": [physics.states[j]]} for j in physics.features]
        if physics.jumps_at_rest:
            terms[0]["breaks"] = [{"feature": "speed", "position": 0, "half_width": 0.02}]
        return {
            "plant": plant | {"step": physics.step, "A": physics.A, "B": physics.B, "G": physics.G},
            "limits": limits,
            "log": {"files": ["log.csv"], "time": "time"},
            "unknown": terms,
            "controller": {
                "Q": (4 / np.ptp(self.limits, axis=0) ** 2).tolist(),
                "R": 1 / (most - least) ** 2,
                "horizon": 12,
                "target": self.centre.tolist(),
            },
        }

    def write(self, folder: Path) -> Path:
        """Write log.csv and problem.toml."""
        header = ",".join(["time", *self.output_names, "u"])
        np.savetxt(folder / "log.csv", self.log, "%.17g", ",", header=header, comments="")
        path = folder / "problem.toml"
        path.write_text(tomlkit.dumps(self.problem()), encoding="utf-8")
        return path


def _recorded(
    rig: Rig, coverage: float, rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The log and the true states, under a loop that knows the plant and its state."""
    physics = rig.physics
    A, B, G = (np.array(each, float) for each in (physics.A, physics.B, physics.G))
    span = float(np.ptp(physics.inputs))
    sampled_A, sampled_B = _held(A, B, physics.step)
    R = np.array([[1 / span**2]])
    P = solve_discrete_are(
        sampled_A, sampled_B, np.diag(np.power(physics.half_ranges, -2.0) * 4 ** np.array(physics.rest)), R
    )
    (gain,) = np.linalg.solve(R + sampled_B.T @ P @ sampled_B, sampled_B.T @ P @ sampled_A)
    (inverse,) = np.linalg.pinv(B)
    shake = 0.0 if rig.style == "smooth" else 0.15 * coverage * span

    motion = Motion(physics, rig.centre, loads(physics, rng))
    log = np.empty((rows, len(physics.outputs) + 2))
    states = np.empty((rows, len(A)))
    for k, wish in enumerate(coverage * _wishes(physics, rig.style, rows, rng)):
        x = states[k] = motion.x
        wanted = rig.centre + wish * physics.half_ranges[0] * np.array(physics.rest)
        u = gain @ (wanted - x) - inverse @ (A @ wanted + G @ physics.f(x)) + shake * rng.uniform(-1, 1)
        u = min(max(u, physics.inputs[0]), physics.inputs[1])
        log[k] = [k * physics.step, *rig.read(x), u]
        motion.advance(u)
    return log, states


def make_rig(seed: int, rows: int = ROWS) -> Rig:
    """The limits lie just inside the log's states, except that a "partial" log has 40 to 75 % of them."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    style = STYLES[seed // len(KINDS) % len(STYLES)]
    physics = kind(rng.uniform(0.7, 1.3))
    count = 2 * physics.half_ranges[0] / round(math.exp(rng.uniform(*np.log(COUNTS))))
    states_sensor = seed // (len(KINDS) * len(STYLES)) % 2 == 0
    rig = Rig(seed, kind.__name__.replace("_", " "), style, states_sensor, physics, count)
    coverage = rng.uniform(0.4, 0.75) if style == "partial" else 1.0
    log, states = _recorded(rig, coverage, rows, rng)

    reached = np.array([states.min(axis=0), states.max(axis=0)])
    limits = rig.centre + 0.97 / coverage * (reached - rig.centre)
    used = np.array([log[:, -1].min(), log[:, -1].max()])
    least, most = np.clip(used.mean() + 1.4 / coverage * (used - used.mean()), *physics.inputs).tolist()
    return replace(rig, log=log, limits=limits, input_limits=(least, most))
