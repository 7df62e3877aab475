"""Sensor noise or disturbance? Windows of several lengths tell them apart.

A window's residual is a weighted sum of the sources' errors, Σ_s Σ_i c_s,i e_s,i, where a source is a sensor
or a disturbance. So its largest value and its mean square obey

    largest ≤ Σ_s bound_s ‖c_s‖₁            mean square = Σ_s variance_s c_sᵀ R_s c_s

where R_s holds the source's correlations in time, which a sensor is taken not to have.
The largest values alone would blame the sensor for a disturbance that changes quickly, since that also
averages out over a long window, and the disturbance would get too small a bound. So the mean squares first
give each source a size. The bounds are then the smallest multiples of those sizes that cover every window.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import linprog, nnls

from learnrmpc._checks import Array

UNIFORM_CREST = math.sqrt(3)  # the bound of a uniform error, over its root mean square
_LEAST_SHARE = 1e-6  # of a mean square that its own disturbance gets, so that some source can take a peak
_CORRELATIONS = ((0.0, 1.0), (0.0, 0.5, 0.8, 1.0))  # of a disturbance from one step to the next
_PLAUSIBLE = 4.0  # χ² for each disturbance
_LEAST_LEFT = 0.5  # of the errors' mean square, by a fit
_HIDDEN = 2.0  # standard errors
_HIDDEN_SPAN = 0.02  # of a term's range, or a sensor that hides everything would have W allow everything
_USUAL = 0.9  # the share of the residuals that are no rare peak
_TINY = 1e-150  # stands for a residual of exactly zero


@dataclass(frozen=True, eq=False)
class Probe:
    """The residuals of the windows of one length, and the weights with which each source enters them."""

    sensors: Array  # of shape (length + 1, outputs)
    disturbances: Array  # of shape (length, disturbances)
    residuals: Array
    fitted: float = 0.0  # the parameters of the fit that left them
    span: float = math.inf  # the range of that fit

    @property
    def largest(self) -> float:
        """The largest residual."""
        return float(np.abs(self.residuals).max())

    @property
    def mean_square(self) -> float:
        """Of the errors. A fit absorbs some, and the more so the fewer windows there are."""
        left = max(1 - self.fitted / self.separate_windows, _LEAST_LEFT)
        return max(float(np.mean(self.residuals**2)) / left, _TINY)

    @property
    def separate_windows(self) -> float:
        """How many of the windows do not overlap."""
        return len(self.residuals) / len(self.disturbances)

    @property
    def relative_error(self) -> float:
        """Of the mean square, roughly."""
        return math.sqrt(2 / self.separate_windows)

    def gains(self, power: int) -> Array:
        """Σ_i |c_s,i|^power for each source, the sensors first."""
        return np.concatenate(
            [(abs(each) ** power).sum(axis=0) for each in (self.sensors, self.disturbances)]
        )

    def passes(self, correlation: float) -> Array:
        """The share of each disturbance's variance that reaches the residuals, if neighbours so correlate."""
        R = toeplitz(correlation ** np.arange(len(self.disturbances)))
        return np.einsum("is,ij,js->s", self.disturbances, R, self.disturbances)


@dataclass(frozen=True, eq=False)
class NoiseSplit:
    """The bounds that the residuals need, with no room to spare."""

    sensors: Array
    disturbances: Array
    sensor_shares: Array  # of each probe's mean square, with a column for each sensor


def _fit_variances(probes: Sequence[Probe], model: Array) -> tuple[Array, float]:
    """The variances whose mean squares, model @ variances, come closest to the probes', and the χ²."""
    found = np.array([probe.mean_square for probe in probes])
    precision = np.array([1 / probe.relative_error for probe in probes])
    expected = found
    for _ in range(2):  # a mean square errs in proportion to its true value, which the first pass estimates
        rows = model * (precision / expected)[:, None]
        scale = np.maximum(np.abs(rows).max(axis=0), _TINY)
        scaled, misfit = nnls(rows / scale, found * precision / expected, maxiter=100 * len(scale))
        expected = np.maximum(model @ (scaled / scale), found)
    return scaled / scale, misfit**2


def _sizes(probes: Sequence[Probe], with_sensors: bool) -> Array:
    """The root mean square of each source."""
    on_sensors = with_sensors * np.array([(probe.sensors**2).sum(axis=0) for probe in probes])
    n_sensors = on_sensors.shape[1]
    # The fewer kinds of disturbance, the better they are told from the sensors. So start with two.
    for correlations in _CORRELATIONS:
        kinds = [np.array([probe.passes(correlation) for probe in probes]) for correlation in correlations]
        variances, chi_square = _fit_variances(probes, np.hstack([on_sensors, *kinds]))
        if chi_square < _PLAUSIBLE * kinds[0].shape[1]:
            break
    sensors = variances[:n_sensors]
    disturbances = variances[n_sensors:].reshape(len(kinds), -1).sum(axis=0)

    # A quick disturbance can hide in the scatter of the sensors' part. Assume that it does.
    scatter = _HIDDEN * (on_sensors @ sensors) * [probe.relative_error for probe in probes]
    own = np.array([probe.passes(1.0) > 0.5 for probe in probes])
    hideable = scatter[:, None] / np.maximum(kinds[0], _TINY)
    plausible = np.array([[(_HIDDEN_SPAN * probe.span) ** 2] for probe in probes])
    hidden = np.where(own, np.minimum(hideable, plausible), np.inf).min(axis=0)
    least = _LEAST_SHARE * np.where(own, [[probe.mean_square] for probe in probes], np.inf).min(axis=0)
    return np.sqrt(np.concatenate([sensors, np.maximum.reduce([disturbances, hidden, least])]))


def split_noise(probes: Sequence[Probe], *, with_sensors: bool) -> NoiseSplit:
    """Share the residuals among the sources. Without sensors, the disturbances take them all."""
    n_sensors = probes[0].sensors.shape[1]
    sizes = _sizes(probes, with_sensors)
    bounds = _covering(probes, sizes, np.zeros(len(sizes)))
    shares = np.array([probe.gains(2) * sizes**2 / probe.mean_square for probe in probes])
    return NoiseSplit(bounds[:n_sensors], bounds[n_sensors:], shares[:, :n_sensors])


def usual_sensor_errors(probes: Sequence[Probe]) -> Array:
    """The root mean square of each sensor's error, with the residuals' rare peaks cut off."""
    clipped = []
    for probe in probes:
        usual = np.quantile(np.abs(probe.residuals), _USUAL)
        clipped.append(replace(probe, residuals=probe.residuals.clip(-usual, usual)))
    return _sizes(clipped, with_sensors=True)[: probes[0].sensors.shape[1]]


def disturbances_beside(probes: Sequence[Probe], sensors: Array) -> Array:
    """The bounds on the disturbances that cover all that sensors with these bounds cannot."""
    sizes = _sizes(probes, with_sensors=True)
    sizes[: len(sensors)] = 0.0
    return _covering(probes, sizes, np.pad(sensors, (0, len(sizes) - len(sensors))))[len(sensors) :]


def _covering(probes: Sequence[Probe], sizes: Array, fixed: Array) -> Array:
    """The smallest multiples of the sizes that cover every window, on top of the `fixed` bounds."""
    shares = np.array([probe.gains(1) / max(probe.largest, _TINY) for probe in probes])
    # Each multiple costs the same, so a peak goes to the source that dominates its window.
    crests = linprog(
        np.ones(len(sizes)),
        -np.minimum(shares * sizes, 1),
        np.minimum(shares @ fixed, 1) - 1,
        bounds=(UNIFORM_CREST, None),
    ).x
    return crests * sizes
