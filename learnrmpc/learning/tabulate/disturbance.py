"""From fitted GPs to the disturbance sets W."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from learnrmpc._checks import Array, as_count, as_flag
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.learning.band import Band
from learnrmpc.learning.membership.conflict import LabelConflictError
from learnrmpc.learning.progress import Progress, between, part_of, silent
from learnrmpc.learning.tabulate.arguments import TermArguments, by_term
from learnrmpc.learning.tabulate.axes import DEFAULT_NODES, choose_axes
from learnrmpc.learning.tabulate.ranges import check_windows, check_zero_mean
from learnrmpc.learning.tabulate.table import tabulate
from learnrmpc.limits import MAX_NODES, check_limit
from learnrmpc.plant import Plant, check_plant
from learnrmpc.sets.disturbance import DisturbanceSets, feature_bounds, feature_name
from learnrmpc.sets.term import Term

DOMAIN_OVERHANG = 0.01  # of the GP's domain. A table that reaches no further beyond it draws no warning
CHECKED = 0.05  # the share of the work on a table that is done once the labels are checked,
SIZED = 0.1  # and once its nodes are placed


def disturbance_sets(
    plant: Plant,
    gp: Any,
    features: Any,
    prior: Any = None,
    unmodelled: Any = 0,
    lipschitz: Any = None,
    *,
    zero_mean: bool = False,
    max_nodes: int = DEFAULT_NODES,
    progress: Progress | None = None,
) -> DisturbanceSets:
    """Turn fitted GPs into tables, one for each unknown term, that hold between their nodes too.

    Each term is d = f(features) + v with |v| ≤ `unmodelled`. At each node of a grid over the limits of
    its features, the GP's interval for f is clipped to ±B √k(x,x) and to `prior`. It is then widened by
    the largest gap between f and its interpolant, and by `unmodelled`. The spacing keeps that gap to 5 %
    of the narrowest half-width, if `max_nodes` allows. Widths below 0.001 B √k(x,x) count as that.

    Labels from a log also hold v and the process noise w. So `unmodelled` is added to the GP's
    `noise_bound`, and for labels (X, y) the bound on G⁺w as well; `WindowLabels` bring their own bound
    for w, and must have been made for this plant. The GP itself is not changed.

    Parameters
    ----------
    plant : Plant
    gp : BoundedGP, or a list with one for each column of G
        Their δ add up. "union" takes the table's nodes for its own, so it needs no `domain` here.
    features : list of int, or one such list for each GP
        The entries of (x, u) that the columns of X hold, counted from 0: with n states, n + j is
        input j. At most three for each GP.
    prior : (lower, upper), or a list with one for each term, optional
        A known range of f: all over the box around the limits of its features, across the whole of
        each zone that this box touches, and for `WindowLabels` wherever the log goes.
    unmodelled : float, or one for each term
        A bound on what acts on the plant but is no function of the features.
    lipschitz : float, or one for each term, optional
        f's Lipschitz constant on each side of the breaks, wherever `prior` must hold. Needed for kernels
        of unknown smoothness.
    zero_mean : bool
        Declare that v and G⁺w have zero mean given the past and that the GP's `noise` covers them, or
        that the labels do not hold them. Nothing is then added to `noise_bound`. This is narrower.
    max_nodes : int
        The cap on the nodes of each table. A coarser table is wider, and as valid.
    progress : callable, optional
        Is called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    DisturbanceSets
        With `delta`, and everything assumed in `assumptions`.

    Raises
    ------
    CertificationError
        If the data contradict B, R, `prior`, `lipschitz` or the hull in a break's zone. Under "membership" a
        `LabelConflictError` names the labels.
    """
    check_plant(plant)
    given = by_term(plant, gp, features, prior, unmodelled, lipschitz)
    zero_mean = as_flag("zero_mean", zero_mean)
    check_limit("max_nodes", as_count("max_nodes", max_nodes, minimum=2), MAX_NODES, "Lower it.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the share that is done, not {progress!r}.")
    delta = sum(term.band.settings.delta for term in given)
    if delta >= 1:
        raise InputError(f"The GPs' delta add up to {delta:g}, which guarantees nothing. Lower them.")
    check_windows(plant, given)
    if zero_mean:
        check_zero_mean(given)
    boxes = _boxes(plant, given)
    process_noise = process_noise_in_labels(plant)

    tables = []
    records = []
    for number, term in enumerate(given):
        _warn_beyond_domain(term.band, *boxes[number])
        own_progress = part_of(progress or silent, number, len(given))
        try:
            table, record = _table(
                term, boxes[number], process_noise[number], zero_mean, max_nodes, own_progress
            )
        except CertificationError as error:
            _name_the_term(error, number, len(given))
            raise
        own_progress(1.0)
        tables.append(table)
        records.append(record)
    assumptions = {"terms": records, "zero_mean": zero_mean}
    return DisturbanceSets.from_terms(plant, tables, delta, assumptions=assumptions, shared_nodes=max_nodes)


def process_noise_in_labels(plant: Plant) -> list[float]:
    """The largest |G⁺w| in each term."""
    noise = plant.process_noise
    if noise is None:
        return [0.0] * plant.n_terms
    return [float(max(noise.support(row), noise.support(-row))) for row in np.linalg.pinv(plant.G)]


def _table(
    term: TermArguments,
    box: tuple[Array, Array],
    process_noise: float,
    zero_mean: bool,
    max_nodes: int,
    progress: Progress,
) -> tuple[Term, dict[str, Any]]:
    """One term's table, and the record of what it assumes."""
    in_labels = term.unmodelled + (0.0 if term.band.windows else process_noise)
    band = term.band.assuming(0.0 if zero_mean else in_labels, term.prior, term.lipschitz)
    # In a zone, W may exceed the hull by `unmodelled`, unless noise_bound already allows for that.
    slack = term.unmodelled if zero_mean else 0.0
    contradiction = band.contradiction(slack, between(progress, 0.0, CHECKED))
    if contradiction:
        raise contradiction
    axes = choose_axes(band, *box, term.unmodelled, max_nodes, between(progress, CHECKED, SIZED))
    f = tabulate(band, axes, between(progress, SIZED, 1.0))
    band.check_table(Term(term.features, axes, f.lower, f.upper), slack)
    table = Term(term.features, axes, f.lower - term.unmodelled, f.upper + term.unmodelled)
    return table, band.record() | {
        "features": term.features,
        "unmodelled": term.unmodelled,
        "margin": f.margin,
    }


def _boxes(plant: Plant, terms: list[TermArguments]) -> list[tuple[Array, Array]]:
    """The limits of each term's features."""
    lower, upper = feature_bounds(plant)
    for feature in {feature for term in terms for feature in term.features}:
        if not 0 < upper[feature] - lower[feature] < np.inf:
            limits = "plant.states" if feature < plant.n_states else "plant.inputs"
            raise InputError(
                f"{limits} must have a finite, positive width along the feature "
                f"{feature_name(plant, feature)}."
            )
    return [(lower[term.features], upper[term.features]) for term in terms]


def _name_the_term(error: CertificationError, number: int, terms: int) -> None:
    if isinstance(error, LabelConflictError):
        error.term = number
    if terms > 1:
        error.args = (f"Term {number}: {error}",)


def _warn_beyond_domain(band: Band, lower: Array, upper: Array) -> None:
    """Say so if the table reaches where the low-rank path dropped samples."""
    if not band.dropped:
        return
    domain = band.settings.domain
    low, high = np.array(domain)
    if np.any(np.maximum(low - lower, upper - high) > DOMAIN_OVERHANG * (high - low)):
        warnings.warn(
            f"The plant's limits span {lower.tolist()} to {upper.tolist()}, beyond the GP's domain = "
            f"{domain}. The low-rank path left out the samples outside domain, so W(x) is "
            "valid but wide there. Widen domain, and fit again.",
            stacklevel=3,
        )
