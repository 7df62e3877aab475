"""A random policy on gymnasium's pendulum, behind a filter that keeps it upright. Needs `gymnasium`.

The model knows the inertia and the step. Gravity is learned from a log of the simulator.
"""

from collections.abc import Callable

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import RBF

import learnrmpc as lr

box = lr.Polytope.box
STEP = 0.05
STEPS = 200
ROUNDING = 1e-6  # the observations have single precision

# The simulator updates the speed first, and then the angle with the new speed.
push = np.array([STEP**2, STEP])
plant = lr.Plant(
    A=[[1, STEP], [0, 1]],
    B=3 * push,
    G=push,
    states=box([-0.1, -0.5], [0.1, 0.5]),
    inputs=box([-2], [2]),
    sensor_noise=box([-ROUNDING] * 2, [ROUNDING] * 2),
    step=STEP,
)
env = gymnasium.make("Pendulum-v1")
rng = np.random.default_rng(0)


def reading(observation: np.ndarray) -> np.ndarray:
    cosine, sine, speed = observation.astype(float)
    return np.array([np.arctan2(sine, cosine), speed])


def policy(y: np.ndarray) -> np.ndarray:
    return rng.uniform(-2, 2, 1)


def episode(controller: Callable, steps: int, seed: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The readings and the torques, from a start within `spread` of rest at the top."""
    observation, _ = env.reset(seed=seed, options={"x_init": spread, "y_init": spread})
    readings, torques = [reading(observation)], []
    for _ in range(steps):
        torques.append(controller(readings[-1]))
        readings.append(reading(env.step(torques[-1])[0]))
    return np.array(readings), np.array(torques)


# The log: 20 falls of four steps each.
readings, torques = zip(*(episode(policy, 4, seed, spread=0.12) for seed in range(20)), strict=True)
(labels,) = lr.labels_from_outputs(plant, list(readings), list(torques), [0], ranges=(-20, 20))
gp = lr.BoundedGP(15**2 * RBF(1.0), rkhs_bound=3, noise=0, delta=0, bound="membership").fit(labels)
W = lr.disturbance_sets(plant, gp, [0], prior=(-19, 19), unmodelled=0.02)

safety = lr.SafetyFilter(plant, W, Q=[10, 1], R=1, horizon=10)
alone, _ = episode(policy, 20, seed=0, spread=0.05)
states, inputs = episode(safety.wrap(policy), STEPS, seed=0, spread=0.05)

print(f"Alone, the policy lets the pendulum fall by {np.abs(alone[:, 0]).max():.2f} rad in a second.")
print(f"Behind the filter it stays within {np.abs(states[:, 0]).max():.4f} rad, against a limit of 0.1.")
run = lr.Trajectory(states, inputs, margin=np.nan, plans=())
lr.plotting.plot_time(plant, run, names=["angle, rad", "speed, rad/s", "torque, N m"])
plt.savefig("gymnasium_filter.png")
