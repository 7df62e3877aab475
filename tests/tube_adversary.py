"""Seeded rigs with all that the tube supports, and an adversary that drives all that it may.

It picks d, w, v, the errors of the sensor, the input and the forecast, the initial state, the reference, the
wanted input, the moving limits, the switches of W, and the steps at which no new plan is made. It can also
lose readings, send wild ones, and take over by hand. Every check is exact: none has a tolerance.
"""

import copy
import functools
import itertools
import warnings
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np

import learnrmpc as lr
from learnrmpc.control.tube import outcome
from learnrmpc.control.tube.binding import lib
from learnrmpc.plant import has_exact_states

box = lr.Polytope.box
HORIZON = 5
INSIDE = 1 - 1e-9  # a sum such as v + error must not round to beyond its bound
WILD = 1e6  # in sizes of X: a reading this far off is provably wrong
RUNAWAY = 3  # in sizes of X: a run with no certificate ends once it is this far beyond a limit
OUTWARD = np.array([-1, 1])
NO_LIMITS = np.inf * OUTWARD
ALL_EVENTS = {"lost": 0.04, "partly lost": 0.04, "wild": 0.03, "by hand": 0.03, "limits": 0.1}


def random_rig(seed):
    """2 to 4 states in mixed units. The bits of `seed` switch the sensor, rates and odd shapes on.

    Its remainders choose the delay, an error of the input, measured disturbances and `recover`.
    """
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
    input_error = box(-0.2 * rng.uniform(0, 1, m), 0.2 * np.ones(m))
    measured = seed % 11 % 3
    E = unit[:, None] * rng.normal(size=(n, measured))
    for size in 0.1 * 0.3 ** np.arange(6):
        plant = lr.Plant(
            *(A, B, G, X, U, size * noise),
            C=C,
            sensor_noise=size * sensor if has_sensor else None,
            delay=seed // 2 % 3,
            input_rates=box(-0.6 * np.ones(m), 0.8 * np.ones(m)) if has_rates else None,
            input_error=size * input_error if seed % 7 % 2 else None,
            E=size * E if measured else None,
            measured_disturbances=box([-0.5] * measured, [1] * measured) if measured else None,
        )
        # The second W has another midpoint, but holds all that the first holds.
        sets = [_sets(plant, terms, size), _sets(plant, [_looser(term) for term in terms], size)]
        options = {
            "initial_states": box(-size * unit, size * unit),
            "offset_free": seed % 7 == 3,
            "recover": seed % 13 % 4 != 2,
            "forecast_error": 0.2 if measured else 0,
        }
        forecast = np.zeros((1, measured)) if measured else None
        try:
            guard = lr.SafetyFilter(plant, sets[1], unit**-2, 1, HORIZON, **options)
            with warnings.catch_warnings():
                warnings.simplefilter("error", lr.AssumptionWarning)  # `recover` only warns of no first plan
                guard(np.zeros(plant.n_outputs), forecast=forecast)
            guard.update(sets[0])
        except (lr.InfeasibleError, lr.AssumptionWarning):
            continue
        return rig(guard, sets, options["initial_states"])
    raise AssertionError(f"No design for seed {seed}.")


_designed = functools.cache(random_rig)


def shared_rig(seed):
    """`random_rig`, designed only once for all tests."""
    original = _designed(seed)
    return rig(copy.copy(original.guard), original.sets, original.starts)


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


def corners(region, size):
    return np.zeros((1, size)) if region is None else region.vertices()


class Adversary:
    """One run. It holds each of its choices for a while, since a steady push reaches furthest.

    `events` gives the chance, at each step, of a reading that is "lost", "partly lost" or "wild", of an input
    "by hand", and of new "limits". The plant obeys W beyond the table too, where W is constant, so every
    certificate must be true, also after a spell with none. `witness` is shown each new plan.
    """

    def __init__(self, rig, seed, fickleness=0.15, replanning=0.5, events=None, witness=None):
        self.rig = rig
        self.rng = np.random.default_rng(seed)
        self.fickleness = fickleness
        self.replanning = replanning
        self.events = events or {}
        self.witness = witness
        plant = rig.plant
        self.options = rig.guard._options
        self.C = np.eye(plant.n_states) if plant.C is None else plant.C
        self.scale = np.ptp(plant.states.bounds(), axis=0) / 2
        self.choices = {
            "d": np.array(list(itertools.product([False, True], repeat=plant.n_terms))),
            "w": corners(plant.process_noise, plant.n_states),
            "n": corners(plant.sensor_noise, plant.n_outputs),
            "du": corners(plant.input_error, plant.n_inputs),
            "v": corners(plant.measured_disturbances, plant.n_measured),
            "lie": np.array(list(itertools.product([-INSIDE, INSIDE], repeat=plant.n_measured))),
        }
        self.held = {name: self.rng.choice(choices) for name, choices in self.choices.items()}
        self.input_corners = plant.inputs.vertices()
        self.counts = Counter()
        self.is_suspected = False  # whether the controller would take a wild reading for a second one

    def run(self, steps, x=None):
        """Count the steps by kind. No input at the start or at an event ends the run, which is no fault."""
        guard = self.rig.guard
        plant = self.rig.plant
        guard.reset()
        x = self.rng.choice(self.rig.starts.vertices()) if x is None else np.array(x, float)
        last_input = guard.initial_input
        on_their_way = deque([last_input + self.held["du"]] * plant.delay)
        weather = deque([self.held["v"]] * (guard.horizon + 1), guard.horizon + 1)
        schedule = Schedule(guard.horizon, plant.n_states)
        request = self.request()
        plans = []  # those that the controller has followed since its last new one
        applied = {}
        for k in range(steps):
            if k and self.rng.random() < self.fickleness / 2:
                request = self.request()
            y, event = self.reading(x) if k else (self.C @ x + self.held["n"], None)
            is_owed = bool(plans) and event is None
            previews = self.forecast(weather) | self.limits(schedule)
            plan = self.ask(y, (request if k else {}) | previews | applied, event)
            assert not is_owed or (plan and plan.certified), "a run that had a plan found none"
            if plan is None:
                break
            self.check_step(x, plan, last_input, event)
            schedule.note(plan, keeps_promise=is_owed)
            if self.witness and plan.certified and not plan.stored:
                self.witness(guard, plan, previews)
            plans = [*plans, plan][-guard.horizon :] if plan.stored else [plan] * plan.certified
            self.counts["stored" if plan.stored else "new" if plan.certified else "best effort"] += 1

            real, is_by_hand = self.actuate(plan.input)
            last_input = real if is_by_hand else plan.input
            applied = {"applied": real} if is_by_hand or self.rng.random() < 0.5 else {}
            on_their_way.append(real)
            x = self.push(x, on_their_way.popleft(), weather[0])
            weather.append(self.held["v"])
            if is_by_hand:
                plans = []
            if plans:
                self.check_next(x, plans, schedule)
            elif self.excess(x) > RUNAWAY:
                break
        return self.counts

    def happens(self, event):
        happens = event in self.events and self.rng.random() < self.events[event]
        self.counts[event] += happens
        return happens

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

    def reading(self, x):
        """The reading, and what befell it."""
        y = self.C @ x + self.held["n"]
        sensor = self.rng.integers(len(y))
        recovers = self.options.recover
        if self.happens("lost"):
            return None, "lost"
        if recovers and self.happens("partly lost"):
            y[sensor] = np.nan
            return y, "partly lost"
        has_observer = not has_exact_states(self.rig.plant)
        self.is_suspected = recovers and has_observer and not self.is_suspected and self.happens("wild")
        if self.is_suspected:
            y[sensor] += WILD * np.abs(self.C[sensor]) @ self.scale
        return y, "wild" if self.is_suspected else None

    def forecast(self, weather):
        """Some rows of the v to come, all but the first as wrong as they may be."""
        if not self.rig.plant.n_measured:
            return {}
        rows = np.array(weather)
        rows[1:] += self.held["lie"] * self.options.forecast_error
        return {"forecast": rows[: self.rng.choice([1, 2, len(rows), len(rows)])]}

    def limits(self, schedule):
        """At times, from some row on, a new limit on one state, or none at all."""
        rng = self.rng
        if self.happens("limits"):
            row = rng.integers(len(schedule.given))
            state = rng.integers(len(self.scale))
            side = rng.integers(2)
            schedule.given[row:] = NO_LIMITS
            if rng.random() < 0.8:
                bound = self.rig.plant.states.bounds()[side][state]
                schedule.given[row:, state, side] = rng.uniform(0, 0.6) * bound
        if np.isinf(schedule.given).all():
            return {}
        return {"lower": schedule.given[..., 0].copy(), "upper": schedule.given[..., 1].copy()}

    def ask(self, y, request, event):
        """The plan, or None if there is no input. Only a wild reading may be taken for a breach."""
        guard = self.rig.guard
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                plan = guard.solve(y, **request)
            except lr.InfeasibleError:
                plan = None
        alarms = guard._run.report.events & ~(lib.LR_LOST | lib.LR_OVERRIDDEN)
        assert event == "wild" or not alarms, f"a false alarm, with the bits {alarms}"
        return plan

    def actuate(self, returned):
        """What is applied, and whether an operator chose it, on the way to a corner of U."""
        if "by hand" in self.events:
            corner = self.rng.choice(self.input_corners)
            by_hand = returned + self.rng.choice([0.1, 0.9]) * (corner - returned)
            errors = self.choices["du"]
            is_seen = not is_within(by_hand - returned, errors.min(axis=0) - 1e-9, errors.max(axis=0) + 1e-9)
            if is_seen and self.happens("by hand"):
                return by_hand, True
        return returned + self.held["du"], False

    def push(self, x, acting, v):
        """The next state, under corners that are held, or else picked to push toward the nearest limit."""
        plant = self.rig.plant
        held = self.held
        lower, upper = np.array([bounds_at(term, [*x, *acting]) for term in self.rig.sets[0].terms]).T
        free = plant.A @ x + plant.B @ acting + (plant.E @ v if plant.n_measured else 0)
        for name, choices in self.choices.items():
            if self.rng.random() < self.fickleness:
                held[name] = choices[self.rng.integers(len(choices))]
        if self.rng.random() < self.fickleness:
            outward = plant.states.A[(plant.states.A @ free / plant.states.b).argmax()]
            held["d"] = outward @ plant.G > 0
            for name, along in (("w", outward), ("du", outward @ plant.B)):
                held[name] = self.choices[name][(self.choices[name] @ along).argmax()]
        return free + plant.G @ np.where(held["d"], upper, lower) + held["w"]

    def excess(self, x):
        """How far x is beyond the nearest limit, in sizes of X."""
        X = self.rig.plant.states
        return ((X.A @ x - X.b) / (np.abs(X.A) @ self.scale)).max()

    def check_step(self, x, plan, last_input, event):
        plant = self.rig.plant
        check_input(plant, plan.input, last_input)
        run = self.rig.guard._run
        centre, generators = outcome.error_set(run, view_of(run))
        if generators.any():
            assert in_zonotope(x - plan.estimate - centre, generators.T), "outside the estimate's set"
        assert is_within(x, plan.lower[0], plan.upper[0]), "outside the tube"
        assert not (plan.certified and event == "wild"), "certified in spite of a wild reading"
        assert not plan.certified or keeps(plant.states, x), "certified outside the state constraints"
        assert plan.certified or not plan.limits_kept, "limits_kept with no certificate"
        self.counts["near a limit"] += bool(plan.certified and self.excess(x) > -0.05)

    def check_next(self, x, plans, schedule):
        """What the last certificate promised of x, whatever becomes of its reading."""
        assert keeps(self.rig.plant.states, x), "a state constraint is broken"
        for stage, earlier in enumerate(reversed(plans), start=1):
            assert is_within(x, earlier.lower[stage], earlier.upper[stage]), "outside the tube"
        assert is_within(x, *schedule.promised[0].T), "a moving limit is broken"
        self.counts["under a moving limit"] += bool(np.isfinite(schedule.promised[0]).any())


class Schedule:
    """The moving limits, as rows of (lower, upper) from now on: those given, and those promised.

    `limits_kept` promises the given rows. The promise stands until an event, as far as they are still given.
    """

    def __init__(self, horizon, states):
        self.given = np.tile(NO_LIMITS, (horizon + 1, states, 1))
        self.promised = self.given.copy()

    def note(self, plan, keeps_promise):
        """Check a plan against the promise, and move on by one step."""
        if plan.limits_kept:
            self.promised = self.given
        elif keeps_promise:
            self.promised = np.maximum(self.promised * OUTWARD, self.given * OUTWARD) * OUTWARD
        else:
            self.promised = np.broadcast_to(NO_LIMITS, self.given.shape)
        lower, upper = np.moveaxis(self.promised[1:], -1, 0)
        if plan.certified:
            assert (lower <= plan.lower[1:]).all() and (plan.upper[1:] <= upper).all(), (
                "the tube leaves a moving limit that was promised"
            )
        self.given, self.promised = (np.vstack([rows[1:], rows[-1:]]) for rows in (self.given, self.promised))


def view_of(run):
    """The plan in use. It is read with the library that the run uses, which a test may have replaced."""
    return outcome.lib.lr_controller_view(run.c)


def check_input(plant, u, last_input):
    assert keeps(plant.inputs, u), "an input constraint is broken"
    assert plant.input_rates is None or keeps(plant.input_rates, u - last_input), "a rate is broken"


def bounds_at(term, values):
    """A term's (lower, upper), interpolated here and not by the code under test."""
    table = np.array([term.lower, term.upper])
    for feature, axis in zip(term.features, term.axes, strict=True):
        value = min(max(values[feature], axis[0]), axis[-1])
        cell = min(axis.searchsorted(value, "right"), len(axis) - 1) - 1
        share = (value - axis[cell]) / (axis[cell + 1] - axis[cell])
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
