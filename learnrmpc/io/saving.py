"""W(x) to and from a JSON file. `document` has the contents, and this module the file."""

from __future__ import annotations

from learnrmpc.io.document import FORMAT, NEWEST_VERSION, from_document, to_document
from learnrmpc.io.files import PathLike, as_path
from learnrmpc.io.json_files import check_version, read_json, reporting_damage, write_json
from learnrmpc.sets.disturbance import DisturbanceSets


def save_disturbance_sets(W: DisturbanceSets, path: PathLike) -> None:
    """Write W(x), its plant, δ and the assumptions. `DisturbanceSets.save` is the public name."""
    write_json(path, to_document(W))


def load_disturbance_sets(path: PathLike) -> DisturbanceSets:
    """Read a W(x) that `DisturbanceSets.save` wrote, bit for bit.

    The plant comes with it, as ``W.plant``. Neither scikit-learn nor cvxpy is imported.

    Raises
    ------
    InputError
        If the file is damaged, or was written in a newer format.
    """
    file = as_path(path)
    document = read_json(file, "W.save")
    check_version(str(file), document, "a saved W(x)", FORMAT, NEWEST_VERSION)
    with reporting_damage(file):
        return from_document(document)
