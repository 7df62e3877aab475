"""Samples of the unknown term d from logged transitions of the whole state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learnrmpc._checks import Array, frozen
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.pieces import state_noises
from learnrmpc.learning.labels.preparation import prepare_recordings
from learnrmpc.learning.labels.prepared import LogError, PreparedLog, UnexplainedError, column_sizes
from learnrmpc.learning.labels.recording import as_recordings
from learnrmpc.learning.labels.steps import Steps, warn_of_measured
from learnrmpc.learning.labels.window import ROUNDING
from learnrmpc.plant import Plant, check_plant, refuse_keywords

_SPREAD_ROUNDING = 1e-14  # relative to the largest state, whose rounding a projection spreads over all


@dataclass(frozen=True, eq=False)
class Labels:
    """Samples of d, in the order of the log.

    Attributes
    ----------
    states : ndarray of shape (N, n)
        The state at the start of each transition.
    values : ndarray of shape (N, p)
        The labels G⁺ (x⁺ − A x − B u − E v).
    residuals : ndarray of shape (N, n)
        The part of x⁺ − A x − B u − E v outside the range of G.
    rows : ndarray of shape (N,)
        The row at which each transition starts, counting from 0 through all runs.
    skipped : int
        Neighbouring rows that are no transition, because of a gap, a new run, a missing value, or an
        input that the delay puts before the start of the run.
    inputs : ndarray of shape (N, m)
        The input that acted in each transition: the one logged `plant.delay` steps before it.
    """

    states: Array
    values: Array
    residuals: Array
    rows: NDArray[np.intp]
    skipped: int
    inputs: Array | None = None


def labels_from_log(
    plant: Plant,
    states: ArrayLike | list[ArrayLike],
    inputs: ArrayLike | list[ArrayLike],
    *,
    time: ArrayLike | list[ArrayLike] | None = None,
    run: ArrayLike | list[ArrayLike] | None = None,
    jitter: float = 0.02,
    measured: ArrayLike | list[ArrayLike] | None = None,
) -> Labels:
    """Solve logged transitions for the unknown term: G⁺ (x⁺ − A x − B u − E v) = d + G⁺ w.

    It needs the whole state, measured exactly. For anything else, use `labels_from_outputs`.
    An input's error Δu counts as the part B Δu of w.

    Parameters
    ----------
    plant : Plant
    states : array of shape (T, n), or a list with one per run
        Measured states. NaN marks a missing value, and the transitions that need it are skipped.
    inputs : array of shape (T, m) or (T − 1, m), or a list with one per run
        Row k is what the controller returned at state k. It is held for one step, `plant.delay` steps later.
    time : array of shape (T,), or a list with one per run, optional
        Only rows that are `plant.step` apart form a transition. Without it, a dropped row cannot be
        seen: you vouch that there is none. A row with a time but no state and no input is passed over.
    run : array of shape (T,), or a list with one per run, optional
        A number for each row's run. No transition crosses a change of it.
    jitter : float
        How far an interval of `time` may differ from the step, as a fraction of the step.
    measured : array of shape (T, q) or (T − 1, q), or a list with one per run
        The measured disturbances v at each row, for a plant with E.

    Returns
    -------
    Labels
        With ``.states``, ``.inputs``, ``.values``, ``.residuals``, ``.rows`` and ``.skipped``.

    Raises
    ------
    InputError
        If the plant has a `C`, `sensor_noise` or `ode`, `time` does not advance by the model's step, or
        no transition is left.
    CertificationError
        If the plant's process noise does not cover the part outside the range of G.
    """
    _check_solvable(plant)
    recordings = as_recordings(plant, "states", states, inputs, time, run, measured)
    log = prepare_recordings(plant, recordings, jitter=jitter)
    steps = Steps(plant, log)
    warn_of_measured(plant, log)
    labels = _solve(plant, steps)
    if len(labels.rows) == 0:
        raise LogError(f"The log holds no transition: no run is longer than the delay of {plant.delay}.")
    _check_residuals(plant, steps, labels)
    # An empty row that lies inside a transition is another topic's. Any other stands for a lost step.
    pairs = sum(recording.size for recording in recordings) - 1
    spanned = np.diff(log.rows)[steps.usable[:-1]].sum()
    return replace(labels, skipped=int(pairs - spanned))


def solve_transitions(plant: Plant, log: PreparedLog) -> Labels:
    """The labels of a prepared log of states, whether the process noise covers their residuals or not."""
    _check_solvable(plant)
    return _solve(plant, Steps(plant, log))


def check_process_noise(plant: Plant, log: PreparedLog) -> None:
    """Refuse a log of states whose residuals the process noise does not cover."""
    check_transitions(plant, Steps(plant, log))


def check_transitions(plant: Plant, steps: Steps) -> None:
    """`check_process_noise`, for a log whose steps are worked out."""
    _check_solvable(plant)
    _check_residuals(plant, steps, _solve(plant, steps))


def _check_solvable(plant: Plant) -> None:
    check_plant(plant)
    refuse_keywords(
        plant,
        "labels_from_log",
        "It needs the whole state, measured exactly, and d held over a step. Use labels_from_outputs.",
        allowed=("delay", "input_rates", "input_error", "E"),
    )
    if np.linalg.matrix_rank(plant.G) < plant.n_terms:
        raise InputError("G's columns are dependent, so a log cannot tell their terms apart. Merge them.")


def _solve(plant: Plant, steps: Steps) -> Labels:
    starts = np.flatnonzero(steps.usable)
    states = steps.outputs.take(starts, axis=0)
    following = steps.outputs.take(starts + 1, axis=0)
    change = following - states @ plant.A.T - steps.drive.take(starts, axis=0)
    values = change @ np.linalg.pinv(plant.G).T
    return Labels(
        states=frozen(states),
        values=frozen(values),
        residuals=frozen(change - values @ plant.G.T),
        rows=steps.rows[starts],
        skipped=int(np.count_nonzero(~steps.usable[:-1])),
        inputs=frozen(steps.inputs[starts]),
    )


def _check_residuals(plant: Plant, steps: Steps, labels: Labels) -> None:
    """Each residual r must be that of some w in the noises: Nᵀr ∈ Nᵀ·noise, where NᵀG = 0."""
    N = np.linalg.svd(plant.G)[0][:, plant.n_terms :]
    if N.size == 0:
        return
    shadows = [(N.T @ noise.held) @ noise.region for noise in state_noises(plant)]
    if not shadows:
        normals = np.vstack([N.T, -N.T])
        offsets = np.zeros(len(normals))
    else:
        shadow = reduce(add, shadows)
        normals = shadow.A @ N.T
        offsets = shadow.b
    rounding = _rounding(plant, steps, labels)
    excess = np.zeros(len(labels.rows))
    for normal, offset in zip(normals, offsets, strict=True):
        allowed = offset + ROUNDING * abs(offset) + rounding @ np.abs(normal)
        excess = np.maximum(excess, (labels.residuals @ normal - allowed) / np.linalg.norm(normal))
    count = np.count_nonzero(excess)
    if count == 0:
        return
    reach = ", ".join(f"{size:.3g}" for size in column_sizes(labels.residuals))
    cover = "the plant has no process_noise" if plant.process_noise is None else "process_noise is too small"
    raise UnexplainedError(
        f"In {count} of {len(excess)} transitions, x⁺ − A x − B u has a part that no d explains, and "
        f"{cover}. That part reaches ({reach}) along the states. Check the model, the units and the log "
        "where it is worst. Then add a column to G, or set process_noise to cover that part with a margin "
        "for harder use than in the log.",
        labels.rows[np.argsort(-excess, kind="stable")[:count]],
    )


def _rounding(plant: Plant, steps: Steps, labels: Labels) -> Array:
    """What rounding can leave in each entry of each residual."""
    starts = np.flatnonzero(steps.usable)
    terms = np.abs(steps.outputs.take(starts + 1, axis=0))
    terms += np.abs(labels.states) @ np.abs(plant.A.T)
    terms += np.abs(steps.inputs[starts]) @ np.abs(plant.B.T)
    if plant.E is not None:
        terms += np.abs(steps.measured[starts]) @ np.abs(plant.E.T)
    largest = np.ascontiguousarray(terms.T).max(axis=0)
    return ROUNDING * terms + _SPREAD_ROUNDING * largest[:, None]
