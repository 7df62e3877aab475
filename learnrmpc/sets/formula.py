"""Arithmetic that users write, such as ``-20 * sign(x[1])``. It is parsed, and never run as Python."""

from __future__ import annotations

import ast
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from learnrmpc._checks import choices
from learnrmpc.errors import InputError

_MAX_LENGTH = 500  # characters, which also bounds the depth of recursion
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{
        name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign")
    },
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
}


class Operation(NamedTuple):
    """A function of other parts of a formula."""

    function: np.ufunc
    operands: tuple[Part, ...]


Part = Operation | float | str  # a string is a variable


@dataclass(frozen=True)
class Formula:
    """A formula as it was written. Call it with a value for each of the `variables` that it uses."""

    text: str
    variables: tuple[str, ...]
    _root: Part

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.evaluate(values, lambda function, operands: function(*operands))

    def evaluate(self, values: Mapping[str, Any], apply: Callable[[np.ufunc, list[Any]], Any]) -> Any:
        """The result in another arithmetic, which `apply` carries out. Constants reach it as floats."""

        def value(part: Part) -> Any:
            if isinstance(part, Operation):
                return apply(part.function, list(map(value, part.operands)))
            return values[part] if isinstance(part, str) else part

        with np.errstate(all="ignore"):  # the caller says where a result is not finite
            return value(self._root)


def parse_formula(text: str, names: Sequence[str], n_states: int = 0, n_inputs: int = 0) -> Formula:
    """A formula in `names`, of which the first are those of x[0], x[1], … and then of u[0], u[1], …"""
    if not isinstance(text, str):
        raise InputError(f'a formula must be text, such as "-sqrt(x[0])", not {type(text).__name__}.')
    if len(text) > _MAX_LENGTH:
        raise InputError(f"the formula is longer than {_MAX_LENGTH} characters.")
    try:
        # A formula that is pasted from a page may have other spaces, line breaks and a true minus.
        plain = " ".join(text.split()).replace("−", "-").replace("^", "**")
        tree = ast.parse(plain, mode="eval")
        root = _part(tree.body, names, {"x": n_states, "u": n_inputs})
        return Formula(text, tuple(dict.fromkeys(_variables(root))), root)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        hint = ""
        for name, symbol in zip(names, symbols(n_states, n_inputs), strict=False):
            if name in text and not name.isidentifier():
                hint = f" Write {symbol} for {name!r}."
                break
        raise InputError(f"{text!r} is not a formula.{hint}") from None


def symbols(n_states: int, n_inputs: int) -> list[str]:
    """The entries of (x, u), as formulas and the library's messages write them."""
    return [f"x[{i}]" for i in range(n_states)] + [f"u[{j}]" for j in range(n_inputs)]


def _part(node: ast.expr, names: Sequence[str], sizes: Mapping[str, int]) -> Part:
    function: np.ufunc
    match node:
        case ast.Constant(value=int() | float() as constant):
            return float(constant)
        case ast.Subscript(ast.Name(id=vector), ast.Constant(value=int() as i)) if sizes.get(vector):
            if i >= sizes[vector]:
                raise InputError(f"there is no {vector}[{i:d}]. The last is {vector}[{sizes[vector] - 1}].")
            return f"{vector}[{i:d}]"
        case ast.Name(id=word):
            for name in names:
                if unicodedata.normalize("NFKC", name) == word:  # as Python's parser does
                    return name
            if word == "pi":
                return np.pi
            known = names or symbols(sizes["x"], sizes["u"])
            raise InputError(f"{word!r} is not known. {choices(word, known)}")
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            function = _OPERATORS[type(operator)]
            operands = [operand]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            function = _OPERATORS[type(operator)]
            operands = [left, right]
        case ast.Call(func=ast.Name(id=word), args=operands, keywords=[]):
            if word not in _FUNCTIONS:
                raise InputError(f"{word!r} is not a known function. {choices(word, _FUNCTIONS)}")
            function = _FUNCTIONS[word]
            if len(operands) != function.nin:
                raise InputError(f"{word} takes {function.nin} argument(s).")
        case _:
            raise InputError(f"{ast.unparse(node)!r} is not arithmetic on numbers, names and x[i].")
    parts = tuple(_part(operand, names, sizes) for operand in operands)
    if all(isinstance(part, float) for part in parts):
        with np.errstate(all="ignore"):
            return float(function(*parts))  # so that an exponent such as -1 or 3/2 is one number
    return Operation(function, parts)


def _variables(part: Part) -> list[str]:
    if isinstance(part, Operation):
        return [name for operand in part.operands for name in _variables(operand)]
    return [part] if isinstance(part, str) else []
