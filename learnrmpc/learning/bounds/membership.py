"""`bound="membership"`: the range of all functions that fit the labels within their error bounds."""

from __future__ import annotations

from learnrmpc.errors import InputError
from learnrmpc.learning.bounds.base import ErrorBound
from learnrmpc.learning.membership.band import MembershipBand
from learnrmpc.learning.membership.label_set import LabelSet
from learnrmpc.learning.settings import Settings


class MembershipBound(ErrorBound):
    """f(x) ≤ aᵀy + Σ |a_t| b_t + B ‖k(x,·) − Σ a_t L_t k‖ for the best weights a found, and so from below.

    Valid for label errors of any kind that keep within b_t: biased, correlated, or from a closed loop.
    It holds at all x and all N, and also takes `WindowLabels`. Needs δ > 0 only if R > 0.
    """

    name = "membership"
    sequential = True
    takes_windows = True
    worst_case = True

    def check(self, settings: Settings) -> None:
        if not 0 <= settings.delta < 1:
            raise InputError(f"delta must be at least 0 and below 1, not {settings.delta:g}.")
        if settings.noise > 0 and settings.delta == 0:
            raise InputError(
                "delta = 0 needs noise = 0, since sub-Gaussian noise may exceed any bound. "
                "Raise delta, or give the largest label error as noise_bound."
            )
        if settings.ridge == 0:
            raise InputError(f"ridge must be above 0 for bound={self.name!r}.")

    def empty_band(self, settings: Settings, samples: int) -> MembershipBand:
        return MembershipBand(settings=settings, label_set=LabelSet.empty(settings.n_features))
