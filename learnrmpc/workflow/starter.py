"""The two problems that `learnrmpc init` writes: a cart with unknown drag, and a simulated log of it."""

from __future__ import annotations

import math
from importlib.resources import files
from pathlib import Path

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.io.folders import write_folder

_FORCE_LIMIT = 5.0
_ODE_PARTS = 50  # so many that the drag changes all the time
_SCATTER = 0.05  # of the force that really acts


def _moved(x: Array, force: float, step: float, rng: np.random.Generator, parts: int = 1) -> Array:
    """The cart's state one step later, with the drag held over each of some equal parts of the step."""
    scatter = rng.uniform(-_SCATTER, _SCATTER)
    part = step / parts
    position, velocity = x.tolist()
    for _ in range(parts):
        drag = -math.tanh(2 * velocity) - 0.2 * velocity
        acceleration = force + drag + scatter
        position += part * velocity + part**2 / 2 * acceleration
        velocity += part * acceleration
    return np.array([position, velocity])


def _exact_log(step: float = 0.1, n_rows: int = 800, rows_per_move: int = 25) -> str:
    """A proportional controller moves the cart to and fro. Both states are logged."""
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    rows = ["time,position,velocity,force"]
    for k in range(n_rows):
        move, rows_into_move = divmod(k, rows_per_move)
        if rows_into_move == 0:
            wanted_position = (-1) ** move * rng.uniform(0.5, 1.7)
        position, velocity = x
        force = np.clip(2 * (wanted_position - position) - 1.2 * velocity, -_FORCE_LIMIT, _FORCE_LIMIT).round(
            3
        )
        rows.append(f"{k * step:.1f},{position:.6f},{velocity:.6f},{force:.3f}")
        x = _moved(x, force, step, rng)
    return "\n".join(rows) + "\n"


def _encoder_log(step: float = 0.05, n_rows: int = 2000, rows_per_move: int = 50) -> str:
    """A position loop around a velocity loop moves the cart to and fro. The encoder counts 0.1 mm."""
    top_speed = 2.3  # asked for; the drag holds the cart just under its limit of 2
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    rows = ["time,position,force"]
    for k in range(n_rows):
        move, rows_into_move = divmod(k, rows_per_move)
        if rows_into_move == 0:
            wanted_position = (-1) ** move * rng.uniform(0.3, 2.7)
        position, velocity = x
        wanted_velocity = np.clip(1.5 * (wanted_position - position), -top_speed, top_speed)
        force = np.clip(4 * (wanted_velocity - velocity), -_FORCE_LIMIT, _FORCE_LIMIT).round(3)
        rows.append(f"{k * step:.2f},{position:.4f},{force:.3f}")
        x = _moved(x, force, step, rng, _ODE_PARTS)
    return "\n".join(rows) + "\n"


def write_starter(folder: Path, *, bare: bool = False) -> list[Path]:
    """Write problem.toml and log.csv, unless either is there.

    By default the states are measured exactly, and the file is ready for `design`. With `bare` an encoder
    measures the position alone, and the assumptions are left to `suggest`.
    """
    template, log = ("starter_encoder.toml", _encoder_log) if bare else ("starter_exact.toml", _exact_log)
    problem = files(__package__).joinpath(template).read_text(encoding="utf-8")
    contents = {"problem.toml": problem.encode(), "log.csv": log().encode()}
    paths = [folder / name for name in contents]
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already. Name another folder: learnrmpc init FOLDER")
    write_folder(folder, contents)
    return paths
