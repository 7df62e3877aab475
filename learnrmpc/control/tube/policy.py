"""One choice of gains for one W, with all that a step needs to run under it."""

from __future__ import annotations

from functools import cached_property

from learnrmpc._checks import Array
from learnrmpc.control.tube.binding import Struct
from learnrmpc.control.tube.gains import Linear
from learnrmpc.control.tube.goal import Costs
from learnrmpc.control.tube.offset import load_fields
from learnrmpc.control.tube.reference import Trackers
from learnrmpc.control.tube.tail import LinearLoop


class Policy:
    """u = K (x̂, past) + M m + F v + q, with its observer and its costs.

    Parameters
    ----------
    linear : LinearLoop
        The loop for the slope that the gains were designed with, which is stable.
    open_loop : Linear
        The model that K was designed for.
    gain : ndarray
        K as users know it, without the part that makes up for a delay.
    """

    def __init__(self, linear: LinearLoop, open_loop: Linear, gain: Array) -> None:
        self.linear = linear
        self.loop = linear.loop
        self.model = linear.loop.model
        self.gain = gain
        self._open_loop = open_loop

    # Most candidates are never used, so they need none of what follows.

    @cached_property
    def costs(self) -> Costs:
        return Costs(self.loop, self._open_loop)

    @cached_property
    def trackers(self) -> Trackers:
        return Trackers(self.model, self.costs)

    @cached_property
    def data(self) -> Struct:
        """The `lr_data`, but for what depends on the target."""
        fields = self.costs.fields() | self.trackers.fields()
        if self.loop.data.fields["offset_free"]:
            fields |= load_fields(self.linear)
        return self.loop.data.replace(**fields)
