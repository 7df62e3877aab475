"""The model's prediction beside the held-out log, and the range in which the output can be held."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, PreparedLog
from learnrmpc.learning.suggestions.linear_model import Measurements
from learnrmpc.plant import box_around, output_matrix
from learnrmpc.sets.allowance import plant_scales
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.features import feature_bounds
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.markup import Pictures, image, tag
from learnrmpc.workflow.report.panels import legend_above, panels
from learnrmpc.workflow.report.summary import DesignSummary
from learnrmpc.workflow.result import Result

AHEAD = 20  # steps from one start of the prediction to the next
_MOST_STEPS = 400  # that are shown
_SETTLING = 10  # readings before the first start
_LEAST_ERROR = 1e-6  # of each state's size, which keeps the filter regular


class PredictedStretch(NamedTuple):
    """Readings of one stretch of a log, and the runs of the model along it."""

    readings: Array
    runs: list[tuple[int, Array]]  # the step at which each starts, and its outputs from there


def _longest_stretch(usable: Indices) -> Indices:
    stretches = np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1)
    return max(stretches, key=len)[:_MOST_STEPS]


def predict(W: DisturbanceSets, log: PreparedLog) -> PredictedStretch:
    """With d in the middle of W. Each run starts from a Kalman filter's estimate, and sees no reading."""
    plant = W.plant
    C = output_matrix(plant)
    measurements = Measurements.from_log(log, plant.step)
    steps = _longest_stretch(np.flatnonzero(measurements.usable(plant.delay)))
    inputs = measurements.acting(steps, plant.delay).mean(axis=1)
    readings = log.outputs[steps]
    noise = box_around(plant.process_noise, plant.n_states)
    drives = inputs @ plant.B.T + np.mean(noise, axis=0)
    if plant.E is not None:
        drives += log.measured[steps] @ plant.E.T
    limits = feature_bounds(plant)

    def advanced(x: Array, k: int) -> Array:
        within = np.clip(np.append(x, inputs[k]), *limits)
        return plant.A @ x + drives[k] + plant.G @ np.mean(W.interval(*np.split(within, [len(x)])), axis=0)

    sizes, _ = plant_scales(plant, W.terms)
    pushes = plant.G * [np.median(term.upper - term.lower) / 2 for term in W.terms]
    Q = pushes @ pushes.T + np.diag((np.ptp(noise, axis=0) / 2 + _LEAST_ERROR * sizes) ** 2)
    sensor = np.ptp(box_around(plant.sensor_noise, len(C)), axis=0) / 2
    R = np.diag((sensor + _LEAST_ERROR * np.abs(C) @ sizes) ** 2)
    x = np.zeros(plant.n_states)
    P = np.diag(sizes**2)
    runs = []
    for k, reading in enumerate(readings):
        gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        x = x + gain @ (reading - C @ x)
        if k % AHEAD == _SETTLING:
            path = [x]
            for later in range(k, min(k + AHEAD, len(steps) - 1)):
                path.append(advanced(path[-1], later))
            runs.append((k, np.array(path) @ C.T))
        kept = plant.A - plant.A @ gain @ C
        P = kept @ P @ kept.T + plant.A @ gain @ R @ gain.T @ plant.A.T + Q
        x = advanced(x, k)
    return PredictedStretch(readings, runs)


def prediction_figure(result: Result, summary: DesignSummary) -> Figure | None:
    """One panel for each output, or None if too little is held out."""
    problem = result.problem
    held_out = result.parts.by_key["held_out"]
    if held_out.transitions <= _SETTLING + problem.plant.delay:
        return None
    readings, runs = predict(result.W, held_out.log)
    if not runs:
        return None
    time = (problem.plant.step or 1) * np.arange(len(readings))
    figure, axes = panels(len(problem.output_names), 1, 2.2, sharex=True)
    for j, (ax, name) in enumerate(zip(axes, problem.output_names, strict=True)):
        ax.plot(time, readings[:, j], color="black", linewidth=1, label="held-out log")
        if j == 0 and summary.controller and summary.controller.holds:
            ax.axhspan(*summary.controller.holds, color="tab:green", alpha=0.12, lw=0, label="can be held")
        ax.set_ylim(ax.get_ylim())  # so that a run of an unstable model does not flatten the log
        for start, outputs in runs:
            style = {"color": "tab:orange", "marker": ".", "markevery": [0], "label": "prediction"}
            ax.plot(time[start : start + len(outputs)], outputs[:, j], **style)  # type: ignore[arg-type]
        ax.set_ylabel(name)
    axes[-1].set_xlabel("time")
    legend_above(figure)
    return figure


def prediction_section(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    """Pieces of HTML, or none if there is neither a prediction nor a range."""
    if "prediction.svg" in pictures:
        yield tag("h2", "The model and the held-out log")
        yield tag(
            "p",
            f"From each dot, the model runs for {AHEAD} steps on the logged inputs alone, with d in the "
            "middle of W(x). The guarantee does not need it to be exact: W(x) covers what it misses.",
        )
        yield image(pictures, "prediction.svg", "The model's prediction beside the held-out log")
    if summary.controller and summary.controller.holds:
        low, high = summary.controller.holds
        yield tag("h2", "What the controller can hold")
        yield tag(
            "p",
            f"Asked for each limit of {problem.output_names[0]}, the controller finds targets at {low:.4g} "
            f"and {high:.4g} that it can hold for ever, whatever the disturbance does. Further out, the "
            "input or the room to the limits runs out. A narrower W(x) widens this range.",
        )
