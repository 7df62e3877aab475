"""The tail at design time: its linear loop for given slopes, the blocks of its lags, and its bounds.

The runtime does the bounding, in `tail.h`. Any blocks are safe there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.binding import Struct, ffi, lib, pointer
from learnrmpc.control.tube.loop import ClosedLoop
from learnrmpc.control.tube.model import FeatureBoxes
from learnrmpc.limits import MAX_FEATURES

DECAY = 1e-4  # the blocks go on until ‖Φʲ‖∞ is this small, in scaled states
_BEYOND = 3  # and then for this many times as long in all, since a run may need slower slopes
_MOST_DOUBLINGS = 24  # a loop that takes more than 2 to this power lags is too slow
_TURN = 0.2  # the angle by which a mode at its full size may turn within a block
_MOST_BLOCKS = 512
_WIDER_TURN = 1.3  # for the next try, if there were too many blocks


class LinearLoop(NamedTuple):
    """ξ⁺ = Φ ξ + Γ entries + noise, and the gauges are readout·(ξ, entries). Φ decays within `lags`."""

    loop: ClosedLoop
    slopes: Array
    Phi: Array
    Gamma: Array
    readout: Array
    lags: int


class Tail(NamedTuple):
    """Bounds on a tail. They are true only if it is `closed`."""

    linear: LinearLoop
    closed: bool
    boxes: FeatureBoxes
    reach: Array
    excess: Array  # by how much each limit fails, in its own size

    @property
    def certified(self) -> bool:
        return self.closed and bool((self.excess <= 0).all())


def linear_loop(loop: ClosedLoop, slopes: Array) -> LinearLoop | None:
    """The loop for these slopes along each term's features; None if it is unstable or too slow."""
    signals = loop.signals
    readout = np.empty((len(loop.model.gauges), signals.size))
    following = np.empty((signals.state.stop, signals.size))
    design, _scratch = _with_scratch(loop.data)
    lib.lr_query_loop(design, pointer(slopes), pointer(readout), pointer(following))
    Phi, Gamma = np.hsplit(following, [len(following)])
    scale = signals.scale[signals.state]
    power = Phi
    with np.errstate(all="ignore"):
        for doublings in range(_MOST_DOUBLINGS + 1):
            if (np.abs(power) @ scale / scale).max() <= DECAY:
                return LinearLoop(loop, slopes, Phi, Gamma, readout, 2**doublings)
            power = power @ power
    return None


def with_blocks(data: Struct, loops: Sequence[LinearLoop]) -> Struct:
    """`data` with blocks that suit all of these loops. A block is one lag while a mode turns quickly."""
    modes = np.concatenate([np.linalg.eigvals(linear.Phi) for linear in loops])
    speeds = np.abs(modes - 1)
    # A block's error in the sum over the lags grows with the cube of its length.
    fading = np.abs(modes) ** (1 / 3)
    end = _BEYOND * max(linear.lags for linear in loops) // 2
    turn = _TURN
    while True:
        levels = [0]
        lag = 1
        while lag < end and len(levels) <= _MOST_BLOCKS:
            level = levels[-1]
            speed = (speeds * fading**lag).max()
            while 2 ** (level + 1) <= lag / 2 and speed * 2 ** (level + 1) <= turn:
                level += 1
            levels.append(level)
            lag += 2**level
        if lag >= end:
            return data.replace(blocks=len(levels), level=np.array(levels))
        turn *= _WIDER_TURN


def bound_tail(linear: LinearLoop, start: Array, offset: Array, first_reach: Array) -> Tail:
    """The tail from the zonotope with the columns (centre, generators), under `offset` for ever."""
    model = linear.loop.model
    data = with_blocks(linear.loop.data, [linear])
    design, _scratch = _with_scratch(data)
    reach = first_reach.copy()
    packed = np.zeros((len(model.terms), 3 * MAX_FEATURES))
    given = (
        pointer(np.ascontiguousarray(start)),
        start.shape[1] - 1,
        pointer(offset),
        pointer(linear.slopes),
    )
    closed = lib.lr_query_tail(design, *given, pointer(reach), pointer(packed))
    ranges, errors = np.hsplit(packed, [2 * MAX_FEATURES])
    excess = (model.limits.reached(reach) - model.limits.bounds) / model.limits.scale
    boxes = FeatureBoxes(ranges.reshape(-1, MAX_FEATURES, 2), errors)
    return Tail(linear, bool(closed), boxes, reach, np.nan_to_num(excess, nan=np.inf))


def _with_scratch(data: Struct) -> tuple[Any, Any]:
    """An `lr_design` for one query, and its scratch, which the caller must keep alive."""
    scratch = pointer(np.zeros(lib.lr_query_sizes(data.c).scratch))
    return ffi.new("lr_design *", {"data": data.c, "scratch": scratch}), scratch
