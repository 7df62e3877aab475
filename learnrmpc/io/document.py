"""W(x) as JSON data, in format versions 1 to 3. The page "File formats" of the manual specifies them.

Version 1 has one table for all terms. Version 2 adds `terms`, with each term's own table, and the
plant's sensor, delay and input rates. Version 3 adds `ode`, the input's error and the measured disturbances.
The oldest version that loses nothing is written, so that older releases can open the file. They refuse a
newer one, and never overlook what it adds.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from learnrmpc._checks import as_array, as_matrix, as_vector, frozen
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets, with_tables
from learnrmpc.sets.ode import Derivation, derive
from learnrmpc.sets.term import Term

Document = dict[str, Any]

FORMAT = "learnrmpc.disturbance_sets"
NEWEST_VERSION = 3
_TABLE_KEYS = ("features", "axes", "lower", "upper")
_SETS_OF_VERSION_1 = ("states", "inputs", "process_noise")
_SETS_OF_VERSION_2 = ("sensor_noise", "input_rates")
_SETS_OF_VERSION_3 = ("input_error", "measured_disturbances", "measured_rates")
_PLANT_KEYS_SINCE = {2: ("C", "delay", *_SETS_OF_VERSION_2), 3: ("E", *_SETS_OF_VERSION_3)}
_ODE_ARRAYS = ("slope", "weights", "pull_in")
_AGREEMENT = 1e-9  # of two results from the same terms, as a share of the largest entry


def to_document(W: DisturbanceSets) -> Document:
    """W in the oldest version that holds all of it."""
    version = 1 if _fits_version_1(W) else 2
    if W.ode is not None or any(getattr(W.plant, name) is not None for name in _PLANT_KEYS_SINCE[3]):
        version = 3
    document = {
        "format": FORMAT,
        "version": version,
        "delta": W.delta,
        "assumptions": W.assumptions,
        "plant": _write_plant(W.plant, version),
    }
    if version >= 2:
        document["terms"] = [_write_table(term) for term in W.terms]
    if version >= 3:
        document["ode"] = None if W.ode is None else _write_ode(W.ode)
    if W.has_shared_table:
        document |= _write_table(W)
    document["checksum"] = _checksum(document)
    return document


def from_document(document: Document) -> DisturbanceSets:
    """The W of a document whose `version` is known. Damage raises KeyError, TypeError or ValueError."""
    _refuse_later_keys(document)
    W = _read_version_1(document) if document["version"] == 1 else _read_terms(document)
    if document["version"] >= 3 and document["ode"] is not None:
        W = with_tables(W, W.plant, W.terms, _read_ode(document["ode"]))
    if document["checksum"] not in (None, _checksum(document)):
        raise ValueError(
            'its numbers do not match its checksum; after a deliberate edit, set "checksum" to null'
        )
    if document["checksum"] is None and document["version"] >= 2 and _has_shared_table(document):
        _check_shared_table(document, W)
    if document["checksum"] is None and W.ode is not None:
        _check_derivation(W, W.ode)
    return W


def _refuse_later_keys(document: Document) -> None:
    for version, beside_plant in ((2, "terms"), (3, "ode")):
        misplaced = [key for key in _PLANT_KEYS_SINCE[version] if key in document["plant"]]
        misplaced += [beside_plant] if beside_plant in document else []
        if misplaced and document["version"] < version:
            raise ValueError(f'it has the key {misplaced[0]!r}, which needs "version": {version}')


def _fits_version_1(W: DisturbanceSets) -> bool:
    plant = W.plant
    if plant.delay or any(part is not None for part in (plant.C, plant.sensor_noise, plant.input_rates)):
        return False
    first = W.terms[0]
    return not W.depends_on_inputs and all(
        term.features == first.features and all(map(np.array_equal, term.axes, first.axes))
        for term in W.terms
    )


def _write_plant(plant: Plant, version: int) -> Document:
    written: Document = {"step": plant.step}
    matrices = plant.continuous or plant
    written |= {name: getattr(matrices, name).tolist() for name in "ABG"}
    written |= {name: _write_set(getattr(plant, name)) for name in _SETS_OF_VERSION_1}
    if version >= 2:
        written["C"] = None if plant.C is None else plant.C.tolist()
        written["delay"] = plant.delay
        written |= {name: _write_set(getattr(plant, name)) for name in _SETS_OF_VERSION_2}
    if version >= 3:
        written["E"] = None if matrices.E is None else matrices.E.tolist()
        written |= {name: _write_set(getattr(plant, name)) for name in _SETS_OF_VERSION_3}
    return written


def _write_ode(ode: Derivation) -> Document:
    return {
        "plant": _write_plant(ode.plant, 3),
        "band": [_write_table(term) for term in ode.band],
        **{name: getattr(ode, name).tolist() for name in _ODE_ARRAYS},
        "state_pull_in": [None if math.isinf(each) else each for each in ode.state_pull_in.tolist()],
    }


def _write_set(polytope: Polytope | None) -> Document | None:
    return None if polytope is None else {"A": polytope.A.tolist(), "b": polytope.b.tolist()}


def _write_table(table: Term | DisturbanceSets) -> Document:
    return {
        "features": list(table.features),
        "axes": [axis.tolist() for axis in table.axes],
        "lower": table.lower.tolist(),
        "upper": table.upper.tolist(),
    }


def _read_version_1(document: Document) -> DisturbanceSets:
    return DisturbanceSets(
        _read_plant(document["plant"]),
        *_read_table(document),
        delta=document["delta"],
        assumptions=document["assumptions"],
    )


def _read_terms(document: Document) -> DisturbanceSets:
    keywords = _read_later_keys(document["plant"], document["version"])
    if keywords.pop("measured_rates", None) is not None:
        raise ValueError('"measured_rates" belongs to the plant under "ode"')
    plant = _read_plant(document["plant"], **keywords)
    terms = [Term(*_read_table(table)) for table in document["terms"]]
    options = {"assumptions": document["assumptions"]}
    if _has_shared_table(document):
        # With this budget, W.lower and W.upper come out as they were saved.
        options["shared_nodes"] = math.prod(map(len, document["axes"]))
    return DisturbanceSets.from_terms(plant, terms, document["delta"], **options)


def _read_ode(saved: Document) -> Derivation:
    plant = _read_plant(
        saved["plant"], Plant.from_continuous, ode=True, **_read_later_keys(saved["plant"], 3)
    )
    state_pull_in = [math.inf if each is None else each for each in saved["state_pull_in"]]
    return Derivation(
        plant,
        tuple(Term(*_read_table(table)) for table in saved["band"]),
        frozen(as_matrix("slope", saved["slope"], plant.n_terms, plant.n_states)),
        frozen(as_matrix("weights", saved["weights"], plant.n_terms)),
        frozen(as_vector("pull_in", saved["pull_in"], len(plant.states.b))),
        frozen(as_vector("state_pull_in", state_pull_in, plant.n_states, infinite=True)),
    )


def _read_later_keys(plant: Document, version: int) -> Document:
    keywords = {"C": plant["C"], "delay": _whole(plant["delay"])}
    keywords |= {name: _read_set(plant, name) for name in _SETS_OF_VERSION_2}
    if version >= 3:
        keywords |= {"E": plant["E"]} | {name: _read_set(plant, name) for name in _SETS_OF_VERSION_3}
    return keywords


def _read_plant(saved: Document, build: Callable[..., Plant] = Plant, **keywords: Any) -> Plant:
    sets: Document = {name: _read_set(saved, name) for name in _SETS_OF_VERSION_1}
    return build(saved["A"], saved["B"], saved["G"], **sets, step=saved["step"], **keywords)


def _read_set(plant: Document, name: str) -> Polytope | None:
    if plant[name] is None:
        return None
    rows = as_array(name, plant[name]["A"])
    if not rows.size:  # JSON cannot tell how many columns a matrix without rows has
        columns = len(plant["B"][0]) if name in ("inputs", "input_rates") else len(plant["A"])
        rows = np.empty((0, columns))
    return Polytope(rows, plant[name]["b"])


def _read_table(table: Document) -> tuple[Any, Any, Any, Any]:
    return [_whole(feature) for feature in table["features"]], table["axes"], table["lower"], table["upper"]


def _whole(number: Any) -> Any:
    """Some tools write 1.0 for 1. Anything else is left for the constructors to refuse."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _has_shared_table(document: Document) -> bool:
    return any(key in document for key in _TABLE_KEYS)


def _check_shared_table(document: Document, W: DisturbanceSets) -> None:
    """Refuse an edit of only one of the two copies: loading uses `terms`, and other programs may not."""
    saved = DisturbanceSets(W.plant, *_read_table(document))
    pairs = [(saved.lower, W.lower), (saved.upper, W.upper), *zip(saved.axes, W.axes, strict=False)]
    if saved.features != W.features or not all(_agree(*pair) for pair in pairs):
        raise ValueError(
            'its shared table does not follow from its "terms"; edit "terms", and delete the keys '
            '"features", "axes", "lower" and "upper" beside it'
        )


def _check_derivation(W: DisturbanceSets, ode: Derivation) -> None:
    """Refuse an edit of the ODE or of what was derived from it: loading uses both."""

    def numbers(plant: Plant, terms: Sequence[Term], ode: Derivation) -> list[Any]:
        names = (*_SETS_OF_VERSION_1, *_SETS_OF_VERSION_3)
        sets = [region for name in names if (region := getattr(plant, name)) is not None]
        sides = [side for region in sets for side in (region.A, region.b)]
        tables = [
            part for term in terms for part in (np.array(term.features), *term.axes, term.lower, term.upper)
        ]
        matrices = [matrix for name in "ABGE" if (matrix := getattr(plant, name)) is not None]
        return [*matrices, *sides, *tables, np.nan_to_num(ode.state_pull_in, posinf=-1.0)]

    saved = numbers(W.plant, W.terms, ode)
    derived = numbers(*derive(ode.plant, ode.band, ode.slope))
    if len(saved) != len(derived) or not all(map(_agree, saved, derived)):
        raise ValueError(
            'its "plant" and "terms" do not follow from its "ode"; to change such a file, load the original '
            "and build new sets from W.ode.plant and W.ode.band"
        )


def _agree(saved: Any, computed: Any) -> bool:
    tolerance = _AGREEMENT * np.abs(computed).max(initial=0)
    return saved.shape == computed.shape and np.allclose(saved, computed, rtol=0, atol=tolerance)


def _checksum(document: Document) -> str:
    """SHA-256 of the numbers, so that reformatting the file keeps it and a changed digit does not."""
    digest = hashlib.sha256()
    for part in _numbers(document):
        # Later versions also count the shapes, since they have more parts that may be absent.
        if document["version"] >= 2:
            digest.update(b"null" if part is None else _as_bytes([np.ndim(part), *np.shape(part)]))
        if part is not None:
            digest.update(_as_bytes(part))
    return digest.hexdigest()


def _numbers(document: Document) -> Iterator[Any]:
    """What the checksum covers, in its order."""
    version = document["version"]
    yield document["delta"]
    yield from _plant_numbers(document["plant"], version)
    tables = [document] if _has_shared_table(document) else []
    if version >= 2:
        tables += document["terms"]
    if version >= 3 and (ode := document["ode"]) is not None:
        yield from _plant_numbers(ode["plant"], version)
        yield from (ode[name] for name in _ODE_ARRAYS)
        yield [math.inf if each is None else each for each in ode["state_pull_in"]]
        tables += ode["band"]
    for table in tables:
        yield from (table["features"], *table["axes"], table["lower"], table["upper"])


def _plant_numbers(plant: Document, version: int) -> Iterator[Any]:
    yield from (plant[key] for key in ("step", "A", "B", "G"))
    sets = list(_SETS_OF_VERSION_1)
    if version >= 2:
        yield from (plant["C"], plant["delay"])
        sets += _SETS_OF_VERSION_2
    if version >= 3:
        yield plant["E"]
        sets += _SETS_OF_VERSION_3
    for name in sets:
        yield from [None] if plant[name] is None else [plant[name]["A"], plant[name]["b"]]


def _as_bytes(numbers: Any) -> bytes:
    return (np.array(numbers, dtype=float) + 0.0).astype("<f8").tobytes()  # −0 counts as 0
