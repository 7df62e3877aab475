"""Choosing K, M, F and L. The certificate checks the loop that they give, so any choice is safe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from learnrmpc._checks import Array, as_matrix
from learnrmpc.control.regulator import Regulator
from learnrmpc.control.tube.model import TubeModel
from learnrmpc.control.tube.signals import remembered_inputs
from learnrmpc.control.tube.start import UNSEEN, scaled_outputs
from learnrmpc.errors import InputError
from learnrmpc.plant import Plant, has_exact_states, output_matrix, spectral_radius
from learnrmpc.riccati import solve_riccati

_MARGINAL = 1 - 1e-9  # a mode beyond this does not decay by itself
_LEAST_PROCESS_NOISE = 1e-2  # as a share of the sensor's, so that the observer never stops listening
_LEAST_SENSOR_NOISE = 1e-4  # as a share of the process noise, so that the Riccati equation is regular
_LEAST_NOISE = 1e-9


class Linear(NamedTuple):
    """x⁺ = A x + B u: the model that gains are designed for."""

    A: Array
    B: Array


def cancelling(regulator: Regulator, pushes: Array) -> Array:
    """The inputs whose effect is nearest to minus each column of `pushes`, in scaled states."""
    weight = 1 / regulator.state_scale[:, None]
    scaled = np.linalg.lstsq(weight * regulator.plant.B * regulator.input_scale, weight * pushes)[0]
    return -regulator.input_scale[:, None] * scaled


def cancellation(model: TubeModel) -> Array:
    """M, which cancels G. It is zero for terms that depend on an input."""
    n = model.plant.n_states
    of_states = [all(feature < n for feature in term.features) for term in model.W.terms]
    return cancelling(model.regulator, model.plant.G) * of_states


def with_past(plant: Plant, linear: Linear) -> Linear:
    """The same model with the state (x, past inputs), and the returned input."""
    n, m = linear.B.shape
    size = n + remembered_inputs(plant) * m
    both = np.zeros((size, size + m))
    both[:n, :n] = linear.A
    acting = slice(size - m, size) if plant.delay else slice(size, size + m)
    both[:n, acting] = linear.B
    if size > n:
        both[n : n + m, size:] = np.eye(m)
        both[n + m :, n : size - m] = np.eye(size - n - m)
    return Linear(both[:, :size], both[:, size:])


def lqr_with_changes(linear: Linear, Q: Array, R: Array, price: float) -> tuple[Array, Array]:
    """The gains on x and on the last input, if changing the input costs `price` times as much as using it."""
    A, B = linear
    n, m = B.shape
    P = solve_riccati(A, B, Q, R)
    curvature = R + B.T @ P @ B
    if not price:
        return -np.linalg.solve(curvature, B.T @ P @ A).astype(float), np.zeros((m, m))
    # The last input joins the state, and its change is the input.
    A_both = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    B_both = np.vstack([B, np.eye(m)])
    Q_both = np.block([[Q, np.zeros((n, m))], [np.zeros((m, n)), R]])
    P = solve_riccati(A_both, B_both, Q_both, price * curvature)
    K = -np.linalg.solve(price * curvature + B_both.T @ P @ B_both, B_both.T @ P @ A_both)
    return K[:, :n], K[:, n:] + np.eye(m)


def predicting_gain(plant: Plant, linear: Linear, on_state: Array, on_last_input: Array) -> Array:
    """K on (x, past inputs), which applies `on_state` to the state that the new input will meet."""
    blocks = []
    for _ in range(plant.delay):
        blocks.append(on_state @ linear.B)
        on_state = on_state @ linear.A
    if plant.input_rates is not None:
        blocks[:1] = [on_last_input + sum(blocks[:1])]
    return np.hstack([on_state, *blocks])


def feed_forward(model: TubeModel, linear: Linear, on_state: Array) -> Array:
    """F, which acts on v. It cancels v where the input can follow it at once.

    After a delay or under rate limits, v only enters the state that the new input will meet.
    """
    plant = model.plant
    if plant.delay:
        return on_state @ np.linalg.matrix_power(linear.A, plant.delay - 1) @ model.E
    return cancelling(model.regulator, model.E) * (plant.input_rates is None)


def kalman_gain(model: TubeModel, A: Array) -> Array:
    """L of the Kalman filter whose standard deviations are the half-widths of W and of the sensor's noise."""
    plant = model.plant
    scale = model.regulator.state_scale
    output_scale = np.abs(output_matrix(plant)) @ scale
    C = output_matrix(plant) * scale / output_scale[:, None]
    typical = [np.median(term.upper - term.lower) / 2 for term in model.W.terms]
    pushes = plant.G * typical / scale[:, None]
    process = np.zeros(len(A))
    if plant.process_noise is not None:
        process = np.ptp(plant.process_noise.bounds(), axis=0) / 2 / scale
    sensor = np.zeros(len(C))
    if plant.sensor_noise is not None:
        sensor = np.ptp(plant.sensor_noise.bounds(), axis=0) / 2 / output_scale

    unit = max(np.abs(pushes).max(), process.max(), _LEAST_PROCESS_NOISE * sensor.max(), _LEAST_NOISE)
    floor = max(_LEAST_PROCESS_NOISE * min(sensor.min(), unit), _LEAST_SENSOR_NOISE * unit)
    Q = (pushes @ pushes.T + np.diag(np.maximum(process, floor) ** 2)) / unit**2
    R = np.diag(np.maximum(sensor / unit, _LEAST_SENSOR_NOISE) ** 2)
    P = solve_riccati((A * scale / scale[:, None]).T, C.T, Q, R)
    return scale[:, None] * np.linalg.solve(C @ P @ C.T + R, C @ P).T / output_scale


def check_detectable(regulator: Regulator) -> None:
    """Refuse a plant with a mode that neither decays nor shows in the outputs."""
    scale = regulator.state_scale
    A = regulator.plant.A * scale / scale[:, None]
    for mode in np.linalg.eigvals(A):
        if abs(mode) > _MARGINAL:
            _, values, right = np.linalg.svd(
                np.vstack([A - mode * np.eye(len(A)), scaled_outputs(regulator)])
            )
            if values[-1] < UNSEEN:
                raise InputError(
                    f"The plant's (A, C) is not detectable: the mode at {mode:.4g}, mostly in "
                    f"x[{np.abs(right[-1]).argmax()}], does not decay and no output shows it, so no observer "
                    "can bound its error. Measure that state too, or leave it out of the model."
                )


def as_observer_gain(plant: Plant, gain: ArrayLike) -> Array:
    """A gain L under which the estimate's error decays."""
    if has_exact_states(plant):
        raise InputError("observer_gain needs a plant with C or sensor_noise: exact states need no observer.")
    L = as_matrix("observer_gain", gain, plant.n_states, plant.n_outputs)
    radius = spectral_radius(plant.A - L @ output_matrix(plant) @ plant.A)
    if radius > _MARGINAL:
        raise InputError(
            f"observer_gain leaves (I − L C) A unstable, with spectral radius {radius:.4g}. L corrects the "
            "prediction with the new measurement, x̂ = x̄ + L (y − C x̄). Leave it out for the Kalman gain."
        )
    return L
