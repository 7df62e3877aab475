"""A controller to and from a JSON file. The page "File formats" of the manual specifies it.

The file holds the controller's arguments and no result of its design. Loading designs it again, so no
certificate rests on a number that a file claims.
"""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from learnrmpc._checks import as_flag
from learnrmpc.control.recipe import Recipe
from learnrmpc.control.robust import RobustMPC
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.control.tube.safety_filter import SafetyFilter
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.io import document as sets_format
from learnrmpc.io.document import Document
from learnrmpc.io.files import PathLike, as_path
from learnrmpc.io.json_files import check_version, read_json, reporting_damage, write_json
from learnrmpc.plant import Plant, arguments_of

FORMAT = "learnrmpc.controller"
NEWEST_VERSION = 1
FILE_NAME = "controller.json"  # in a design's folder

Controller = RobustMPC | TubeMPC
_KINDS: dict[str, type[Controller]] = {kind.__name__: kind for kind in (SafetyFilter, TubeMPC, RobustMPC)}
_OTHER_FILES = {".toml": "a problem file", ".html": "a report", ".csv": "a log"}  # easily named by mistake
_CHECKED_KEYS = ("controller", "settings", "route", "plant")  # W has a checksum of its own


def save_controller(controller: Controller, path: PathLike) -> None:
    """Write a controller. Its method `save` is the public name."""
    recipe = controller._recipe()
    document = {
        "format": FORMAT,
        "version": NEWEST_VERSION,
        "controller": next(name for name, kind in _KINDS.items() if isinstance(controller, kind)),
        "settings": _write_values(recipe.settings),
        "route": _write_values(recipe.route),
        "plant": None if recipe.plant is recipe.W.plant else _write_plant(recipe.plant),
        "W": sets_format.to_document(recipe.W),
    }
    write_json(_file_at(path), document | {"checksum": _checksum(document)})


def load_controller(path: PathLike) -> Controller:
    """Build the controller that `mpc.save` or `learnrmpc design` wrote, ready for a new run.

    It gives the same inputs as the saved one would after `reset()`. The plant and W come with it, as
    ``mpc.plant`` and ``mpc.W``. Loading takes as long as the controller's constructor.

    Parameters
    ----------
    path : str or path
        The file, or a design's folder, which holds it as controller.json.

    Raises
    ------
    InputError
        If the file is missing or damaged, or was written in a newer format.
    """
    file = _file_at(path)
    if file != as_path(path) and not file.exists():
        raise InputError(
            f"{file.parent} holds no {FILE_NAME}. Either it is no design's folder, or the design found no "
            "controller or was made before designs kept theirs. Run learnrmpc design again."
        )
    try:
        document = read_json(file, "mpc.save")
    except InputError:
        if file.suffix.lower() not in _OTHER_FILES:
            raise
        raise InputError(
            f"{file} is {_OTHER_FILES[file.suffix.lower()]}, and no controller. Name the folder that "
            "`learnrmpc design` wrote, or a file from mpc.save."
        ) from None
    if isinstance(document, dict) and document.get("format") == sets_format.FORMAT:
        raise InputError(
            f"{file} holds only W(x), which load_disturbance_sets reads. mpc.save writes a controller, and "
            f"a design's folder has its own as {FILE_NAME}."
        )
    check_version(str(file), document, "a saved controller", FORMAT, NEWEST_VERSION)
    with reporting_damage(file):
        sets = document["W"]
    check_version(f"The W in {file}", sets, "a saved W(x)", sets_format.FORMAT, sets_format.NEWEST_VERSION)
    with reporting_damage(file):
        return _from_document(document)


def _file_at(path: PathLike) -> Path:
    given = as_path(path)
    return given / FILE_NAME if given.is_dir() else given


def _from_document(document: Document) -> Controller:
    if document["checksum"] not in (None, _checksum(document)):
        raise ValueError(
            'its settings do not match its checksum; after a deliberate edit, set "checksum" to null'
        )
    if document["controller"] not in _KINDS:
        raise ValueError(f'"controller" must be one of {list(_KINDS)}, not {document["controller"]!r}')
    W = sets_format.from_document(document["W"])
    plant = W.plant if document["plant"] is None else _read_plant(document["plant"])
    recipe = Recipe(plant, W, _read_values(document["settings"]), _read_values(document["route"]))
    return _KINDS[document["controller"]]._from_recipe(recipe)


def _write_plant(plant: Plant) -> Document:
    return _write_values(arguments_of(plant) | {"ode": plant.ode})


def _read_plant(saved: Document) -> Plant:
    arguments = _read_values(saved)
    if as_flag("ode", arguments.pop("ode")):
        return Plant.from_continuous(**arguments, ode=True)
    return Plant(**arguments)


def _write_values(values: dict[str, Any]) -> Document:
    return {name: _write_value(value) for name, value in values.items()}


def _write_value(value: Any) -> Any:
    if isinstance(value, Polytope):
        return {"dim": value.dim, "A": value.A.tolist(), "b": value.b.tolist()}
    return np.asarray(value).tolist()


def _read_values(saved: Document) -> dict[str, Any]:
    if not isinstance(saved, dict):
        raise TypeError(f"it has {json.dumps(saved):.40} in place of a table of names and values")
    return {name: _read_value(value) for name, value in saved.items()}


def _read_value(saved: Any) -> Any:
    if isinstance(saved, dict):
        return Polytope(np.reshape(saved["A"], (len(saved["b"]), _read_value(saved["dim"]))), saved["b"])
    if isinstance(saved, list):
        return [_read_value(entry) for entry in saved]
    is_whole = isinstance(saved, float) and saved.is_integer()  # some tools write 15.0 for 15
    return int(saved) if is_whole else saved


def _checksum(document: Document) -> str:
    """SHA-256 of the values, so that reformatting the file keeps it and a changed digit does not."""

    def number(text: str) -> float:
        return float(text) + 0.0  # −0 counts as 0

    text = json.dumps([document[key] for key in _CHECKED_KEYS])
    values = json.loads(text, parse_int=number, parse_float=number)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
