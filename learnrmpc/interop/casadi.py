"""W as a CasADi function."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from learnrmpc._checks import Array, as_flag
from learnrmpc.interop.spline import DEGREE, FLAT_FROM, spline_bounds
from learnrmpc.sets.disturbance import DisturbanceSets, check_type
from learnrmpc.sets.term import Term

if TYPE_CHECKING:
    from casadi import MX, Function


def to_casadi(W: DisturbanceSets, smooth: bool = False) -> Function:
    """W's interval as a CasADi function ``lower, upper = f(x)``, or ``f(x, u)`` if a feature is an input.

    It takes numbers, SX and MX, and works in generated C code. Needs the extra ``learnrmpc[casadi]``.

    Parameters
    ----------
    W : DisturbanceSets
    smooth : bool
        By default the function is `DisturbanceSets.interval`, which has a kink at every node. CasADi cannot
        raise an error inside an expression, so outside a table all results are NaN.

        Pass True if a solver differentiates it. Both bounds are then twice continuously differentiable, and
        enclose the tables at the price of a little width. Outside a table they level off, so that a solver's
        iterate gets a number. They bound nothing there: keep the solution inside with constraints.
        NaN in a feature gives NaN either way.
    """
    check_type(W)
    smooth = as_flag("smooth", smooth)
    try:
        import casadi
    except ImportError as error:
        raise ImportError("to_casadi needs CasADi: pip install casadi") from error
    arguments = {"x": casadi.MX.sym("x", W.plant.n_states)}
    if W.depends_on_inputs:
        arguments["u"] = casadi.MX.sym("u", W.plant.n_inputs)
    point = casadi.vertcat(*arguments.values())

    columns = []  # (lower, upper) of each term
    inside = casadi.MX(1)
    for index, term in enumerate(W.terms):
        features = point[list(term.features)]
        if not term.features:
            columns.append(casadi.MX(casadi.DM([term.lower.item(), term.upper.item()])))
        elif smooth:
            columns.append(_spline(f"spline_{index}", term, features))
            for j in range(len(term.axes)):  # the spline's clamp would turn NaN into a number
                inside *= (features[j] <= 0) + (features[j] > 0)
        else:
            columns.append(_table(f"table_{index}", term, features))
            for j, axis in enumerate(term.axes):
                inside *= (features[j] >= axis[0]) * (features[j] <= axis[-1])
    bounds = casadi.horzcat(*columns).T
    bounds += casadi.if_else(inside, 0, np.nan)
    return casadi.Function(
        "disturbance_interval",
        list(arguments.values()),
        [bounds[:, 0], bounds[:, 1]],
        list(arguments),
        ["lower", "upper"],
    )


def _table(name: str, term: Term, features: MX) -> MX:
    import casadi

    axes = [axis.tolist() for axis in term.axes]
    return casadi.interpolant(name, "linear", axes, _flatten(term.lower, term.upper))(features)


def _spline(name: str, term: Term, features: MX) -> MX:
    import casadi

    bounds = spline_bounds(term)
    knots = [axis.tolist() for axis in bounds.knots()]
    coefficients = _flatten(bounds.lower, bounds.upper)
    # Without never_inline, CasADi would try to expand the spline into SX operations, and fail.
    options: dict[str, Any] = {"never_inline": True, "lookup_mode": ["binary"] * len(knots)}
    spline = casadi.Function.bspline(name, knots, coefficients, [DEGREE] * len(knots), 2, options)
    position = (features - bounds.starts) / bounds.spacings
    # The spline is constant where the clamp begins, so the clamp adds no kink.
    return spline(
        casadi.fmin(casadi.fmax(position, -FLAT_FROM), np.add(bounds.cells, FLAT_FROM, dtype=float))
    )


def _flatten(lower: Array, upper: Array) -> list[float]:
    """In CasADi's order: the two outputs vary fastest, then the first axis."""
    return np.stack([lower, upper]).ravel(order="F").tolist()
