"""The limits of each feature and input, against what the log visited."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from learnrmpc._checks import Array
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.workflow.checks import support
from learnrmpc.workflow.checks.support import Interval
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.parts import PART_NAMES, Parts
from learnrmpc.workflow.problem.model import ProblemData

# `suggest` allows for 1.5 times the largest residual. An error in proportion to the input therefore stays
# covered up to 1.5 times the largest input, which leaves a sixth of the limits' width at each end.
_UNUSED_INPUT = 1 / 6
_UNLEARNED = 2 * support.REACH  # the other parts still check W there, so it may be further from a sample
_TUNED_SHARE = 2 / 3  # of a feature's range in the log; `suggest`'s room of 1.5 times covers no less
_OTHER_UNIT = 30  # a log this many times wider or narrower than the limits may be in mm or in degrees
_MOST_NAMED = 3  # stretches of one feature in a message


@dataclass(frozen=True)
class FeatureReach:
    """One feature of a term, or one input."""

    name: str
    limits: Interval
    visited: Interval
    unvisited: list[Interval]  # within the limits
    supported: Interval | None  # limits that the log supports, together with the term's other features


@dataclass(frozen=True)
class TermReach:
    """Where a term's samples lie. `empty_corner` is the combination of features furthest from them all."""

    features: list[FeatureReach]
    empty_corner: list[float] | None


def _zones(labels: TermLabels, column: int) -> list[Interval]:
    breaks = labels.term.breaks
    return [(position - half, position + half) for own, position, half in breaks if own == column]


def allowed_by_limits(problem: ProblemData, features: tuple[int, ...]) -> support.Allowed:
    """A test of points against the shadows of X and U. Slanted limits can rule out a corner."""
    plant = problem.plant
    shadows: list[tuple[list[int], Polytope]] = []
    for region, first in ((plant.states, 0), (plant.inputs, plant.n_states)):
        columns = [j for j, feature in enumerate(features) if first <= feature < first + region.dim]
        is_box = (np.count_nonzero(region.A, axis=1) == 1).all()
        if len(columns) > 1 and not is_box:
            pick = np.eye(region.dim)[[features[j] - first for j in columns]]
            shadows.append((columns, pick @ region))

    def allowed(points: Array) -> NDArray[np.bool_]:
        inside = np.ones(len(points), dtype=bool)
        for columns, shadow in shadows:
            inside &= (points[:, columns] @ shadow.A.T <= shadow.b).all(axis=1)
        return inside

    return allowed


def _supported_together(
    samples: Array, each: list[Interval | None], allowed: support.Allowed
) -> list[Interval | None]:
    """Narrow the limits that each feature supports by itself, until they leave no empty corner."""
    if None not in each:
        lower, upper = np.array(each).T
        if box := support.supported_box(samples, lower, upper, allowed):
            return [(float(low), float(high)) for low, high in zip(*box, strict=True)]
    return [None] * len(each)


def term_reach(problem: ProblemData, labels: TermLabels) -> TermReach:
    """From all three parts, since each of them is checked against W."""
    features = labels.term.features
    samples = labels.visited()
    lower, upper = problem.limits_of(features)
    limits = list(zip(lower.tolist(), upper.tolist(), strict=True))
    columns = range(len(features))
    unvisited = [support.empty_stretches(samples[:, j], limits[j], _zones(labels, j)) for j in columns]
    supported = [support.supported_stretch(samples[:, j], limits[j], _zones(labels, j)) for j in columns]

    corner = None
    if len(features) > 1:
        few = support.thinned(samples, lower, upper)
        allowed = allowed_by_limits(problem, features)
        distances = support.distances(few, lower, upper, allowed)
        if distances.max() > 1:
            furthest = np.unravel_index(distances.argmax(), distances.shape)
            corner = support.grid(lower, upper)[furthest].tolist()
        if corner or any(unvisited):
            supported = _supported_together(few, supported, allowed)
    names = [problem.feature_names[feature] for feature in features]
    visited = map(_span, samples.T)
    reaches = list(map(FeatureReach, names, limits, visited, unvisited, supported))
    return TermReach(reaches, corner)


def _one_input(name: str, limits: Interval, visited: Interval) -> FeatureReach:
    lower, upper = limits
    least, most = np.clip(visited, lower, upper).tolist()
    width = upper - lower if np.isfinite(limits).all() else most - least
    ends = [(lower, least), (most, upper)]
    unvisited = [(start, end) for start, end in ends if end - start > _UNUSED_INPUT * width]
    supported: Interval | None = limits
    if unvisited:
        supported = (least, most) if least < most else None
    return FeatureReach(name, limits, visited, unvisited, supported)


def input_reach(problem: ProblemData, parts: Parts) -> list[FeatureReach]:
    """Only the ends count: W does not vary along an input that is no feature, so a hole says nothing."""
    log = parts.whole
    lower, upper = problem.plant.inputs.bounds()
    limits = zip(lower.tolist(), upper.tolist(), strict=True)
    visited = map(_span, log.inputs[log.usable].T)
    return list(map(_one_input, problem.input_names, limits, visited))


def _span(values: Array) -> Interval:
    return float(values.min()), float(values.max())


def describe_interval(interval: Interval) -> str:
    """As in "-2 to 0.5"."""
    return f"{interval[0]:.3g} to {interval[1]:.3g}"


def describe_stretches(stretches: list[Interval]) -> str:
    """The longest few, in their order."""
    longest = sorted(stretches, key=lambda stretch: stretch[0] - stretch[1])[:_MOST_NAMED]
    more = len(stretches) - len(longest)
    return " and ".join(map(describe_interval, sorted(longest))) + (f" and {more} more" if more else "")


def reach_warnings(name: str, reach: TermReach, hint: str) -> list[Finding]:
    """Stretches and corners within the limits where the term `name` has no sample. `hint` ends the text."""
    places = [
        f"{own.name} from {describe_stretches(own.unvisited)}" for own in reach.features if own.unvisited
    ]
    if reach.empty_corner and not places:
        values = zip(reach.features, reach.empty_corner, strict=True)
        places = [" together with ".join(f"{own.name} near {value:.3g}" for own, value in values)]
    if not places:
        return []
    remedy = "Log there"
    supported = [
        f"{own.name} from {describe_interval(own.supported)}" for own in reach.features if own.supported
    ]
    if len(supported) == len(reach.features):
        remedy += f", or keep to the limits that the log supports: {', '.join(supported)}"
    for own in reach.features:
        if not 1 / _OTHER_UNIT < np.ptp(own.visited) / np.ptp(own.limits) < _OTHER_UNIT:
            remedy += f". The log has {own.name} from {describe_interval(own.visited)}: check its unit"
    text = (
        f"The log has no sample of {name!r} with {', or with '.join(places)}. There W(x) rests on rkhs_bound "
        f"alone, and nothing has checked it. {remedy}.{hint}"
    )
    return [Finding("unvisited-features", text)]


def input_warnings(problem: ProblemData, reaches: list[FeatureReach]) -> list[Finding]:
    """Inputs that the controller may use much harder than the log did. Features have their own warning."""
    features = {problem.feature_names[feature] for term in problem.terms for feature in term.features}
    texts = [
        f"The log never used {own.name!r} as hard as the controller may: only from "
        f"{describe_interval(own.visited)}, of the limits {describe_interval(own.limits)}. An error in B, or "
        "the change of d within a step, grows with the input, and W(x) has seen none of that. Log with "
        "larger inputs, or narrow limits.inputs to those of the log."
        for own in reaches
        if own.unvisited and own.name not in features
    ]
    return [Finding("unvisited-inputs", text) for text in texts]


def measured_warnings(problem: ProblemData, parts: Parts) -> list[Finding]:
    """Rows in which v is outside its set. The labels do not rest on that set, but the controller does."""
    region = problem.plant.measured_disturbances
    if region is None:
        return []
    log = parts.whole
    stretches = parts.sources.stretches(log.rows[(log.measured @ region.A.T > region.b).any(axis=1)])
    if not stretches:
        return []
    spans = ", ".join(
        f"{name} from {describe_interval(_span(values[~np.isnan(values)]))}"
        for name, values in zip(problem.measured_names, log.measured.T, strict=True)
    )
    text = (
        f"The log leaves limits.measured at {parts.sources.places(stretches)}. It has {spans}. The guarantee "
        "ends where a measured disturbance leaves that set, so check its unit, or widen the set."
    )
    return [parts.sources.finding("measured-beyond-limits", text, stretches)]


def part_warnings(labels: TermLabels, reach: TermReach) -> list[Finding]:
    """Stretches that only the tuning or the held-out part visits."""
    found = []
    learning = labels.visited("learning")
    for j, own in enumerate(reach.features):
        others = labels.visited()[:, j]
        empty = support.empty_stretches(learning[:, j], own.limits, _zones(labels, j))
        unlearned = [stretch for stretch in empty if _far_inside(others, learning[:, j], stretch, own.limits)]
        if unlearned:
            spans = [
                f"{PART_NAMES[key]} {describe_interval(_span(labels.visited(key)[:, j]))}"
                for key in labels.by_part
            ]
            text = (
                f"The parts of the log cover different ranges of {own.name} ({', '.join(spans)}). "
                f"{labels.term.name!r} is learned from the learning part alone, so W(x) is needlessly wide "
                f"from {describe_stretches(unlearned)}. Log several passes over the whole range."
            )
            found.append(Finding("uneven-parts", text))
    return found


def tuning_hint(problem: ProblemData, labels: TermLabels) -> str:
    """A sentence for a contradiction, if the assumptions were tuned on a small part of the log's range."""
    if "tuning" not in labels.by_part:
        return ""
    for j, feature in enumerate(labels.term.features):
        tuned = labels.visited("tuning")[:, j]
        everything = labels.visited()[:, j]
        if np.ptp(tuned) < _TUNED_SHARE * np.ptp(everything):
            return (
                f" The parts of the log cover different ranges of {problem.feature_names[feature]}: the "
                f"tuning part only {describe_interval(_span(tuned))}, of "
                f"{describe_interval(_span(everything))}. What suggest proposes says nothing of the rest, "
                "so log several passes over the whole range."
            )
    return ""


def _far_inside(others: Array, learning: Array, stretch: Interval, limits: Interval) -> bool:
    """Whether some sample of the other parts lies in the stretch, far from every learning sample."""
    inside = others[(others >= stretch[0]) & (others <= stretch[1])]
    middle = sum(stretch) / 2
    below = learning[learning < middle].max(initial=-np.inf)
    above = learning[learning > middle].min(initial=np.inf)
    return bool((np.minimum(inside - below, above - inside) > _UNLEARNED * (limits[1] - limits[0])).any())
