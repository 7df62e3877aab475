"""The signals of the closed loop, as the entries of one vector, and the gauges and limits on them."""

from __future__ import annotations

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.regulator import Regulator
from learnrmpc.geometry.polytope import describe_row
from learnrmpc.plant import Plant, has_exact_states


def remembered_inputs(plant: Plant) -> int:
    """How many past inputs belong to the state."""
    return max(plant.delay, int(plant.input_rates is not None))


class Signals:
    """Where each signal lies in the vector. The first three are the state ξ of the closed loop.

    Attributes
    ----------
    error, estimate, past : slice
        e = x − x̂, which is empty for exact states; x̂; and the inputs that were returned before, newest first.
    input, input_error, measured : slice
        The input u that is returned now; Δu, by which the acting input is off; and v.
    mean, miss : slice
        m(x̂, acting), and d(x, acting + Δu) − m(x̂, acting).
    acting : slice
        The input that B and d see now: `input`, or with a delay the oldest of `past`.
    known, state, planned : slice
        (x̂, past), which the controller knows; ξ; and (x̂, past, u), on which the cost depends.
    scale : ndarray
        The size of each entry of (ξ, u).
    """

    def __init__(self, regulator: Regulator) -> None:
        plant = regulator.plant
        m = plant.n_inputs
        self.has_observer = not has_exact_states(plant)
        remembered = remembered_inputs(plant)
        self.size = 0
        self.error = self._next(plant.n_states * self.has_observer)
        self.estimate = self._next(plant.n_states)
        self.past = self._next(remembered * m)
        self.input = self._next(m)
        self.input_error = self._next(m * (plant.input_error is not None))
        self.measured = self._next(plant.n_measured)
        self.mean = self._next(plant.n_terms)
        self.miss = self._next(plant.n_terms)
        self.acting = slice(self.past.stop - m, self.past.stop) if plant.delay else self.input
        self.previous = slice(self.past.start, self.past.start + m * bool(remembered))
        self.known = slice(self.estimate.start, self.past.stop)
        self.state = slice(0, self.past.stop)
        self.planned = slice(self.estimate.start, self.input.stop)
        self.n_known = self.known.stop - self.known.start
        self.scale = np.concatenate(
            [regulator.state_scale] * (1 + self.has_observer) + [regulator.input_scale] * (1 + remembered)
        )

    def pick(self, signal: slice) -> Array:
        """The matrix that takes one signal out of the vector."""
        return np.eye(self.size)[signal]

    def true_state(self) -> Array:
        """The matrix that gives x = x̂ + e."""
        return self.pick(self.estimate) + (self.pick(self.error) if self.has_observer else 0.0)

    def _next(self, length: int) -> slice:
        self.size += length
        return slice(self.size - length, self.size)


class Gauges:
    """The rows on the signals along which tubes are measured. A row and its negative share one gauge.

    A set's *reach* is its range along each of them, as an array of (lower, upper).
    """

    def __init__(self) -> None:
        self._places: dict[tuple[float, ...], int] = {}

    def __len__(self) -> int:
        return len(self._places)

    def add(self, row: Array) -> int:
        """The place of a row's gauge, which is added if it is new."""
        row = row if is_upper(row) else -row
        return self._places.setdefault(tuple(row.tolist()), len(self._places))

    def rows(self) -> Array:
        return np.array(list(self._places))


def is_upper(row: Array) -> bool:
    """Whether a row is its own gauge, and not the negative of it."""
    return bool(row[row != 0][0] > 0)


class Limits:
    """X, U and the input rates as one list: rows·signals ≤ bounds, with each row of size `scale`.

    They are the first of `gauges`, after the true states.
    """

    def __init__(self, regulator: Regulator, signals: Signals, gauges: Gauges) -> None:
        plant = regulator.plant
        self._regulator = regulator
        self._rates = plant.input_rates
        u = signals.pick(signals.input)
        self.rows = np.vstack([plant.states.A @ signals.true_state(), plant.inputs.A @ u])
        self.bounds = regulator.bounds
        self.scale = regulator.row_scale
        if self._rates is not None:
            change = u - signals.pick(signals.previous)
            self.rows = np.vstack([self.rows, self._rates.A @ change])
            self.bounds = np.concatenate([self.bounds, self._rates.b])
            self.scale = np.concatenate([self.scale, np.abs(self._rates.A) @ regulator.input_scale])
        self.on_states = slice(0, len(plant.states.b))
        self.on_inputs = slice(self.on_states.stop, len(self.bounds))
        self.on_rates = slice(len(regulator.bounds), len(self.bounds))

        for row in signals.true_state():
            gauges.add(row)
        places: list[int] = []
        self.gauges_until = []  # the number of gauges with those of X, of U, and of the rates
        for rows in np.split(self.rows, [self.on_inputs.start, self.on_rates.start]):
            places += map(gauges.add, rows)
            self.gauges_until.append(len(gauges))
        self.gauge = np.array(places, np.intp)
        self.side = np.array(list(map(is_upper, self.rows)), int)
        self._sign = 2 * self.side - 1

    def reached(self, reach: Array) -> Array:
        """The largest left-hand side of each row, over a set with this reach or over each of several."""
        return self._sign * reach[..., self.gauge, self.side]

    def gauge_bounds(self) -> Array:
        """The (lower, upper) that each of the limits' gauges must keep."""
        outward = np.full((self.gauges_until[-1], 2), np.inf)
        np.minimum.at(outward, (self.gauge, self.side), self.bounds)
        return outward * [-1, 1]

    def gauge_scale(self) -> Array:
        """The size of each of the limits' gauges."""
        scale = np.zeros(self.gauges_until[-1])
        scale[: len(self._regulator.state_scale)] = self._regulator.state_scale
        np.maximum.at(scale, self.gauge, self.scale)
        return scale

    def row_of(self, gauge: int, side: int) -> int | None:
        """The tightest row that bounds a gauge on one side, if any does."""
        rows = np.flatnonzero((self.gauge == gauge) & (self.side == side))
        return int(rows[self.bounds[rows].argmin()]) if len(rows) else None

    def describe(self, row: int) -> str:
        """One of the limits, for a message."""
        if self._rates is None or row < self.on_rates.start:
            return self._regulator.describe(row)
        row -= self.on_rates.start
        return "the rate limit " + describe_row(self._rates.A[row], self._rates.b[row], "Δu")
