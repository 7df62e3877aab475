"""What the model adds to a recording: bounds on the states that nobody measured, and a test of W.

Both come from the identity of a `Window`, with each d_i anywhere in W over the bounds on its features:

    (weighted outputs and inputs) − Σ h_iᵀ d_i − noises  =  an entry of x, or else 0

Bounds on d give bounds on x, and those give narrower bounds on d. The first are the ranges that the design
assumed everywhere. Where the bounds on x reach past W's table, only the part within it counts. So if 0 is out
of reach, the run surely left W, a noise's bound or the limits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, InputJumps, PreparedLog
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.labels.weighted import range_over_boxes
from learnrmpc.learning.labels.weights import estimate_window, label_window, parity_windows, window_lengths
from learnrmpc.learning.labels.window import StateEntry, Window, rounding_allowance
from learnrmpc.learning.tails import noise_tail
from learnrmpc.plant import Plant, box_around, has_exact_states
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.kernels import whole_ranges
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.run_check.rows import Rows, Span

_PASSES = 2  # from x to d and back; a third narrows little
_ESTIMATE_LENGTHS = (1, 2, 4, 8)  # in steps, beside the shortest that can do
_MOST_WEIGHTS = 64  # of a window with no d in it, since larger ones take seconds to find


def one_step_plant(problem: ProblemData, W: DisturbanceSets) -> Plant:
    """The plant whose steps W bounds. An ODE has a derived one, with more noise and pulled-in limits."""
    return W.plant if problem.plant.ode else problem.plant


class Misfit(NamedTuple):
    """How far the windows of one kind lie beyond what the assumptions explain."""

    length: int
    starts: Indices  # among the steps
    excess: Array  # over the bounded errors; at most 0 where they explain it
    chance: float  # what a term's random `noise` can add
    sensor: float  # the part of the bounded errors that is the sensor's


class Motion:
    """A log on the model's steps, with bounds on x and on d at each."""

    def __init__(self, problem: ProblemData, W: DisturbanceSets, log: PreparedLog, rows: Rows) -> None:
        self._W = W
        self._plant = plant = one_step_plant(problem, W)
        if problem.plant.ode:  # its W is for an input that is held over the whole step
            inputs = log.inputs.copy()
            inputs[log.jumps.steps] = np.nan
            log = replace(log, inputs=inputs, jumps=InputJumps.none())
        self.steps = Steps(plant, log)
        self._input_rounding = rows.input_rounding
        self._measured_rounding = rows.measured_rounding
        self._output_error = rows.output_rounding + log.interpolation

        # The design allowed for errors in a log that never act on the plant, and so does this.
        self._label_errors = np.array([term.settings.get("noise_bound", 0.0) for term in problem.terms])
        noises = [term.settings.get("noise", 0.0) for term in problem.terms]
        count = len(log) * len(window_lengths(plant))
        delta = problem.delta / plant.n_terms
        self._tails = np.array([noise_tail(count, noise, delta) if noise else 0.0 for noise in noises])

        assumed = whole_ranges(problem)
        self._ranges = np.array(
            [
                (min(least, table.lower.min()), max(most, table.upper.max()))
                for (least, most), table in zip(assumed, W.terms, strict=True)
            ]
        )
        self._d = np.repeat(self._ranges.T[:, None], len(log), axis=1)  # (lower and upper, steps, terms)
        self._x = self._state_bounds()
        for _ in range(1 if has_exact_states(plant) else _PASSES):
            self._d = self._term_bounds()
            self._x = self._state_bounds()

    def of_state(self, direction: Array) -> Span:
        """direction · x, at the steps where the log bounds it."""
        used = direction != 0
        lower, upper = self._x[:, :, used]
        known = np.isfinite(upper - lower).all(axis=1)
        middle = (lower[known] + upper[known]) / 2 @ direction[used]
        radius = (upper - lower)[known] / 2 @ np.abs(direction[used])
        return Span(self.steps.rows[known], middle - radius, middle + radius)

    def term_misfits(self, term: int) -> Iterator[Misfit]:
        """For windows that hold one term alone, the shortest first."""
        for length in window_lengths(self._plant):
            if (window := label_window(self._plant, term, length)) is not None:
                yield self._misfit(window)

    def noise_misfits(self) -> Iterator[Misfit]:
        """For windows that hold no term, the shortest first."""
        for rank, length in enumerate(window_lengths(self._plant)):
            if rank == 0 or (length + 1) * self._plant.n_outputs <= _MOST_WEIGHTS:
                yield from map(self._misfit, parity_windows(self._plant, length))

    def _misfit(self, window: Window) -> Misfit:
        starts, middle, radius = self._evaluate(window)
        noise = self._plant.sensor_noise
        both_signs = np.vstack([window.outputs, -window.outputs])
        sensor = 0.0 if noise is None else float(noise.support(both_signs).sum() / 2)
        return Misfit(window.length, starts, np.abs(middle) - radius, self._chance(window), sensor)

    def _chance(self, window: Window) -> float:
        return float(np.linalg.norm(window.terms, axis=0) @ self._tails)

    def _evaluate(self, window: Window) -> tuple[Indices, Array, Array]:
        """The steps at which a window fits, and the middle and radius of the identity's left side."""
        plant = self._plant
        starts, middle = window.apply(self.steps)
        low, high = window.noise_range(plant)
        error = rounding_allowance(plant, window, self.steps, np.abs(self._ranges).max(axis=1))
        error += (np.abs(window.outputs) @ self._output_error).sum()
        error += (np.abs(window.process @ plant.B) @ self._input_rounding).sum()
        if plant.E is not None:
            error += (np.abs(window.process @ plant.E) @ self._measured_rounding).sum()
        error += (np.abs(window.terms) @ self._label_errors).sum()
        middle = middle - (low + high) / 2
        radius = np.full(len(starts), (high - low) / 2 + error)
        for i, h in enumerate(window.terms):
            lower, upper = self._d[:, starts + i]
            middle -= (lower + upper) / 2 @ h
            radius += (upper - lower) / 2 @ np.abs(h)
        return starts, middle, radius

    def _state_bounds(self) -> Array:
        """Each from the narrowest window that fits there, and infinite if none does."""
        shape = (len(self.steps.rows), self._plant.n_states)
        middles = np.zeros(shape)
        radii = np.full(shape, np.inf)
        if has_exact_states(self._plant):
            logged = ~np.isnan(self.steps.outputs)
            middles = np.where(logged, self.steps.outputs, middles)
            radii = np.where(logged, self._output_error, radii)
        else:
            for (state, position), window in self._estimators():
                starts, middle, radius = self._evaluate(window)
                radius += self._chance(window)
                better = radius < radii[starts + position, state]
                middles[starts[better] + position, state] = middle[better]
                radii[starts[better] + position, state] = radius[better]
        return np.stack([middles - radii, middles + radii])

    def _estimators(self) -> Iterator[tuple[StateEntry, Window]]:
        n = self._plant.n_states
        spreads = tuple(float((term.upper - term.lower).mean() / 2) for term in self._W.terms)
        for length in sorted({0, n - 1, *_ESTIMATE_LENGTHS}):
            for position in sorted({0, length // 2, length}):
                for entry in (StateEntry(state, position) for state in range(n)):
                    if (window := estimate_window(self._plant, entry, length, spreads)) is not None:
                        yield entry, window

    def _term_bounds(self) -> Array:
        """W over each step's features, or the term's whole range where they surely miss its table."""
        steps = self.steps
        input_radii = np.tile(self._input_rounding, (len(steps.rows), 1))
        np.add.at(input_radii, (steps.jumps.steps, steps.jumps.columns), np.abs(steps.jumps.sizes))
        least, most = box_around(self._plant.input_error, self._plant.n_inputs)
        inputs = np.stack([steps.inputs - input_radii + least, steps.inputs + input_radii + most])
        features = np.concatenate([self._x, inputs], axis=2)
        bounds = np.repeat(self._ranges.T[:, None], len(steps.rows), axis=1)
        for j, table in enumerate(self._W.terms):
            low, high = features[:, :, list(table.features)]
            low = np.maximum(low, [axis[0] for axis in table.axes])
            high = np.minimum(high, [axis[-1] for axis in table.axes])
            meets = steps.usable & (low <= high).all(axis=1)
            bounds[:, meets, j] = range_over_boxes(table, low[meets], high[meets])
        return bounds
