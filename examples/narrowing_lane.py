"""A car follows a winding road at 15 m/s, and roadworks take the left half of its lane.

The states are its offset from the lane's middle and its heading against the road's. The map gives the road's
curvature, which is therefore a measured disturbance with an exact forecast.
"""

import matplotlib.pyplot as plt
import numpy as np

import learnrmpc as lr

box = lr.Polytope.box
SPEED = 15.0  # m/s
WHEELBASE = 2.7  # m

plant = lr.Plant.from_continuous(
    A=[[0, SPEED], [0, 0]],
    B=[0, SPEED / WHEELBASE],
    G=[0, SPEED / WHEELBASE],
    E=[0, -SPEED],
    states=box([-0.9, -0.1], [0.9, 0.1]),
    inputs=box([-0.08], [0.08]),
    input_rates=box([-0.03], [0.03]),
    measured_disturbances=box([-0.005], [0.005]),
    measured_rates=box([-2.5e-4], [2.5e-4]),
    step=0.05,
    ode=True,
)


def curvature(t: float) -> float:
    return 0.005 * np.sin(0.8 * t)


def left_edge(t: float) -> list[float]:
    """NaN is the plant's own limit."""
    return [-0.3 if 4 <= t <= 8 else np.nan, np.nan]


# A stand-in for a learned W: the tyres lose a tenth of the steering angle, give or take 2 mrad.
W = lr.DisturbanceSets.from_terms(plant, [lr.Term.from_formula(plant, "-0.1 * u[0]", half_width=0.002)])
mpc = lr.TubeMPC(plant, W, Q=[1, 10], R=100, horizon=30)
run = lr.simulate(
    plant, mpc, lambda x, u: 0.001 - 0.1 * u, [0, 0], 240, measured=curvature, upper=left_edge, substeps=5
)

print(
    f"Each plan kept the lane: {all(plan.limits_kept for plan in run.plans)}. The margin is {run.margin:.2g}."
)
lr.plotting.plot_time(plant, run, names=["offset, m", "heading, rad", "steering, rad", "curvature, 1/m"])
plt.savefig("narrowing_lane.png")
