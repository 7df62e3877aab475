"""What the caller asks of one step, beside the reading."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array, as_array, as_matrix, as_rows_of_wishes, as_vector, has_gaps
from learnrmpc.control.tube.model import TubeModel
from learnrmpc.errors import InputError

_LARGEST_WISH = 1e100  # so that products stay finite


class Request(NamedTuple):
    """The arrays of an `lr_request`. Those that the caller gave become contiguous floats in `checked`."""

    reference: Any = None
    wanted: Any = None
    applied: Any = None
    lower: Any = None
    upper: Any = None
    forecast: Any = None


def checked(given: Request, model: TubeModel, is_running: bool) -> Request:
    """`given` as the runtime takes it, or an `InputError`. In a run, a wanted input may be NaN."""
    plant = model.plant
    rows = model.regulator.N + 1
    reference, wanted, applied, lower, upper, forecast = given
    if reference is not None:
        if wanted is not None:
            raise InputError("Pass either u_wanted or a reference: a filter follows the wanted input alone.")
        reference = as_rows_of_wishes("reference", reference, plant.n_states)[: rows + plant.delay]
    if wanted is not None:
        if is_running and has_gaps(wanted):
            wanted = np.full(plant.n_inputs, np.nan)
        else:
            wanted = as_vector("u_wanted", wanted, plant.n_inputs).clip(-_LARGEST_WISH, _LARGEST_WISH)
    if applied is not None:
        applied = as_vector("applied", applied, plant.n_inputs)
    if lower is not None or upper is not None:
        lower, upper = _limits(lower, upper, model)
    if forecast is not None or plant.n_measured:
        forecast = _forecast(forecast, plant.n_measured)[:rows]
    arrays = (reference, wanted, applied, lower, upper, forecast)
    return Request(*[None if array is None else np.ascontiguousarray(array) for array in arrays])


def _limits(lower: Any, upper: Any, model: TubeModel) -> tuple[Array, Array]:
    """Both as rows for every stage, with NaN for none."""
    stages = np.arange(model.regulator.N + 1)
    both = []
    for name, given, none in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        n = model.plant.n_states
        rows = np.full((1, n), np.nan) if given is None else as_rows_of_wishes(name, given, n, free=none)
        both.append(rows[np.minimum(stages, len(rows) - 1)])
    lower, upper = both
    own_lower, own_upper = model.given_states.bounds()
    crossed = np.argwhere(np.fmax(lower, own_lower) > np.fmin(upper, own_upper))
    if len(crossed):
        row, i = crossed[0]
        raise InputError(
            f"The limits on x[{i}] cross in row {row}: with the plant's own, it would have to be at least "
            f"{np.fmax(lower, own_lower)[row, i]:g} and at most {np.fmin(upper, own_upper)[row, i]:g}."
        )
    unbounded = np.flatnonzero(np.isinf(model.pull_in) & ~(np.isnan(lower) & np.isnan(upper)).all(axis=0))
    if len(unbounded):
        raise InputError(
            f"A moving limit on x[{unbounded[0]}] cannot be kept between the samples, since the plant's "
            "limits do not bound its rate. Give limits to the states and inputs that drive it."
        )
    return lower, upper


def _forecast(given: Any, size: int) -> Array:
    if not size:
        raise InputError("forecast needs a plant with E and measured_disturbances.")
    if given is None:
        raise InputError("The plant has measured disturbances, so pass forecast, whose row 0 is v now.")
    rows = as_array("forecast", given)
    if size == 1 and rows.ndim == 1:
        rows = rows[:, None]
    if not rows.size:
        raise InputError("forecast must have at least one row, which is v now.")
    return as_matrix("forecast", rows, columns=size)
