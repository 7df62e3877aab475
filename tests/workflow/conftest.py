import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from learnrmpc.cli import main, progress
from learnrmpc.workflow import outputs


def cart_log():
    """800 rows under a proportional controller that chases a new position every 2.5 s."""
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.1**2 / 2, 0.1])
    rng, x, rows = np.random.default_rng(0), np.zeros(2), ["time,position,velocity,force"]
    for k in range(800):
        if k % 25 == 0:
            reference = (-1) ** (k // 25) * rng.uniform(0.5, 1.7)
        u = np.clip(2 * (reference - x[0]) - 1.2 * x[1], -5, 5).round(3)
        rows.append(f"{k * 0.1:.1f},{x[0]:.6f},{x[1]:.6f},{u:.3f}")
        x = A @ x + B * (u - np.tanh(2 * x[1]) - 0.2 * x[1] + rng.uniform(-0.05, 0.05))
    return "\n".join(rows) + "\n"


@pytest.fixture(autouse=True)
def no_progress_on_a_busy_machine(monkeypatch):
    monkeypatch.setattr(progress, "PIPE_SECONDS", 3600)


@pytest.fixture
def cart(tmp_path):
    """Writes a cart with exact states, with some text replaced, cut off where `until` stands."""
    path = tmp_path / "problem.toml"
    original = Path(__file__).with_name("cart.toml").read_text(encoding="utf-8")
    path.with_name("log.csv").write_text(cart_log())

    def edit(changes=(), until="\0"):
        text = original.partition(until)[0]
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new)
        path.write_text(text, encoding="utf-8")
        return path

    return edit


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Runs `learnrmpc design`. Figures take most of the time, so they are drawn only on request."""

    def run(problem, *options, out=tmp_path / "out", figures=False):
        with monkeypatch.context() as patch:
            if not figures:
                patch.setattr(outputs, "draw", lambda *_: {})
            status = main(["design", str(problem), "--out", str(out), *options])
        printed, file = capsys.readouterr(), out / "summary.json"
        summary = json.loads(file.read_text()) if file.exists() else None
        codes = summary and [finding["code"] for finding in summary["findings"]]
        return SimpleNamespace(
            status=status, folder=out, summary=summary, codes=codes, out=printed.out, err=printed.err
        )

    return run
