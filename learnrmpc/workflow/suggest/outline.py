"""A problem file with choices left open, and the problems that it gives once entries are filled in."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from learnrmpc.errors import InputError
from learnrmpc.plant import output_matrix
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.problem.reading import parse_contents
from learnrmpc.workflow.problem.tables import parse_toml
from learnrmpc.workflow.suggest.proposal import Entry, TablePath

PLANT: TablePath = ("plant",)
LIMITS: TablePath = ("limits",)
LOG: TablePath = ("log",)
UNKNOWN: TablePath = ("unknown", 0)
CONTROLLER: TablePath = ("controller",)
SIMULATION: TablePath = ("simulation",)


def digits(values: Any, count: int = 3) -> Any:
    """A number or nested lists, rounded so that what is printed is exactly what is used."""
    return np.vectorize(lambda value: float(f"{value:.{count}g}") + 0.0, otypes=[float])(values).tolist()


def box(lower: Any, upper: Any) -> dict[str, list[float]]:
    """A box as a problem file writes it."""
    return {"lower": digits(lower), "upper": digits(upper)}


class Outline:
    """What the user wrote, which no entry of the search replaces."""

    def __init__(self, problem: ProblemData) -> None:
        self.problem = problem
        self._contents = parse_toml(problem.path, problem.text)
        plant = problem.plant
        row = output_matrix(plant)[0]
        if problem.has_model:
            ends = np.array([-plant.states.support(-row), plant.states.support(row)])
        else:
            assert problem.output_limits is not None
            ends = np.ravel(problem.output_limits.bounds())
        for name, limits in (("the first output", ends), ("each input", plant.inputs.bounds())):
            if not np.isfinite(limits).all():
                raise InputError(
                    f"{problem.path}: to choose a controller, suggest needs both limits of {name}."
                )
        self.lower, self.upper = ends.tolist()

    def written(self, table: TablePath) -> dict[str, Any]:
        """One table as the user wrote it, or an empty one."""
        return _table(copy.deepcopy(self._contents), table)

    def missing(self, entries: Iterable[Entry]) -> list[Entry]:
        """Those for which the user wrote no value."""
        return [entry for entry in entries if entry.key not in self.written(entry.table)]

    def filled(self, entries: Iterable[Entry], *, with_trial: bool = False) -> ProblemData:
        """The problem with these entries, of which the later one for a key counts."""
        contents = copy.deepcopy(self._contents)
        for entry in entries:
            _table(contents, entry.table)[entry.key] = entry.value
        if not with_trial:
            contents.pop("simulation", None)  # which is incomplete until the controller is known
        return parse_contents(contents, self.problem.path)


def _table(contents: dict[str, Any], table: TablePath) -> dict[str, Any]:
    """One table, which is added if it is missing. A lone [unknown] may stand for [[unknown]]."""
    name, *place = table
    found = contents.setdefault(str(name), [] if place else {})
    if not isinstance(found, list):
        return found
    found.extend({} for _ in range(len(found), int(place[0]) + 1))
    return found[int(place[0])]
