"""Solvers for min ‖y‖² subject to A y ≤ b, with A fixed and b new at each step. One file each.

Nothing trusts a back end: the caller checks each answer against the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Protocol

from learnrmpc._checks import Array
from learnrmpc.errors import InputError

_BACKENDS = {"cvxpy": "CvxpyBackend", "daqp": "DaqpBackend"}


class Backend(Protocol):
    """Built from A. `skips_trivial` allows the caller to return y = 0 by itself when b ≥ 0."""

    skips_trivial: bool

    def solve(self, b: Array) -> Array | None:
        """The minimiser, or None if there is none or the solver failed."""

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""


def find_backend(name: str) -> Callable[[Array], Backend]:
    """The class of a back end, imported on first use."""
    if not isinstance(name, str) or name not in _BACKENDS:
        raise InputError(f"backend must be one of {list(_BACKENDS)}, not {name!r}.")
    return getattr(import_module(f"{__name__}.{name}_backend"), _BACKENDS[name])
