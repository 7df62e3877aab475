"""A room cools at night, and is warm again by seven, in weather that is forecast to within ±0.5 K."""

import matplotlib.pyplot as plt
import numpy as np

import learnrmpc as lr

box = lr.Polytope.box
CAPACITY = 2.0  # kWh per K
LOSS = 0.2  # kW per K
STEP = 1 / 6  # hours
STEPS = 288  # two days

plant = lr.Plant.from_continuous(
    A=-LOSS / CAPACITY,
    B=1 / CAPACITY,
    G=1 / CAPACITY,
    E=LOSS / CAPACITY,
    states=box([14], [26]),
    inputs=box([0], [9]),
    measured_disturbances=box([-8], [12]),
    measured_rates=box([-0.3], [0.3]),
    step=STEP,
    ode=True,
)


def outdoors(hour: float) -> float:
    return 2 - hour / 12 - 5 * np.cos(2 * np.pi * (hour - 4) / 24)


def forecast(hour: float) -> float:
    return outdoors(hour) + 0.5 * np.sin(hour)


def comfort(hour: float) -> float:
    return 21 if 7 <= hour % 24 <= 22 else 16


# People and appliances give up to 0.3 kW, at times that nobody knows.
W = lr.DisturbanceSets.constant(plant, 0, 0.3)
# Limits only push, so the target is the lowest of them.
mpc = lr.TubeMPC(plant, W, Q=1, R=1, horizon=24, target=[16], forecast_error=0.5)
weather = {"measured": outdoors, "forecast": forecast}
run = lr.simulate(plant, mpc, lambda x: 0.1, [19], STEPS, lower=comfort, substeps=5, **weather)

mpc.set_target([21])
always_warm = lr.simulate(plant, mpc, lambda x: 0.1, [19], STEPS, substeps=5, **weather)

print(f"Each plan kept the comfort limit: {all(plan.limits_kept for plan in run.plans)}.")
print(f"It took {STEP * run.inputs.sum():.0f} kWh, against {STEP * always_warm.inputs.sum():.0f} at 21 °C.")
axes = lr.plotting.plot_time(plant, run, names=["room, °C", "heater, kW", "outdoors, °C"])
axes[-1].set_xlabel("hours")
plt.savefig("night_setback.png")
