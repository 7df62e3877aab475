"""`terminal_set`: an invariant set around the target. It is for users to look at; no step needs it."""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.model import FeatureBoxes, TubeModel
from learnrmpc.control.tube.tail import LinearLoop, linear_loop
from learnrmpc.control.tube.targets import Rest
from learnrmpc.errors import CertificationError
from learnrmpc.geometry.lp import LinearProgram, unit_rows
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.sets.allowance import ETA
from learnrmpc.sets.invariant import invariant_rows

_WIDENINGS = (0.0, *np.geomspace(0.2, 1e4, 24).tolist())  # of the boxes of the tube at rest
_CANDIDATES = 3
_SAMPLED_LAGS = 128  # at which a candidate's promise is judged
_PLANE_DIRECTIONS = 16  # for each pair of states, in the outer bound on a projection
_MOST_STATES_IN_PAIRS = 4


class _Candidate(NamedTuple):
    """rows·(ξ − rest) ≤ bounds, and the radii of the entries that hold while ξ keeps that."""

    promise: float
    linear: LinearLoop
    rest: Array
    rows: Array
    bounds: Array
    radii: Array


def terminal_set(rest: Rest) -> Polytope:
    """The states x of the largest invariant set of the tail's system, for the boxes that promise most."""
    tail = rest.tail
    loop = tail.linear.loop
    offset = loop.offset_for(loop.model.at_rest(rest.x, rest.u))
    candidates = [
        candidate
        for linear in filter(None, (tail.linear, linear_loop(loop, np.zeros_like(tail.linear.slopes))))
        for widening in _WIDENINGS
        if (candidate := _candidate(linear, tail.boxes.widened(widening), offset))
    ]
    for candidate in sorted(candidates, key=lambda candidate: -candidate.promise)[:_CANDIDATES]:
        region = _invariant_set(candidate)
        if region is not None:
            return _states_of(region, loop.model)
    raise CertificationError(
        "No invariant set was found around the target, though plans may still be certified. "
        "Move the target further from the constraints, or narrow W."
    )


def _ceilings(model: TubeModel, boxes: FeatureBoxes) -> Array:
    """The largest (−lower, upper) of each gauge at which the limits hold and the features are in `boxes`."""
    ceilings = np.full((len(model.gauges), 2), np.inf)
    ceilings[: model.limits.gauges_until[-1]] = model.limits.gauge_bounds() * [-1, 1]
    for term, ranges, errors in zip(model.terms, *boxes, strict=True):
        for feature, (lower, upper), error in zip(term["feature"], ranges, errors, strict=False):
            within = {"gauge": (-lower, upper), "true_gauge": (-lower, upper), "error_gauge": (error, error)}
            for name in within.keys() & feature.keys():
                ceilings[feature[name]] = np.minimum(ceilings[feature[name]], within[name])
    return ceilings


def _candidate(linear: LinearLoop, boxes: FeatureBoxes, offset: Array) -> _Candidate | None:
    model = linear.loop.model
    signals = model.signals
    size = signals.state.stop
    terms = model.enclose(boxes, linear.slopes)
    fixed = np.vstack([model.input_error, model.measured_range])
    entries = np.concatenate([offset, fixed.mean(axis=1), terms.centres, np.zeros_like(terms.centres)])
    rounding = ETA * model.regulator.input_scale
    radii = np.concatenate([rounding, np.diff(fixed)[:, 0] / 2, terms.radii, terms.misses])
    rest = np.linalg.solve(np.eye(size) - linear.Phi, linear.Gamma @ entries + model.data.fields["drift"])

    ceilings = _ceilings(model, boxes).T.ravel()
    watched = np.isfinite(ceilings)
    rows, direct = np.hsplit(np.vstack([-linear.readout, linear.readout])[watched], [size])
    bounds = ceilings[watched] - rows @ rest - direct @ entries - np.abs(direct) @ radii

    stride = max(linear.lags // _SAMPLED_LAGS, 1)
    power = np.linalg.matrix_power(linear.Phi, stride)
    responses = np.array(
        list(itertools.accumulate([power] * (linear.lags // stride), np.matmul, initial=rows))
    )
    pushes = _pushes(linear, radii, responses)
    left = bounds - stride * (np.cumsum(pushes, axis=0) - pushes)
    if not (left > 0).all():
        return None
    # The product of the set's chords along the axes of x stands for its volume.
    along = responses[..., signals.estimate] / left[..., None]
    chords = 1 / np.maximum(np.stack([along, -along]).max(axis=(1, 2)) * model.regulator.state_scale, 1e-3)
    return _Candidate(float(np.log(chords.sum(axis=0)).sum()), linear, rest, rows, bounds, radii)


def _pushes(linear: LinearLoop, radii: Array, rows: Array) -> Array:
    """The most that one step's entries and noise add to each row."""
    loop = linear.loop
    of_noise = np.abs(rows @ loop.generators.T).sum(axis=-1) + np.abs(rows) @ loop.allowance
    return np.abs(rows @ linear.Gamma) @ radii + of_noise


def _invariant_set(candidate: _Candidate) -> Polytope | None:
    linear = candidate.linear
    signals = linear.loop.signals
    scale = signals.scale[signals.state]
    eta = ETA * np.abs(candidate.rows) @ scale
    support = partial(_pushes, linear, candidate.radii)
    found = invariant_rows(linear.Phi, candidate.rows, candidate.bounds - eta, support, eta, scale)
    return None if found is None else Polytope(found.A, found.b + found.A @ candidate.rest)


def _states_of(region: Polytope, model: TubeModel) -> Polytope:
    """`region` itself if ξ is x, and otherwise an outer bound on the x̂ + e in it."""
    n = model.plant.n_states
    if region.dim == n:
        return region
    signals = model.signals
    scale = signals.scale[signals.state]
    directions = [*np.eye(n), *-np.eye(n)]
    angles = np.linspace(0, 2 * np.pi, _PLANE_DIRECTIONS, endpoint=False) + np.pi / _PLANE_DIRECTIONS
    for i, j in itertools.combinations(range(n if n <= _MOST_STATES_IN_PAIRS else 0), 2):
        directions += [np.cos(angle) * np.eye(n)[i] + np.sin(angle) * np.eye(n)[j] for angle in angles]
    normals = np.array(directions) / scale[:n]
    program = LinearProgram(*unit_rows(region.A * scale, region.b))
    on_state = normals @ signals.true_state()[:, signals.state] * scale
    reach = np.array([program.maximize(row).value for row in on_state])
    bounded = np.isfinite(reach)
    return Polytope(normals[bounded], reach[bounded]) & model.plant.states
