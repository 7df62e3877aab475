"""The models that the search tries, each fitted to the log and scored by what a controller could hold.

    ẏ = −a y + b (u + d) + e v        ÿ = −a₀ y − a₁ ẏ + b (u + d) + e v

So every state is the output or its rate, and d is in the unit of the input that acts most.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import CertificationError, InfeasibleError
from learnrmpc.learning.suggestions.fit import fit_model
from learnrmpc.learning.suggestions.linear_model import Load, Measurements, Model
from learnrmpc.learning.suggestions.model_fit import LoggedPath, ModelFit
from learnrmpc.learning.suggestions.split import ROOM, WINDOWS, sensor_gains, split_error
from learnrmpc.learning.suggestions.terms import steepest_slope
from learnrmpc.limits import MAX_DELAY
from learnrmpc.plant import output_matrix
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term
from learnrmpc.workflow.loop.rests import Tubes
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.suggest.outline import CONTROLLER, LIMITS, LOG, PLANT, UNKNOWN, Outline, box, digits
from learnrmpc.workflow.suggest.proposal import Entry
from learnrmpc.workflow.suggest.survey import Survey

T = TypeVar("T")

OUTPUT, RATE = 0, 1  # the states
EFFORTS = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)  # prices of the input, the briskest first
NEAR_BEST = 0.9  # of the best score, within which the simplest and fastest wins
_SHAPES = ((1, None), (1, OUTPUT), (2, None), (2, OUTPUT), (2, RATE))  # orders and features, simplest first
_AT_REST = 0.005  # of the rate's range: the zone in which friction may have either sign
_BENDS = 5  # length scales across a feature's range, in the quick fit
_NODES = 41  # along each feature of the stand-in for W
_OTHER_WEIGHT = 0.01  # of a state beside the first output's, with both in shares of their limits


class Structure(NamedTuple):
    """What is chosen before a fit. Of two that do about as well, the lesser is simpler or faster."""

    shape: int  # an index of `_SHAPES`
    rows: int  # of the log, in one step

    @property
    def order(self) -> int:
        return _SHAPES[self.shape][0]

    @property
    def feature(self) -> int | None:
        return _SHAPES[self.shape][1]


def preferred(options: Sequence[T], score: Callable[[T], float]) -> T:
    """The first of those that score within a tenth of the best."""
    best = max(map(score, options))
    return next(each for each in options if score(each) >= min(best, NEAR_BEST * best))


def choices(outline: Outline, survey: Survey) -> tuple[list[int], list[int]]:
    """The shapes and the rows in a step that agree with what the user wrote."""
    counts = survey.row_counts(outline.problem.plant.step)
    has_features = "features" in outline.written(UNKNOWN)
    shapes = [shape for shape, (_, feature) in enumerate(_SHAPES) if feature is None or not has_features]
    return shapes, counts


def weights(problem: ProblemData, effort: float) -> list[Entry]:
    """Q and R that are scaled by the limits, with `effort` as the price of the inputs."""
    plant = problem.plant
    Q = np.where(output_matrix(plant)[0], 1, _OTHER_WEIGHT) / np.ptp(plant.states.bounds(), axis=0) ** 2
    R = effort / np.ptp(plant.inputs.bounds(), axis=0) ** 2
    return [
        Entry(CONTROLLER, "Q", digits(Q, 2)),
        Entry(CONTROLLER, "R", digits(R, 2), "more is gentler, and leaves more of the input's range free"),
    ]


def spans(
    outline: Outline, problem: ProblemData, W: DisturbanceSets, efforts: Sequence[float]
) -> list[float]:
    """For each effort, the share of the output's limits that can be held; negative if none can."""
    assert problem.controller is not None
    written = outline.written(CONTROLLER)
    shares: list[float] = []
    for effort in efforts[:1] if "R" in written or "gain" in written else efforts:
        Q, R = (
            getattr(problem.controller, entry.key) if entry.key in written else np.diag(entry.value)
            for entry in weights(problem, effort)
        )
        try:
            span = Tubes(problem.plant, W, Q, R, problem.controller.gain).span()
        except (InfeasibleError, CertificationError):  # these weights give no stable loop
            span = -np.inf
        shares.append(span / (outline.upper - outline.lower) if span > 0 else span)
    return shares


@dataclass(frozen=True)
class Candidate:
    """A fitted structure with one way of splitting its error, and the problem that this gives."""

    model: FittedModel
    window: int  # which sets the price of blaming the sensor
    problem: ProblemData
    stand_in: DisturbanceSets
    share: float  # as from `spans`, with the best effort

    @property
    def structure(self) -> Structure:
        """That of the model."""
        return self.model.structure


class FittedModel:
    """One structure, fitted once for all ways of splitting its error."""

    def __init__(
        self, outline: Outline, survey: Survey, structure: Structure, delay: int | None = None
    ) -> None:
        self.structure = structure
        self._outline = outline
        self._survey = survey
        self._fit = self._fitted(self._delays() if delay is None else [delay])
        model = self._fit.model
        self.delay = model.delay
        self.cost = self._fit.cost
        reach = np.abs(model.B[-1]) * np.ptp(outline.problem.plant.inputs.bounds(), axis=0)
        self._gain = digits(model.B[-1, reach.argmax()], 4)
        rates = self._fit.path.states[:, RATE:]
        self._entries = self._entries_for(model, self._gain, rates[np.isfinite(rates).all(axis=1)])

    def candidate(self, window: int, efforts: Sequence[float]) -> Candidate:
        """Scored with a quick stand-in for W: the fitted curve, give or take what the room leaves open."""
        sensor, scatter = self._split(window, self._fit.path)
        problem = self._outline.filled([*self._entries, *self._noise_entries(sensor, scatter)])
        features = problem.terms[0].features
        axes = [np.linspace(*ends, _NODES) for ends in zip(*problem.limits_of(features), strict=True)]
        points = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), _NODES ** len(axes)).T
        curve = self._fit.loads[0](points if axes else np.zeros((1, 1))).reshape([_NODES] * len(axes))
        left_open = (ROOM - 1) * (scatter + sensor * sensor_gains(self._fit, max(WINDOWS)).item())
        if features:  # each label's features are only estimated
            left_open += ROOM * steepest_slope(self._fit.loads[0]) * ROOM * self._feature_error(sensor)
        half_width = problem.terms[0].unmodelled + left_open / abs(self._gain)
        band = Term(features, axes, curve / self._gain - half_width, curve / self._gain + half_width)
        W = DisturbanceSets.from_terms(problem.plant, [band])
        return Candidate(self, window, problem, W, max(spans(self._outline, problem, W, efforts)))

    def entries(self, window: int) -> list[Entry]:
        """With bounds on the errors that explain the whole learning part."""
        return [*self._entries, *self._noise_entries(*self._split(window, self._whole_path))]

    @cached_property
    def _whole_path(self) -> LoggedPath:
        return self._fit.everywhere()

    def _split(self, window: int, path: LoggedPath) -> tuple[float, float]:
        """The least bounds on the sensor's error and on the scatter of d, before G is scaled."""
        own = self._outline.problem.plant.sensor_noise
        given = None if own is None else np.ptp(own.bounds(), axis=0) / 2
        # Steps that touch a break count too. Were they free, any log that often turns would be explained.
        split = split_error(self._fit, window, given, replace(path, clear=np.ones_like(path.clear)))
        return split.sensors.item(), split.terms.item()

    def _feature_error(self, sensor: float) -> float:
        """That of the fit's own path, or the sensor's where the output is a feature."""
        is_read = OUTPUT in self._fit.terms[0].features
        return max(float(np.linalg.norm(self._fit.feature_errors(0))), sensor * is_read)

    def _noise_entries(self, sensor: float, scatter: float) -> list[Entry]:
        noise = ROOM * max(sensor, self._survey.least_sensor_error)
        unmodelled = digits(ROOM * scatter / abs(self._gain))
        entries = [
            Entry(LIMITS, "sensor_noise", box([-noise], [noise]), "and quick motions that the model lacks"),
            Entry(UNKNOWN, "unmodelled", unmodelled, "the scatter that acts on the plant"),
        ]
        return self._outline.missing(entries)

    def _fitted(self, delays: Sequence[int]) -> ModelFit:
        log = self._survey.log
        order = self.structure.order
        rows = self.structure.rows
        m = log.inputs.shape[1]
        columns = order + m + log.measured.shape[1]
        A, B, E = np.hsplit(np.pad(np.eye(order, k=1), [(0, 0), (0, columns - order)]), [order, order + m])
        G = np.eye(order)[:, -1:]
        step = rows * self._survey.row_step
        model = Model(A, B, G, np.eye(1, order), step, E, ode=True)
        rates = np.diff(log.outputs[::rows], axis=0)[:, : order - 1] / step
        problem = self._outline.filled(self._entries_for(model, 1.0, rates[np.isfinite(rates).all(axis=1)]))
        term = problem.terms[0]
        scales = np.ptp(problem.limits_of(term.features), axis=0) / _BENDS
        load = Load(term.features, tuple(term.breaks), length_scale=tuple(scales.tolist()))
        last_row = {f"entry {j}": G @ np.eye(1, columns, j) for j in range(columns)}
        measurements = Measurements.of(log.outputs, log.inputs, log.measured, log.joined, every=rows)
        return fit_model(model, measurements, [load], last_row, delays=delays)

    def _delays(self) -> range:
        """In steps. −1 stands for an input that was logged a row late."""
        if "delay" in self._outline.written(PLANT):
            return range(self._outline.problem.plant.delay, self._outline.problem.plant.delay + 1)
        first = 0 if "input_shift" in self._outline.written(LOG) or not self._survey.is_even else -1
        return range(first, min(self._survey.response // self.structure.rows, MAX_DELAY) + 1)

    def _entries_for(self, model: Model, gain: float, rates: Array) -> list[Entry]:
        """`rates` has the output's rate wherever the log shows it, and no column in the first order."""
        outline = self._outline
        survey = self._survey
        (output,) = outline.problem.output_names
        names = [output, f"{output} rate"][: self.structure.order]
        matrices = {"A": model.A, "B": model.B, "G": gain * model.G}
        if model.E is not None and model.E.size:
            matrices["E"] = model.E
        entries = [
            Entry(PLANT, "states", names),
            Entry(PLANT, "ode", True, "the limits also hold between the samples"),
            *survey.step_entries(self.structure.rows),
            *(Entry(PLANT, name, digits(matrix, 4)) for name, matrix in matrices.items()),
            *survey.entries,
            Entry(("learning",), "bound", "membership", "errors are bounded, but need not average out"),
            *self._term(names, rates),
            *self._limits(rates),
            Entry(CONTROLLER, "Q", 1),
            Entry(CONTROLLER, "R", 1),
            survey.horizon_entry(self.structure.rows),
        ]
        if model.delay > 0:
            entries.append(Entry(PLANT, "delay", model.delay))
        if model.delay < 0:
            entries.append(Entry(LOG, "input_shift", 1, "each input stands beside the output that it caused"))
        return outline.missing(entries)

    def _term(self, names: list[str], rates: Array) -> Iterator[Entry]:
        feature = self.structure.feature
        yield Entry(UNKNOWN, "name", "load", "what the model leaves out, in the unit of an input")
        yield Entry(UNKNOWN, "features", [] if feature is None else [names[feature]])
        if feature == RATE:
            zone = {"feature": names[RATE], "position": 0, "half_width": digits(_AT_REST * np.ptp(rates), 2)}
            yield Entry(UNKNOWN, "breaks", [zone], "friction may jump at rest")

    def _limits(self, rates: Array) -> Iterator[Entry]:
        """What keeps the controller to the motions that the log shows."""
        ranges = [self._survey.region, *((each.min(initial=0), each.max(initial=0)) for each in rates.T)]
        if np.isfinite(ranges).any():
            yield Entry(LIMITS, "states", box(*np.transpose(ranges)), "where the model was fitted")
        yield from self._survey.rate_entries(self._outline.problem.plant, self.structure.rows)
