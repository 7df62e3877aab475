"""Why a problem has no controller, in numbers. Each change that is named was tried on this W."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.errors import LearnRMPCError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, with_changes
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.sets.term import Term
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.loop.rests import Tubes
from learnrmpc.workflow.messages import vector, with_names
from learnrmpc.workflow.problem.model import ControllerSettings, ProblemData

_WEIGHT_FACTORS = (10, 0.1, 100, 0.01)  # of R, the mildest first
_SET_FACTORS = {"process_noise": (0.5, 0.1, 0), "sensor_noise": (0.5, 0.1), "input_rates": (2, 10)}
_NARROWEST = 2.0**-10  # the share of W's width below which narrowing it is no remedy
_NOTABLY_WIDER = 1.001
_BISECTIONS = 6  # of the logarithm of that share, which finds it to about a tenth


@dataclass(frozen=True)
class _Attempt:
    """A design to try. For an ODE, `tables` are the band on d(t)."""

    plant: Plant
    tables: tuple[Term, ...]
    settings: ControllerSettings
    target: Array

    def tubes(self) -> Tubes:
        settings = self.settings
        return Tubes(self.plant, self._sets(), settings.Q, settings.R, settings.gain)

    def works(self) -> bool:
        settings = self.settings
        try:
            if settings.kind == "robust":
                weights = (settings.Q, settings.R, settings.horizon)
                RobustMPC(self.plant, self._sets(), *weights, settings.grid, settings.gain, self.target)
                return True
            return self.tubes().hold_near(self.target)
        except LearnRMPCError:
            return False

    def narrowed(self, share: float) -> _Attempt:
        """With each table's half-width cut to this share, about the same middle."""
        tables = []
        for term in self.tables:
            middle = (term.lower + term.upper) / 2
            half = share * (term.upper - term.lower) / 2
            tables.append(Term(term.features, term.axes, middle - half, middle + half))
        return replace(self, tables=tuple(tables))

    def _sets(self) -> DisturbanceSets:
        return DisturbanceSets.from_terms(self.plant, self.tables)


def _limit(problem: ProblemData, attempt: _Attempt) -> Iterator[Finding]:
    """The limit that the tube at rest misses most, and by how much. `tighten` says that in its error."""
    if attempt.settings.kind != "tube":
        return
    try:
        tubes = attempt.tubes()
    except LearnRMPCError:  # the failure itself says that no loop is stable
        return
    rest = tubes.tightest_at(attempt.target)
    limits = tubes.model.limits
    row = int(rest.tail.excess.argmax())
    if rest.tail.certified or not np.isfinite(rest.margins[row]):
        return
    room = max(rest.margins[row] - rest.tail.excess[row] * limits.scale[row], 0.0)
    text = (
        f"At rest at {vector(rest.x.tolist())}, the tube needs {'' if rest.tail.closed else 'over '}"
        f"{rest.margins[row]:.3g} of room from {limits.describe(row)}, which leaves {room:.3g}."
    )
    yield Finding("limit-ran-out", with_names(problem, text))


def _half_widths(W: DisturbanceSets, tables: tuple[Term, ...], target: Array) -> list[float]:
    """Of each table at the nodes nearest to `target`, and at the worst input."""
    widths = []
    for term in tables:
        nearest = tuple(
            np.abs(axis - target[feature]).argmin() if feature < W.plant.n_states else slice(None)
            for feature, axis in zip(term.features, term.axes, strict=True)
        )
        widths.append(float(np.max((term.upper - term.lower)[nearest])) / 2)
    return widths


def _width(problem: ProblemData, W: DisturbanceSets, attempt: _Attempt) -> Iterator[Finding]:
    """How much narrower W would have to be, and what its width is made of."""
    if attempt.narrowed(_NARROWEST).works():
        works, fails = math.log(_NARROWEST), 0.0
        for _ in range(_BISECTIONS):
            middle = (works + fails) / 2
            works, fails = (middle, fails) if attempt.narrowed(math.exp(middle)).works() else (works, middle)
        code = "w-too-wide"
        sentences = [f"There is a design once the bounds on d are {math.exp(-works):.3g} times narrower."]
    else:
        code = "w-not-to-blame"
        sentences = ["Narrower bounds on d would not help: there is no design even with d all but known."]
    bands = _half_widths(W, attempt.tables, attempt.target)
    for term, band, whole in zip(problem.terms, bands, _half_widths(W, W.terms, attempt.target), strict=True):
        parts = [f"{min(term.unmodelled, band):.3g} from unmodelled"]
        parts.append(f"{max(band - term.unmodelled, 0):.3g} from what the log leaves open")
        if whole > _NOTABLY_WIDER * band:  # as for an ODE
            parts.append(f"{whole - band:.3g} from its change within a step")
        sentences.append(
            f"Near the target, {term.name!r} has a half-width of {whole:.3g}: {', '.join(parts)}."
        )
    yield Finding(code, " ".join(sentences))


def _scaled(region: Polytope, factor: float) -> Polytope | None:
    return Polytope(region.A, factor * region.b) if factor else None


def _changes(attempt: _Attempt) -> Iterator[list[tuple[str, _Attempt]]]:
    """For each key of the file, its changes in words and as attempts, the mildest first."""
    plant = attempt.plant
    settings = attempt.settings

    def with_plant(**changes: Any) -> _Attempt:
        return replace(attempt, plant=with_changes(plant, **changes))

    def with_settings(**changes: Any) -> _Attempt:
        return replace(attempt, settings=replace(settings, **changes))

    if settings.gain is None:
        yield [(f"{times:g} times the R", with_settings(R=times * settings.R)) for times in _WEIGHT_FACTORS]
    else:
        yield [("no gain of your own", with_settings(gain=None))]
    if settings.kind == "robust":
        yield [('type = "tube"', with_settings(kind="tube"))]
    for key, factors in _SET_FACTORS.items():
        if (region := getattr(plant, key)) is not None:
            yield [
                (
                    f"{times:g} times the {key}" if times else f"no {key}",
                    with_plant(**{key: _scaled(region, times)}),
                )
                for times in factors
            ]


def _remedies(attempt: _Attempt) -> Iterator[Finding]:
    for options in _changes(attempt):
        if words := next((words for words, changed in options if changed.works()), None):
            yield Finding("change-that-works", f"With {words} and nothing else changed, there is a design.")


def reasons(problem: ProblemData, W: DisturbanceSets, settings: ControllerSettings) -> list[Finding]:
    """For a design that has failed: the limit, W's part in it, and single changes that give a design."""
    plant = problem.plant
    target = np.zeros(plant.n_states) if settings.target is None else settings.target
    attempt = _Attempt(plant, W.ode.band if W.ode else W.terms, settings, target)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they are about designs that the user did not ask for
        return [*_limit(problem, attempt), *_width(problem, W, attempt), *_remedies(attempt)]
