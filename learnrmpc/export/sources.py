"""The files of an export: templates that are filled with names and data, and the runtime as it is."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnrmpc._version import __version__
from learnrmpc.control.tube.binding import RUNTIME, lib
from learnrmpc.control.tube.design import TubeDesign
from learnrmpc.control.tube.goal import Mask
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.export.example import RecordedStep, recorded_fields
from learnrmpc.export.footprint import Footprint, footprint
from learnrmpc.export.literals import Constants, double, quoted
from learnrmpc.geometry.polytope import is_box

_TEMPLATES = Path(__file__).with_name("templates")
_STAND_IN = "stem"  # the controller's name in the templates, which are C as they stand but for @fields@
_DUST = 1e-12  # the share of a state's size below which it is shown as 0


class Captions(NamedTuple):
    """The user's own words for the controller and for the entries of its vectors."""

    title: str = ""
    states: Sequence[str] = ()
    outputs: Sequence[str] = ()
    inputs: Sequence[str] = ()
    measured: Sequence[str] = ()


def sources(
    mpc: TubeMPC, name: str, wished: Mask, example: Sequence[RecordedStep], captions: Captions
) -> tuple[dict[str, bytes], Footprint]:
    """All files by their path, and the memory that they need. `wished` has a row for each of a preview."""
    runtime = {
        f"runtime/{file.relative_to(RUNTIME).as_posix()}": file.read_text(encoding="utf-8").encode()
        for file in sorted(RUNTIME.rglob("*.h"))
    }
    fields, needs = _design_fields(mpc._next_design, name, wished)
    recorded, steps = recorded_fields(name, example)
    fields |= {
        "version": __version__,
        "runtime_id": "0x" + hashlib.sha256(b"".join(runtime.values())).hexdigest()[:7],
        "signals": describe_signals(mpc, wished, captions),
        "footprint": str(needs),
        "recorded": str(recorded),
        "steps": steps,
    }
    files = {
        file.relative_to(_TEMPLATES).as_posix().replace(_STAND_IN, name): _filled(file, name, fields)
        for file in sorted(_TEMPLATES.rglob("[!.]*.*"))
    }
    return files | runtime, needs


def _filled(template: Path, name: str, fields: Mapping[str, object]) -> bytes:
    """In one pass, so that nothing in a user's words is taken for a field."""
    words = {_STAND_IN: name, _STAND_IN.upper(): name.upper()}
    words |= {f"@{key}@": str(value) for key, value in fields.items()}
    pattern = rf"@\w+@|(?<![A-Za-z])(?:{_STAND_IN}|{_STAND_IN.upper()})(?![A-Za-z])"
    return re.sub(pattern, lambda found: words[found[0]], template.read_text(encoding="utf-8")).encode()


def _design_fields(design: TubeDesign, name: str, wished: Mask) -> tuple[dict[str, object], Footprint]:
    constants = Constants()
    slots = []
    sizes = lib.lr_query_sizes(design.data.c)
    used = sizes.state
    for label, each in (("newest", design), ("fallback", design.fallback)):
        if each is not None:
            stem = f"{name}_{label}"
            tracker = each.policy.trackers.tracker
            sizes = lib.lr_query_sizes(each.data.c)
            entries = (
                constants.array(stem, "lr_data", [each.data.fields]),
                constants.array(f"{stem}_one_row", "lr_tracker", [tracker(wished[:1]).fields]),
                constants.array(f"{stem}_preview", "lr_tracker", [tracker(wished).fields]),
                used,
                used + sizes.kept,
            )
            slots.append("    {" + ", ".join(map(str, entries)) + "},")
            used += sizes.kept + sizes.scratch
    plant = design.policy.model.plant
    data = design.data.fields
    fields = {key: data[key] for key in ("states", "inputs", "outputs", "measured", "horizon", "delay")} | {
        "reference_rows": len(wished),
        "sample_time": repr(plant.step or 0.0),
        "doubles": used,
        "initial_input": ", ".join(map(double, data["initial_input"])),
        "constants": constants,
        "slots": "\n".join(slots),
    }
    return fields, footprint(design, used, constants.sizes, len(wished))


def describe_signals(mpc: TubeMPC, wished: Mask, captions: Captions) -> str:
    """What the vectors hold and how a run starts, as indented lines for the header, README and command."""
    design = mpc._next_design
    data = design.data.fields
    lines = [quoted(captions.title)] if captions.title else []
    vectors = (("y", "outputs"), ("u", "inputs"), ("x", "states"), ("v", "measured"))
    for symbol, key in vectors:
        names = getattr(captions, key)
        for i in range(data[key]):
            line = f"{symbol}[{i}]" + (f" {quoted(names[i])}" if names else "")
            lines.append(line + (", which a reference names" if symbol == "x" and wished[0, i] else ""))
    scale = design.policy.model.regulator.state_scale
    target = np.where(np.abs(design.rest.x) < _DUST * scale, 0, design.rest.x)
    lines.append(f"The target is x = {_vector(target)}.")
    if data["has_observer"]:
        start = mpc._options.initial_states or design.policy.model.plant.states
        lower, upper = map(_vector, start.bounds())
        where = "between" if is_box(start) else "in initial_states, which is no box but lies between"
        lines.append(f"A run must start with x {where} {lower} and {upper}.")
    if data["known"] > data["states"]:
        lines.append(f"Before a run, the input must have been u = {_vector(data['initial_input'])}.")
    lines.append(f"recover is {'on' if data['recover'] else 'off'}, and effort is {data['effort']}.")
    return "\n".join(f"    {line}" for line in lines)


def _vector(values: Iterable[float]) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in values) + ")"
