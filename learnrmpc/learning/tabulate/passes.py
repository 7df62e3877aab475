"""From one pass's tables to the next pass's bands.

Each pass's tables hold the terms, so the labels that rest on them are right, and so are the next tables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learnrmpc.learning.bounds.registry import bound_named
from learnrmpc.learning.labels.assembly import can_be_made_again, next_pass
from learnrmpc.learning.labels.weighted import WindowLabels
from learnrmpc.learning.tabulate.arguments import TermArguments
from learnrmpc.sets.term import Term

PASSES = 4  # a fifth seldom gains a percent
LEAST_GAIN = 0.02  # a pass that takes no more than this share off any radius or error is the last but one
DRAFT_NODES = 256  # on each side of the breaks, in the tables of all passes but the last


def can_narrow(terms: Sequence[TermArguments]) -> bool:
    """Whether another pass can change any labels."""
    batches = [labels for term in terms for labels in term.band.windows]
    return any(map(can_be_made_again, batches)) and any(map(bounds_the_log, terms))


def bounds_the_log(term: TermArguments) -> bool:
    """Whether the term's table holds what d was in the log. Random noise may have taken it further."""
    settings = term.band.settings
    return not bound_named(settings.bound).is_random(settings.noise)


def draft_nodes(term: TermArguments) -> int:
    """The most nodes of a table that only serves the next pass."""
    return DRAFT_NODES * len(term.band.breaks.sides())


def tables_for_labels(terms: Sequence[TermArguments], tables: Sequence[Term | None]) -> list[Term | None]:
    """What each term kept to in the log, or None. What `noise_bound` allows may have been a real push."""
    return [
        _widened(table, term.band.settings.noise_bound) if table and bounds_the_log(term) else None
        for term, table in zip(terms, tables, strict=True)
    ]


def narrowed(
    terms: Sequence[TermArguments], drafts: Sequence[Term | None]
) -> tuple[list[TermArguments], float]:
    """The terms with the labels of the next pass, and the largest share that a radius or an error lost."""
    tables = tables_for_labels(terms, drafts)
    earlier = [labels for term in terms for labels in term.band.windows]
    later = dict(zip(earlier, next_pass(earlier, tables), strict=True))
    result = []
    for term in terms:
        band = term.band
        if band.windows:
            band = bound_named(band.settings.bound).empty_band(band.settings, 0)
            for labels in term.band.windows:
                band = band.extended_by_windows(later[labels])
        result.append(replace(term, band=band))
    return result, max(_gain(*pair) for pair in later.items())


def _widened(table: Term, by: float) -> Term:
    return Term(table.features, table.axes, table.lower - by, table.upper + by)


def _gain(earlier: WindowLabels, later: WindowLabels) -> float:
    before, after = (np.append(each.radii.sum(axis=0), each.errors.sum()) for each in (earlier, later))
    return float(np.max(1 - after[before > 0] / before[before > 0], initial=0.0))
