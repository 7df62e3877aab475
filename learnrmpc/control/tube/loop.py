"""The closed loop of the plant, the observer and the policy, which is linear in the signals:

    u  = K (x̂, past) + M mean + F v + q
    h  = A e + G miss + B Δu + w                       what the prediction misses
    x̂⁺ = A x̂ + B acting + G mean + E v + drift + L (C h + n)
    e⁺ = h − L (C h + n)

w and n are centred here. For exact states, C = L = I and e = n = 0. All that is not linear lies in
`mean` and `miss`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.control.tube.model import TubeModel, noise_fields
from learnrmpc.plant import spectral_radius
from learnrmpc.sets.allowance import ETA

# Numbers of generators. More make the sets narrower and the steps slower; any number is safe.
_FORGOTTEN = 1e-2  # the estimator keeps a generator until the observer has shrunk it to this share
_FEWEST_IN_ERROR = 4  # for each state
_MOST_IN_ERROR = 300
_MOST_IN_TUBE = 40  # for each entry of ξ, beyond those of the error
_IN_TAIL = 5  # for each entry of ξ


class Gains(NamedTuple):
    """K acts on (x̂, past), M on m, F on v, and L on the innovation. Any values are safe.

    The columns of M for terms that need u must be zero.
    """

    K: Array
    M: Array
    F: Array
    L: Array


class ClosedLoop:
    """The equations above, for one model and one choice of gains. `data` has them beside the model's.

    Attributes
    ----------
    feedback : ndarray
        Gives u − q from the signals.
    generators, allowance : ndarray
        What w, n and rounding add to ξ⁺: segments, one to a row, and a box.
    """

    def __init__(self, model: TubeModel, gains: Gains) -> None:
        plant = model.plant
        signals = model.signals
        pick = signals.pick
        self.model = model
        self.signals = signals
        self.gains = gains
        self.feedback = gains.K @ pick(signals.known) + gains.M @ pick(signals.mean)
        self.feedback += gains.F @ pick(signals.measured)

        prediction = np.zeros((signals.state.stop, signals.size))
        prediction[signals.estimate] = plant.A @ pick(signals.estimate) + plant.B @ pick(signals.acting)
        prediction[signals.estimate] += plant.G @ pick(signals.mean) + model.E @ pick(signals.measured)
        newest_first = np.vstack([pick(signals.input), pick(signals.past)])
        prediction[signals.past] = newest_first[: -plant.n_inputs]

        missed = plant.G @ pick(signals.miss)
        if plant.input_error is not None:
            missed += plant.B @ pick(signals.input_error)
        # The ways by which h and n enter ξ⁺
        of_missed = pick(signals.estimate).T[signals.state]
        of_sensor = np.zeros((len(of_missed), plant.n_outputs))
        if signals.has_observer:
            missed += plant.A @ pick(signals.error)
            into_error = pick(signals.error).T[signals.state]
            of_sensor = (of_missed - into_error) @ gains.L
            of_missed = into_error + of_sensor @ model.C

        self.generators = np.vstack(
            [model.process_noise.generators @ of_missed.T, model.sensor_noise.generators @ of_sensor.T]
        )
        self.allowance = ETA * signals.scale[signals.state]
        if signals.has_observer:
            self.allowance += np.abs(of_missed) @ model.state_allowance
            self.allowance += np.abs(of_sensor) @ model.output_allowance
        self.data = model.data.replace(
            L=gains.L,
            feedback=self.feedback,
            transition=prediction + of_missed @ missed,
            loop_noise=noise_fields(self.generators, self.allowance),
            **self._capacities(),
        )

    def offset_for(self, values: Array) -> Array:
        """The q at which the policy returns the input in `values`."""
        return values[self.signals.input] - self.feedback @ values

    def _capacities(self) -> dict[str, int]:
        model = self.model
        plant = model.plant
        signals = self.signals
        size = signals.state.stop
        each_step = len(self.generators) + plant.n_terms + len(model.input_error)
        radius = spectral_radius(plant.A - self.gains.L @ model.C @ plant.A)
        memory = math.log(_FORGOTTEN) / math.log(min(max(radius, _FORGOTTEN), 1 - 1e-9))
        in_error = 2 * max(min(int(memory * each_step), _MOST_IN_ERROR), _FEWEST_IN_ERROR * plant.n_states)
        in_stages = model.regulator.N * (each_step + plant.n_terms + plant.n_measured)
        spare = 2 * (signals.size + len(self.generators))
        return {
            "error_capacity": in_error,
            "tube_capacity": in_error + min(in_stages, _MOST_IN_TUBE * size) + spare,
            "tail_generators": _IN_TAIL * size,
        }
