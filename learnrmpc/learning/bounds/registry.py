"""The bounds, by the names that `BoundedGP(bound=...)` takes."""

from __future__ import annotations

from typing import Any

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.bounds.base import ErrorBound
from learnrmpc.learning.bounds.independent import IndependentBound
from learnrmpc.learning.bounds.martingale import MartingaleBound
from learnrmpc.learning.bounds.membership import MembershipBound
from learnrmpc.learning.bounds.mixture import MixtureBound
from learnrmpc.learning.bounds.union import UnionBound
from learnrmpc.learning.settings import Settings

BOUNDS: list[ErrorBound] = [
    IndependentBound(),
    MartingaleBound(),
    MembershipBound(),
    MixtureBound(),
    UnionBound(),
]


def bound_named(name: Any) -> ErrorBound:
    """The bound with this name."""
    for bound in BOUNDS:
        if isinstance(name, str) and name == bound.name:
            return bound
    raise InputError(f"bound must be one of {', '.join(repr(bound.name) for bound in BOUNDS)}; not {name!r}.")


def checked_settings(given: dict[str, Any], first: Array) -> Settings:
    """`Settings.parse`, and then the check of the bound that the settings name."""
    bound = bound_named(given["bound"])
    settings = Settings.parse(given, first)
    bound.check(settings)
    return settings
