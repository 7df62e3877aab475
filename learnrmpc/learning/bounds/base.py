"""`ErrorBound`: what a bound is valid for, what it needs, and the band that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from learnrmpc.learning.band import Band
from learnrmpc.learning.settings import Settings


class ErrorBound(ABC):
    """One way to bound f from labels. It holds no data.

    Attributes
    ----------
    name : str
        The value of `bound` that selects it.
    sequential : bool
        It holds when inputs depend on earlier noise, as in a closed loop, and for all N at once.
        So samples may be appended at no cost in δ.
    only_at_nodes : bool
        It holds at points that are fixed beforehand, and elsewhere only through a table.
    takes_windows : bool
        It takes `WindowLabels`, and so a plant with a sensor or with `ode`. The others need exact states.
    worst_case : bool
        It rests on a bound on each label's error, and averages nothing. So the labels' scatter belongs in
        `unmodelled`, and `noise` may be 0.
    """

    name: ClassVar[str]
    sequential: ClassVar[bool]
    only_at_nodes: ClassVar[bool] = False
    takes_windows: ClassVar[bool] = False
    worst_case: ClassVar[bool] = False

    def is_random(self, noise: float) -> bool:
        """Whether it can fail by chance. If not, δ may be 0, and any subset of the labels is valid."""
        return not self.worst_case or noise > 0

    @abstractmethod
    def check(self, settings: Settings) -> None:
        """Refuse settings for which the bound is not valid."""

    @abstractmethod
    def empty_band(self, settings: Settings, samples: int) -> Band:
        """The band before any label, for a first fit of this size."""
