"""Steps that the log should have and does not: how many, where, and whether their noise picked them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData

_LARGE_SHARE = 0.1  # of the steps
_SHARE_UNDER_ZERO_MEAN = 0.01
_EDGE = 0.1  # of the samples, at each end of an output's range
_BY_CHANCE = 1e-3  # the probability below which gaps count as clustered at an edge


def _lost_steps(parts: Parts) -> NDArray[np.bool_]:
    """The rows that start no transition, though their run goes on and nothing there was excluded."""
    log = parts.whole
    runs = parts.sources.runs[log.rows]
    excluded_so_far = np.cumsum(parts.sources.excluded)
    excluded = parts.sources.excluded[log.rows[:-1]] | (np.diff(excluded_so_far[log.rows]) > 0)
    return np.append(~log.usable[:-1] & (np.diff(runs) == 0) & ~excluded, False)


def _output_at_edge(parts: Parts, lost: NDArray[np.bool_]) -> int | None:
    """An output near the ends of whose range the gaps begin far more often than by chance."""
    log = parts.whole
    measured = np.isfinite(log.outputs).all(axis=1)
    for output, column in enumerate(log.outputs[measured].T):
        low, high = np.quantile(column, [_EDGE, 1 - _EDGE])
        at_edge = (column <= low) | (column >= high)
        begins = lost[measured]
        if bdtrc(np.count_nonzero(at_edge & begins) - 1, begins.sum(), at_edge.mean()) < _BY_CHANCE:
            return output
    return None


def gap_warnings(problem: ProblemData, parts: Parts) -> list[Finding]:
    """A large share of skipped steps, and gaps that may censor a noise which the bound takes as random."""
    lost = _lost_steps(parts)
    if not lost.any():
        return []
    log = parts.whole
    total = lost.sum() + log.usable.sum()
    share = lost.sum() / total
    first = parts.sources.where(log.rows[lost.argmax()])
    gaps = parts.sources.stretches(log.rows[lost])
    found = []
    if share >= _LARGE_SHARE:
        remedy = (
            "Nothing is held or interpolated across a lost row, so log with fewer losses."
            if problem.logs.resample
            else "If the time stamps are only imprecise, raise log.jitter. If the rows are really uneven, "
            "set log.resample."
        )
        text = (
            f"{lost.sum()} of {total} steps were skipped for a missing value or an uneven time stamp, the "
            f"first after {first}. {remedy}"
        )
        found.append(parts.sources.finding("skipped-steps", text, gaps))
    if not any(term.settings.get("noise") for term in problem.terms):
        return found  # bounded errors hold for any choice of labels
    output = _output_at_edge(parts, lost)
    if output is not None:
        sign = f"The log's gaps begin mostly where {problem.output_names[output]!r} is extreme"
    elif problem.zero_mean and share >= _SHARE_UNDER_ZERO_MEAN:
        sign = f"The log lacks {share:.0%} of its steps"
    else:
        return found
    text = (
        f"{sign}, the first after {first}. If a value is missing because of what it would have been, as past "
        "a sensor's range, the gaps censor the noise: what is left has no zero mean, and W(x) can miss. "
        'Use bound = "membership" without noise and zero_mean, which holds whatever is missing.'
    )
    found.append(parts.sources.finding("censored-noise", text, gaps))
    return found


def held_out_warnings(problem: ProblemData, parts: Parts) -> list[Finding]:
    """A held-out part that the file asks for, but of which little or nothing is left."""
    if not (problem.logs.held_out_fraction or problem.logs.held_out_files):
        return []
    sources = parts.sources
    excluded = parts.held_out_start + np.flatnonzero(sources.excluded[parts.held_out_start :])
    left = parts.by_key["held_out"].transitions
    if left > len(excluded):
        return []
    cause = f", since log.exclude drops {len(excluded)} of its rows" if len(excluded) else ""
    text = (
        f"The held-out part has {left or 'no'} step(s){cause}. So it is no real check of W(x). Raise "
        "held_out_fraction, or name another log in held_out_files."
    )
    return [sources.finding("nothing-held-out", text, sources.stretches(excluded))]
