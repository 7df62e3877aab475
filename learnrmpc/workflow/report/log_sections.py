"""The parts of the report that hold W against the log."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.checks.fit import LabelFit
from learnrmpc.workflow.checks.reach import FeatureReach, describe_interval, describe_stretches
from learnrmpc.workflow.labelling import has_exact_labels
from learnrmpc.workflow.parts import PART_NAMES
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.report.log_figures import clearest_length
from learnrmpc.workflow.report.markup import Pictures, amount, columns, image, table, tag
from learnrmpc.workflow.report.summary import DesignSummary, OdeSummary, TermSummary


def _fit_table(term: TermSummary, exact: bool) -> str:
    fits = {name: fit for key, name in PART_NAMES.items() if (fit := getattr(term, key))}
    inside = "Labels inside W(x)" if exact else "Labels inside W(x), give or take the noises"
    rows: dict[str, Callable[[LabelFit], Any]] = {
        inside: lambda fit: f"{fit.covered} of {fit.labels}",
        "… of those in break zones": lambda fit: (
            f"{fit.covered_in_zones} of {fit.in_zones}" if fit.in_zones else None
        ),
        "Furthest outside": lambda fit: fit.excess or None,
        "… of which its assumed errors explain": lambda fit: fit.allowed_excess if fit.excess else None,
        "Labels beyond the limits, not compared": lambda fit: fit.outside_table or None,
        "Mean half-width of W(x), outside break zones": lambda fit: fit.half_width,
    }
    return columns(list(fits), list(fits.values()), rows)


def _against_a_constant(term: TermSummary) -> str:
    if term.constant_half_width is None:
        return "The features are needed: with features = [] and the same assumptions, the log refutes W(x)."
    return f"With features = [] and the same assumptions, the half-width is {term.constant_half_width:.3g}."


def _between_samples(problem: ProblemData, summary: DesignSummary, ode: OdeSummary) -> Iterator[str]:
    yield tag("h2", "Between the samples")
    yield tag(
        "p",
        "The band holds d at each instant. The state moves during a step, so the bounds over a step are "
        "wider, and what one mean of d cannot stand for becomes process noise. The path can also bulge past "
        "its two samples, so the controller keeps those further inside each limit. A shorter step lowers all "
        "three costs.",
    )
    names = [term.name for term in summary.terms]
    header = ["Mean half-width over the limits", "Band, at each instant", "W(x), over one step"]
    yield table(header, list(zip(names, ode.band_half_widths, ode.step_half_widths, strict=True)))
    noises = zip(problem.state_names, ode.step_noise, strict=True)
    yield table(["State", "Process noise of one step, ±"], list(noises))
    rows = [[row.constraint, amount(row.taken, row.share)] for row in ode.pulled_in]
    yield table(["Constraint", "Pulled in by"], rows)


def _band(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    yield tag("h2", "W(x)")
    text = "A label is a sample of an unknown term, worked out from the log. W(x) is the band."
    if not has_exact_states(problem.plant):
        lengths = sorted({clearest_length(term.windows) for term in summary.terms})
        text += (
            f" The labels shown are from windows of {' and '.join(map(str, lengths))} steps. Each is a mean "
            "of d over its window, so it may lie off the band where d bends or jumps."
        )
    if summary.ode:
        text += " The dashed lines bound d's mean over the step that starts there, which the controller uses."
    if any(term.known for term in summary.terms):
        text += " Where a part of a term is known, the labels are of the rest."
    if any(len(term.features) > 1 for term in problem.terms):
        text += " Each band covers all values of the term's other features, so it is wider than W at any one."
    yield tag("p", text)
    yield image(pictures, "band.svg", "The bounds on each unknown term, with the labels")
    for term in summary.terms:
        yield tag("h3", term.name)
        yield _fit_table(term, has_exact_labels(problem))
        if term.assumptions["features"]:
            yield tag("p", _against_a_constant(term))
    if not summary.transitions.held_out:
        yield tag(
            "p",
            "No log is held out. Name one in held_out_files, or set held_out_fraction, for a stronger check.",
        )


def _reach_row(label: str, reach: FeatureReach) -> list[str | None]:
    return [
        label,
        describe_interval(reach.limits),
        describe_interval(reach.visited),
        describe_stretches(reach.unvisited) or None,
        describe_interval(reach.supported) if reach.supported else "none",
    ]


def _reach(summary: DesignSummary) -> Iterator[str]:
    yield tag("h2", "Where the log ends")
    yield tag(
        "p",
        "Away from the samples, W(x) rests on the assumptions alone, and no data have tested them. Such "
        "places are shaded above. Within the supported limits there are none.",
    )
    rows = [
        _reach_row(f"{own.name}, for {term.name}", own)
        for term in summary.terms
        for own in term.reach.features
    ]
    features = {own.name for term in summary.terms for own in term.reach.features}
    rows += [_reach_row(own.name, own) for own in summary.inputs if own.name not in features]
    yield table(["", "Limits", "Visited", "No samples", "Supported limits"], rows)


def _windows(summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    yield tag("h2", "The sensor and the plant")
    yield tag(
        "p",
        "Each label averages d over a window of steps. A longer window suppresses the sensor's noise, but "
        "not what really acts on the plant, and that tells the two apart. Only the plant's share must be in "
        "W(x). A long window is drawn at its mean place, so it may lie off a curved band. A residual is a "
        "label less the fitted mean. The other errors are the process noise, the input's error, and with "
        "ode what moves within a step.",
    )
    yield image(pictures, "windows.svg", "The labels by window, and what their errors are put down to")
    for term in summary.terms:
        rows = [
            [each.length, each.labels, each.largest_residual, each.sensor, each.unmodelled, each.process]
            for each in term.windows
        ]
        header = ["Labels", "Largest residual", "Sensor noise", "Plant: unmodelled", "Plant: other errors"]
        yield table([f"Steps, for {term.name}", *header], rows)


def _log(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    count = summary.transitions
    yield tag("h2", "The log")
    yield tag(
        "p",
        f"{count.tuning} transitions are set aside for tuning, {count.learning} are for learning and "
        f"{count.held_out} are held out. Pairs of rows skipped at gaps, missing values, excluded lines or "
        f"new runs: {count.skipped}.",
    )
    if summary.excluded:
        rows = [[each.file, each.first, each.last, each.rows] for each in summary.excluded]
        yield table(["Excluded from", "First line", "Last line", "Rows dropped"], rows)
    text = "The residuals are the labels less the fitted mean, within the limits and outside the break zones."
    if any(term.assumptions["noise"] for term in summary.terms) and has_exact_states(problem.plant):
        text += (
            " Autocorrelation beyond the grey band says that they are no random noise. That matters under "
            "zero_mean, or if unmodelled does not cover them."
        )
    else:
        text += " The bound allows them to be biased and correlated."
    yield tag("p", text)
    yield image(pictures, "residuals.svg", "The residuals through the log")


def log_sections(problem: ProblemData, summary: DesignSummary, pictures: Pictures) -> Iterator[str]:
    """Pieces of HTML."""
    yield from _band(problem, summary, pictures)
    if summary.ode:
        yield from _between_samples(problem, summary, summary.ode)
    yield from _reach(summary)
    if not has_exact_states(problem.plant):
        yield from _windows(summary, pictures)
    yield from _log(problem, summary, pictures)
