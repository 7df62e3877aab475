"""Signals for a whole run, cut into the previews that a controller is shown."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_rows_of_wishes
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant

Rows = Callable[[float], ArrayLike] | ArrayLike | None

_NO_LIMIT = {"lower": -np.inf, "upper": np.inf}


class Schedule:
    """The argument `name` at each step: from rows, of which the last is held, or from a function of time."""

    def __init__(self, plant: Plant, name: str, given: Rows) -> None:
        self._name = name
        self._step = plant.step or 1
        self._size, self._entry = plant.n_states, "state"
        if name == "manual":
            self._size, self._entry = plant.n_inputs, "input"
        elif name in ("measured", "forecast"):
            self._size, self._entry = plant.n_measured, "measured disturbance"
            if not plant.n_measured:
                raise InputError(f"{name} needs a plant with E and measured_disturbances.")
        self._function = given if callable(given) else None
        self._rows = [] if callable(given) else list(self._checked(name, given))
        self.row(0)  # so that a faulty function is reported before the run

    def rows(self, first: int, count: int) -> Array:
        """Those of `count` steps, from step `first` on."""
        return np.array([self.row(k) for k in range(first, first + count)])

    def row(self, k: int) -> Array:
        """That of step k."""
        while self._function is not None and len(self._rows) <= k:
            found = self._checked(f"{self._name}(t)", self._function(len(self._rows) * self._step))
            if len(found) != 1:
                raise InputError(f"{self._name}(t) must return one row, as {self._size} number(s).")
            self._rows.append(found[0])
        return self._rows[min(k, len(self._rows) - 1)]

    def _checked(self, name: str, value: Any) -> Array:
        try:
            rows = as_rows_of_wishes(name, value, self._size, free=_NO_LIMIT.get(self._name))
        except InputError:
            if self._entry == "state":
                raise
            raise InputError(
                f"{name} must be rows of {self._size} finite number(s), one for each {self._entry}."
            ) from None
        if self._name == "measured" and np.isnan(rows).any():
            raise InputError(f"{name} is the true v, so it cannot have NaN.")
        return rows


class Previews:
    """The `reference`, `lower`, `upper` and `forecast` of a run, as a controller's keywords at each step."""

    def __init__(self, plant: Plant, horizon: int, **given: Rows) -> None:
        self.schedules = {
            name: Schedule(plant, name, rows) for name, rows in given.items() if rows is not None
        }
        self._count = plant.delay + horizon + 1

    def at(self, k: int, measured: Array | None) -> dict[str, Array]:
        """The rows for step k and for the steps that a plan made then can reach. `measured` is v now."""
        keywords = {name: schedule.rows(k, self._count) for name, schedule in self.schedules.items()}
        if measured is not None:
            ahead = keywords.get("forecast", measured[None])[1:]
            is_known = np.logical_and.accumulate(~np.isnan(ahead).any(axis=1))
            keywords["forecast"] = np.vstack([measured, ahead[is_known]])
        return keywords

    def so_far(self, name: str, k: int) -> Array | None:
        """The rows of one of them for the steps 0 to k, if it was given."""
        return self.schedules[name].rows(0, k + 1) if name in self.schedules else None
