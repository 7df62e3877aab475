"""A prepared log as one plant sees it: with the inputs that acted, and their effect on the state.

An input that changes by Δu, a time τ before the step ends, adds Γ(τ) Δu to the next state, where
Γ(τ) = ∫₀^τ e^{As} B ds. An uneven log has another τ in every row, so Γ is expanded about a few τ₀:

    Γ(τ₀ + δ) = Γ(τ₀) + e^{A τ₀} Σ_j A^j B δ^{j+1} / (j + 1)!
"""

from __future__ import annotations

import copy
import warnings
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from learnrmpc._checks import Array
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.learning.labels.prepared import Indices, InputJumps, Mask, PreparedLog, column_sizes, complete
from learnrmpc.plant import Plant, held_forms

_SERIES_TERMS = 15  # with ‖A δ‖ ≤ 1/2, the first term left out is below 2e-18 of the first
_SAME_MODEL = 1e-8  # relative


class Steps:
    """The known parts of x⁺ = A x + drive + G d + w and y = C x + n, in the rows of a prepared log.

    Attributes
    ----------
    outputs : ndarray of shape (T, q)
    inputs : ndarray of shape (T, m)
        The input that acted at the start of each step: the one logged `plant.delay` steps before, in the
        same run. NaN where it is not known.
    measured : ndarray of shape (T, measured disturbances)
        v at the start of each step.
    drive : ndarray of shape (T, n)
        The effect of the inputs and of v on the next state: B u + E v, if the inputs are held over the step.
    usable : ndarray of shape (T,)
        Whether the step is joined to the next, with both outputs, the input and v known.
    jumps : InputJumps
        The inputs' changes inside the usable steps.
    rows : ndarray of shape (T,)
        In the original data.
    """

    def __init__(self, plant: Plant, log: PreparedLog) -> None:
        self.outputs = log.outputs
        self.rows = log.rows
        self.inputs = _delayed(log, plant.delay)
        self.measured = log.measured
        read = complete(log.outputs)
        self.usable = log.joined & read & np.roll(read, -1) & complete(self.inputs) & complete(log.measured)

        jumps = log.jumps.shifted(plant.delay)
        jumps = jumps.take(jumps.steps < len(log))
        self.jumps = jumps.take(self.usable[jumps.steps])
        self.drive = self.inputs @ plant.B.T
        if plant.E is not None:
            if log.measured.shape[1] != plant.n_measured:
                raise InputError("The plant has E, so pass measured: the log of its measured disturbances v.")
            self.drive += log.measured @ plant.E.T
        if len(self.jumps.steps):
            continuous = log.continuous if plant.continuous is None else plant.continuous[:2]
            self.drive += effect_of_jumps(plant, continuous, self.jumps, len(log))

    def only(self, kept: Mask) -> Steps:
        """The same log, with the other steps as gaps."""
        steps = copy.copy(self)
        steps.usable = self.usable & kept
        steps.jumps = self.jumps.take(kept[self.jumps.steps])
        vars(steps).pop("_ahead", None)
        return steps

    def starts(self, length: int) -> Indices:
        """The rows at which a window of `length` steps can start."""
        if length == 0:
            return np.flatnonzero(complete(self.outputs))
        return np.flatnonzero(self._ahead >= length)

    @cached_property
    def output_sizes(self) -> Array:
        """The largest magnitude of each output."""
        return column_sizes(self.outputs)

    @cached_property
    def drive_sizes(self) -> Array:
        """The largest magnitude of the drive along each state."""
        return column_sizes(self.drive)

    @cached_property
    def _ahead(self) -> Indices:
        return streaks(self.usable)


def warn_of_measured(plant: Plant, log: PreparedLog) -> None:
    """Warn if the log refutes the set of v, on which the controllers rest. Labels use only its width."""
    if plant.measured_disturbances is None or not log.measured.size:
        return
    lower, upper = plant.measured_disturbances.bounds()
    for row, j in np.argwhere((log.measured < lower) | (log.measured > upper))[:1]:
        warnings.warn(
            f"In row {log.rows[row]} of the data (counting from 0), v[{j}] is {log.measured[row, j]:.4g}, "
            f"but measured_disturbances has it in [{lower[j]:g}, {upper[j]:g}]. Check its unit, or widen "
            "that set.",
            AssumptionWarning,
            stacklevel=3,
        )


def streaks(good: Mask) -> Indices:
    """How many entries in a row are true, from each entry on."""
    index = np.arange(len(good))
    next_bad = np.minimum.accumulate(np.where(good, len(good), index)[::-1])[::-1]
    return next_bad - index


def _delayed(log: PreparedLog, delay: int) -> Array:
    if delay == 0:
        return log.inputs
    inputs = np.full_like(log.inputs, np.nan)
    logged = np.flatnonzero(streaks(log.joined) >= delay)
    inputs[logged + delay] = log.inputs[logged]
    return inputs


def effect_of_jumps(
    plant: Plant, continuous: tuple[Array, Array] | None, jumps: InputJumps, count: int
) -> Array:
    """What the changes inside each of `count` steps add to the state at its end."""
    if continuous is None or plant.step is None:
        raise InputError(
            "The log's inputs change inside the model's steps, and only a continuous-time model gives the "
            "effect of that. Pass continuous=(A, B), the matrices given to Plant.from_continuous "
            "(plant.continuous in a problem file), or log an input that is held over each step."
        )
    A, B = continuous
    _check_same_model(plant, A, B, plant.step)
    balanced = matrix_balance(A, permute=False)[0]
    spacing = 1 / max(float(np.linalg.norm(balanced, 1)), 1 / plant.step)
    nearest = np.round(jumps.remaining / spacing)

    effects = np.empty((len(jumps.steps), plant.n_states))
    for point in np.unique(nearest):
        transition, integral = held_forms(A, B, point * spacing)
        for column in range(plant.n_inputs):
            chosen = np.flatnonzero((nearest == point) & (jumps.columns == column))
            offsets = jumps.remaining[chosen] / spacing - point
            coefficients = [integral[:, column]]
            term = transition @ B[:, column] * spacing
            for power in range(1, _SERIES_TERMS + 1):
                coefficients.append(term)
                term = A @ term * spacing / (power + 1)
            effects[chosen] = np.polynomial.polynomial.polyval(offsets, np.array(coefficients)).T
    return np.column_stack([np.bincount(jumps.steps, jumps.sizes * effect, count) for effect in effects.T])


def _check_same_model(plant: Plant, A: Array, B: Array, step: float) -> None:
    for name, sampled, own in zip("AB", held_forms(A, B, step), (plant.A, plant.B), strict=True):
        if np.abs(sampled - own).max() > _SAME_MODEL * np.abs(own).max():
            raise InputError(
                f"continuous does not give the plant's {name} when it is sampled at the plant's step. "
                "Pass the A and B that were given to Plant.from_continuous."
            )
