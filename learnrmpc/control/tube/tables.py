"""One term's midpoint m and half-width ν, as the runtime takes them. Both are constant beyond the table."""

from __future__ import annotations

from typing import Any

import numpy as np

from learnrmpc.control.tube.signals import Gauges, Signals
from learnrmpc.sets.regrid import regrid
from learnrmpc.sets.term import Term

_FAR = 1e300  # one more node this far out on each side makes the table constant beyond its ends
_VERTICAL = 1e-100  # the width of a cell that only floats next to 0 can have
_JUMP_WIDTH = 1e-12  # of the axis, in place of such a cell
_SECANT = 0.01  # the share of a feature's size over which the search takes a slope


def term_fields(term: Term, signals: Signals, gauges: Gauges) -> dict[str, Any]:
    """An `lr_term`. The gauges that its box needs are added."""
    term = _without_vertical_cells(term)
    mean = (term.upper + term.lower) / 2
    radius = np.maximum(term.upper - mean, mean - term.lower)
    if term.features:
        mean, radius = (np.pad(table, 1, mode="edge") for table in (mean, radius))
    features = []
    stride = 1
    for index, axis in zip(term.features, term.axes, strict=True):
        table = {"nodes": len(axis) + 2, "stride": stride, "axis": np.concatenate([[-_FAR], axis, [_FAR]])}
        features.append(table | _places(index, signals, gauges))
        stride *= len(axis) + 2
    return {
        "features": len(features),
        "needs_input": any(feature["signal"] >= signals.input.start for feature in features),
        "feature": features,
        "mean": np.ravel(mean, order="F"),
        "radius": np.ravel(radius, order="F"),
    }


def _places(index: int, signals: Signals, gauges: Gauges) -> dict[str, Any]:
    """Where entry `index` of (x, u) and its error lie, among the signals and among the gauges."""
    n = signals.estimate.stop - signals.estimate.start
    of_estimate, of_error = (
        (signals.estimate, signals.error) if index < n else (signals.acting, signals.input_error)
    )
    signal = of_estimate.start + (index if index < n else index - n)
    unit = np.eye(signals.size)
    places = {
        "index": index,
        "signal": signal,
        "error": -1,
        "gauge": gauges.add(unit[signal]),
        "secant_reach": _SECANT * signals.scale[signal],
    }
    if of_error.stop > of_error.start:
        error = of_error.start + signal - of_estimate.start
        places["error"] = error
        places["true_gauge"] = gauges.add(unit[signal] + unit[error])
        places["error_gauge"] = gauges.add(unit[error])
    return places


def _without_vertical_cells(term: Term) -> Term:
    """The term, enclosed on other nodes if two are neighbouring floats at 0, where a slope would overflow."""
    axes = []
    for axis in term.axes:
        if np.diff(axis).min() < _VERTICAL:
            gap = _JUMP_WIDTH * (axis[-1] - axis[0])
            # The outer two keep the cells beside the jump from being widened.
            around = np.clip(gap * np.array([-2, -1, 1, 2]), axis[0], axis[-1])
            axis = np.union1d(axis[np.abs(axis) > 2 * gap], around)
        axes.append(axis)
    is_same = all(new is old for new, old in zip(axes, term.axes, strict=True))
    return term if is_same else regrid(term, axes)
