"""The controllers against ampyc and do-mpc, on the same problems, taking turns in one process."""

import contextlib
import io
import multiprocessing
import warnings
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
from measure import chain, chain_steps, closed_loop, duration, print_table, spread, timed
from nonlinear_mpc import A, B, G, P, cost, spline

import learnrmpc as lr
from learnrmpc.experiments.mass_spring_damper import GRID, HORIZON, PLANT, Q, R, learn

warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about do-mpc's own code

STARTS = [(8, 3), (-8, -3), (7, 5), (-7, -5), (6, -3), (2, 7), (-3, -6), (0, 8)]
STEPS = 40
ROUNDS = 4
TIME_LIMIT = 60


class Ampyc:
    """ampyc's ConstraintTighteningRMPC. Its W must have an interior, so flat sides get ±1e-3."""

    def __init__(self, W: lr.DisturbanceSets, Q: np.ndarray, R: np.ndarray, horizon: int) -> None:
        from ampyc.controllers import ConstraintTighteningRMPC
        from ampyc.utils import Polytope

        plant = W.plant
        lower, upper = W.hull()(np.zeros(plant.n_states)).bounds()
        box = lr.Polytope.box(np.minimum(lower, -1e-3), np.maximum(upper, 1e-3))
        X, U, w = (Polytope(S.A.copy(), S.b[:, None].copy()) for S in (plant.states, plant.inputs, box))
        system = SimpleNamespace(n=plant.n_states, m=plant.n_inputs, A=plant.A, B=plant.B, X=X, U=U, W=w)
        with contextlib.redirect_stdout(io.StringIO()):
            self._mpc = ConstraintTighteningRMPC(system, SimpleNamespace(Q=Q, R=R, N=horizon))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        inputs, _, error = self._mpc.solve(x)
        if error:
            raise RuntimeError(error)
        return inputs[:, 0]


class DoMPC:
    """do-mpc on the GP's mean, with no tightening."""

    def __init__(self, mean: casadi.Function, x_s: np.ndarray, u_s: np.ndarray) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import do_mpc
        model = do_mpc.model.Model("discrete", "MX")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        model.set_rhs("x", A @ x + B @ u + G @ mean(x[1]))
        model.setup()
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.store_full_solution = HORIZON, 1, False
        mpc.settings.supress_ipopt_output()
        e = model.x["x"] - x_s
        mpc.set_objective(
            mterm=casadi.bilin(P, e), lterm=casadi.bilin(Q, e) + R * (model.u["u"] - u_s[0]) ** 2
        )
        mpc.set_rterm(u=0)
        for j, side in enumerate(("lower", "upper")):
            mpc.bounds[side, "_x", "x"] = PLANT.states.bounds()[j]
            mpc.bounds[side, "_u", "u"] = PLANT.inputs.bounds()[j]
        mpc.setup()

    def reset(self) -> None:
        self._mpc.reset_history()
        self._mpc.set_initial_guess()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        u = self._mpc.make_step(x[:, None])
        if not self._mpc.solver_stats["success"]:
            raise RuntimeError("IPOPT failed.")
        return u


def take_turns(controllers: dict[str, Any], d: Any) -> dict[str, list[np.ndarray]]:
    """(times, states, inputs) for each controller, with one row per run."""
    runs: dict[str, list[Any]] = {name: [] for name in controllers}
    for k, x0 in enumerate([STARTS[0], *ROUNDS * STARTS]):
        for name, mpc in controllers.items():
            getattr(mpc, "reset", lambda: None)()
            run = closed_loop(PLANT, mpc, d, x0, STEPS)
            if k:  # the first run pays for compilation
                runs[name].append(run)
    return {name: [np.array(part) for part in zip(*found, strict=True)] for name, found in runs.items()}


def row(name: str, seconds: np.ndarray, peer: np.ndarray) -> list[str]:
    return [name, *spread(seconds), f"{np.median(peer) / np.median(seconds):.3g} ×"]


def robust_rows() -> list[list[str]]:
    W = lr.DisturbanceSets.constant(PLANT, -2.2, 2.2)
    controllers = {name: lr.RobustMPC(PLANT, W, Q, R, HORIZON, backend=name) for name in ("cvxpy", "daqp")}
    runs = take_turns({"ampyc": Ampyc(W, Q, np.eye(1), HORIZON), **controllers}, learn(5).d)
    peer, _, peer_inputs = runs["ampyc"]
    rows = [row("ampyc `ConstraintTighteningRMPC`", peer, peer)]
    for name, mpc in controllers.items():
        seconds, states, inputs = runs[name]
        if np.abs(inputs - peer_inputs).max() > 1e-2:
            raise RuntimeError("The two did not solve the same problem.")
        rows.append(row(f"`RobustMPC`, {name}", seconds, peer))
        if name == "daqp":  # it needs no solver while u = K x is feasible
            active = np.abs(inputs - states @ mpc.gain.T)[..., 0] > 1e-9
            label = f"ampyc, on the {active.mean():.0%} of steps with an active constraint"
            rows.append(row(label, peer[active], peer[active]))
            rows.append(row("`RobustMPC`, daqp, on those", seconds[active], peer[active]))
    return rows


def tube_rows() -> list[list[str]]:
    example = learn(5, "union")
    tube = lr.TubeMPC(PLANT, example.W, Q, R, HORIZON)
    goal = tube.target, tube.target_input
    runs = take_turns({"do-mpc": DoMPC(spline(example.gp.predict), *goal), "tube": tube}, example.d)
    costs = [sum(cost(*run, *goal) for run in zip(x, u[:, :-1], strict=True)) for _, x, u in runs.values()]
    if not 0.95 < costs[0] / costs[1] < 1.05:
        raise RuntimeError("The two did not solve the same problem.")
    peer = runs["do-mpc"][0]
    return [row("do-mpc on the GP mean", peer, peer), row("`TubeMPC`", runs["tube"][0], peer)]


def design_rows() -> list[list[str]]:
    W = learn(5).W
    ways = {
        "ampyc's constructor, one constant W": lambda: Ampyc(W, Q, np.eye(1), HORIZON),
        "`RobustMPC`, 50 × 50 cells, daqp": lambda: lr.RobustMPC(
            PLANT, W, Q, R, HORIZON, GRID, backend="daqp"
        ),
        "`TubeMPC`": lambda: lr.TubeMPC(PLANT, W, Q, R, HORIZON),
    }
    times = np.median([[timed(way)[0] for way in ways.values()] for _ in range(7)], axis=0)
    return [[name, duration(t), f"{times[0] / t:.3g} ×"] for name, t in zip(ways, times, strict=True)]


def chain_row(name: str) -> list[str]:
    W = chain(6)
    build = {
        "`RobustMPC`, daqp": lambda: lr.RobustMPC(W.plant, W, 1, 1, 20, backend="daqp"),
        "`TubeMPC`": lambda: lr.TubeMPC(W.plant, W, 1, 1, 20),
        "ampyc": lambda: Ampyc(W, np.eye(12), np.eye(6), 20),
    }[name]
    seconds, mpc = timed(build)
    return [name, duration(seconds), *spread(chain_steps(W, mpc))]


def chain_rows() -> list[list[str]]:
    rows = [chain_row("`RobustMPC`, daqp"), chain_row("`TubeMPC`")]
    with multiprocessing.Pool(1) as pool:
        try:
            rows.append(pool.apply_async(chain_row, ["ampyc"]).get(TIME_LIMIT))
        except multiprocessing.TimeoutError:
            rows.append(["ampyc", f"stopped after {TIME_LIMIT} s", "", "", ""])
    return rows


def main() -> None:
    print_table(["One step", "Median", "99 %", "Worst", "Speed"], robust_rows() + tube_rows())
    print_table(["Design", "Median", "Speed"], design_rows())
    print_table(["12 states, 6 inputs, horizon 20", "Design", "Step, median", "99 %", "Worst"], chain_rows())


if __name__ == "__main__":
    main()
