"""ODEs with few sensors, and logs from a fine integration that knows nothing of windows or pieces."""

import numpy as np
from scipy.linalg import expm

import learnrmpc as lr

box = lr.Polytope.box
PARTS = 40  # of a step
MASS = [[0, 1], [0, 0]], [[0], [1]], [[0], [1]]
TWO_MASSES = (
    [[0, 1, 0, 0], [-40, -0.2, 40, 0], [0, 0, 0, 1], [40, 0, -40, -0.2]],
    np.eye(4)[:, [1]],
    np.eye(4)[:, [1, 3]],
)


def ode(A, B, G, step=0.1, noise=None, limits=50, force=20, **keywords):
    states = limits * np.ones(len(A))
    inputs = force * np.ones(np.shape(B)[1])
    return lr.Plant.from_continuous(
        A, B, G, box(-states, states), box(-inputs, inputs), noise, step=step, ode=True, **keywords
    )


def sensor(C, size):
    return {"C": C, "sensor_noise": box([-size] * len(C), [0.5 * size] * len(C))}


PLANTS = {
    "encoder": ode(*MASS, **sensor([[1, 0]], 1e-3), delay=2),
    "exact": ode(*MASS, noise=box([-0.01, 0], [0.002, 0.03])),
    "unstable": ode([[0, 1], [60, 0]], *MASS[1:], **sensor([[1, 0]], 1e-3)),
    "stiff": ode([[-1, 5], [-40, -400]], [[0], [400]], [[1, 0], [0, 400]], noise=box([-0.01, -1], [0, 1])),
    "ringing": ode([[0, 1], [-2500, -1]], *MASS[1:], **sensor([[1, 0]], 1e-5)),
    "two masses": ode(
        *TWO_MASSES, **sensor(np.eye(4)[[0, 2]], 1e-4), noise=box([0, -0.01, 0, 0], [0, 0.03, 0, 0])
    ),
    "in series": ode(MASS[0], MASS[1], np.eye(2)),
}


def integrate(plant, inputs, d, w=None, start=None):
    """The state at the start of each part of each step, and after the last, as (steps, PARTS + 1, n).

    `inputs` has a row for each step, or for each part. `d` and `w` are held over each part: they are tables
    of shape (steps, PARTS, size), or `d` is a function of the step, the part and the state at its middle.
    """
    A, B, G, _ = plant.continuous
    n = len(A)
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * plant.step / PARTS)[:n]
    inputs = np.broadcast_to(
        inputs if np.ndim(inputs) == 3 else inputs[:, None], (len(inputs), PARTS, B.shape[1])
    )
    pushes = np.roll(inputs, plant.delay, axis=0) @ B.T + (0 if w is None else w)
    if not callable(d):
        pushes = pushes + d @ G.T
    path = np.empty((len(inputs), PARTS + 1, n))
    x = np.zeros(n) if start is None else np.array(start, float)
    rise = np.zeros(n)
    for k, part in np.ndindex(len(inputs), PARTS):
        push = pushes[k, part] + (G @ d(k, part, x + rise / 2) if callable(d) else 0)
        path[k, part] = x
        x = path[k, part + 1] = held @ np.concatenate([x, push])
        rise = x - path[k, part]
    return path


def readings(plant, path, n=0):
    states = np.vstack([path[:, 0], path[-1:, -1]])
    return (states if plant.C is None else states @ plant.C.T) + n


def jumping(rng, steps, low, high, switches=1.0):
    """Signals that jump between two edges, about `switches` times a step."""
    flips = rng.random((steps * PARTS, len(low))) < switches / PARTS
    return np.where((flips.cumsum(axis=0) + rng.integers(2, size=len(low))) % 2, high, low).reshape(
        steps, PARTS, -1
    )


def edges(region, size, scale=1.0):
    return np.zeros((2, size)) if region is None else np.array(region.bounds()) / scale
