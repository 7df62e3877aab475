"""What a fit starts from, as plain arrays: a linear model, its loads, and a log on the model's steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.breaks import Breaks
from learnrmpc.learning.labels.prepared import Indices, Mask, PreparedLog, complete
from learnrmpc.plant import held_forms

LATE = -1  # in place of a delay: each input was logged one row after it acted

_PIECES = 3  # of an ODE's step, in each of which the load is read once
_MOST_PARTS = 64  # of a step, over which an input that changes at odd times is averaged
_ON_THE_GRID = 1e-3  # of a part


class TuningError(InputError):
    """The log shows too little of a term. The message goes on from the term's name."""

    def __init__(self, complaint: str, term: int = 0) -> None:
        super().__init__(complaint)
        self.term = term


class Sampled(NamedTuple):
    """x⁺ = A x + Σ B[part] u[part] + E v + G d. A d that moves has Σ pieces[i] d[i] in place of G d."""

    A: Array
    B: Array
    E: Array
    G: Array
    pieces: Array


@dataclass(frozen=True, eq=False)
class Model:
    """ẋ = A x + B u + E v + G d and y = C x. With no `step`, the left side is x⁺."""

    A: Array
    B: Array
    G: Array
    C: Array
    step: float | None = None
    E: Array | None = None
    delay: int = 0  # in steps, or LATE
    ode: bool = False  # whether d moves within a step

    @cached_property
    def matrix(self) -> Array:
        """[A B E]."""
        return np.hstack([self.A, self.B, *([] if self.E is None else [self.E])]).astype(float)

    def with_matrix(self, matrix: Array) -> Model:
        """The model with another [A B E]."""
        n, m = self.B.shape
        A, B, E = np.hsplit(matrix, [n, n + m])
        return replace(self, A=A, B=B, E=None if self.E is None else E)

    @property
    def piece_times(self) -> Array:
        """When in a step d is read."""
        if self.ode and self.step:
            return self.step * (np.arange(_PIECES) + 0.5) / _PIECES
        return np.zeros(1)

    def sampled(self, parts: int) -> Sampled:
        """For inputs that are held over each of `parts` equal parts of a step."""
        n, m = self.B.shape
        A, B, E = np.hsplit(self.matrix, [n, n + m])
        if self.step is None:
            return Sampled(A, np.tile(B / parts, (parts, 1, 1)), E, self.G, self.G[None])
        transition, integral = held_forms(A, np.eye(n), self.step)

        def by_part(columns: Array, count: int) -> Array:
            assert self.step is not None
            if count == 1:
                return (integral @ columns)[None]
            onward, last = held_forms(A, columns, self.step / count)
            effects = [last]
            while len(effects) < count:
                effects.append(onward @ effects[-1])
            return np.array(effects[::-1])

        pieces = by_part(self.G, len(self.piece_times))
        return Sampled(transition, by_part(B, parts), integral @ E, integral @ self.G, pieces)


@dataclass(frozen=True)
class Load:
    """One entry of d: `known` of all of (x, u), plus a smooth function of the `features` among them."""

    features: tuple[int, ...] = ()
    breaks: Sequence[tuple[int, float, float]] = ()
    smoothness: float = math.inf
    length_scale: tuple[float, ...] | None = None
    known: Callable[[Array], Array] | None = None  # NaN where it is not defined

    @cached_property
    def zones(self) -> Breaks:
        """The breaks, among the columns of `at`."""
        return Breaks.parse(self.breaks, max(len(self.features), 1))

    def at(self, z: Array) -> Array:
        """The features in rows of (x, u). A load with none is a function at the one point 0."""
        return z[..., list(self.features)] if self.features else np.zeros((*z.shape[:-1], 1))


@dataclass(frozen=True, eq=False)
class Measurements:
    """A log with one row for each step. NaN marks a missing value."""

    outputs: Array  # (T, q)
    inputs: Array  # (T, parts, m): the mean over each equal part of the step, with no delay applied
    measured: Array  # (T, r)
    joined: Mask  # whether the next row is one step later in the same run

    @classmethod
    def of(
        cls,
        outputs: Array,
        inputs: Array,
        measured: Array | None = None,
        joined: Mask | None = None,
        every: int = 1,
    ) -> Measurements:
        """From evenly spaced rows, `every` of which make a step."""
        count = math.ceil(len(outputs) / every)
        padding = count * every - len(outputs)
        links = np.ones(len(outputs), dtype=bool) if joined is None else joined
        links = np.asarray(np.pad(links[:-1], (0, padding + 1)).reshape(count, every).all(axis=1))
        parts = np.pad(inputs, ((0, padding), (0, 0)), mode="edge").reshape(count, every, -1)
        measured = np.empty((len(outputs), 0)) if measured is None else measured
        return cls(outputs[::every], parts, measured[::every], links)

    @classmethod
    def from_log(cls, log: PreparedLog, step: float | None) -> Measurements:
        """Where a resampled log had a whole number of rows in each step, those are the parts."""
        jumps = log.jumps
        inputs = log.inputs[:, None]
        if len(jumps.steps):
            assert step is not None
            when = 1 - jumps.remaining / step
            for parts in range(2, _MOST_PARTS + 1):
                if np.abs(parts * when - np.round(parts * when)).max() < _ON_THE_GRID:
                    break
            part, within = np.divmod(parts * when.clip(0, 1), 1)
            changes = np.zeros((len(log), parts + 2, inputs.shape[2]))
            for later, share in enumerate((1 - within, within)):
                np.add.at(
                    changes, (jumps.steps, part.astype(int) + later, jumps.columns), share * jumps.sizes
                )
            inputs = inputs + np.cumsum(changes, axis=1)[:, :parts]
        return cls(log.outputs, inputs, log.measured, log.joined)

    @property
    def parts(self) -> int:
        """Of each step."""
        return self.inputs.shape[1]

    @cached_property
    def _complete(self) -> Mask:
        """Whether each step has both its outputs, its own inputs and its measured disturbances."""
        seen = complete(self.outputs)
        given = complete(self.inputs.sum(axis=1)) & complete(self.measured)
        return self.joined & seen & np.roll(seen, -1) & given

    @cached_property
    def _run_starts(self) -> Indices:
        """For each row, the first of those before it from which all inputs are known."""
        breaks = np.roll(~(self.joined & complete(self.inputs.sum(axis=1))), 1)
        return np.maximum.accumulate(np.where(breaks, np.arange(len(breaks)), 0))

    def usable(self, delay: int) -> Mask:
        """Whether each step lacks nothing, if the inputs act so late."""
        if delay == LATE:
            return self._complete & np.roll(complete(self.inputs[:, 0]), -1)
        return self._complete & (np.arange(len(self.joined)) - self._run_starts >= delay)

    def acting(self, steps: Indices, delay: int) -> Array:
        """The inputs in each part of these steps. Before its run, an input counts as the run's first."""
        if delay != LATE:
            return self.inputs[np.maximum(steps - delay, self._run_starts[steps])]
        own = self.inputs[steps]
        last = self.inputs[steps + 1, :1]
        return np.concatenate([own[..., 1:, :], np.where(np.isnan(last), own[..., -1:, :], last)], axis=-2)

    def drive(self, sampled: Sampled, steps: Indices, delay: int) -> Array:
        """What the inputs and the measured disturbances add to the state in each of these steps."""
        by_inputs = np.tensordot(self.acting(steps, delay), sampled.B, ([-2, -1], [0, 2]))
        return by_inputs + self.measured[steps] @ sampled.E.T
