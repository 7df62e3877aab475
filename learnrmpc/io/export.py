"""W(x) and the tightened sets for other tools."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_matrix, as_vector
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.interop.casadi import to_casadi as to_casadi  # its path in 0.1
from learnrmpc.io.files import PathLike, as_path, write_atomically
from learnrmpc.plant import Plant
from learnrmpc.sets.disturbance import DisturbanceSets, check_type
from learnrmpc.sets.ode import Derivation
from learnrmpc.sets.term import Term

if TYPE_CHECKING:
    from learnrmpc.sets.tightening import Stage

Variables = dict[str, Any]

VERSION = 2  # version 1 had no variable of this name
NEWEST_VERSION = 3  # for a plant with ode, input_error or E
_SETS = (
    "states",
    "inputs",
    "process_noise",
    "sensor_noise",
    "input_rates",
    "input_error",
    "measured_disturbances",
)


def export_sets(
    path: PathLike,
    W: DisturbanceSets,
    Z: Sequence[Stage] | None = None,
    *,
    gain: ArrayLike | None = None,
    terminal_set: Polytope | None = None,
    target: ArrayLike | None = None,
    target_input: ArrayLike | None = None,
) -> None:
    """Write W(x), its plant and optionally a design as plain arrays, atomically.

    The page "File formats" of the manual lists the variables.

    Parameters
    ----------
    path : str or path
        Ends in ``.mat`` or ``.npz``, which chooses the format.
    W : DisturbanceSets
    Z : sequence, optional
        The tightened sets, from `tighten` or ``RobustMPC.tightening``.
    gain : array of shape (m, n), optional
        The K of u = K x that `Z` was computed for.
    terminal_set : Polytope, optional
    target, target_input : arrays of shapes (n,) and (m,), optional
        The equilibrium that `terminal_set` lies around.
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise InputError(f"path must end in .mat or .npz, not {str(path)!r}. W.save writes JSON.")
    check_type(W)
    plant = W.plant
    version = VERSION if W.ode is None and plant.input_error is None and plant.E is None else NEWEST_VERSION
    variables: Variables = {"version": version, "delta": W.delta, "assumptions": _assumptions_text(W)}
    variables |= _plant_variables(plant)
    if W.has_shared_table:
        variables |= _table_variables(W, prefix="")
    for number, term in enumerate(W.terms, start=1):
        variables |= _table_variables(term, prefix=f"term_{number}_")
    if W.ode is not None:
        variables |= _ode_variables(W.ode)
    if Z is not None:
        variables |= _tightening_variables(Z, plant)
    if gain is not None:
        variables["gain"] = as_matrix("gain", gain, plant.n_inputs, plant.n_states)
    if target is not None:
        variables["target"] = as_vector("target", target, plant.n_states)
    if target_input is not None:
        variables["target_input"] = as_vector("target_input", target_input, plant.n_inputs)
    fits = isinstance(terminal_set, Polytope) and terminal_set.dim == plant.n_states
    if terminal_set is not None and not fits:
        raise InputError(
            f"terminal_set must be a Polytope in {plant.n_states} dimensions, not {terminal_set!r}."
        )
    variables |= _set_variables("terminal", terminal_set)
    write_atomically(path, _encode(variables, suffix))


def _assumptions_text(W: DisturbanceSets) -> str:
    try:
        return json.dumps(W.assumptions)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"W.assumptions must be JSON data, with lists in place of arrays ({error})."
        ) from None


def _plant_variables(plant: Plant) -> Variables:
    # A float, since MATLAB would carry an integer's type through delay * step and round the result.
    variables: Variables = {"delay": float(plant.delay)}
    # Under the usual names, a script that knows no E or input_error would plan without them, and be unsafe.
    prefix = "" if plant.input_error is None and plant.E is None else "model_"
    for name in ("A", "B", "G", "E", "C", "step"):
        if getattr(plant, name) is not None:
            variables[prefix + name if name in "ABGE" else name] = getattr(plant, name)
    for name in _SETS:
        variables |= _set_variables(name, getattr(plant, name))
    return variables


def _ode_variables(ode: Derivation) -> Variables:
    assert ode.plant.continuous is not None
    variables = {
        name: matrix for name, matrix in ode.plant.continuous._asdict().items() if matrix is not None
    }
    variables |= {"states_b": ode.plant.states.b, "slope": ode.slope, "state_pull_in": ode.state_pull_in}
    for name in ("process_noise", "input_error", "measured_rates"):
        variables |= _set_variables(name, getattr(ode.plant, name))
    for number, term in enumerate(ode.band, start=1):
        variables |= _table_variables(term, prefix=f"term_{number}_")
    return {f"ode_{name}": value for name, value in variables.items()}


def _set_variables(name: str, polytope: Polytope | None) -> Variables:
    return {} if polytope is None else {f"{name}_A": polytope.A, f"{name}_b": polytope.b}


def _table_variables(table: Term | DisturbanceSets, prefix: str) -> Variables:
    features = np.array(table.features, dtype=np.int64)
    variables = {
        "features": features,
        "features_from_1": features + 1,
        **{f"axis_{number}": axis for number, axis in enumerate(table.axes, start=1)},
        "lower": table.lower,
        "upper": table.upper,
    }
    return {prefix + name: value for name, value in variables.items()}


def _tightening_variables(Z: Sequence[Stage], plant: Plant) -> Variables:
    states = _tightened_bounds(Z, "states", plant.states)
    inputs = _tightened_bounds(Z, "inputs", plant.inputs)
    if hasattr(Z[0], "limits"):  # a PlanStage
        raise InputError("Z is a tube's Plan.tightening, which holds for that plan alone. Use `tighten`.")
    drift = getattr(Z[0], "drift", None)
    if drift is None:
        return {"Z_states_b": states, "Z_inputs_b": inputs}
    # Under the usual names, a script that knows no drift would plan without it, and be unsafe.
    return {"drift": drift, "Z_with_drift_states_b": states, "Z_with_drift_inputs_b": inputs}


def _tightened_bounds(Z: Any, name: str, constraints: Polytope) -> Array:
    """The right-hand sides of Z's "states" or "inputs", one column for each stage."""
    sets: list[Any] = [getattr(stage, name, None) for stage in Z] if isinstance(Z, Sequence) else []
    if not sets or not all(isinstance(S, Polytope) and np.array_equal(S.A, constraints.A) for S in sets):
        raise InputError("Z must be the result of `tighten` for the plant of W.")
    return np.column_stack([S.b for S in sets])


def _encode(variables: Variables, suffix: str) -> bytes:
    buffer = io.BytesIO()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(buffer, variables, do_compression=True, oned_as="column")
    else:
        np.savez_compressed(buffer, **variables)
    return buffer.getvalue()
