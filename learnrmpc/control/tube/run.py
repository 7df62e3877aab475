"""One run of the C step: the memory that it needs, and the designs that it may follow."""

from __future__ import annotations

from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.binding import ffi, lib, pointer
from learnrmpc.control.tube.design import TubeDesign
from learnrmpc.control.tube.request import Request

_LIMITS = ("bounds", "pull_in")
_NO_REQUEST = ffi.new("lr_request *")
_SCALARS = [name for name, field in ffi.typeof("lr_run").fields if field.type.kind == "primitive"]


class Run:
    """Copies and pickles are snapshots.

    Attributes
    ----------
    report : lr_run
        The state's scalars, with what the last step found.
    planned : ndarray
        A view of (x̂, past inputs, u) after the last step.
    input : ndarray
        Where each step writes its u.
    """

    def __init__(self, design: TubeDesign) -> None:
        self._set_up([design, design.fallback, None], np.zeros(lib.lr_query_sizes(design.data.c).state))
        lib.lr_controller_reset(self.c)

    @property
    def design(self) -> TubeDesign:
        """The design in use."""
        design = self._designs[self.report.slot]
        assert design is not None
        return design

    def step(self, y: Array | None, request: Request | None) -> int:
        """Take one step, and return its status."""
        if request is not None or self._request is not None:
            self._hand_over(request)
        if y is None:
            self.c.y = ffi.NULL
        else:
            self.c.y = self._y_pointer
            self._y[:] = y
        return lib.lr_controller_step(self.c)

    def miss_step(self) -> None:
        """Note that a call has given no input."""
        lib.lr_controller_miss_step(self.c)

    def move_on_to(self, design: TubeDesign) -> None:
        """Make `design` the newest. A stored plan stays with the policy that it was certified for."""
        old = self.design
        kept = self._kept[self.report.slot]
        designs = [design, design.fallback, None]
        slot = lib.LR_NEWEST
        if self.report.is_running:
            policies = [each and each.policy for each in designs]
            slot = policies.index(old.policy) if old.policy in policies else lib.LR_RETIRED
            designs[slot] = designs[slot] or old.aiming_like(design)
        report = bytes(ffi.buffer(ffi.addressof(self.report)))
        self._set_up(designs, self._state, report)
        self.report.slot = slot
        if self.report.is_running and _agree("level", old, self.design):  # the margins fit the same blocks
            self._kept[slot][:] = kept

    def __getstate__(self) -> tuple[Any, ...]:
        report = {name: getattr(self.report, name) for name in _SCALARS}
        return list(self._designs), self._state.copy(), report, [kept.copy() for kept in self._kept]

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        designs, state, report, all_kept = saved
        self._set_up(designs, state)
        self.c.run = report
        for own, kept in zip(self._kept, all_kept, strict=True):
            own[:] = kept

    def _set_up(self, designs: list[TubeDesign | None], state: Array, report: bytes = b"") -> None:
        newest = designs[lib.LR_NEWEST]
        assert newest is not None
        data = newest.data.c
        self._designs = designs
        self._state = state
        self._request: Request | None = None
        self._y = np.zeros(data.outputs)
        self._y_pointer = pointer(self._y)
        self.input = np.zeros(data.inputs)
        self.planned = state[: data.known + data.inputs]
        self.c = ffi.new("lr_controller *", {"state": pointer(state), "u": pointer(self.input)})
        self.report = self.c.run
        ffi.memmove(ffi.addressof(self.report), report, len(report))
        self._kept = [np.zeros(0)] * len(designs)
        self._scratch = []
        retired = designs[lib.LR_RETIRED] or newest
        for slot, design in enumerate(designs):
            if design is not None:
                sizes = lib.lr_query_sizes(design.data.c)
                self._kept[slot] = np.zeros(sizes.kept)
                self._scratch.append(np.zeros(sizes.scratch))
                self.c.designs[slot] = {
                    "data": design.data.c,
                    "kept": pointer(self._kept[slot]),
                    "scratch": pointer(self._scratch[-1]),
                    "has_new_limits": not all(_agree(name, design, retired) for name in _LIMITS),
                }

    def _hand_over(self, request: Request | None) -> None:
        self._request = request  # which keeps its arrays alive
        self.c.request = _NO_REQUEST[0]
        if request is None:
            return
        for name, value in zip(request._fields, request, strict=True):
            if value is not None:
                setattr(self.c.request, name, pointer(value))
                if value.ndim == 2:
                    setattr(self.c.request, f"{name}_rows", len(value))
        if request.reference is not None:
            wished = ~np.isnan(request.reference)
            self._trackers = [design and design.policy.trackers.tracker(wished) for design in self._designs]
            for slot, tracker in enumerate(self._trackers):
                self.c.designs[slot].tracker = tracker.c if tracker else ffi.NULL


def _agree(field: str, one: TubeDesign, other: TubeDesign) -> bool:
    return np.array_equal(one.data.fields[field], other.data.fields[field])
