"""What it takes to build a controller again."""

from __future__ import annotations

from typing import Any, NamedTuple

from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets


class Recipe(NamedTuple):
    """A controller between runs. Each has `_recipe()` and the class method `_from_recipe`.

    `settings` are the constructor's other arguments, by name. `route` is what `set_target` and `update`
    have left that those do not decide. Both hold numbers, text, arrays, polytopes and None.
    """

    plant: Plant
    W: DisturbanceSets
    settings: dict[str, Any]
    route: dict[str, Any]
