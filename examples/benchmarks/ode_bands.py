"""How wide f's band and the one-step W are for a true ODE, and what learning costs as the log grows.

A unit mass has an encoder that counts 0.1 mm, and a load that jumps about within each step. The assumptions
are 1.25 times the truth for the encoder, `prior` and `lipschitz`, and 1.5 times for the load and the norm.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from measure import peak_memory, print_table
from sklearn.gaussian_process.kernels import RBF, Kernel, Matern

import learnrmpc as lr

COUNT = 1e-4
PARTS = 10  # of a step, in the integration
ROWS = 1200


@dataclass(frozen=True)
class Mass:
    """p̈ = u + f(x[feature]) + load."""

    name: str
    f: Callable[[float], float]
    feature: int
    step: float
    load: float
    limits: tuple[float, float, float]  # of the position, the speed and the force
    kernel: Kernel

    @property
    def plant(self) -> lr.Plant:
        box = lr.Polytope.box
        states = np.array(self.limits[:2])
        return lr.Plant.from_continuous(
            [[0, 1], [0, 0]],
            [[0], [1]],
            [[0], [1]],
            box(-states, states),
            box([-self.limits[2]], [self.limits[2]]),
            step=self.step,
            C=[[1, 0]],
            sensor_noise=box([-1.25 * COUNT / 2], [1.25 * COUNT / 2]),
            ode=True,
        )

    def log(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """A loop makes the feature follow a sine of changing size, up to a little beyond its limit."""
        rng = np.random.default_rng(0)
        dt = self.step / PARTS
        force_limit = self.limits[2]
        x = [0.0, 0.0]
        positions = []
        forces = []
        for k in range(rows):
            t = k * self.step
            wanted = self.limits[self.feature] * (0.85 + 0.2 * math.cos(0.21 * t)) * math.sin(1.1 * t)
            feedback = 8 * (wanted - x[1]) if self.feature else 30 * (wanted - x[0]) - 8 * x[1]
            force = min(max(feedback - self.f(x[self.feature]), -force_limit), force_limit)
            positions.append(round(x[0] / COUNT) * COUNT)
            forces.append(force)
            before, after = rng.uniform(-self.load, self.load, 2).tolist()
            switch = rng.integers(PARTS)
            for part in range(PARTS):  # the midpoint rule
                push = force + (before if part < switch else after)
                middle = [x[0] + dt / 2 * x[1], x[1] + dt / 2 * (push + self.f(x[self.feature]))]
                acceleration = push + self.f(middle[self.feature])
                x = [x[0] + dt * x[1] + dt**2 / 2 * acceleration, x[1] + dt * acceleration]
        return np.array(positions), np.array(forces)

    def truth(self, share: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """f over this share of its feature's limits."""
        z = share * self.limits[self.feature] * np.linspace(-1, 1, count)
        return z, np.vectorize(self.f)(z)

    def learn(self, log: tuple[np.ndarray, np.ndarray], passes: int | None = None) -> lr.DisturbanceSets:
        z, f = self.truth(1.1, 200)
        gram = self.kernel(z[:, None])
        norm = np.sqrt(f @ np.linalg.solve(gram + 1e-10 * gram[0, 0] * np.eye(len(z)), f))
        prior = 1.25 * np.abs(f).max() * np.array([-1, 1])
        lipschitz = 1.25 * np.abs(np.gradient(f, z)).max()
        unmodelled = 1.5 * self.load
        ranges = prior + unmodelled * np.array([-1, 1])
        (labels,) = lr.labels_from_outputs(self.plant, *log, [self.feature], ranges=ranges)
        gp = lr.BoundedGP(self.kernel, 1.5 * norm, 0, 0, "membership").fit(labels)
        return lr.disturbance_sets(
            self.plant, gp, [self.feature], prior, unmodelled, lipschitz, passes=passes
        )

    def half_width(self, term: lr.Term, *, holds: bool = False) -> float:
        """The mean over the limits. With `holds`, the term must hold f ± load."""
        z, f = self.truth(1.0, 2001)
        along = term.features.index(self.feature)
        others = tuple(j for j in range(len(term.axes)) if j != along)
        lower, upper = (np.interp(z, term.axes[along], end.mean(others)) for end in (term.lower, term.upper))
        if holds and not ((lower <= f - self.load) & (f + self.load <= upper)).all():
            raise RuntimeError(f"The band of {self.name} misses the truth.")
        return float(np.mean(upper - lower) / 2)


MASSES = [
    Mass("−tanh 2v − 0.2 v", lambda v: -math.tanh(2 * v) - 0.2 * v, 1, 0.05, 0.05, (3, 2, 5), RBF(0.5)),
    Mass("−0.6 v \\|v\\|", lambda v: -0.6 * v * abs(v), 1, 0.05, 0.03, (3, 2, 6), 9 * Matern(4, nu=1.5)),
    Mass("−9.81 sin p", lambda p: -9.81 * math.sin(p), 0, 0.025, 0.1, (1.5, 3, 15), 100 * RBF(1.5)),
    Mass("2 p³ − p", lambda p: 2 * p**3 - p, 0, 0.05, 0.03, (1.2, 2, 12), 25 * RBF(1.5)),
]


def widths(mass: Mass) -> list[str]:
    log = mass.log(ROWS)
    first = mass.learn(log, passes=1)
    last = mass.learn(log)
    bands = [mass.half_width(W.ode.band[0], holds=True) for W in (first, last)]
    figures = [*bands, mass.half_width(last.terms[0])]
    return [mass.name, f"{1000 * mass.step:g} ms", f"{mass.load:g}", *(f"{each:.2f}" for each in figures)]


def cost(rows: int) -> tuple[float, float]:
    """CPU seconds, and the peak memory in MB."""
    log = MASSES[0].log(rows)
    start = time.process_time()
    MASSES[0].learn(log)
    return time.process_time() - start, peak_memory(lambda: MASSES[0].learn(log))


if __name__ == "__main__":
    print_table(
        ["d", "Step", "Load", "Band, one pass", "Band, four passes", "One-step W"], map(widths, MASSES)
    )
    costs = {rows: cost(rows) for rows in (2000, 200_000)}
    print_table(
        ["Rows", "CPU time", "Over the first", "Memory"],
        (
            [f"{rows:,}", f"{seconds:.1f} s", f"{seconds / costs[2000][0]:.1f}", f"{memory:,.0f} MB"]
            for rows, (seconds, memory) in costs.items()
        ),
    )
