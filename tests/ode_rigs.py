"""ODEs with a band on d, and finely integrated steps in which d jumps between the edges of that band."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import expm

import learnrmpc as lr
from learnrmpc.plant import box_around

box = lr.Polytope.box


def table(features, axes, f, half_width):
    values = f(*np.meshgrid(*axes, indexing="ij"))
    return lr.Term(features, axes, values - half_width, values + half_width)


def ode(A, B, G, states, inputs, step, noise=None, **keywords):
    states, inputs = (
        each if isinstance(each, lr.Polytope) else box(-np.array(each), each) for each in (states, inputs)
    )
    return lr.Plant.from_continuous(A, B, G, states, inputs, noise, step=step, ode=True, **keywords)


def mass(limits=(1.2, 2), force=12, step=0.05, A=((0, 1), (0, 0)), **keywords):
    return ode(A, [[0], [1]], [[0], [1]], limits, [force], step, **keywords)


def spring(**keywords):
    """p̈ = −p − 0.3 ṗ + 2 p³ + u, which is unstable far out."""
    band = table([0], [np.linspace(-1.2, 1.2, 49)], lambda p: 2 * p**3, 0.05)
    return mass(A=[[0, 1], [-1, -0.3]], **keywords), [band]


def friction():
    """A jump at rest, and a free position."""
    speeds = np.array([-2, -1e-6, 1e-6, 2])
    return mass(limits=(np.inf, 2), force=4), [table([1], [speeds], lambda v: -np.sign(v), 0.1)]


def upright():
    """A pendulum that falls by a factor of 1.6 in each step."""
    band = table([0], [np.linspace(-1, 1, 41)], lambda p: 25 * np.sin(p), 0.5)
    return mass(limits=(1, 5), force=30, step=0.1), [band]


def stiff():
    """A motor whose current settles in a fortieth of the step."""
    plant = ode([[-1, 5], [-40, -400]], [[0], [400]], [[1, 0], [0, 400]], [3, 2], [1.5], 0.1)
    drag = table([0], [np.linspace(-3, 3, 31)], lambda v: -0.3 * v * np.abs(v), 0.1)
    return plant, [drag, lr.Term([], [], -0.05, 0.1)]


def ringing():
    """A mode that turns by 1.5 radians in a step, under a load alone."""
    return mass(limits=(0.5, 8), force=20, step=0.1, A=[[0, 1], [-225, -1]]), [lr.Term([], [], -8, 8)]


def two_masses():
    """Two terms, one of a speed and the input, with lopsided noise and a limit that is no box."""
    A = [[0, 1, 0, 0], [-4, -0.2, 4, 0], [0, 0, 0, 1], [4, 0, -4, -0.2]]
    states = box([-1, -2, -1, -2], [1, 2, 1, 2]) & lr.Polytope([[1, 0, -1, 0]], [0.8])
    noise = box([0, -0.002, 0, 0], [0, 0.006, 0, 0.001])
    plant = ode(A, [[0], [1], [0], [0]], np.eye(4)[:, [1, 3]], states, [8], 0.05, noise)
    drive = table(
        [1, 4],
        [np.linspace(-2, 2, 15), np.linspace(-8, 8, 5)],
        lambda v, u: -np.tanh(2 * v) * (1 + u / 20),
        0.05,
    )
    coupling = table([0, 2], [np.linspace(-1, 1, 9)] * 2, lambda p, q: 0.5 * (p - q) ** 3, 0.05)
    return plant, [drive, coupling]


def noisy_lag():
    """Process noise alone, off centre."""
    return ode([[-3]], [[3]], [[1]], [1], [1], 0.2, box([-0.01], [0.05])), [lr.Term([], [], 0, 0)]


OUTFLOWS = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981)


def tanks(**keywords):
    """Two pumps fill four tanks, and all outflows are in d, so A = 0."""
    areas = np.array([[28], [32], [28], [32]])
    B = np.array([[2.33, 0], [0, 2.01], [0, 1.34], [1.0, 0]]) / areas
    G = (np.eye(4, k=2) - np.eye(4)) / areas
    plant = ode(np.zeros((4, 4)), B, G, box([0] * 4, [20, 20, 4, 4]), box([0, 0], [6, 6]), 2, **keywords)
    return plant, [lr.Term.from_formula(plant, f"{c} * sqrt(x[{i}])", 0.1) for i, c in enumerate(OUTFLOWS)]


def windy(**keywords):
    """A spring with a drag, in a wind that changes by up to a tenth of its range in a step."""
    wind = {"E": [[0.2], [3]], "measured_disturbances": box([-1], [4]), "measured_rates": box([-0.2], [0.5])}
    drag = table([1], [np.linspace(-2, 2, 21)], lambda v: -v * np.abs(v), 0.02)
    return mass(force=2, A=[[0, 1], [-1, 0]], **wind | keywords), [drag]


def gusty():
    """The same wind, which may jump across its whole set."""
    return windy(measured_rates=None)


def pulsed():
    """A fast heater whose power is pulsed about the returned input, and a loss that grows with the power."""
    plant = ode(
        [[-20, 0], [1, -1]], [[20], [0]], [[0], [1]], [3, 3], [1], 0.1, input_error=box([-0.3], [0.5])
    )
    return plant, [table([2], [np.linspace(-1.3, 1.5, 15)], lambda u: -0.2 * u, 0.05)]


RIGS = [spring, friction, upright, stiff, ringing, two_masses, noisy_lag, tanks, windy, gusty, pulsed]


def band_at(terms, points):
    """The edges of the band at rows (x, u), by scipy's interpolation."""
    edges = np.empty((2, len(points), len(terms)))
    for j, term in enumerate(terms):
        both = np.stack([term.lower, term.upper], axis=-1)
        if term.features:
            between = RegularGridInterpolator(term.axes, both, bounds_error=False, fill_value=None)
            both = between(points[:, term.features])
        edges[..., j] = both.T.reshape(2, -1)
    return edges


def true_steps(plant, band, rng, count=3000, parts=100):
    """(paths, inputs) of steps that stay in X. Most start at limits, and each signal switches up to twice.

    For a plant with E, the inputs have v at the sample as further columns.
    """
    A, B, G, E = plant.continuous
    n, p = G.shape
    E = np.empty((n, 0)) if E is None else E
    lower, upper = np.clip(np.hstack([plant.states.bounds(), plant.inputs.bounds()]), -100, 100)
    shares = rng.random((count, len(lower)))
    shares[:, :n] = np.where(
        rng.random((count, n)) < 0.3, 0.5 + 0.97 * (shares[:, :n].round() - 0.5), shares[:, :n]
    )
    shares[: -count // 5, n:] = shares[: -count // 5, n:].round()
    x, u = np.split(lower + shares * (upper - lower), [n], axis=1)
    noise = (
        np.zeros((2, n))
        if plant.process_noise is None
        else np.array(plant.process_noise.bounds()) / plant.step
    )
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * plant.step / parts)[:n]
    switches = rng.uniform(-0.5 * parts, 1.5 * parts, (2, count, p + n))
    first = rng.random((count, p + n)) < 0.5
    error = np.array(box_around(plant.input_error, plant.n_inputs))
    within = np.array(box_around(plant.measured_disturbances, 0))
    v = np.clip(rng.uniform(*(1.5 * within - 0.5 * within[::-1]), (count, E.shape[1])), *within)
    change = np.array(
        [[-np.inf], [np.inf]] if plant.measured_rates is None else plant.measured_rates.bounds()
    )
    path = [x]
    for k in range(parts):
        high = first ^ (k > switches[0]) ^ (k > switches[1])
        w = np.where(high[:, p:], noise[1], noise[0])
        applied = u + np.where(high[:, :1], error[1], error[0])
        w = w + np.clip(v + np.where(high[:, :1], change[1], change[0]), *within) @ E.T
        end = x
        for _ in range(2):  # the midpoint rule
            d = np.choose(high[:, :p], band_at(band, np.hstack([(x + end) / 2, applied])))
            end = np.hstack([x, applied @ B.T + d @ G.T + w]) @ held.T
        x = end
        path.append(x)
    paths = np.stack(path, axis=1)
    inside = (paths @ plant.states.A.T <= plant.states.b).all(axis=(1, 2))
    return paths[inside], np.hstack([u, v])[inside]
