"""Pictures of W(x), of Z_k, and of where a controller can start."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_array, as_count, as_matrix, as_vector
from learnrmpc.control.plan import PlanStage
from learnrmpc.errors import InfeasibleError, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.plant import Plant, check_plant, output_matrix
from learnrmpc.plotting._canvas import LIMIT_STYLE, Names, labels, new_axes, outline, plane, window
from learnrmpc.sets.disturbance import DisturbanceSets, check_type
from learnrmpc.sets.ode import linear_at_nodes
from learnrmpc.sets.term import Term
from learnrmpc.sets.tightening import Stage

_EDGE = "#08306b"
_TRUTH_POINTS = 1000
_FEW_SAMPLES = 300  # more are drawn as smaller dots


def plot_band(
    W: DisturbanceSets,
    samples: tuple[ArrayLike, ArrayLike] | None = None,
    truth: Callable[[Array], ArrayLike] | None = None,
    *,
    term: int = 0,
    feature: int | None = None,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The bounds on one unknown term along one feature. Over any other features, it shows their hull.

    For an ODE, it shows the band on d at each instant, and around it the bounds over one step.

    Parameters
    ----------
    W : DisturbanceSets
    samples : (X, y), optional
        The training data. X has a column for each of `W.features` or, if that does not fit, for each of
        the term's own features.
    truth : callable, optional
        The true term, called with a column of points. It needs a term with one feature.
    term : int
        The column of G.
    feature : int, optional
        The entry of (x, u) to plot along. By default the term's first feature.
    """
    check_type(W)
    plant = W.plant
    if as_count("term", term, minimum=0) >= plant.n_terms:
        raise InputError(f"term must be below {plant.n_terms}, the number of columns of G.")
    table = W.terms[term]
    shared = W.features if W.has_shared_table else ()
    choices = list(dict.fromkeys([*table.features, *shared]))
    if not choices:
        raise InputError("W must have at least one feature for this term. A constant needs no picture.")
    feature = choices[0] if feature is None else feature
    if feature not in choices:
        raise InputError(f"feature must be one of {choices}, not {feature!r}.")
    if truth is not None and table.features != (feature,):
        raise InputError("truth can only be drawn for a term with one feature, along that feature.")

    ax = ax or new_axes()[0]
    axis = (
        table.axes[table.features.index(feature)]
        if feature in table.features
        else W.axes[shared.index(feature)]
    )
    band = table if W.ode is None else W.ode.band[term]
    ax.fill_between(
        *_band_along(band, feature, axis), facecolor="#1f77b450", edgecolor="tab:blue", lw=0.6, label="bounds"
    )
    if W.ode is not None:
        moved = linear_at_nodes(table, W.ode.slope[term] * W.ode.slope_in_model)
        one_step = Term(table.features, table.axes, table.lower + moved, table.upper + moved)
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": _EDGE, "lw": 0.6, "linestyle": "--"}
        ax.fill_between(*_band_along(one_step, feature, axis), label="over one step", **style)
    if truth is not None:
        points = np.linspace(axis[0], axis[-1], _TRUTH_POINTS)
        values = as_vector("truth(X)", truth(points[:, None]), len(points))
        ax.plot(points, values, color="black", linewidth=0.8, label="truth")
    if samples is not None:
        layouts = [layout for layout in (shared, table.features) if feature in layout]
        x, y = _samples_along(samples, term, feature, layouts)
        size = 4 if len(y) <= _FEW_SAMPLES else 1.5
        ax.plot(x, y, ".", color="tab:orange", markersize=size, label="samples", rasterized=True)
    ax.set_xlabel(labels(names, plant.n_states, plant.n_inputs)[feature], parse_math=False)
    ax.set_ylabel("d" if plant.n_terms == 1 else f"d[{term}]")
    ax.legend()
    return ax


def _band_along(table: Term, feature: int, axis: Array) -> tuple[Array, Array, Array]:
    """The nodes along a feature, and at each the hull of the term over its other features.

    A term without that feature gets the ends of `axis`.
    """
    if feature not in table.features:
        return axis[[0, -1]], np.full(2, table.lower.min()), np.full(2, table.upper.max())
    along = table.features.index(feature)
    others = tuple(j for j in range(len(table.features)) if j != along)
    return table.axes[along], table.lower.min(axis=others), table.upper.max(axis=others)


def _samples_along(
    samples: tuple[ArrayLike, ArrayLike], term: int, feature: int, layouts: list[tuple[int, ...]]
) -> tuple[Array, Array]:
    """One feature's values and one term's labels. X has the first of the `layouts` that fits it."""
    y = as_array("The y of samples", samples[1])
    has_several_terms = y.ndim == 2 and y.shape[1] > 1
    y = as_vector("The y of samples", y[:, term] if has_several_terms else y)
    X = as_array("The X of samples", samples[0])
    layout = next((each for each in layouts if X.size == len(y) * len(each)), layouts[0])
    X = as_matrix("The X of samples", X, len(y), len(layout))
    return X[:, layout.index(feature)], y


def plot_tightening(
    Z: Sequence[Stage], dims: Sequence[int] = (0, 1), *, names: Names = None, ax: Axes | None = None
) -> Axes:
    """The state sets of Z_0 … Z_N, from `tighten`, `RobustMPC.tightening` or any `Plan.tightening`.

    `dims` are the two states to show, and `names` has a name for each state, for the axes.
    A plant with one state gets that state's tightened limits over the stages.
    """
    if not isinstance(Z, Sequence) or not Z or not all(isinstance(stage, Stage) for stage in Z):
        raise InputError("Z must be the result of tighten(), or the .tightening of a Plan or a RobustMPC.")
    if Z[0].states.dim == 1:
        return _plot_intervals(Z, labels(names, 1)[0], ax or new_axes()[0])
    ax, pair = plane(ax, Z[0].states.dim, dims, names)
    view = window(Z[0].limits if isinstance(Z[0], PlanStage) else Z[0].states)
    if isinstance(Z[0], PlanStage):
        ax.fill(*outline(Z[0].limits, pair, view).T, fill=False, label="limits", **LIMIT_STYLE)
    last = len(Z) - 1
    paths = [outline(stage.states, pair, view) for stage in Z]
    for k, path in enumerate(paths):
        name = f"Z[{k}]" if len(path) else f"Z[{k}] is empty"
        label = name if k in (0, last // 2, last) else None
        colour = colormaps["Blues"](0.1 + 0.65 * k / max(last, 1))
        ax.fill(*path.T, facecolor=colour, edgecolor=_EDGE, linewidth=0.5, label=label)
    # A tube can narrow again, and a later set would then hide an earlier one's edge.
    ax.add_collection(LineCollection(paths, colors=_EDGE, linewidths=0.5))
    ax.legend(loc="upper center", borderaxespad=2.5)
    return ax


def _plot_intervals(Z: Sequence[Stage], name: str, ax: Axes) -> Axes:
    """The sets of a plant with one state, side by side."""
    limits = Z[0].limits if isinstance(Z[0], PlanStage) else Z[0].states
    draw_stages(ax, np.array([_interval(stage.states) for stage in Z]), _interval(limits))
    ax.set_xlabel("steps ahead, k")
    ax.set_ylabel(name, parse_math=False)
    ax.legend(loc="center right")
    return ax


def _interval(region: Polytope) -> Array:
    """The two ends of a set on the line, which are NaN if it is empty."""
    return np.full(2, np.nan) if region.is_empty() else np.concatenate(region.bounds())


def draw_stages(ax: Axes, ends: Array, limits: Array) -> None:
    """One signal's two `limits`, and the `ends` that each stage leaves. An open side runs off the axes."""
    for i, limit in enumerate(limits[np.isfinite(limits)]):
        ax.axhline(limit, label=None if i else "limits", **LIMIT_STYLE)
    ax.plot(np.where(np.isfinite(ends) & (ends[:, :1] <= ends[:, 1:]), ends, np.nan), color=_EDGE, lw=0.8)
    view = ax.get_ylim()
    lower, upper = np.clip(ends, *view).T
    ax.fill_between(np.arange(len(ends)), lower, upper, lower <= upper, facecolor="#1f77b430", label="Z[k]")
    ax.set_ylim(view)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def plot_feasible_region(
    plant: Plant,
    controller: Any,
    dims: Sequence[int] = (0, 1),
    *,
    through: ArrayLike | None = None,
    resolution: int = 41,
    color: str = "tab:blue",
    label: str | None = None,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The starts from which `controller` finds a safe input. The controller itself is left as it is.

    This is a picture from a grid of `resolution`² starts, and proves nothing between them. The other
    states are held at `through`, by default the controller's target. Each start is measured without noise.
    """
    check_plant(plant)
    if not all(hasattr(controller, name) for name in ("reset", "target")):
        raise InputError(f"controller must be one of learnrmpc's, not {type(controller).__name__}.")
    C = output_matrix(plant)
    if np.linalg.matrix_rank(C) < plant.n_states:
        raise InputError(
            "The plant's C leaves a state unmeasured, so a first input depends on the controller's "
            "initial_states and not on one start. Draw the region for the plant without C."
        )
    x = as_vector("through", controller.target if through is None else through, plant.n_states)
    resolution = as_count("resolution", resolution, minimum=2)
    ax, pair = plane(ax, plant.n_states, dims, names)
    lower, upper = window(plant.states)
    across, up = (np.linspace(lower[j], upper[j], resolution) for j in pair)
    feasible = np.zeros((resolution, resolution))
    for i, j in np.ndindex(feasible.shape):
        x[pair] = across[j], up[i]
        feasible[i, j] = _starts_certified(controller, C @ x)
    if feasible.any():
        ax.contourf(across, up, feasible, levels=[0.5, 1.5], colors=[color], alpha=0.15)
    if 0 < feasible.mean() < 1:
        ax.contour(across, up, feasible, levels=[0.5], colors=[color], linewidths=1.5)
    name = label or type(controller).__name__
    ax.fill([], [], facecolor=(color, 0.15), edgecolor=color, linewidth=1.5, label=name)
    ax.legend(loc="upper left")
    return ax


def _starts_certified(controller: Any, y: Array) -> bool:
    """Whether a fresh copy of the controller finds a certified input for this measurement."""
    trial = copy.copy(controller)
    trial.reset()
    step = getattr(trial, "solve", trial)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a controller with `recover` warns at each hopeless start
            return bool(getattr(step(y), "certified", True))
    except InfeasibleError:
        return False
