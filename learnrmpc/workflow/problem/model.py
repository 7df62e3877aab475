"""What a problem file says, once it is checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.features import feature_bounds
from learnrmpc.sets.formula import Formula, symbols
from learnrmpc.sets.term import Term

if TYPE_CHECKING:
    from learnrmpc.learning.bounds.base import ErrorBound

KERNELS = {"se": np.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}  # with their smoothness ν
BOUNDS = ("mixture", "membership")
CONTROLLERS = ("robust", "tube")
BAND_WORDS = ("lower", "middle", "upper")  # of W(x), in a simulated d


@dataclass(frozen=True)
class Matrices:
    """dx/dt or x⁺ = A x + B u + G d + E v, as the file gives it, with 0 for each name."""

    A: Array
    B: Array
    G: Array
    E: Array  # with no columns if no disturbance is measured


@dataclass(frozen=True)
class Parameter:
    """A name in the matrices, for `suggest` to fit. Each matrix gains its value times the one here."""

    name: str
    A: Array
    B: Array
    E: Array


@dataclass(frozen=True)
class Exclusion:
    """Lines of one log that the user knows to be a glitch. Both ends are included."""

    file: Path
    first: int
    last: int


@dataclass(frozen=True)
class Logs:
    """Which files to read, and what each part of them is for."""

    files: list[Path]
    held_out_files: list[Path]
    columns: dict[str, list[str | int]]  # "outputs", "inputs", and any of "measured", "time" and "run"
    held: list[str | int]  # the columns that are written only when they change
    reading: dict[str, str]  # options of `read_log`
    time_scale: float
    step: float | None  # between the rows of a log with no time column
    input_shift: int  # the rows by which the inputs were logged late
    jitter: float
    resample: bool
    unwrap: tuple[int, ...]  # the outputs that are angles
    exclude: list[Exclusion]
    within_limits: bool  # whether rows whose readings or inputs lie beyond the limits are excluded too
    tuning_fraction: float
    held_out_fraction: float


@dataclass(frozen=True)
class Unknown:
    """What is assumed about one column of G, less its `known` part."""

    name: str
    features: tuple[int, ...]  # entries of (x, u)
    breaks: list[tuple[int, float, float]]  # the first entry counts within `features`
    kernel: str
    settings: dict[str, Any]  # length_scale, variance and arguments of `BoundedGP`, as far as given
    unmodelled: float
    prior: tuple[float, float] | None
    lipschitz: float | None
    known: Formula | None = None


@dataclass(frozen=True)
class ControllerSettings:
    """The kind of controller, "robust" or "tube", and its arguments."""

    kind: str
    Q: Array
    R: Array
    horizon: int
    gain: Array | None
    target: Array | None
    grid: list[int] | None
    initial_states: Polytope | None
    initial_input: Array | None
    offset_free: bool
    recover: bool
    effort: int | None = None
    forecast_error: Array | None = None


@dataclass(frozen=True)
class Simulation:
    """One closed-loop run."""

    start: Array
    target: Array | None
    steps: int
    seed: int
    d: list[Formula]  # one for each term
    reference: dict[int, Formula]  # by state, in the time t


@dataclass(frozen=True)
class ProblemData:
    """A checked problem file. The assumptions that `suggest` proposes may still be missing.

    So may the model. `plant` is then a stand-in whose one state is the output, which serves to read the
    logs, and there are no terms, controller or simulation. Nor are there any while it has `open_choices`.
    """

    path: Path
    text: str  # of the file, without its comments
    title: str
    plant: Plant
    has_model: bool
    open_choices: list[str]  # the keys and tables that a file with a model leaves to `suggest`
    written: Matrices
    continuous: Matrices | None  # `written`, if that gives dx/dt
    parameters: list[Parameter]
    output_limits: Polytope | None  # on the readings. The plant's states are pulled in to keep them
    state_names: list[str]
    input_names: list[str]
    output_names: list[str]
    measured_names: list[str]
    logs: Logs
    bound_name: str
    delta: float
    zero_mean: bool
    terms: list[Unknown]
    controller: ControllerSettings | None
    simulation: Simulation | None

    @property
    def feature_names(self) -> list[str]:
        """The entries of (x, u)."""
        return [*self.state_names, *self.input_names]

    @property
    def bound(self) -> ErrorBound:
        """The error bound. It loads scikit-learn, which a mistake in the file should not have to wait for."""
        from learnrmpc.learning.bounds.registry import bound_named

        return bound_named(self.bound_name)

    def limits_of(self, features: Sequence[int]) -> tuple[Array, Array]:
        """The corners of the box around the limits, along some entries of (x, u)."""
        return feature_limits(self.plant, features)

    def variables(self, points: Array) -> dict[str, Array]:
        """What a formula needs at some (x, u), which run along the last axis."""
        columns = list(np.moveaxis(points, -1, 0))
        indexed = symbols(self.plant.n_states, self.plant.n_inputs)
        return dict(zip([*self.feature_names, *indexed], columns * 2, strict=True))

    def known_at(self, term: Unknown, points: Array) -> Array:
        """A term's known part at some rows of (x, u)."""
        return np.zeros(points.shape[:-1]) + (term.known(self.variables(points)) if term.known else 0.0)

    def known_tables(self) -> list[Term | None]:
        """A table that holds each term's known part within the limits."""
        return self._known_tables

    @cached_property
    def _known_tables(self) -> list[Term | None]:
        return [self._known_table(term) for term in self.terms]

    def _known_table(self, term: Unknown) -> Term | None:
        if term.known is None:
            return None
        try:
            return Term.from_formula(self.plant, term.known.text, names=self.feature_names)
        except InputError as error:
            raise InputError(f"{self.path}: in the known part of {term.name!r}, {error}") from None


def feature_limits(plant: Plant, features: Sequence[int]) -> tuple[Array, Array]:
    """The corners of the box around X and the applied inputs, along some entries of (x, u)."""
    lower, upper = feature_bounds(plant)
    return lower[list(features)], upper[list(features)]
