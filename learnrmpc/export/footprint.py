"""The memory that an exported controller needs, and what would shrink it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from learnrmpc.control.tube.binding import ffi, lib
from learnrmpc.control.tube.design import TubeDesign

# Of the runtime on a Cortex-M7, under gcc -O2. The tests on the emulated chips hold both to the truth.
CODE_BYTES = 40_000
STACK_BYTES = 4_000


@dataclass(frozen=True)
class Footprint:
    """The bytes that an exported controller needs. Printing it gives them with the advice.

    Attributes
    ----------
    ram : int
        The size of its state, which has all scratch. The stack is not included.
    data : int
        Its constants, which stay in flash.
    flash : int
        Those and the code, as far as that is known without the user's compiler.
    advice : tuple of str
        What would shrink them.
    """

    ram: int
    data: int
    flash: int
    advice: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(
            [
                f"RAM: {_kb(self.ram)}, and under {STACK_BYTES // 1000} kB of stack.",
                f"Flash: {_kb(self.data)} of data, and about {CODE_BYTES // 1000} kB of code on a Cortex-M7.",
                "",
                *(f"- {line}" for line in self.advice),
            ]
        )


def footprint(design: TubeDesign, doubles: int, constants: Mapping[str, int], rows: int) -> Footprint:
    """`doubles` are those of the state, and `constants` has the bytes of each constant by its name."""

    def taken_by(*parts: str) -> int:
        return sum(size for name, size in constants.items() if name.endswith(parts))

    data = design.data.fields
    ram = _bytes(doubles) + ffi.sizeof("lr_run") + ffi.sizeof("double")
    advice = []
    if data["horizon"] > 1:
        half = (data["horizon"] + 1) // 2
        saved = _ram(design) - _ram(design, horizon=half)
        advice.append(
            f"A horizon of {half} in place of {data['horizon']} would save about {_kb(saved)} of RAM, but "
            "fewer starts may have a plan."
        )
    advice.append(
        f"The bounds for the time after the horizon take {_kb(_ram(design) - _ram(design, blocks=0))} of "
        "RAM. They grow slowly with the steps that the loop takes to settle, so a longer step saves some."
    )
    if design.fallback is not None:
        advice.append(
            f"A second set of gains, for the starts that the first cannot certify, takes "
            f"{_kb(_ram(design) - _own_ram(design))} of RAM. It is made only where the usual gains "
            "cannot hold the target, so an easier target or a narrower W may do without."
        )
    advice.append(
        f"The tables of W take {_kb(taken_by('_mean', '_radius', '_axis'))} of flash. A grid with fewer "
        "nodes takes less, but widens W."
    )
    if rows > 1:
        advice.append(
            f"The preview of {rows} rows takes {_kb(taken_by('_preview_moving', '_preview_steady'))} of "
            "flash. Half as many rows take about a quarter of that."
        )
    advice.append("Compiling with -Os shrinks the code, and slows the step.")
    return Footprint(ram, sum(constants.values()), sum(constants.values()) + CODE_BYTES, tuple(advice))


def _own_ram(design: TubeDesign, **changes: int) -> int:
    sizes = lib.lr_query_sizes(design.data.replace(**changes).c)
    return _bytes(sizes.state + sizes.kept + sizes.scratch)


def _ram(design: TubeDesign, **changes: int) -> int:
    """About what the design and its fallback would need with some other sizes."""
    return sum(_own_ram(each, **changes) for each in (design, design.fallback) if each is not None)


def _bytes(doubles: int) -> int:
    return doubles * ffi.sizeof("double")


def _kb(size: int) -> str:
    return f"{size / 1000:,.1f} kB"
