"""`sensor_noise`, `process_noise` and `unmodelled`: proposals, and whether the log refutes the user's own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from learnrmpc._checks import Array
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.learning.suggestions.channels import Channel, LogView, Series
from learnrmpc.learning.suggestions.model import changed_plant
from learnrmpc.learning.suggestions.noise import (
    UNIFORM_CREST,
    NoiseSplit,
    disturbances_beside,
    split_noise,
    usual_sensor_errors,
)
from learnrmpc.learning.suggestions.regression import three_digits
from learnrmpc.plant import Plant

# The band's half-width is about the bound less the largest real error. So a bound that is a little too small
# gives a narrow, wrong band before it gives a conflict, and the rest of the log has larger errors.
ROOM = 1.5

_SENSOR_SHOWS = 0.5  # the share of a mean square that makes measured states count as noisy,
_ALTERNATES = 0.25  # if the residuals also alternate this much,
_STANDARD_ERRORS = 4.0  # and more than by chance
_NEGLIGIBLE = 1e-4  # of an output's range: less sensor noise is the rounding of the log
_ROUNDING_ROOM = 100.0  # in place of ROOM, for process noise that stays below
_COSTS_NOTHING = 1e-6  # this share of a state's limits
_EDGE_SAMPLES = 150
_EDGE_CREST = 2.4  # the largest error over the root mean square: 1.7 if uniform, about 2.8 if normal
_EDGE_KURTOSIS = 2.2  # 1.8 if uniform, 3 if normal
_EDGE_ROOM = 1.25  # in place of ROOM
_TIGHTEST_WINDOWS = 400  # the worst ones, over which the least possible residual is found
_SLACK = 1e-6  # for the tolerance of that linear program

SENSOR_NOISE = "sensor_noise"
PROCESS_NOISE = "process_noise"
Source = str | int  # one of those two, or a term for its `unmodelled`


@dataclass(frozen=True, eq=False)
class ErrorBounds:
    """A value for each source of error. None is a source that is absent."""

    sensor_noise: Polytope | None
    process_noise: Polytope | None
    unmodelled: tuple[float, ...]

    def with_source(self, source: Source, other: ErrorBounds) -> ErrorBounds:
        """These bounds, with one source taken from `other`."""
        if isinstance(source, str):
            return replace(self, **{source: getattr(other, source)})
        values = list(self.unmodelled)
        values[source] = other.unmodelled[source]
        return replace(self, unmodelled=tuple(values))

    def on(self, plant: Plant) -> Plant:
        """The plant with these noises."""
        return changed_plant(plant, sensor_noise=self.sensor_noise, process_noise=self.process_noise)

    def allowed(self, plant: Plant, series: Series) -> tuple[float, float]:
        """The range of the errors that they allow in a window."""
        low, high = series.window.noise_range(self.on(plant))
        through_terms = np.abs(series.window.terms).sum(axis=0)[: plant.n_terms] @ self.unmodelled
        return float(low - through_terms), float(high + through_terms)


def _box(half_widths: Array) -> Polytope | None:
    corner = np.array([three_digits(each) for each in half_widths])
    return Polytope.box(-corner, corner) if corner.any() else None


def _ranges(outputs: Array) -> Array:
    return np.nanmax(outputs, axis=0) - np.nanmin(outputs, axis=0)


def _half_count(outputs: Array) -> Array:
    """Half the smallest step between two readings of each output, which an encoder's error reaches."""
    steps = [np.diff(np.unique(column[np.isfinite(column)])) for column in outputs.T]
    return np.array([each.min() / 2 if len(each) else 0.0 for each in steps])


def _alternates(channel: Channel) -> bool:
    """Whether the shortest windows' residuals look like differences of a sensor's errors."""
    series = channel.shortest
    return series.alternation > max(_ALTERNATES, _STANDARD_ERRORS / math.sqrt(len(series.starts)))


def _shows_sensor_noise(view: LogView, split: NoiseSplit) -> bool:
    """Whether measured states are clearly noisy. In doubt, the scatter acts on the plant."""
    matters = split.sensors > _NEGLIGIBLE * _ranges(view.log.outputs)
    shortest_probe = 0
    for channel in view.channels:
        if _alternates(channel) and split.sensor_shares[shortest_probe] @ matters > _SENSOR_SHOWS:
            return True
        shortest_probe += len(channel.series)
    return bool(view.log.interpolation.any())


def _bound_at_edge(channel: Channel) -> float:
    """A tighter bound for many independent errors that crowd against an edge, and else infinity.

    The rest of the log will hardly pass such an edge, so it needs less room. And a least-squares fit
    overstates it by the fit's own error, so it is read from the fit with the smallest largest residual.
    """
    series = channel.shortest
    probe = channel.probes()[0]
    rms = math.sqrt(probe.mean_square)
    has_edge = (
        probe.separate_windows >= _EDGE_SAMPLES
        and abs(series.alternation) < _ALTERNATES
        and probe.largest < _EDGE_CREST * rms
        and np.mean(series.residuals**4) < _EDGE_KURTOSIS * series.rms**4
    )
    if not has_edge:
        return math.inf
    return _EDGE_ROOM * max(_least_half_range(channel, series), UNIFORM_CREST * rms)


def _process_with_room(view: LogView, needed: Array) -> Array:
    """A log's rounding grows with its numbers, so it gets much more room, which costs nothing."""
    plant = view.model.plant
    widths = np.ptp(plant.states.bounds(), axis=0)
    logged = _ranges(view.log.outputs) if plant.C is None else 0.0
    negligible = _COSTS_NOTHING * np.where(np.isfinite(widths), widths, logged)
    return np.maximum(ROOM * needed, np.minimum(_ROUNDING_ROOM * needed, negligible))


def propose_bounds(view: LogView, *, may_blame_sensors: bool, trust_edges: bool) -> ErrorBounds:
    """Bounds that cover every window of the tuning part, with room for the rest of the log."""
    plant = view.model.plant
    log = view.log
    probes = [probe for channel in view.channels for probe in channel.probes()]
    split = split_noise(probes, with_sensors=may_blame_sensors)
    with_sensors = may_blame_sensors
    if may_blame_sensors and plant.C is None and plant.sensor_noise is None:
        with_sensors = _shows_sensor_noise(view, split)
        if not with_sensors:
            split = split_noise(probes, with_sensors=False)
    if with_sensors and plant.sensor_noise is not None:
        # What the split blames on a sensor beyond its stated bound is real motion, unless the usual scatter
        # refutes that bound. Rare peaks never do.
        stated = np.ptp(plant.sensor_noise.bounds(), axis=0) / 2
        refuted = (usual_sensor_errors(probes) > stated) & any(map(_alternates, view.channels))
        needed = disturbances_beside(probes, np.where(refuted, split.sensors, stated))
        split = replace(split, disturbances=np.maximum(split.disturbances, needed))
    sensors = np.maximum.reduce([split.sensors, _half_count(log.outputs), log.interpolation])

    resolutions = np.array([channel.resolution for channel in view.channels])
    terms = ROOM * split.disturbances[: plant.n_terms]
    if trust_edges and not with_sensors:
        terms = np.minimum(terms, [_bound_at_edge(channel) for channel in view.channels[: plant.n_terms]])
    terms = np.maximum(terms, ROOM * resolutions[: plant.n_terms])
    process = np.zeros(plant.n_states)
    beyond_rounding = np.where(split.disturbances > resolutions, split.disturbances, 0)
    process[view.process_states] = beyond_rounding[plant.n_terms :]
    return ErrorBounds(
        _box(ROOM * sensors) if with_sensors else None,
        _box(_process_with_room(view, process)),
        tuple(three_digits(each) for each in terms),
    )


def _least_half_range(channel: Channel, series: Series) -> float:
    """The largest residual that the best of all fits in the basis still leaves, however wild that fit is."""
    assert channel.fit is not None and series.sums is not None
    worst = np.argsort(-np.abs(series.residuals))[:_TIGHTEST_WINDOWS]
    sums = series.sums.take(worst)
    directions = np.linalg.qr(sums.weights @ channel.fit.smoother.basis(sums.points))[0]
    unit = np.abs(series.residuals).max()
    residuals = series.residuals[worst] / unit
    ones = np.ones((len(worst), 1))
    found = linprog(
        np.eye(directions.shape[1] + 1)[-1],
        np.block([[directions, -ones], [-directions, -ones]]),
        np.concatenate([residuals, -residuals]),
        bounds=(None, None),
    )
    return float(found.fun * unit) if found.success else 0.0


def _is_refuted(channel: Channel, series: Series, allowed: tuple[float, float], extra: float) -> bool:
    low, high = allowed
    if channel.fit is None:
        excess = max(series.residuals.max() - high, low - series.residuals.min())
        return bool(excess > channel.resolution)
    # The term absorbs the centre of the noise, and another fit may leave less than ours.
    half_range = ((high - low) / 2 + extra) * (1 + _SLACK)
    return np.abs(series.residuals).max() > half_range and _least_half_range(channel, series) > half_range


def _hull(first: Polytope | None, second: Polytope | None) -> Polytope | None:
    if first is None or second is None:
        return first if second is None else second
    corners = np.vstack([first.bounds(), second.bounds()])
    return Polytope.box(corners.min(axis=0), corners.max(axis=0))


def reconcile(
    view: LogView, proposed: ErrorBounds, own: ErrorBounds, given: set[Source], extra: Sequence[float]
) -> tuple[ErrorBounds, set[Source]]:
    """The user's own bounds where `given`, and else the proposed ones. Also those given that the log refutes.

    A refuted bound is widened to hold the proposal. `extra` is what else each term's labels may err by.
    """
    plant = view.model.plant
    widened = ErrorBounds(
        _hull(proposed.sensor_noise, own.sensor_noise),
        _hull(proposed.process_noise, own.process_noise),
        tuple(map(max, proposed.unmodelled, own.unmodelled)),
    )
    bounds = proposed
    for source in given:
        bounds = bounds.with_source(source, own)
    standing = sorted(given, key=str)

    def width(trial: ErrorBounds, series: Series) -> float:
        low, high = trial.allowed(plant, series)
        return high - low

    for j, channel in enumerate(view.channels):
        for series in channel.series.values():
            allowed_beside = extra[j] * np.abs(series.window.terms).sum() if channel.fit else 0.0
            while standing and _is_refuted(channel, series, bounds.allowed(plant, series), allowed_beside):
                # The bound that falls shortest of the proposal in this window takes the blame.
                trials = {source: bounds.with_source(source, widened) for source in standing}
                widths = {source: width(trial, series) for source, trial in trials.items()}
                blamed = max(widths, key=widths.__getitem__)
                if math.isclose(widths[blamed], width(bounds, series)):
                    break
                bounds = trials[blamed]
                standing.remove(blamed)
    return bounds, given - set(standing)
