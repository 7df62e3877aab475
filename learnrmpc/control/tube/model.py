"""A plant with one W, as the runtime takes it: all that does not depend on the gains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.tube.binding import Struct, lib, pointer
from learnrmpc.control.tube.noise import enclose
from learnrmpc.control.tube.signals import Gauges, Limits, Signals
from learnrmpc.control.tube.start import cuts_fields, lies_within
from learnrmpc.control.tube.tables import term_fields
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_FEATURES
from learnrmpc.plant import output_matrix
from learnrmpc.sets.allowance import ETA
from learnrmpc.sets.disturbance import DisturbanceSets


class Options(NamedTuple):
    """The controller's arguments that the runtime needs, once checked."""

    initial_states: Polytope | None
    initial_input: Array
    offset_free: bool
    recover: bool
    effort: int
    forecast_error: Array


class FeatureBoxes(NamedTuple):
    """For each term and each of `MAX_FEATURES` places: the feature's (lower, upper), and its error r."""

    ranges: Array
    errors: Array

    def widened(self, share: float) -> FeatureBoxes:
        """With the half-widths and the errors larger by this share."""
        more = share * np.diff(self.ranges) / 2
        return FeatureBoxes(self.ranges + more * [-1, 1], (1 + share) * self.errors)


class Enclosures(NamedTuple):
    """Lemma 1 for each term: J, the centre and radius of ρ, and the bound on ε."""

    slopes: Array
    centres: Array
    radii: Array
    misses: Array


class TubeModel:
    """The signals, gauges, limits, tables and noises. `data` is an `lr_data` that has only those.

    Attributes
    ----------
    constant : ndarray
        What the middles of w and of v add to each step.
    given_states, pull_in
        X before any limit was pulled in for an ODE, and how far a limit on each state must be.
    """

    def __init__(self, regulator: Regulator, W: DisturbanceSets, options: Options) -> None:
        self.regulator = regulator
        self.plant = plant = regulator.plant
        self.W = W
        self.C = output_matrix(plant)
        self.E = np.zeros((plant.n_states, 0)) if plant.E is None else plant.E
        self.signals = signals = Signals(regulator)
        gauges = Gauges()
        self.limits = Limits(regulator, signals, gauges)
        self.terms = [term_fields(term, signals, gauges) for term in W.terms]
        measured_in_stages = len(gauges)
        self.axis_gauges = np.array([gauges.add(row) for row in signals.pick(signals.state)])
        self.gauges = gauges.rows()
        phase = np.where(self.gauges[:, signals.input].any(axis=1), lib.LR_ON_INPUT, lib.LR_ON_STATE)
        phase[measured_in_stages:] = lib.LR_IN_TAIL

        self.process_noise = enclose(plant.process_noise, plant.n_states, plant.states.A)
        self.sensor_noise = enclose(plant.sensor_noise, plant.n_outputs, np.zeros((0, plant.n_outputs)))
        self.state_allowance = ETA * regulator.state_scale
        self.output_allowance = np.abs(self.C) @ self.state_allowance
        self.measured_range = _ranges(plant.measured_disturbances)
        self.input_error = _ranges(plant.input_error)
        self.given_states = plant.states if W.ode is None else W.ode.plant.states
        self.pull_in = np.zeros(plant.n_states) if W.ode is None else W.ode.state_pull_in
        self.constant = self.process_noise.centre + self.E @ self.measured_range.mean(axis=1)
        fields = self._layout() | self._plant_fields() | self._start_fields(options.initial_states)
        self.data = Struct("lr_data", fields | self._gauge_fields(phase)).replace(
            initial_input=options.initial_input,
            offset_free=options.offset_free,
            recover=options.recover,
            effort=options.effort,
            forecast_error=options.forecast_error,
        )

    def at_rest(self, x: Array, u: Array) -> Array:
        """The signals with the estimate x, with u now and in the past, and with v in its middle."""
        signals = self.signals
        values = np.zeros(signals.size)
        values[signals.estimate] = x
        values[signals.past.start : signals.input.stop].reshape(-1, len(u))[:] = u
        values[signals.measured] = self.measured_range.mean(axis=1)
        return self.with_means(values)

    def with_means(self, values: Array) -> Array:
        """A copy of the signals, or of rows of them, with m filled in from the others."""
        filled = np.array(values, float, order="C")
        size = self.signals.size
        arguments = (pointer(filled), filled.size // size, size, self.signals.mean.start)
        lib.lr_query_means(self.data.c.term, len(self.terms), *arguments)
        return filled

    def mean(self, x: Array, u: Array) -> Array:
        """m(x, u)."""
        return self.at_rest(x, u)[self.signals.mean]

    def reach_around(self, values: Array, share: float) -> Array:
        """The reach of the box of ±`share` of each signal's size around `values`."""
        scale = self.signals.scale
        radius = share * np.abs(self.gauges[:, : len(scale)]) @ scale
        return (self.gauges @ values)[:, None] + radius[:, None] * [-1, 1]

    def boxes(self, reach: Array) -> FeatureBoxes:
        """Boxes that hold the features and their estimates, over a set with this reach."""
        ranges = np.zeros((len(self.terms), MAX_FEATURES, 2))
        errors = np.zeros(ranges.shape[:2])
        for t, term in enumerate(self.terms):
            for i, feature in enumerate(term["feature"]):
                both = reach[[feature["gauge"], feature.get("true_gauge", feature["gauge"])]]
                ranges[t, i] = both.min(), both.max()
                if "error_gauge" in feature:
                    errors[t, i] = np.abs(reach[feature["error_gauge"]]).max()
        return FeatureBoxes(ranges, errors)

    def enclose(self, boxes: FeatureBoxes, slopes: Array | None = None) -> Enclosures:
        """Lemma 1 over the boxes, for these slopes or else for the secants."""
        packed = np.hstack([boxes.ranges.reshape(len(self.terms), -1), boxes.errors])
        bounds = np.zeros((len(self.terms), MAX_FEATURES + 3))
        bounds[:, :MAX_FEATURES] = 0.0 if slopes is None else slopes
        for t, (box, bound) in enumerate(zip(packed, bounds, strict=True)):
            lib.lr_query_enclosure(self.data.c.term + t, pointer(box), pointer(bound), slopes is None)
        return Enclosures(bounds[:, :MAX_FEATURES].copy(), *bounds[:, MAX_FEATURES:].T)

    def secants(self, x: Array, u: Array, share: float) -> Array:
        """m's slopes along (x, u), one row for each term, over ±`share` of each feature's size."""
        found = self.enclose(self.boxes(self.reach_around(self.at_rest(x, u), share))).slopes
        slopes = np.zeros((len(self.terms), len(x) + len(u)))
        for t, term in enumerate(self.W.terms):
            slopes[t, list(term.features)] = found[t, : len(term.features)]
        return slopes

    def along_features(self, slopes: Array) -> Array:
        """Slopes along (x, u), as the runtime takes them: along each term's own features."""
        packed = np.zeros((len(self.terms), MAX_FEATURES))
        for t, term in enumerate(self.W.terms):
            packed[t, : len(term.features)] = slopes[t, list(term.features)]
        return packed

    def _layout(self) -> dict[str, object]:
        plant = self.plant
        signals = self.signals
        return {
            "states": plant.n_states,
            "inputs": plant.n_inputs,
            "outputs": plant.n_outputs,
            "terms": plant.n_terms,
            "measured": plant.n_measured,
            "horizon": self.regulator.N,
            "delay": plant.delay,
            "has_observer": signals.has_observer,
            "has_input_error": plant.input_error is not None,
            "known": signals.n_known,
            "estimate_at": signals.estimate.start,
            "input_at": signals.input.start,
            "acting_at": signals.acting.start,
            "input_error_at": signals.input_error.start,
            "measured_at": signals.measured.start,
            "mean_at": signals.mean.start,
            "miss_at": signals.miss.start,
            "signals": signals.size,
            "scale": signals.scale,
        }

    def _plant_fields(self) -> dict[str, object]:
        drift = np.zeros(self.signals.state.stop)
        drift[self.signals.estimate] = self.process_noise.centre
        return {
            "A": self.plant.A,
            "B": self.plant.B,
            "C": self.C,
            "G": self.plant.G,
            "term": self.terms,
            "drift": drift,
            "sensor_bias": self.sensor_noise.centre,
            "process_noise": noise_fields(self.process_noise.generators, self.state_allowance),
            "sensor_noise": noise_fields(self.sensor_noise.generators, self.output_allowance),
            "input_error": self.input_error,
            "measured_range": self.measured_range,
        }

    def _start_fields(self, initial_states: Polytope | None) -> dict[str, object]:
        if not self.signals.has_observer:
            return {}
        X = self.plant.states
        restart = cuts_fields(self.regulator, X) | {"is_inside": True}
        start = restart
        if initial_states is not None:
            start = cuts_fields(self.regulator, initial_states) | {
                "is_inside": lies_within(initial_states, X)
            }
        return {"start": start, "restart": restart, "inverse_C": np.linalg.pinv(self.C)}

    def _gauge_fields(self, phase: Array) -> dict[str, object]:
        state_limits, rates_from, limits = self.limits.gauges_until
        return {
            "gauges": len(self.gauges),
            "limits": limits,
            "state_limits": state_limits,
            "rates_from": rates_from,
            "gauge": self.gauges,
            "phase": phase,
            "axis_gauge": self.axis_gauges,
            "bounds": self.limits.gauge_bounds(),
            "limit_scale": self.limits.gauge_scale(),
            "pull_in": self.pull_in,
        }


def noise_fields(generators: Array, allowance: Array) -> dict[str, object]:
    """An `lr_noise`."""
    return {"count": len(generators), "generators": generators, "allowance": allowance}


def _ranges(region: Polytope | None) -> Array:
    """The (lower, upper) of a set along each axis."""
    return np.zeros((0, 2)) if region is None else np.column_stack(region.bounds())
