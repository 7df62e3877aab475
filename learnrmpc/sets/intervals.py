"""Interval arithmetic on a formula's value and its gradient, over many boxes at once.

Every inexact result is rounded outward by a share of its size, so that an exact 0 stays one and √x is
defined on x ≥ 0. Where a formula may be undefined or infinite, its value is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import Array

_ROUNDING = 8 * np.finfo(float).eps  # numpy's elementary functions are within 4 units in the last place


class Interval(NamedTuple):
    """[lower, upper], entry by entry."""

    lower: Any
    upper: Any


class Jet(NamedTuple):
    """Bounds on a function over boxes, and on its slope along each of their axes, which is the first index.

    A slope is infinite where the function may jump.
    """

    value: Interval
    slope: Interval


_ONE = Interval(1.0, 1.0)


def apply(function: np.ufunc, operands: list[Jet | float]) -> Jet:
    """One operation of a formula."""
    parts = [as_jet(operand) for operand in operands]
    if function is np.power and isinstance(operands[1], float):
        result = _raised(parts[0], operands[1])
    else:
        result = _RULES[function](*parts)
    # Some operations would hide that an operand is undefined, as atan(1 / x) does.
    values = [side for part in (*parts, result) for side in part.value]
    defined = np.isfinite(np.broadcast_arrays(*values)).all(axis=0)
    return Jet(_choose(defined, result.value, Interval(np.nan, np.nan)), result.slope)


def as_jet(part: Jet | float) -> Jet:
    """A constant has no slope."""
    return part if isinstance(part, Jet) else Jet(Interval(part, part), Interval(0.0, 0.0))


def _outward(lower: Array, upper: Array) -> Interval:
    return Interval(lower * (1 - _ROUNDING * np.sign(lower)), upper * (1 + _ROUNDING * np.sign(upper)))


def _choose(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.lower, b.lower), np.where(condition, a.upper, b.upper))


def _holds_zero(a: Interval) -> Any:
    return (a.lower <= 0) & (a.upper >= 0)


def _plus(a: Interval, b: Interval) -> Interval:
    return _outward(a.lower + b.lower, a.upper + b.upper)


def _minus(a: Interval) -> Interval:
    return Interval(-a.upper, -a.lower)


def _times(a: Interval, b: Interval) -> Interval:
    """With 0·∞ = 0: what does not change along an axis causes no jump along it."""
    products = np.broadcast_arrays(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))
    return _outward(np.min(products, axis=0), np.max(products, axis=0))


def _size(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.lower, -a.upper), 0.0), np.maximum(-a.lower, a.upper))


def _monotone(function: Callable[[Any], Any], a: Interval) -> Interval:
    ends = function(a.lower), function(a.upper)
    return _outward(np.minimum(*ends), np.maximum(*ends))


def _power(a: Interval, exponent: float) -> Interval:
    if exponent % 2 == 0:
        a = _size(a)
    # Adding 0 turns −0 into 0, whose negative powers are +∞.
    result = _monotone(lambda x: np.power(x + 0.0, exponent), a)
    crosses_pole = (exponent < 0) & (a.lower < 0) & (a.upper >= 0)
    return _choose(crosses_pole, Interval(-np.inf, np.inf), result)


def _wave(function: np.ufunc, a: Interval, crest: float) -> Interval:
    """Sine or cosine, which has a maximum at `crest`."""
    ends = _monotone(function, a)
    doubt = _ROUNDING * (1 + _size(a).upper)

    def passes(angle: float) -> Any:
        first, last = ((side - angle) / (2 * np.pi) for side in a)
        return np.ceil(first - doubt) <= last + doubt

    lower = np.where(passes(crest + np.pi), -1.0, np.maximum(ends.lower, -1.0))
    return Interval(lower, np.where(passes(crest), 1.0, np.minimum(ends.upper, 1.0)))


def _sine(a: Interval) -> Interval:
    return _wave(np.sin, a, np.pi / 2)


def _cosine(a: Interval) -> Interval:
    return _wave(np.cos, a, 0.0)


def _tangent(a: Interval) -> Interval:
    return _choose(_holds_zero(_cosine(a)), Interval(-np.inf, np.inf), _monotone(np.tan, a))


def _chain(
    value: Callable[[Interval], Interval], derivative: Callable[[Interval], Interval]
) -> Callable[[Jet], Jet]:
    """The rule for a function of one argument."""
    return lambda a: Jet(value(a.value), _times(derivative(a.value), a.slope))


def _raised(a: Jet, exponent: float) -> Jet:
    factor = Interval(exponent, exponent)
    return _chain(lambda x: _power(x, exponent), lambda x: _times(factor, _power(x, exponent - 1)))(a)


def _sum(a: Jet, b: Jet) -> Jet:
    return Jet(_plus(a.value, b.value), _plus(a.slope, b.slope))


def _negative(a: Jet) -> Jet:
    return Jet(_minus(a.value), _minus(a.slope))


def _product(a: Jet, b: Jet) -> Jet:
    return Jet(_times(a.value, b.value), _plus(_times(a.slope, b.value), _times(a.value, b.slope)))


def _larger(a: Jet, b: Jet) -> Jet:
    either = Interval(np.minimum(a.slope.lower, b.slope.lower), np.maximum(a.slope.upper, b.slope.upper))
    slope = _choose(a.value.lower >= b.value.upper, a.slope, either)
    slope = _choose(b.value.lower >= a.value.upper, b.slope, slope)
    return Jet(Interval(*map(np.maximum, a.value, b.value)), slope)


_RULES: dict[np.ufunc, Callable[..., Jet]] = {
    np.add: _sum,
    np.subtract: lambda a, b: _sum(a, _negative(b)),
    np.multiply: _product,
    np.divide: lambda a, b: _product(a, apply(np.power, [b, -1.0])),
    np.power: lambda a, b: apply(np.exp, [apply(np.multiply, [b, apply(np.log, [a])])]),
    np.negative: _negative,
    np.positive: lambda a: a,
    np.maximum: _larger,
    np.minimum: lambda a, b: _negative(_larger(_negative(a), _negative(b))),
    np.sqrt: lambda a: _raised(a, 0.5),
    np.abs: _chain(
        _size, lambda x: Interval(np.where(x.lower >= 0, 1.0, -1.0), np.where(x.upper <= 0, -1.0, 1.0))
    ),
    np.sign: _chain(
        lambda x: Interval(*map(np.sign, x)),
        lambda x: _choose(_holds_zero(x), Interval(-np.inf, np.inf), Interval(0.0, 0.0)),
    ),
    np.sin: _chain(_sine, _cosine),
    np.cos: _chain(_cosine, lambda x: _minus(_sine(x))),
    np.tan: _chain(_tangent, lambda x: _plus(_ONE, _power(_tangent(x), 2))),
    np.tanh: _chain(
        lambda x: _monotone(np.tanh, x), lambda x: _plus(_ONE, _minus(_power(_monotone(np.tanh, x), 2)))
    ),
    np.arctan: _chain(lambda x: _monotone(np.arctan, x), lambda x: _power(_plus(_ONE, _power(x, 2)), -1)),
    np.exp: _chain(lambda x: _monotone(np.exp, x), lambda x: _monotone(np.exp, x)),
    np.log: _chain(lambda x: _monotone(np.log, x), lambda x: _power(x, -1)),
}
