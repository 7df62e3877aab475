"""Designs, feasible starts, cost and safety of each controller, over random ground truths of the example.

python examples/benchmarks/controller_quality.py [ground truths]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from nonlinear_mpc import NonlinearMPC, cost, spline
from scipy.ndimage import map_coordinates

import learnrmpc as lr
from learnrmpc.experiments.mass_spring_damper import GRID, HORIZON, PLANT, Example, Q, R, learn

STEPS = 40
COST_STARTS = 4
EDGE_STARTS = 4
BOUNDS = ("union", "martingale")
CENTRES = np.linspace(-9.5, 9.5, 20)
STARTS = np.array([(x1, x2) for x1 in CENTRES for x2 in CENTRES])


def viable(r: Callable[[np.ndarray], Any], nodes: int = 121) -> np.ndarray:
    """Which of STARTS the true plant can keep in X, by value iteration on the worst future excess."""
    axis = np.linspace(-12, 12, nodes)
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"))
    drift = np.tensordot(PLANT.A, x, 1) + PLANT.G[..., None] * r(axis[:, None])
    after = drift[:, None] + (PLANT.B * np.linspace(-3, 3, 13))[..., None, None]
    index = (after - axis[0]) / (axis[1] - axis[0])
    value = now = np.maximum(np.abs(x).max(axis=0) - 10, -1)
    for _ in range(25):
        value = np.maximum(now, map_coordinates(value, index, order=1, mode="nearest").min(axis=0))
    return map_coordinates(value, (STARTS.T - axis[0]) / (axis[1] - axis[0]), order=1) <= 0


def can_start(mpc: Any, x: np.ndarray) -> bool:
    mpc.reset()
    try:
        mpc(x)
    except lr.InfeasibleError:
        return False
    return True


def edge_start(mpc: Any, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    for _ in range(12):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if can_start(mpc, middle) else (inside, middle)
    return inside


def assess(mpc: Any, example: Example, kernel: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    feasible = np.array([can_start(mpc, x) for x in STARTS])
    inside = STARTS[feasible] if feasible.any() else mpc.target[None]
    outside = STARTS[~feasible] if not feasible.all() else 1.1 * STARTS[:1]
    starts = list(rng.choice(inside, COST_STARTS))
    for x in rng.choice(outside, EDGE_STARTS):
        starts.append(edge_start(mpc, inside[np.linalg.norm(inside - x, axis=1).argmin()], x))
    oracle = NonlinearMPC(spline(example.r), STEPS, mpc.target, mpc.target_input)
    ratios = []
    broken = 0
    stuck = 0
    for k, x0 in enumerate(starts):
        try:
            run = lr.simulate(PLANT, mpc, example.d, x0, STEPS)
        except lr.InfeasibleError as error:
            run = error.trajectory
        broken += run.margin < 0
        stuck += run.margin >= 0 and len(run.inputs) < STEPS
        if k < COST_STARTS and len(run.inputs) == STEPS:
            # The problem is not convex, so the oracle gets two tries, one from the run that it judges.
            guesses = np.hstack([run.inputs, run.states[1:]]), np.zeros((STEPS, 3))
            best = min(oracle.optimise(x0, guess)[0] for guess in guesses)
            ratios.append(cost(run.states, run.inputs, mpc.target, mpc.target_input) / best)
    if not all(ratios):
        raise RuntimeError("IPOPT did not solve the oracle's problem.")
    share = (feasible & kernel).sum() / kernel.sum()
    return {
        "share": float(share),
        "ratios": ratios,
        "runs": len(starts),
        "broken": int(broken),
        "stuck": int(stuck),
    }


def one_truth(seed: int) -> dict[str, dict[str, Any] | None]:
    warnings.filterwarnings("ignore", "The (controller has stalled|input chatters)")
    results: dict[str, dict[str, Any] | None] = {}
    kernel = viable(learn(seed).r)
    options: dict[Any, dict[str, Any]] = {lr.TubeMPC: {}, lr.RobustMPC: {"grid": GRID, "backend": "daqp"}}
    for bound in BOUNDS:
        example = learn(seed, bound)
        for kind, extra in options.items():
            name = f'{kind.__name__}, `"{bound}"`'
            rng = np.random.default_rng(seed)
            try:
                mpc = kind(PLANT, example.W, Q, R, HORIZON, **extra)
            except lr.InfeasibleError:
                results[name] = None
            else:
                results[name] = assess(mpc, example, kernel, rng)
    results["Nominal MPC on the GP mean"] = assess(nominal_mpc(example), example, kernel, rng)
    return results


def nominal_mpc(example: Example) -> NonlinearMPC:
    """MPC on the mean, around that model's equilibrium nearest to the origin."""
    x2 = np.linspace(-10, 10, 20001)
    balance = np.column_stack([PLANT.A[:, 0] - [1, 0], PLANT.B])
    rest = np.outer(PLANT.A[:, 1] - [0, 1], x2) + PLANT.G * example.gp.predict(x2[:, None])
    x1, u = np.linalg.solve(balance, -rest)
    best = np.where(np.abs(u) < 3, x1**2 + x2**2, np.inf).argmin()
    return NonlinearMPC(spline(example.gp.predict), HORIZON, np.array([x1[best], x2[best]]), u[[best]])


def demo_has_design(seed: int) -> bool:
    try:
        lr.RobustMPC(PLANT, learn(seed).W, Q, R, HORIZON, GRID, backend="daqp")
    except lr.InfeasibleError:
        return False
    return True


def main(truths: int = 50) -> None:
    results = Parallel(n_jobs=-1)(delayed(one_truth)(seed) for seed in range(truths))
    print("| Controller | Designs | Feasible starts | Cost, median | Cost, 90 % | Runs | Unsafe | No input |")
    print("|---" * 8 + "|")
    for name in results[0]:
        found = [result[name] for result in results if result[name]]
        cells = [name, f"{len(found)} of {truths}"]
        if found:
            ratios = np.concatenate([result["ratios"] for result in found])
            cells += [f"{np.median([result['share'] for result in found]):.3f}"]
            cells += [f"{value:.3f}" for value in np.percentile(ratios, [50, 90])]
            cells += [str(sum(result[key] for result in found)) for key in ("runs", "broken", "stuck")]
        print("| " + " | ".join(cells) + " |")
    print()
    designs = sum(Parallel(n_jobs=-1)(delayed(demo_has_design)(seed) for seed in range(10 * truths)))
    print(f"The demo's RobustMPC has a design for {designs} of {10 * truths} seeds.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
