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
    "plant": ("states", "inputs", "outputs", "measured", "continuous", "ode", "step", *"ABGCE", "delay"),
    "limits": (
        *("states", "outputs", "inputs", "input_rates", "measured", "measured_rates"),
        *("process_noise", "sensor_noise", "input_error"),
    ),
    "log": (
        *("files", "time", "time_scale", "step", "run", "jitter", "resample"),
        *("states", "outputs", "inputs", "measured", "input_shift", "held", "unwrap", "exclude"),
        *("within_limits", "encoding", "decimal", "tuning_fraction", "held_out_fraction", "held_out_files"),
    ),
    "learning": ("bound", "delta", "zero_mean"),
    "unknown": (
        *("name", "features", "breaks", "kernel", "length_scale", "variance", "rkhs_bound", "noise"),
        *("ridge", "kernel_error", "noise_bound", "unmodelled", "prior", "lipschitz", "known"),
    ),
    "controller": (
        *("type", "Q", "R", "horizon", "gain", "target", "grid"),
        *("initial_states", "initial_input", "offset_free", "recover", "effort", "forecast_error"),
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
    top.tables("unknown", KEYS["unknown"], [])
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


def _open_choices(top: Table, plant: Plant) -> list[str]:
    """What a file with a model leaves to the search. One with no [controller] may ask for W(x) alone."""
    terms = top.tables("unknown", KEYS["unknown"], [])
    controller = top.table("controller", KEYS["controller"], {})
    lacks = {
        "plant.step": plant.step is None,
        "[[unknown]]": not terms,
        "unknown.features": len(terms) == plant.n_terms and any("features" not in term for term in terms),
    }
    if "controller" in top:
        lacks |= {f"controller.{key}": key not in controller for key in ("Q", "R", "horizon")}
    return [name for name, is_lacking in lacks.items() if is_lacking]


def _delta(learning: Table) -> float:
    delta = learning.numbers("delta", as_number, minimum=0, default=_DELTA)
    if delta >= 1:
        raise learning.error("delta", f"is a probability of failure, and must be below 1, not {delta:g}.")
    return delta


def _bound(learning: Table, plant: Plant, terms: list[Unknown]) -> str:
    """Only "membership" takes labels that are sums over a step, less a table, or of no features."""
    needs = {
        "plant.ode": plant.ode,
        "known": any(term.known for term in terms),
        "features = []": any(not term.features for term in terms),
    }
    causes = [key for key, is_used in needs.items() if is_used]
    bound = learning.text("bound", "membership" if causes else "mixture", among=BOUNDS)
    if causes and bound != "membership":
        raise learning.error("bound", f'must be "membership", since the file has {causes[0]}.')
    return bound


def parse_problem(text: str, file: Path, *, controller: str | None = None) -> ProblemData:
    """Check a file's `plain_text`. Paths start from the folder of `file`, which is not opened."""
    top = _top(parse_toml(file, text), file)
    model = top.table("plant", KEYS["plant"])
    limits = top.table("limits", KEYS["limits"])
    log = top.table("log", KEYS["log"])
    learning = top.table("learning", KEYS["learning"], {})

    names = read_names(model)
    feature_names = [*names.states, *names.inputs]
    section = read_plant(model, limits, names)
    plant = section.plant
    open_choices = _open_choices(top, plant) if section.has_model else []
    is_settled = section.has_model and not open_choices
    terms = _terms(top, plant, feature_names) if is_settled else []
    bound = _bound(learning, plant, terms)

    settings = simulation = None
    if is_settled and "controller" in top:
        table = top.table("controller", KEYS["controller"])
        settings = read_controller(table, plant, controller, is_final=not (section.parameters or plant.ode))
        if "simulation" in top:
            table = top.table("simulation", KEYS["simulation"])
            simulation = read_simulation(table, plant, settings, feature_names)
    elif is_settled and (controller or "simulation" in top):
        raise top.error("controller", "is missing. A design or a simulation needs that table.")
    problem = ProblemData(
        path=file,
        text=text,
        title=top.text("title", "").strip() or file.stem,
        **section._asdict(),
        open_choices=open_choices,
        state_names=names.states,
        input_names=names.inputs,
        output_names=names.outputs,
        measured_names=names.measured,
        logs=read_logs(log, names, whole_state=plant.C is None),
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


def parse_contents(contents: dict[str, Any], file: Path, *, controller: str | None = None) -> ProblemData:
    """Check the tables of a file that need not exist."""
    import tomlkit

    return parse_problem(tomlkit.dumps(contents), file, controller=controller)


def read_problem(path: PathLike, *, controller: str | None = None) -> ProblemData:
    """Read and check a problem file, but not yet its logs. `controller` replaces the type in the file."""
    file = as_path(path)
    return parse_problem(plain_text(file, read_bytes(file)), file, controller=controller)
