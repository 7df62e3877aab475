"""The plant model and its LQR gain."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, Immutable, as_array, as_count, as_flag, as_matrix, as_number, frozen
from learnrmpc.errors import InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.limits import MAX_DELAY, check_limit
from learnrmpc.riccati import STABLE, optimal_gain, unreached_rows

_MARGINAL = 1 - 1e-6  # a repeated eigenvalue is known to about the root of the rounding error


class Continuous(NamedTuple):
    """The matrices of ẋ = A x + B u + G d + E v."""

    A: Array
    B: Array
    G: Array
    E: Array | None = None


class Plant(Immutable):
    """The model x⁺ = A x + B u + G d(x, u) + E v + w and y = C x + n, with d unknown. It never changes.

    Parameters
    ----------
    A, B, G : array_like
        Of shapes (n, n), (n, m) and (n, p), for n states, m inputs and p unknown terms.
    states, inputs : Polytope
        The constraints X and U. X may be unbounded along axes that d does not depend on.
    process_noise : Polytope, optional
        A bounded set that holds w at every step.
    step : float, optional
        The sampling time, against which logs are checked.
    C : array_like, optional
        One row for each measured output. Without it, the whole state is measured.
    sensor_noise : Polytope, optional
        A bounded set that holds n at every step, in the outputs, or in the states if there is no C.
    delay : int
        An input acts this many steps after the controller returns it. B and d both see it late.
    input_rates : Polytope, optional
        A set around 0 that must hold the change u_k − u_k−1 of the returned input at every step.
    input_error : Polytope, optional
        A bounded set around 0 that holds the applied less the returned input, as for an actuator that
        rounds. B and d see the applied input. `inputs` and `input_rates` bind the returned one.
    E : array_like of shape (n, q), optional
        How q measured disturbances v act, such as the outdoor temperature.
    measured_disturbances : Polytope, optional
        A bounded set that holds v at all times. It goes with `E`.

    Attributes
    ----------
    continuous : tuple or None
        The (A, B, G, E) that `from_continuous` was given with `ode=True`.
    """

    A: Array
    B: Array
    G: Array
    states: Polytope
    inputs: Polytope
    process_noise: Polytope | None
    step: float | None
    C: Array | None
    sensor_noise: Polytope | None
    delay: int
    input_rates: Polytope | None
    input_error: Polytope | None = None
    E: Array | None = None
    measured_disturbances: Polytope | None = None
    measured_rates: Polytope | None = None
    continuous: Continuous | None = None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        G: ArrayLike,
        states: Polytope,
        inputs: Polytope,
        process_noise: Polytope | None = None,
        *,
        step: float | None = None,
        C: ArrayLike | None = None,
        sensor_noise: Polytope | None = None,
        delay: int = 0,
        input_rates: Polytope | None = None,
        input_error: Polytope | None = None,
        E: ArrayLike | None = None,
        measured_disturbances: Polytope | None = None,
    ) -> None:
        A, B, G = _matrices(A, B, G)
        n, m = B.shape
        states = _as_set("states", states, n)
        inputs = _as_set("inputs", inputs, m)
        if process_noise is not None:
            process_noise = _as_noise("process_noise", process_noise, n)
        if C is not None:
            C = _as_outputs(C, n)
        if sensor_noise is not None:
            sensor_noise = _as_noise("sensor_noise", sensor_noise, n if C is None else len(C))
        if input_rates is not None:
            input_rates = _as_rates(input_rates, m)
        if input_error is not None:
            meaning = "the applied less the returned input. Put a fixed offset into d"
            input_error = _as_deviation("input_error", input_error, m, meaning)
        if E is not None or measured_disturbances is not None:
            E, measured_disturbances = _as_measured(E, measured_disturbances, n)
        delay = as_count("delay", delay, minimum=0)
        check_limit("delay", delay, MAX_DELAY, "Use a longer step.")
        vars(self).update(
            A=frozen(A),
            B=frozen(B),
            G=frozen(G),
            states=states,
            inputs=inputs,
            process_noise=process_noise,
            step=None if step is None else as_number("step", step, minimum=0, strict=True),
            C=C,
            sensor_noise=sensor_noise,
            delay=delay,
            input_rates=input_rates,
            input_error=input_error,
            E=E,
            measured_disturbances=measured_disturbances,
        )

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        G: ArrayLike,
        states: Polytope,
        inputs: Polytope,
        process_noise: Polytope | None = None,
        *,
        step: float,
        C: ArrayLike | None = None,
        sensor_noise: Polytope | None = None,
        delay: int = 0,
        input_rates: Polytope | None = None,
        input_error: Polytope | None = None,
        E: ArrayLike | None = None,
        measured_disturbances: Polytope | None = None,
        ode: bool = False,
        measured_rates: Polytope | None = None,
    ) -> Plant:
        """Sample ẋ = A x + B u + G d + E v, with u held over each step.

        With `ode=True`, d moves within a step, as it does on a real plant, and the controllers keep the
        limits between the samples too. ẋ may then also have a noise within `process_noise` / `step`.
        The input's error and v move too. `measured_rates` is a set around 0 that holds v's change from a
        sample to any time up to the next. Without that bound, v may jump anywhere in its set.

        Without `ode`, d, v and the input's error are held as well. `process_noise` then bounds the error
        of one step, so it must cover their change within a step.
        """
        A, B, G = _matrices(A, B, G)
        step = as_number("step", step, minimum=0, strict=True)
        transition, held = held_forms(A, np.hstack([B, G]), step)
        if E is not None or measured_disturbances is not None:
            E, measured_disturbances = _as_measured(E, measured_disturbances, len(A))
        plant = cls(
            transition,
            held[:, : B.shape[1]],
            held[:, B.shape[1] :],
            states,
            inputs,
            process_noise,
            step=step,
            C=C,
            sensor_noise=sensor_noise,
            delay=delay,
            input_rates=input_rates,
            input_error=input_error,
            E=None if E is None else held_forms(A, E, step)[1],
            measured_disturbances=measured_disturbances,
        )
        if as_flag("ode", ode):
            vars(plant)["continuous"] = Continuous(frozen(A), frozen(B), frozen(G), E)
        if measured_rates is not None:
            vars(plant)["measured_rates"] = _as_measured_rates(measured_rates, plant)
        return plant

    @classmethod
    def from_system(
        cls,
        system: Any,
        G: ArrayLike,
        states: Polytope,
        inputs: Polytope,
        process_noise: Polytope | None = None,
        *,
        step: float | None = None,
        C: ArrayLike | bool | None = None,
        sensor_noise: Polytope | None = None,
        delay: int = 0,
        input_rates: Polytope | None = None,
        input_error: Polytope | None = None,
        E: ArrayLike | None = None,
        measured_disturbances: Polytope | None = None,
        ode: bool = False,
        measured_rates: Polytope | None = None,
    ) -> Plant:
        """Take A and B from a python-control or scipy state-space object.

        `G` and `E` are in the same time domain as `system`. A continuous system needs `step`, and may
        have `ode` and `measured_rates` as in `from_continuous`.
        The system's own C is taken only with `C=True`; by default the whole state is measured.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise InputError(
                f"system must be a state-space object, not {type(system).__name__}. "
                "A transfer function does not say what the constrained states are."
            )
        if C is True:
            if np.any(system.D):
                raise InputError(
                    "system has a direct term D, but y = C x + n has none. "
                    "Subtract D u from y, and pass C=system.C."
                )
            C = system.C
        keywords: dict[str, Any] = {
            "C": None if C is False else C,
            "sensor_noise": sensor_noise,
            "delay": delay,
            "input_rates": input_rates,
            "input_error": input_error,
            "E": E,
            "measured_disturbances": measured_disturbances,
        }
        dt = system.dt
        # dt=None means continuous in scipy, but undecided in python-control.
        if dt is None and hasattr(system, "isctime"):
            raise InputError("system has dt=None. Set dt=0 if it is continuous, or else its sampling time.")
        if not dt:
            if step is None:
                raise InputError("system is continuous, so pass the sampling time as step.")
            keywords |= {"step": step, "ode": ode, "measured_rates": measured_rates}
            return cls.from_continuous(system.A, system.B, G, states, inputs, process_noise, **keywords)
        if as_flag("ode", ode) or measured_rates is not None:
            raise InputError(
                f"{'ode' if ode else 'measured_rates'} needs a continuous system. A discrete one says "
                "nothing between the samples."
            )
        if dt is not True:
            if step is not None and not np.isclose(as_number("step", step), dt, rtol=1e-9, atol=0):
                raise InputError(f"step is {step}, but system is discrete with a sampling time of {dt}.")
            step = dt
        return cls(system.A, system.B, G, states, inputs, process_noise, step=step, **keywords)

    @property
    def ode(self) -> bool:
        """Whether d moves within a step, and the limits are to hold at all times."""
        return self.continuous is not None

    @property
    def n_states(self) -> int:
        """The length of x."""
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        """The length of u."""
        return self.B.shape[1]

    @property
    def n_terms(self) -> int:
        """The length of d: the number of unknown terms."""
        return self.G.shape[1]

    @property
    def n_measured(self) -> int:
        """The length of v: the number of measured disturbances."""
        return 0 if self.E is None else self.E.shape[1]

    @property
    def n_outputs(self) -> int:
        """The length of y, which is that of x if there is no C."""
        return self.n_states if self.C is None else len(self.C)

    def __repr__(self) -> str:
        ode = ", ode=True" if self.ode else ""
        return f"<Plant with n={self.n_states}, m={self.n_inputs}, p={self.n_terms}{ode}>"


def held_forms(A: Array, columns: Array, time: float) -> tuple[Array, Array]:
    """(e^(A t), ∫₀ᵗ e^(A s) ds · columns): the effects of the first state, and of signals that are held."""
    from scipy.linalg import expm

    top = np.hstack([A, columns])
    held = expm(time * np.vstack([top, np.zeros((columns.shape[1], top.shape[1]))]))[: len(A)]
    return held[:, : len(A)], held[:, len(A) :]


def sampled_arguments(plant: Plant) -> dict[str, Any]:
    """The arguments of `Plant`, as its signature lists them, so that a new one cannot be lost."""
    return {name: getattr(plant, name) for name in inspect.signature(Plant).parameters}


def arguments_of(plant: Plant) -> dict[str, Any]:
    """What builds this plant again: with `Plant`, or for an ODE with `from_continuous` and `ode=True`."""
    if plant.continuous is None:
        return sampled_arguments(plant)
    return sampled_arguments(plant) | plant.continuous._asdict() | {"measured_rates": plant.measured_rates}


def with_changes(plant: Plant, **changes: Any) -> Plant:
    """A plant with some other arguments. For an ODE, A, B, G and E are the continuous ones."""
    arguments = arguments_of(plant) | changes
    return Plant.from_continuous(**arguments, ode=True) if plant.ode else Plant(**arguments)


def _matrices(A: ArrayLike, B: ArrayLike, G: ArrayLike) -> tuple[Array, Array, Array]:
    A = as_matrix("A", A)
    if A.shape[0] != A.shape[1] or not A.size:
        raise InputError(f"A must be square, but has shape {A.shape}.")
    B = as_matrix("B", B, rows=len(A))
    G = as_matrix("G", G, rows=len(A))
    if not B.size or not G.size:
        raise InputError("B and G must each have at least one column.")
    return A, B, G


def _as_set(name: str, region: Polytope, dim: int) -> Polytope:
    if not isinstance(region, Polytope) or region.dim != dim:
        raise InputError(f"{name} must be a Polytope in {dim} dimensions, not {region!r}.")
    if region.is_empty():
        raise InputError(f"{name} is empty. Is a lower bound above its upper bound?")
    real = region.A.any(axis=1)  # a row 0 ≤ b says nothing, and could not be tightened
    return region if real.all() else Polytope(region.A[real], region.b[real])


def _as_noise(name: str, region: Polytope, dim: int) -> Polytope:
    region = _as_set(name, region, dim)
    if not np.isfinite(region.bounds()).all():
        raise InputError(f"{name} must be bounded: no controller absorbs unbounded noise.")
    return region


def _as_outputs(C: ArrayLike, n: int) -> Array:
    matrix = as_matrix("C", C, columns=n)
    if not matrix.size or not matrix.any(axis=1).all():
        raise InputError("C must have at least one row, and each row must measure some state.")
    return frozen(matrix)


def _as_rates(region: Polytope, m: int) -> Polytope:
    region = _as_set("input_rates", region, m)
    if (region.b <= 0).any():
        raise InputError(
            "input_rates must have 0 strictly inside, or the input could not be held and corrected. "
            "It bounds the change of the input over one step, for example Polytope.box([-0.3], [0.3])."
        )
    return region


def _as_deviation(name: str, region: Polytope, dim: int, meaning: str) -> Polytope:
    region = _as_noise(name, region, dim)
    if (region.b < 0).any():
        raise InputError(f"{name} must contain 0, since it holds {meaning}.")
    return region


def _as_measured(E: ArrayLike | None, region: Polytope | None, n: int) -> tuple[Array, Polytope]:
    if E is None or region is None:
        raise InputError(
            "E and measured_disturbances go together: E says how the measured disturbances v act, and "
            "measured_disturbances is a Polytope that holds v at all times."
        )
    matrix = as_matrix("E", E, rows=n)
    if not matrix.size:
        raise InputError("E must have one column for each measured disturbance. Leave it out for none.")
    return frozen(matrix), _as_noise("measured_disturbances", region, matrix.shape[1])


def _as_measured_rates(region: Polytope, plant: Plant) -> Polytope:
    if not (plant.ode and plant.n_measured):
        raise InputError(
            "measured_rates bounds how far v moves within a step, so it needs E and ode=True. "
            "Without ode, v counts as held over each step."
        )
    return _as_deviation("measured_rates", region, plant.n_measured, "v's change since the last sample")


def box_around(region: Polytope | None, dim: int) -> tuple[Array, Array]:
    """The bounds of one of a plant's optional sets, which are 0 if it has none."""
    return (np.zeros(dim), np.zeros(dim)) if region is None else region.bounds()


def output_matrix(plant: Plant) -> Array:
    """C, which is the identity if the whole state is measured."""
    return np.eye(plant.n_states) if plant.C is None else plant.C


def has_exact_states(plant: Plant) -> bool:
    """Whether the whole state is measured with no error, so that it needs no estimate."""
    return plant.C is None and plant.sensor_noise is None


def has_stuck_mode(plant: Plant) -> bool:
    """Whether a mode that does not decay by itself is out of the inputs' reach or the outputs' sight."""
    for A, B in ((plant.A, plant.B), (plant.A.T, output_matrix(plant).T)):
        rows = unreached_rows(A, B)
        if len(rows) and spectral_radius(rows @ A @ rows.T) > _MARGINAL:
            return True
    return False


def refuse_keywords(plant: Plant, user: str, remedy: str, *, allowed: Collection[str] = ()) -> None:
    """Refuse by name the keywords of a plant that `user` cannot honour."""
    is_set = {
        "C": plant.C is not None,
        "sensor_noise": plant.sensor_noise is not None,
        "delay": plant.delay > 0,
        "input_rates": plant.input_rates is not None,
        "input_error": plant.input_error is not None,
        "E": plant.E is not None,
        "ode": plant.ode,
    }
    refused = [name for name in is_set if is_set[name] and name not in allowed]
    if refused:
        raise InputError(f"{user} cannot take a plant with {' and '.join(refused)}. {remedy}")


def check_plant(plant: Plant) -> None:
    """Refuse anything but a `Plant`."""
    if not isinstance(plant, Plant):
        raise InputError(f"plant must be a Plant, not {type(plant).__name__}.")


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def as_weight(name: str, value: ArrayLike, size: int, *, definite: bool) -> Array:
    """A symmetric cost matrix, from a scalar, a diagonal or a matrix."""
    given = as_array(name, value)
    if given.ndim == 0 or given.shape == (size,):
        given = given * np.eye(size)
    weight = as_matrix(name, given, size, size)
    # Scaling to a unit diagonal makes the tests independent of the units.
    root = np.sqrt(np.abs(np.diag(weight)))
    root[root == 0] = 1.0
    unit = weight / np.outer(root, root)
    if np.abs(unit - unit.T).max() > 1e-9:
        raise InputError(f"{name} must be symmetric.")
    if np.linalg.eigvalsh(unit).min() < (1e-12 if definite else -1e-12):
        raise InputError(
            f"{name} must be positive {'definite' if definite else 'semidefinite'}, "
            f"but has the eigenvalue {np.linalg.eigvalsh(weight).min():.3g}."
        )
    return (weight + weight.T) / 2


def as_gain(plant: Plant, gain: ArrayLike) -> Array:
    """A gain K for which u = K x stabilises the plant."""
    K = as_matrix("gain", gain, plant.n_inputs, plant.n_states)
    radius = spectral_radius(plant.A + plant.B @ K)
    if radius < STABLE:
        return K
    remedy = "Use lqr(plant, Q, R)."
    if spectral_radius(plant.A - plant.B @ K) < STABLE:
        remedy = "With its sign flipped it would be stable: learnrmpc uses u = K x, so pass -K."
    raise InputError(f"gain leaves A + B K unstable, with spectral radius {radius:.4g}. {remedy}")


def lqr(plant: Plant, Q: ArrayLike, R: ArrayLike) -> tuple[Array, Array]:
    """(K, P) such that **u = K x** minimises Σ xᵀQx + uᵀRu, at the cost x₀ᵀP x₀.

    `Q` and `R` are matrices, diagonals or scalars. python-control's `dlqr` returns −K.
    """
    check_plant(plant)
    Q = as_weight("Q", Q, plant.n_states, definite=False)
    R = as_weight("R", R, plant.n_inputs, definite=True)
    return optimal_gain(plant.A, plant.B, plant.G, Q, R)
