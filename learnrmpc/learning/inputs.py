"""Samples, points, boxes and probabilities, as the learning functions take them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from learnrmpc._checks import Array, as_array, as_number, as_vector, is_masked
from learnrmpc.errors import InputError

LARGEST = 1e50  # of a label or a bound, so that fourth powers do not overflow

Indices = NDArray[np.intp]


class _WrongTypeError(InputError, TypeError):
    """Caught both as an error of learnrmpc and as the TypeError that scikit-learn expects."""


def as_samples(gp: Any, X: Any, *labels: Any, reset: bool) -> Any:
    """scikit-learn's validation, which also keeps track of column names, with flat X as one feature."""
    names = " and ".join("Xy"[: 1 + len(labels)])
    if any(is_masked(value) for value in (X, *labels)):
        raise InputError(f"{names} must have no masked values. Drop those samples.")
    try:
        if (reset or gp.n_features_in_ == 1) and np.asarray(X).ndim < 2 and not hasattr(X, "tocsr"):
            X = np.asarray(X).reshape(-1, 1)
        if not labels:
            return validate_data(gp, X, reset=reset, dtype=np.float64)
        y = [labels[0]] if np.isscalar(labels[0]) else labels[0]
        X, y = validate_data(gp, X, y, reset=reset, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        kind = _WrongTypeError if isinstance(error, TypeError) else InputError
        raise kind(f"{names} cannot be used: {error}") from None
    y = as_array("y", y)
    check_magnitude("y", y)
    return X, y


def as_points(name: str, value: Any, n_features: int | None = None) -> Array:
    """Points of shape (N, features). A flat array is one feature, unless more are known to be needed."""
    points = as_array(name, value)
    given = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if n_features in (None, 1) else (1, -1))
    if points.ndim != 2 or points.shape[1] == 0 or n_features not in (None, points.shape[1]):
        raise InputError(
            f"{name} must have shape (samples, {n_features or 'features'}), but has shape {given}."
        )
    return points


def with_a_column(X: Any) -> Any:
    """X, or a column of zeros in place of no columns: a term with no features is a function at one point."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    return np.zeros((shape[0], 1)) if shape[1:] == (0,) else X


def as_box(name: str, value: Any, size: int | None = None) -> tuple[Array, Array]:
    """The corners of a box `(lower, upper)`. One number stands for every feature."""
    try:
        lower, upper = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lower, upper), not {value!r}.") from None
    lower = as_vector(name, lower)
    upper = as_vector(name, upper)
    size = size or max(lower.size, upper.size, 1)
    if not {lower.size, upper.size} <= {1, size}:
        raise InputError(f"{name} must be (lower, upper), each with one entry for each of {size} features.")
    if not np.all(lower < upper):
        raise InputError(f"{name} must be (lower, upper) with lower < upper, not {value!r}.")
    check_magnitude(name, np.append(lower, upper))
    return np.resize(lower, size), np.resize(upper, size)


def check_magnitude(name: str, value: Array | float) -> None:
    """Refuse numbers too large to compute with, such as a logger's mark for a missing value."""
    largest = np.abs(value).max(initial=0.0)
    if largest > LARGEST:
        raise InputError(f"{name} reaches {largest:g}, above the limit of {LARGEST:g}. Check it, or rescale.")


def as_size(name: str, value: Any) -> float:
    """A number from 0 to `LARGEST`."""
    number = as_number(name, value, minimum=0)
    check_magnitude(name, number)
    return number


def as_probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    number = as_number(name, value)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}.")
    return number
