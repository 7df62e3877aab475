"""One [[unknown]] of a problem file."""

from __future__ import annotations

from typing import Any

import numpy as np

from learnrmpc._checks import as_number, as_vector
from learnrmpc.limits import MAX_FEATURES, check_limit
from learnrmpc.plant import Plant
from learnrmpc.sets.formula import Formula, parse_formula
from learnrmpc.workflow.problem.model import KERNELS, Unknown, feature_limits
from learnrmpc.workflow.problem.tables import Table

_POSITIVE = ("variance", "rkhs_bound", "ridge")
_NOT_NEGATIVE = ("noise", "kernel_error", "noise_bound")


def _features(table: Table, plant: Plant, names: list[str]) -> tuple[int, ...]:
    written = table.texts("features") if table.listed("features") else []
    features = tuple(table.position("features", name, names) for name in written)
    if len(set(features)) < len(features):
        raise table.error("features", "must name none twice.")
    with table.blamed():
        check_limit("The number of features", len(features), MAX_FEATURES, "Cover the rest with unmodelled.")
    for feature in features:
        if not np.isfinite(feature_limits(plant, [feature])).all():
            kind = "states" if feature < plant.n_states else "inputs"
            raise table.error("features", f"must be {kind} that limits.{kind} bounds on both sides.")
    return features


def _break(item: Table, own_names: list[str]) -> tuple[int, float, float]:
    return (
        item.position("feature", item.text("feature"), own_names),
        item.numbers("position", as_number),
        item.numbers("half_width", as_number, minimum=0),
    )


def _settings(table: Table, n_features: int) -> dict[str, Any]:
    settings: dict[str, Any] = {
        key: table.numbers(key, as_number, minimum=0, strict=key in _POSITIVE)
        for key in (*_POSITIVE, *_NOT_NEGATIVE)
        if key in table
    }
    if "length_scale" in table:
        if not n_features:
            raise table.error("length_scale", "has no meaning with features = []. Remove it.")
        scales = table.numbers("length_scale", as_vector)
        if len(scales) not in (1, n_features) or (scales <= 0).any():
            raise table.error("length_scale", "must be one positive number, or one for each feature.")
        settings["length_scale"] = scales
    return settings


def _prior(table: Table) -> tuple[float, float] | None:
    if "prior" not in table:
        return None
    lower, upper = table.numbers("prior", as_vector, 2).tolist()
    if lower > upper:
        raise table.error("prior", "must be [lower, upper] with lower ≤ upper.")
    return lower, upper


def _known(table: Table, plant: Plant, feature_names: list[str]) -> Formula | None:
    if "known" not in table:
        return None
    with table.blamed("known"):
        return parse_formula(str(table.value("known")), feature_names, plant.n_states, plant.n_inputs)


def read_unknown(table: Table, default_name: str, plant: Plant, feature_names: list[str]) -> Unknown:
    """`feature_names` are those of (x, u)."""
    features = _features(table, plant, feature_names)
    own_names = [feature_names[feature] for feature in features]
    breaks = table.tables("breaks", ("feature", "position", "half_width"), [])
    return Unknown(
        name=table.text("name", "").strip() or default_name,
        features=features,
        breaks=[_break(item, own_names) for item in breaks],
        kernel=table.text("kernel", "se", among=list(KERNELS)),
        settings=_settings(table, len(features)),
        unmodelled=table.numbers("unmodelled", as_number, minimum=0, default=0),
        prior=_prior(table),
        lipschitz=table.numbers("lipschitz", as_number, minimum=0) if "lipschitz" in table else None,
        known=_known(table, plant, feature_names),
    )
