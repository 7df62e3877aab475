"""Simulate log.csv: a pendulum that a stiff PD controller swings about the upright position."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

STEP = 0.02


def motion(_: float, x: np.ndarray, torque: float) -> list[float]:
    angle, rate = x
    return [rate, torque + 9.81 * np.sin(angle) - 0.3 * rate * np.sqrt(1 + rate**2)]


rng = np.random.default_rng(0)
x = np.zeros(2)
rows = []
for k in range(1600):
    if k % 20 == 0:
        reference = rng.uniform(-0.7, 0.7)
    torque = np.clip(30 * (reference - x[0]) - 7 * x[1], -15, 15).round(3)
    rows.append([k * STEP, *x, torque])
    x = solve_ivp(motion, (0, STEP), x, args=(torque,), rtol=1e-9, atol=1e-11).y[:, -1]
header = "time,angle,rate,torque"
formats = ["%.2f", "%.6f", "%.5f", "%.3f"]
np.savetxt(Path(__file__).with_name("log.csv"), rows, formats, ",", header=header, comments="")
