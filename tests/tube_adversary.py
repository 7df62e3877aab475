"""Seeded rigs with all that the tube supports, and an adversary that drives all that it may.

It picks d, w, the sensor's error, the initial state, the reference, the wanted input, the switches of
W, and the steps at which no new plan is made. Every check is exact: none has a tolerance.
"""

import itertools
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np

import learnrmpc as lr
from learnrmpc.control.tube.binding import lib
from learnrmpc.control.tube.outcome import error_set

box = lr.Polytope.box
HORIZON = 5


def random_rig(seed):
    """2 to 4 states in mixed units. The bits of `seed` switch the sensor, delay, rates and odd shapes on."""
    rng = np.random.default_rng(seed)
    has_sensor, has_rates, is_slanted, feels_input = (bool(seed >> bit & 1) for bit in range(4))
    n = 2 + seed % 3
    m = 1 + (n == 4)
    unit = 10.0 ** rng.uniform(-2, 2, n)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.6, 1.08, n)
    A = unit[:, None] * A / unit
    B = unit[:, None] * rng.normal(size=(n, m))
    G = np.column_stack([B[:, 0], unit * rng.normal(size=n)])  # one matched term and one that is not
    X = box(-unit * rng.uniform(2, 4, n), unit * rng.uniform(2, 4, n))
    U = box(-rng.uniform(1, 2, m), rng.uniform(1, 2, m))
    if is_slanted:
        X &= lr.Polytope(rng.normal(size=(2, n)) / unit, [4, 4])
        U &= lr.Polytope(np.ones((1, m)), [1.5])
    outputs = 1 + (n > 2)
    C = rng.normal(size=(outputs, n)) / unit if has_sensor and seed % 5 else None
    output_unit = unit if C is None else np.ones(outputs)
    noise = _noise_set(rng, 0.05 * unit, is_slanted)
    sensor = _noise_set(rng, 0.1 * output_unit, is_slanted)
    terms = [_jump(rng, n - 1, unit[-1]), _hills(rng, [0, n] if feels_input else [0], [unit[0], 0.5])]
    for size in 0.1 * 0.3 ** np.arange(6):
        plant = lr.Plant(
            *(A, B, G, X, U, size * noise),
            C=C,
            sensor_noise=size * sensor if has_sensor else None,
            delay=seed // 2 % 3,
            input_rates=box(-0.6 * np.ones(m), 0.8 * np.ones(m)) if has_rates else None,
        )
        # The second W has another midpoint, but holds all that the first holds.
        sets = [_sets(plant, terms, size), _sets(plant, [_looser(term) for term in terms], size)]
        options = {"initial_states": box(-size * unit, size * unit), "offset_free": seed % 7 == 3}
        try:
            guard = lr.SafetyFilter(plant, sets[1], unit**-2, 1, HORIZON, **options)
            guard(np.zeros(plant.n_outputs))
            guard.update(sets[0])
        except lr.InfeasibleError:
            continue
        return rig(guard, sets, options["initial_states"])
    raise AssertionError(f"No design for seed {seed}.")


def rig(guard, sets, starts):
    """A filter, which also acts as `TubeMPC`, with its sets (the true one first) and its starts."""
    return SimpleNamespace(guard=guard, plant=guard.plant, sets=sets, starts=starts)


def _noise_set(rng, size, is_slanted):
    """A lopsided box, or a simplex."""
    if is_slanted and len(size) > 1:
        corners = np.vstack([np.eye(len(size)), -0.5 * np.ones(len(size))])
        return lr.Polytope.from_vertices(corners * size)
    return box(-size * rng.uniform(0.2, 1, len(size)), size)


def _jump(rng, feature, unit):
    """Dry friction: a jump, with a zone around it in which the term may be anything between."""
    nodes = unit * (rng.uniform(-0.5, 0.5) + np.array([-5, -0.101, -0.1, 0.1, 0.101, 5]))
    return lr.Term([feature], [nodes], [0.9, 0.3, -0.5, -0.5, -0.5, -1.1], [1.1, 0.5, 0.5, 0.5, -0.3, -0.9])


def _hills(rng, features, units):
    shape = (7,) * len(features)
    middle = rng.normal(size=shape)
    width = rng.uniform(0.02, 0.2, shape)
    axes = [np.linspace(-4.5, 4.5, 7) * unit for unit in units[: len(features)]]
    return lr.Term(features, axes, middle - width, middle + width)


def _looser(term):
    return lr.Term(term.features, term.axes, term.lower - 0.02, term.upper + 0.1)


def _sets(plant, terms, size):
    scaled = [lr.Term(term.features, term.axes, size * term.lower, size * term.upper) for term in terms]
    return lr.DisturbanceSets.from_terms(plant, scaled)


def _corners(region, size):
    return np.zeros((1, size)) if region is None else region.vertices()


class Adversary:
    """One run. It holds each of its choices for a while, since a steady push reaches furthest."""

    def __init__(self, rig, seed, fickleness=0.15, replanning=0.5):
        self.rig = rig
        self.rng = np.random.default_rng(seed)
        self.fickleness = fickleness
        self.replanning = replanning
        plant = rig.plant
        self.C = np.eye(plant.n_states) if plant.C is None else plant.C
        self.scale = np.ptp(plant.states.bounds(), axis=0) / 2
        self.choices = [
            np.array(list(itertools.product([False, True], repeat=plant.n_terms))),
            _corners(plant.process_noise, plant.n_states),
            _corners(plant.sensor_noise, plant.n_outputs),
        ]
        self.held = [self.rng.choice(choices) for choices in self.choices]
        self.counts = Counter()

    def run(self, steps, x=None):
        """Count the steps by kind. A start with no first plan ends the run, which is no fault."""
        guard = self.rig.guard
        plant = self.rig.plant
        guard.reset()
        x = self.rng.choice(self.rig.starts.vertices()) if x is None else np.array(x, float)
        returned = [guard.initial_input] * max(plant.delay, 1)
        request = self.request()
        plans = []
        for k in range(steps):
            if k and self.rng.random() < self.fickleness / 2:
                request = self.request()
            try:
                plan = self.ask(self.C @ x + self.held[2], request if k else {})
            except lr.InfeasibleError:
                assert not k, "a run that had started found no input"
                return self.counts
            self.check_step(x, plan, returned[-1])
            plans = [*plans[1 - HORIZON :], plan] if plan.stored else [plan]
            returned = [*returned[-plant.delay - 1 :], plan.input]
            x = self.push(x, returned[-1 - plant.delay])
            for stage, earlier in enumerate(reversed(plans), start=1):
                if stage < len(earlier.lower):
                    assert is_within(x, earlier.lower[stage], earlier.upper[stage]), "outside the tube"
            self.counts["stored" if plan.stored else "new"] += 1
        return self.counts

    def request(self):
        """A wish that is mostly beyond the limits, or a spell with no new plan, and at times another W."""
        rng = self.rng
        if len(self.rig.sets) > 1 and rng.random() < 0.1 * self.replanning:
            self.rig.guard.update(self.rig.sets[rng.integers(len(self.rig.sets))])
            self.counts["switches"] += 1
        if rng.random() > self.replanning:
            return {"u_wanted": np.full(self.rig.plant.n_inputs, np.nan)}
        if rng.random() < 0.3:
            return {"u_wanted": rng.normal(0, 3, self.rig.plant.n_inputs)}
        rows = self.scale * rng.normal(0, 1.5, (rng.choice([1, 1, 3]), len(self.scale)))
        rows[:, rng.random(len(self.scale)) < 0.3] = np.nan
        return {"reference": rows}

    def ask(self, y, request):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", lr.AssumptionWarning)
            try:
                return self.rig.guard.solve(y, **request)
            except lr.AssumptionWarning as warning:
                raise AssertionError(f"a false alarm: {warning}") from None

    def push(self, x, acting):
        """The next state, under corners that are held, or else picked to push toward the nearest limit."""
        plant = self.rig.plant
        lower, upper = np.array([bounds_at(term, [*x, *acting]) for term in self.rig.sets[0].terms]).T
        free = plant.A @ x + plant.B @ acting
        for j, choices in enumerate(self.choices):
            if self.rng.random() < self.fickleness:
                self.held[j] = choices[self.rng.integers(len(choices))]
        if self.rng.random() < self.fickleness:
            outward = plant.states.A[(plant.states.A @ free / plant.states.b).argmax()]
            self.held[0] = outward @ plant.G > 0
            self.held[1] = self.choices[1][(self.choices[1] @ outward).argmax()]
        return free + plant.G @ np.where(self.held[0], upper, lower) + self.held[1]

    def check_step(self, x, plan, last_input):
        plant = self.rig.plant
        assert plan.certified
        assert keeps(plant.states, x), "a state constraint is broken"
        assert keeps(plant.inputs, plan.input), "an input constraint is broken"
        assert plant.input_rates is None or keeps(plant.input_rates, plan.input - last_input), (
            "a rate is broken"
        )
        run = self.rig.guard._run
        centre, generators = error_set(run, lib.lr_controller_view(run.c))
        if generators.any():
            assert in_zonotope(x - plan.estimate - centre, generators.T), "outside the estimate's set"
        assert is_within(x, plan.lower[0], plan.upper[0]), "outside the tube"
        used = ((plant.states.A @ x - plant.states.b) / (np.abs(plant.states.A) @ self.scale)).max()
        self.counts["near a limit"] += bool(used > -0.05)


def bounds_at(term, values):
    """A term's (lower, upper), interpolated here and not by the code under test."""
    table = np.array([term.lower, term.upper])
    for feature, axis in zip(term.features, term.axes, strict=True):
        cell = min(axis.searchsorted(values[feature], "right"), len(axis) - 1) - 1
        share = (values[feature] - axis[cell]) / (axis[cell + 1] - axis[cell])
        table = (1 - share) * table[:, cell] + share * table[:, cell + 1]
    return table


def keeps(region, point):
    return (region.A @ point <= region.b).all()


def is_within(x, lower, upper):
    return (lower <= x).all() and (x <= upper).all()


def in_zonotope(point, generators):
    """Along the axes, and along directions that reweighted least squares turns toward the nearest face."""
    size = np.abs(generators).sum(axis=1)
    if (np.abs(point) > size).any():
        return False
    point = point / size
    generators = generators / size[:, None]
    weights = np.ones(generators.shape[1])
    for _ in range(3):
        direction = np.linalg.solve((generators * weights) @ generators.T + 1e-14 * np.eye(len(size)), point)
        along = np.abs(direction @ generators)
        if direction @ point > along.sum():
            return False
        weights = along.sum() / (along + 1e-3 * along.max() + 1e-300)
    return True
