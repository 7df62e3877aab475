"""Conversion of users' arguments, with errors that name the argument."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learnrmpc.errors import InputError

Array = NDArray[np.float64]

_MAX_LISTED = 30  # names in a message
_MAX_NAME_LENGTH = 60


def is_masked(value: Any) -> bool:
    """Whether an entry is masked, also in a list of masked rows, whose masks numpy would drop."""
    if isinstance(value, list | tuple):
        may_nest = not set(map(type, value)) <= {float, int}  # a long table of plain numbers is quick
        return may_nest and any(map(is_masked, value))
    return bool(np.ma.is_masked(value))


def masked_as_nan(value: Any) -> Any:
    """The same value, with NaN for each masked entry."""
    if not is_masked(value):
        return value
    if isinstance(value, list | tuple):
        return [masked_as_nan(part) for part in value]
    return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))


def has_gaps(value: Any) -> bool:
    """Whether `value` holds numbers, of which one is NaN, inf or masked. Anything malformed has none."""
    try:
        value = masked_as_nan(value)
        return not (value is None or np.iscomplexobj(value) or np.isfinite(np.asarray(value, float)).all())
    except (TypeError, ValueError, OverflowError):
        return False


def as_array(name: str, value: Any, *, infinite: bool = False) -> Array:
    """A new C-contiguous float array with no NaN, and no infinity unless allowed."""
    try:
        if value is None or is_masked(value) or np.iscomplexobj(value):
            raise TypeError("it is None, complex or masked")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{name} must hold real numbers in a regular shape ({error}).") from None
    if np.isnan(array).any():
        raise InputError(f"{name} contains NaN.")
    if not infinite and np.isinf(array).any():
        raise InputError(f"{name} contains an infinite value.")
    return array


def as_vector(name: str, value: Any, size: int | None = None, *, infinite: bool = False) -> Array:
    """A 1-D array, from a scalar, a sequence, a row or a column."""
    array = as_array(name, value, infinite=infinite)
    if sum(length != 1 for length in array.shape) > 1 or (size is not None and array.size != size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}.")
    return array.reshape(-1)


def as_reading(name: str, value: Any, size: int) -> Array:
    """A vector in which NaN, infinite and masked entries are lost, and so NaN."""
    if not has_gaps(value):
        return as_vector(name, value, size)
    reading = np.array(masked_as_nan(value), float)
    is_lost = ~np.isfinite(reading)
    return np.where(is_lost.ravel(), np.nan, as_vector(name, np.where(is_lost, 0.0, reading), size))


def as_matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A 2-D array. A vector is read as a row or a column, whichever fits."""
    array = as_array(name, value)
    given = array.shape
    if array.ndim < 2:
        is_column = rows == array.size and columns in (None, 1)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if length is None else str(length) for length in (rows, columns))
        raise InputError(f"{name} must be a matrix of shape ({wanted}), but has shape {given}.")
    return array


def as_rows_of_wishes(name: str, value: Any, columns: int, *, free: float | None = None) -> Array:
    """One or more rows of wanted values, where NaN or a masked entry is no wish.

    A vector is one row, or the only column. The value `free` is no wish either, as −inf for a lower limit.
    """
    try:
        value = masked_as_nan(value)
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None or complex")
        rows = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{name} must hold real numbers in a regular shape ({error}).") from None
    shape = rows.shape
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if columns == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] != columns or not len(rows):
        raise InputError(
            f"{name} must have a column for each of the {columns} states, but has shape {shape}. "
            "Write NaN for a state that is free."
        )
    if free is not None:
        rows[rows == free] = np.nan
    if np.isinf(rows).any():
        raise InputError(f"{name} contains an infinite value. Write NaN for a state that is free.")
    return rows


def as_number(name: str, value: Any, *, minimum: float = -math.inf, strict: bool = False) -> float:
    """A finite float that is at least `minimum`, or above it if `strict`."""
    array = as_array(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    number = float(array.item())
    if number < minimum or (strict and number == minimum):
        raise InputError(f"{name} must be {'above' if strict else 'at least'} {minimum:g}, not {number:g}.")
    return number


def as_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """An integer that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    """True or False. A string such as "no" would otherwise count as True."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choices(name: str, names: Iterable[str]) -> str:
    """A sentence or two that suggest the nearest of `names` and list them."""
    known = {other.strip().casefold(): other.strip()[:_MAX_NAME_LENGTH] for other in names if other.strip()}
    nearest = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.5)
    hint = f"Did you mean {known[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(repr(other) for other in list(known.values())[:_MAX_LISTED]) or "none"
    end = ", …" if len(known) > _MAX_LISTED else "."
    return f"{hint}The choices are {listed}{end}"


class Immutable:
    """A base for objects that designs rest on. Copies of them are read-only too."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"{type(self).__name__} never changes, since designs rest on it. Build a new one."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for value in state.values():
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, np.ndarray):
                    frozen(part)


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array
