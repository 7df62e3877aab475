"""From a log as it was recorded to one row for each step of the model."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_flag, as_matrix, as_number
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.prepared import InputJumps, LogError, PreparedLog, join_logs
from learnrmpc.learning.labels.recording import (
    RESAMPLE,
    Angles,
    Recording,
    as_periods,
    as_recordings,
    one_step_apart,
    refuse_empty_columns,
    refuse_interleaving,
    refuse_short_time,
    unwrapped,
)
from learnrmpc.learning.labels.resampling import resampled
from learnrmpc.plant import Plant, check_plant

_SAME_STEP = 1e-9  # relative


def prepare_log(
    plant: Plant,
    outputs: Any,
    inputs: Any,
    *,
    time: Any = None,
    run: Any = None,
    jitter: float = 0.02,
    step: float | None = None,
    resample: bool = False,
    continuous: tuple[ArrayLike, ArrayLike] | None = None,
    unwrap: Angles = (),
    measured: Any = None,
    name: str = "outputs",
) -> PreparedLog:
    """Put a log on the model's steps. The arguments are those of `labels_from_outputs`.

    Of the plant, only its sizes and its step are used. `name` is what messages call the outputs.
    """
    check_plant(plant)
    resample = as_flag("resample", resample)
    periods = as_periods(plant, unwrap)
    matrices = _as_continuous(plant, continuous)
    recordings = as_recordings(plant, name, outputs, inputs, time, run, measured)
    if step is not None:
        step = _as_log_step(plant, step, time, resample)
        recordings = [
            replace(each, time=step * np.arange(len(each.rows), dtype=float)) for each in recordings
        ]
    recordings = [unwrapped(recording, periods) for recording in recordings]
    return prepare_recordings(plant, recordings, jitter=jitter, resample=resample).with_continuous(matrices)


def prepare_recordings(
    plant: Plant, recordings: list[Recording], *, jitter: float, resample: bool = False
) -> PreparedLog:
    """Put checked recordings on the model's steps. If no transition is left, name the cause."""
    jitter = as_number("jitter", jitter, minimum=0)
    if jitter >= 0.5:
        raise InputError(f"jitter must be below half a step, not {jitter:g}.")
    if resample:
        refuse_empty_columns(recordings)
        logs = [_resampled(plant, recording, jitter) for recording in recordings]
    else:
        logs = [_as_logged(plant, recording, jitter) for recording in recordings]
    log = logs[0] if len(logs) == 1 else join_logs(logs, [0] * len(logs))

    if not log.usable.any():
        refuse_empty_columns(recordings)
        if resample:
            refuse_short_time(recordings, _model_step(plant))
        else:
            refuse_interleaving(recordings)
        raise LogError("The log holds no transition: two complete rows, one step apart, in the same run.")
    return log


def _as_logged(plant: Plant, recording: Recording, jitter: float) -> PreparedLog:
    joined = recording.same_run
    if recording.time is not None:
        joined = joined & one_step_apart(recording, recording.time, _model_step(plant), jitter)
    return PreparedLog(
        outputs=recording.outputs,
        inputs=recording.inputs,
        measured=recording.measured,
        joined=joined,
        rows=recording.rows,
        times=recording.time,
        jumps=InputJumps.none(),
        continuous=None,
        interpolation_errors=np.broadcast_to(0.0, recording.outputs.shape),
    )


def _resampled(plant: Plant, recording: Recording, jitter: float) -> PreparedLog:
    if recording.time is None:
        raise InputError("resample needs the log's time, or its step if it has no time column.")
    if len(recording.rows) == 0:
        return _as_logged(plant, recording, jitter)
    return resampled(recording, recording.time, _model_step(plant), jitter)


def _model_step(plant: Plant) -> float:
    if plant.step is None:
        raise InputError("time can only be checked against the model's step. Give the plant a step.")
    return plant.step


def _as_log_step(plant: Plant, step: float, time: Any, resample: bool) -> float:
    step = as_number("step", step, minimum=0, strict=True)
    if time is not None:
        raise InputError("step is for a log without time. Give one of the two.")
    model_step = _model_step(plant)
    if step > model_step * (1 + _SAME_STEP):
        raise InputError(
            f"The log's step is {step:g}, longer than the model's step of {model_step:g}. "
            "Check its unit, or give the model a step that is at least as long."
        )
    if not resample and not math.isclose(step, model_step, rel_tol=_SAME_STEP):
        raise InputError(
            f"The log's step is {step:g}, but the model's step is {model_step:g}. "
            f"Use the same for both, or {RESAMPLE}."
        )
    return step


def _as_continuous(plant: Plant, continuous: Any) -> tuple[Array, Array] | None:
    if continuous is None:
        return None
    if not isinstance(continuous, list | tuple) or len(continuous) != 2:
        raise InputError("continuous must be the pair (A, B) that was given to Plant.from_continuous.")
    A = as_matrix("A in continuous", continuous[0], plant.n_states, plant.n_states)
    B = as_matrix("B in continuous", continuous[1], plant.n_states, plant.n_inputs)
    return A, B
