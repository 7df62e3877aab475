"""Labels from a log of noisy outputs, with no derivative taken and no state assumed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_count, as_matrix, frozen
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.assembly import Labeller
from learnrmpc.learning.labels.checks import check_interpolation, check_measured_rates
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.prepared import LogError, PreparedLog
from learnrmpc.learning.labels.recording import Angles
from learnrmpc.learning.labels.steps import Steps, warn_of_measured
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.labels.weights import window_lengths
from learnrmpc.limits import MAX_FEATURES, check_limit
from learnrmpc.plant import Plant, check_plant, has_exact_states
from learnrmpc.sets.features import as_features
from learnrmpc.sets.term import Term


def labels_from_outputs(
    plant: Plant,
    outputs: ArrayLike | list[ArrayLike],
    inputs: ArrayLike | list[ArrayLike],
    features: Sequence[int] | Sequence[Sequence[int]],
    *,
    ranges: ArrayLike | None = None,
    windows: Iterable[int] | None = None,
    time: ArrayLike | list[ArrayLike] | None = None,
    run: ArrayLike | list[ArrayLike] | None = None,
    jitter: float = 0.02,
    step: float | None = None,
    resample: bool = False,
    continuous: tuple[ArrayLike, ArrayLike] | None = None,
    unwrap: Angles = (),
    known: Sequence[Term | None] | None = None,
    measured: ArrayLike | list[ArrayLike] | None = None,
) -> list[WindowLabels]:
    """Turn a log of outputs into labels for `BoundedGP(bound="membership")`, one set for each term.

    Each label is a weighted mean of a term over a window of a few steps, with a bound on its error that
    holds for any noise inside the plant's `sensor_noise`, `process_noise` and `input_error`. If the plant
    has `ode`, d may move within a step in any way, and the mean is over time.

    Parameters
    ----------
    plant : Plant
    outputs : array of shape (T, q), or a list with one per run
        The measurements y, which are the states if the plant has no C. NaN marks a missing value.
    inputs : array of shape (T, m) or (T − 1, m), or a list with one per run
        As the controller returned them. The plant's `delay` is applied here.
    features : sequence of int, or one such sequence for each term
        The entries of (x, u) that a term depends on: n + j is input j. With none, the term is one
        interval.
    ranges : array of shape (2,) or (p, 2)
        The least and the most that each term can be, `unmodelled` included, wherever the log goes.
        They bound the error of the features that have to be estimated. Exact states need none, unless
        the plant has `ode`. With `known`, they are for the rest of each term.
    windows : sequence of int, optional
        The windows' lengths in steps. Long ones average out sensor noise, and short ones show detail.
        By default, the shortest possible and then those of 2, 4, 8 and 16 that are longer, or more if
        the plant's zeros need them. With exact states, the default is one step.
    time, run, jitter
        As for `labels_from_log`. No window crosses a gap or a change of run.
    step : float, optional
        The log's own sampling time, if it has no `time`.
    resample : bool
        Put a faster, uneven or interleaved log on the model's steps. Outputs are interpolated, and
        `sensor_noise` must cover the error of that. Each input holds until its next sample.
    continuous : (A, B), optional
        The matrices that were given to `Plant.from_continuous`. `resample` needs them for an input
        that changes inside a step, unless the plant has `ode`.
    unwrap : sequence of int, or a mapping from int to float
        The columns of `outputs` that are angles and jump by 2π, or each with a period of its own.
    known : list with a Term or None for each column of G, optional
        The part of each term that is known, as from `Term.from_formula`. The labels are for the rest, so
        give `disturbance_sets` the same list. Steps beyond a known part's table give no label for its term.
    measured : array of shape (T, measured disturbances) or one row less, or a list with one per run
        The measured disturbances v at each row, for a plant with E.

    Returns
    -------
    list of WindowLabels
        One for each column of G.

    Raises
    ------
    InputError
        If the outputs cannot tell the terms apart or do not determine a feature, or no window fits.
    CertificationError
        If the noises do not cover a part of the log that no d explains, or the interpolation, or if a
        label lies outside `ranges`.
    """
    log = prepare_log(
        plant,
        outputs,
        inputs,
        time=time,
        run=run,
        jitter=jitter,
        step=step,
        resample=resample,
        continuous=continuous,
        unwrap=unwrap,
        measured=measured,
    )
    warn_of_measured(plant, log)
    labels = window_labels(plant, log, features, ranges, windows=windows, known=known)
    if not all(len(each) for each in labels):
        raise LogError(
            "No window fits in the log: its stretches without a gap or a missing value are too short for "
            f"the windows, the features and the delay of {plant.delay}. Log longer runs, or use shorter "
            "windows."
            + (" Steps beyond the table of a known part count as gaps." if any(labels[0].known) else "")
        )
    return labels


def window_labels(
    plant: Plant,
    log: PreparedLog,
    features: Sequence[int] | Sequence[Sequence[int]],
    ranges: ArrayLike | None,
    *,
    windows: Iterable[int] | None = None,
    known: Sequence[Term | None] | None = None,
    check: bool = True,
) -> list[WindowLabels]:
    """The labels of each term from a prepared log. There may be none, if it is short.

    Without `check`, a log that contradicts the plant's noises or `ranges` is not refused.
    """
    check_plant(plant)
    term_features = _as_term_features(plant, features)
    lengths = window_lengths(plant, windows)
    bounds = _as_ranges(plant, ranges)
    parts = as_known(plant, known)
    if check:
        check_interpolation(plant, log)
        check_measured_rates(plant, log)
    labeller = Labeller.first_pass(
        plant, Steps(plant, log), term_features, lengths, bounds, parts, check=check
    )
    return [labeller.labels(term, check=check) for term in range(plant.n_terms)]


def as_known(plant: Plant, known: Any) -> tuple[Term | None, ...]:
    """A `Term` or None for each column of G. With one column, the list may be left out."""
    if known is None:
        return (None,) * plant.n_terms
    parts = tuple(known) if isinstance(known, list | tuple) else (known,)
    if len(parts) != plant.n_terms or not all(part is None or isinstance(part, Term) for part in parts):
        raise InputError(
            f"known must be a list with a Term or None for each of the {plant.n_terms} column(s) of G, not "
            f"{known!r}. Term.from_formula makes a Term from a formula."
        )
    for part in filter(None, parts):
        as_features(plant, part.features)
    return parts


def _as_term_features(plant: Plant, features: Any) -> list[tuple[int, ...]]:
    """A list of indices stands for every term."""
    if isinstance(features, str) or not isinstance(features, Iterable):
        raise InputError(f"features must be a list of indices into (x, u), such as [1], not {features!r}.")
    given = list(features)
    if all(isinstance(entry, Integral) for entry in given):
        given = [given] * plant.n_terms
    if len(given) != plant.n_terms or not all(isinstance(entry, Iterable) for entry in given):
        raise InputError(
            f"features must be a list of indices into (x, u), or {plant.n_terms} such list(s), one for each "
            f"column of G, not {features!r}."
        )
    size = plant.n_states + plant.n_inputs
    term_features = [tuple(as_count("Each of features", j, minimum=0) for j in entry) for entry in given]
    for own in term_features:
        if len(set(own)) < len(own) or max(own, default=0) >= size:
            raise InputError(f"features must be different indices into (x, u), below {size}, not {own}.")
        check_limit("The number of features of one term", len(own), MAX_FEATURES, "Split the term.")
    return term_features


def _as_ranges(plant: Plant, ranges: ArrayLike | None) -> Array:
    """One pair stands for every term. Where nothing rests on them, they are infinite."""
    if has_exact_states(plant) and not plant.ode:
        return frozen(np.tile([-np.inf, np.inf], (plant.n_terms, 1)))
    if ranges is None:
        raise InputError(
            "The plant has a C, sensor_noise or ode, so its features are estimated, and their error depends "
            "on how large d can be. Pass ranges=(least, most): the term's prior, widened by unmodelled."
        )
    bounds = as_matrix("ranges", ranges, columns=2)
    if len(bounds) not in (1, plant.n_terms) or (bounds[:, 0] > bounds[:, 1]).any():
        raise InputError(
            f"ranges must be one pair (least, most), or one for each of the {plant.n_terms} column(s) of G, "
            f"not {bounds.tolist()}."
        )
    return frozen(np.broadcast_to(bounds, (plant.n_terms, 2)).copy())
