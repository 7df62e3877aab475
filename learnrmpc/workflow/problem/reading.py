"""Reading the problem file. The page "The problem file" of the manual lists its keys."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from learnrmpc._checks import as_count, as_number
from learnrmpc.errors import InputError
from learnrmpc.io.files import PathLike, as_path, read_bytes
from learnrmpc.plant import Plant
from learnrmpc.workflow.problem.control_sections import read_controller, read_simulation
from learnrmpc.workflow.problem.log_section import read_logs
from learnrmpc.workflow.problem.model import BOUNDS, ProblemData, Unknown
from learnrmpc.workflow.problem.plant_section import read_names, read_plant
from learnrmpc.workflow.problem.tables import Table, parse_toml, plain_text
from learnrmpc.workflow.problem.unknown_section import read_unknown

VERSION = 1
KEYS = {
    "": ("version", "title", "plant", "limits", "log", "learning", "unknown", "controller", "simulation"),
    "plant": ("states", "inputs", "outputs", "continuous", "step", "A", "B", "G", "C", "delay"),
    "limits": ("states", "inputs", "process_noise", "sensor_noise", "input_rates"),
    "log": (
        *("files", "time", "time_scale", "step", "run", "jitter", "resample"),
        *("states", "outputs", "inputs", "held", "unwrap", "exclude", "encoding", "decimal"),
        *("tuning_fraction", "held_out_fraction", "held_out_files"),
    ),
    "learning": ("bound", "delta", "zero_mean"),
    "unknown": (
        *("name", "features", "breaks", "kernel", "length_scale", "variance", "rkhs_bound", "noise"),
        *("ridge", "kernel_error", "noise_bound", "unmodelled", "prior", "lipschitz"),
    ),
    "controller": (
        *("type", "Q", "R", "horizon", "gain", "target", "grid"),
        *("initial_states", "initial_input", "offset_free", "recover"),
    ),
    "simulation": ("start", "target", "reference", "steps", "seed", "d"),
}
_DELTA = 1e-3


def _top(contents: dict[str, Any], file: Path) -> Table:
    # A later version may have keys that this one lacks, so it is checked before them.
    version = contents.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{file} has version {version}, but this learnrmpc reads {VERSION}. Upgrade learnrmpc."
        )
    top = Table(file, "", contents, KEYS[""], homes=KEYS)
    top.numbers("version", as_count, default=VERSION)
    # Every table is opened first, so that a misspelt key is reported before the one it leaves missing.
    for name in KEYS:
        if name in top and name != "unknown":
            top.table(name, KEYS[name])
    top.tables("unknown", KEYS["unknown"])
    return top


def _terms(top: Table, plant: Plant, feature_names: list[str]) -> list[Unknown]:
    tables = top.tables("unknown", KEYS["unknown"])
    p = plant.n_terms
    if len(tables) != p:
        raise InputError(f"{top.path}: G has {p} column(s), so it needs {p} [[unknown]], not {len(tables)}.")
    names = ["d"] if p == 1 else [f"d{j + 1}" for j in range(p)]
    return [
        read_unknown(table, name, plant, feature_names) for table, name in zip(tables, names, strict=True)
    ]


def _delta(learning: Table) -> float:
    delta = learning.numbers("delta", as_number, minimum=0, default=_DELTA)
    if delta >= 1:
        raise learning.error("delta", f"is a probability of failure, and must be below 1, not {delta:g}.")
    return delta


def parse_problem(text: str, file: Path, *, controller: str | None = None) -> ProblemData:
    """Check a file's `plain_text`. Paths start from the folder of `file`, which is not opened."""
    top = _top(parse_toml(file, text), file)
    model = top.table("plant", KEYS["plant"])
    limits = top.table("limits", KEYS["limits"])
    log = top.table("log", KEYS["log"])
    learning = top.table("learning", KEYS["learning"], {})

    state_names, input_names, output_names = read_names(model)
    feature_names = [*state_names, *input_names]
    plant, continuous = read_plant(model, limits)
    terms = _terms(top, plant, feature_names)
    bound = learning.text("bound", "mixture", among=BOUNDS)

    settings = simulation = None
    if "controller" in top:
        settings = read_controller(top.table("controller", KEYS["controller"]), plant, controller)
        if "simulation" in top:
            table = top.table("simulation", KEYS["simulation"])
            simulation = read_simulation(table, plant, settings, feature_names)
    elif controller or "simulation" in top:
        raise top.error("controller", "is missing. A design or a simulation needs that table.")
    problem = ProblemData(
        path=file,
        text=text,
        title=top.text("title", "").strip() or file.stem,
        plant=plant,
        continuous=continuous,
        state_names=state_names,
        input_names=input_names,
        output_names=output_names,
        logs=read_logs(log, output_names, input_names, whole_state=plant.C is None),
        bound_name=bound,
        delta=_delta(learning),
        zero_mean=learning.flag("zero_mean", False),
        terms=terms,
        controller=settings,
        simulation=simulation,
    )
    if problem.delta == 0 and problem.bound.is_random(noise=0):
        raise learning.error("delta", f'must be above 0, since the bound "{bound}" can fail by chance.')
    return problem


def read_problem(path: PathLike, *, controller: str | None = None) -> ProblemData:
    """Read and check a problem file, but not yet its logs. `controller` replaces the type in the file."""
    file = as_path(path)
    return parse_problem(plain_text(file, read_bytes(file)), file, controller=controller)
