"""Simulate log.csv: two masses joined by a spring, with friction on each and a force on the first."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

STEP = 0.1


def motion(_: float, x: np.ndarray, force: float, loads: np.ndarray) -> list[float]:
    q1, v1, q2, v2 = x
    spring = 4 * (q2 - q1)
    return [
        v1,
        force + spring - 0.4 * np.tanh(2 * v1) + loads[0],
        v2,
        -spring - 0.15 * np.tanh(1.5 * v2) + loads[1],
    ]


rng = np.random.default_rng(0)
x = np.zeros(4)
rows = []
for k in range(1000):
    if k % 40 == 0:
        reference = (-1) ** (k // 40) * rng.uniform(0.3, 1.1)
    force = np.clip(3 * (reference - x[0]) - 2 * x[1], -5, 5).round(3)
    rows.append([k * STEP, *x, force])
    loads = rng.uniform(-0.01, 0.01, 2)
    x = solve_ivp(motion, (0, STEP), x, args=(force, loads), rtol=1e-9, atol=1e-11).y[:, -1]
header = "time,q1,v1,q2,v2,force"
formats = ["%.1f", *["%.6f"] * 4, "%.3f"]
np.savetxt(Path(__file__).with_name("log.csv"), rows, formats, ",", header=header, comments="")
