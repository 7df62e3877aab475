"""From fitted GPs to the disturbance sets W."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learnrmpc._checks import Array, as_count, as_flag
from learnrmpc.errors import CertificationError, InputError
from learnrmpc.learning.band import Band
from learnrmpc.learning.labels.pieces import state_noises
from learnrmpc.learning.membership.conflict import LabelConflictError
from learnrmpc.learning.progress import Progress, between, part_of, silent
from learnrmpc.learning.tabulate.arguments import TermArguments, by_term
from learnrmpc.learning.tabulate.axes import DEFAULT_NODES, choose_axes
from learnrmpc.learning.tabulate.passes import (
    LEAST_GAIN,
    PASSES,
    bounds_the_log,
    can_narrow,
    draft_nodes,
    narrowed,
)
from learnrmpc.learning.tabulate.ranges import check_windows, check_zero_mean
from learnrmpc.learning.tabulate.table import tabulate
from learnrmpc.limits import MAX_NODES, check_limit
from learnrmpc.plant import Plant, box_around, check_plant
from learnrmpc.sets.disturbance import DisturbanceSets, feature_bounds, feature_name
from learnrmpc.sets.shared_table import add_terms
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
    known: Sequence[Term | None] | None = None,
    passes: int | None = None,
) -> DisturbanceSets:
    """Turn fitted GPs into tables, one for each unknown term, that hold between their nodes too.

    Each term is d = known + f(features) + v with |v| ≤ `unmodelled`. At each node of a grid over the limits
    of its features, the GP's interval for f is clipped to ±B √k(x,x) and to `prior`. It is then widened by
    the largest gap between f and its interpolant, and by `unmodelled`. The spacing keeps that gap to 5 %
    of the narrowest half-width, if `max_nodes` allows. Widths below 0.001 B √k(x,x) count as that.

    Labels from a log also hold v and the process noise w. So `unmodelled` is added to the GP's
    `noise_bound`, and for labels (X, y) the bound on G⁺w as well; `WindowLabels` bring their own bound
    for w, and must have been made for this plant. The GP itself is not changed.

    Parameters
    ----------
    plant : Plant
        With `ode`, the GPs need "membership" and no `noise`, and the result is for one whole step.
    gp : BoundedGP, or a list with one for each column of G
        Their δ add up. "union" takes the table's nodes for its own, so it needs no `domain` here.
        None is for a term that is `known` up to `unmodelled`.
    features : list of int, or one such list for each GP
        The entries of (x, u) that the columns of X hold, counted from 0: with n states, n + j is
        input j. At most three for each GP.
    prior : (lower, upper), or a list with one for each term, optional
        A known range of f: all over the box around the limits of its features, across the whole of
        each zone that this box touches, and for `WindowLabels` wherever the log goes.
    unmodelled : float, or one for each term
        A bound on what acts on the plant but is no function of the features.
    lipschitz : float, or one for each term, optional
        f's Lipschitz constant on each side of the breaks, wherever `prior` must hold, and for
        `WindowLabels` all over each box `points` ± `radii`. Needed for kernels of unknown smoothness.
    zero_mean : bool
        Declare that v and G⁺w have zero mean given the past and that the GP's `noise` covers them, or
        that the labels do not hold them. Nothing is then added to `noise_bound`. This is narrower.
    max_nodes : int
        The cap on the nodes of each table. A coarser table is wider, and as valid.
    progress : callable, optional
        Is called now and then with the share of the work that is done, from 0 to 1.
    known : list with a Term or None for each column of G, optional
        The part of each term that is known. The GPs, `prior` and the rest are for what it leaves, and W
        holds the sum. `labels_from_outputs` needs the same list.
    passes : int, optional
        How often to learn, at most. Each further pass estimates the features of `labels_from_outputs`
        again, with d bounded by the last pass's tables, which narrows W and assumes nothing more.
        By default 4 for a plant with `ode`, and else 1.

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
    return learn_terms(
        plant,
        gp,
        features,
        prior,
        unmodelled,
        lipschitz,
        zero_mean=zero_mean,
        max_nodes=max_nodes,
        progress=progress,
        known=known,
        passes=passes,
    ).sets()


@dataclass(frozen=True, eq=False)
class LearnedTerms:
    """What `disturbance_sets` finds on its way.

    Attributes
    ----------
    terms : list of TermArguments
        Their bands hold the labels of the last pass.
    tables : list of Term
        The learned part of each term, with `unmodelled` and without the known part, as labels measure it.
    """

    plant: Plant
    terms: list[TermArguments]
    tables: list[Term]
    assumptions: dict[str, Any]
    max_nodes: int

    def sets(self) -> DisturbanceSets:
        """W, with the known parts added."""
        whole = [
            table if term.known is None else add_terms(table, term.known)
            for term, table in zip(self.terms, self.tables, strict=True)
        ]
        return DisturbanceSets.from_terms(
            self.plant, whole, _delta(self.terms), assumptions=self.assumptions, shared_nodes=self.max_nodes
        )


def learn_terms(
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
    known: Sequence[Term | None] | None = None,
    passes: int | None = None,
) -> LearnedTerms:
    """`disturbance_sets`, up to the tables of the learned parts."""
    check_plant(plant)
    terms = by_term(plant, gp, features, prior, unmodelled, lipschitz, known)
    zero_mean = as_flag("zero_mean", zero_mean)
    check_limit("max_nodes", as_count("max_nodes", max_nodes, minimum=2), MAX_NODES, "Lower it.")
    passes = (PASSES if plant.ode else 1) if passes is None else as_count("passes", passes)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of the share that is done, not {progress!r}.")
    if _delta(terms) >= 1:
        raise InputError(f"The GPs' delta add up to {_delta(terms):g}, which guarantees nothing. Lower them.")
    check_windows(plant, terms)
    _check_exact_features(plant, terms)
    if zero_mean:
        check_zero_mean(terms)
    boxes = _boxes(plant, terms)
    for term, box in zip(terms, boxes, strict=True):
        _warn_beyond_domain(term.band, *box)
    process_noise = process_noise_in_labels(plant)

    def table_of(number: int, nodes: int, of_pass: Progress) -> tuple[Term, dict[str, Any]]:
        own_progress = part_of(of_pass, number, len(terms))
        try:
            found = _table(
                terms[number], boxes[number], process_noise[number], zero_mean, nodes, own_progress
            )
        except CertificationError as error:
            _name_the_term(error, number, len(terms))
            raise
        own_progress(1.0)
        return found

    progress = progress or silent
    done = 0
    while done < passes - 1 and can_narrow(terms):
        of_pass = part_of(progress, done, passes)
        drafts = [
            table_of(number, min(draft_nodes(term), max_nodes), of_pass)[0] if bounds_the_log(term) else None
            for number, term in enumerate(terms)
        ]
        terms, gain = narrowed(terms, drafts)
        done += 1
        if gain < LEAST_GAIN:
            break
    last_pass = between(progress, done / passes, 1.0)
    tables, records = zip(
        *(table_of(number, max_nodes, last_pass) for number in range(len(terms))), strict=True
    )
    assumptions = {"terms": list(records), "zero_mean": zero_mean} | ({"passes": done + 1} if done else {})
    return LearnedTerms(plant, terms, list(tables), assumptions, max_nodes)


def _delta(terms: list[TermArguments]) -> float:
    return sum(term.band.settings.delta for term in terms)


def process_noise_in_labels(plant: Plant) -> list[float]:
    """The largest |G⁺w| in each term, with the input's error as a part of w."""
    noises = state_noises(plant)
    return [
        float(max(sum(region.support(side @ held) for region, held, _ in noises) for side in (row, -row)))
        for row in np.linalg.pinv(plant.G)
    ]


def _check_exact_features(plant: Plant, terms: list[TermArguments]) -> None:
    """A label that is one point claims to know its features."""
    has_error = np.ptp(box_around(plant.input_error, plant.n_inputs), axis=0) > 0
    uncertain = plant.n_states + np.flatnonzero(has_error)
    for term in terms:
        if not term.band.windows and np.isin(term.features, uncertain).any():
            raise InputError(
                "With input_error, an input that is a feature is known only to within that error, which "
                'labels at single points cannot tell. Use labels_from_outputs and bound="membership".'
            )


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
    axes = []
    if term.features:
        axes = choose_axes(band, *box, term.unmodelled, max_nodes, between(progress, CHECKED, SIZED))
    f = tabulate(band, axes, between(progress, SIZED, 1.0))
    band.check_table(Term(term.features, axes, f.lower, f.upper), slack)
    table = Term(term.features, axes, f.lower - term.unmodelled, f.upper + term.unmodelled)
    record = {"features": term.features, "unmodelled": term.unmodelled, "margin": f.margin}
    if term.known is not None:
        record["known_features"] = list(term.known.features)
    return table, band.record() | record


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
            stacklevel=4,
        )
