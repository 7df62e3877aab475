"""Single labels that stray far more than all others. One of them can make the whole of W wide."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from learnrmpc._checks import Array
from learnrmpc.workflow.checks.fit import Comparison
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.sources import Stretch

_USUAL = 0.98  # the share of the residuals that counts as ordinary scatter
_FACTOR = 4.0  # times that scatter: 9 standard deviations, if it is Gaussian
_NEIGHBOURS = 20
_FEWEST = 50  # labels that show what is ordinary
_MATTERS = 0.25  # of the errors that are assumed for a label


def _straying(points: Array, residuals: Array, usual: float) -> Array:
    """How many times the ordinary scatter each outlier strays, and 0 for the others.

    Where the mean is merely wrong, as beyond the learning part, the labels nearby stray as well.
    """
    ratios = np.zeros(len(residuals))
    suspects = np.flatnonzero(np.abs(residuals) > _FACTOR * usual)
    if usual == 0 or not len(suspects):
        return ratios
    scaled = points / np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
    _, near = KDTree(scaled).query(scaled[suspects], k=_NEIGHBOURS)
    inside = (scaled[near].min(axis=1) < scaled[suspects]) & (scaled[suspects] < scaled[near].max(axis=1))
    alone = np.abs(residuals[suspects] - np.median(residuals[near], axis=1)) > _FACTOR * usual
    # At the edge of the samples the mean's own error grows quickly, so the next one must be quiet too.
    quiet = np.abs(residuals[near[:, 1]]) <= usual
    outliers = suspects[alone & (inside.all(axis=1) | quiet)]
    ratios[outliers] = np.abs(residuals[outliers]) / usual
    return ratios


def _ratios(labels: TermLabels, residuals: Array, ordinary: Array) -> Array:
    """`_straying` for each length of window, with the ordinary scatter taken from `ordinary`."""
    ratios = np.zeros(len(residuals))
    places = labels.centres if labels.term.features else labels.steps[:, None].astype(float)
    for length in np.unique(labels.lengths):
        own = np.isfinite(residuals) & (labels.lengths == length)
        scatter = ordinary[own & np.isfinite(ordinary)]
        if len(scatter) >= _FEWEST:
            usual = float(np.quantile(np.abs(scatter), _USUAL))
            ratios[own] = _straying(places[own], residuals[own], usual)
    return ratios


def find_outliers(labels: TermLabels, residuals: Array) -> Finding | None:
    """The outliers that are large enough to have shaped the assumptions."""
    term = labels.term
    ratios = _ratios(labels, residuals, residuals)
    assumed = labels.errors + term.unmodelled + term.settings.get("noise", 0)
    outliers = (ratios > 0) & (np.abs(residuals) > _MATTERS * assumed)
    if not outliers.any():
        return None
    stretches = labels.stretches(outliers, ratios)
    text = _describe(labels, residuals, np.where(outliers, ratios, 0), stretches)
    return labels.sources.finding("outliers", text + labels.sources.remedy(stretches), stretches)


def _describe(labels: TermLabels, residuals: Array, ratios: Array, stretches: list[Stretch]) -> str:
    worst = ratios.argmax()
    return (
        f"{labels.term.name!r} has outliers at {labels.sources.places(stretches)}. The worst strays "
        f"{abs(residuals[worst]):.3g} from the fit, {ratios[worst]:.0f} times as far as {_USUAL:.0%} of the "
        "labels do."
    )


def outlier_warnings(labels: TermLabels, residuals: Array) -> list[Finding]:
    """For outliers that W explains, and so may have been widened for."""
    found = find_outliers(labels, residuals)
    if found is None:
        return []
    return [replace(found, text=f"A few labels may have widened W(x) everywhere. {found.text}")]


def kick_warnings(comparison: Comparison, within_limits: Array, beyond_limits: Array) -> list[Finding]:
    """For outliers beyond the limits. W cannot judge them, but a kick there can come anywhere.

    There is no offer to exclude them: they may be the very motion that took the plant out of its limits.
    """
    labels = comparison.labels
    ratios = _ratios(labels, np.fmax(within_limits, beyond_limits), within_limits)
    assumed = comparison.allowed + labels.sizes * labels.term.unmodelled
    kicks = (ratios > 0) & (np.abs(beyond_limits) > assumed)
    if not kicks.any():
        return []
    stretches = labels.stretches(kicks, ratios)
    text = (
        "Beyond the limits, the log has errors that the assumptions do not cover. "
        f"{_describe(labels, beyond_limits, np.where(kicks, ratios, 0), stretches)} If they acted on the "
        "plant, they can come again within the limits: raise unmodelled."
    )
    return [labels.sources.finding("kick-beyond-limits", text, stretches)]
