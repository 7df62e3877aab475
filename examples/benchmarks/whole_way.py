"""The whole way on true ODEs: a log, `suggest` and `design` with no edit between, and the limits pressed.

python examples/benchmarks/whole_way.py [--logs 240] [--first 1000] [--keep FILE] [--each]

`TubeMPC` chases references beyond the limits, and `SafetyFilter` is asked for full throttle, to and fro.
The load jumps between the ends of its range, and the limits are checked ten times in each step.
With --keep, each outcome is appended to that file, and a later run goes on from it.
"""

import argparse
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import print_table
from scipy import sparse
from scipy.optimize import linprog
from true_plants import KINDS, STYLES, Motion, Rig, loads, make_rig

import learnrmpc as lr

Outcome = dict[str, Any]

PUSHES = 4  # towards the upper limits and the lower ones in turn
PUSH_STEPS = 60
BEYOND = 1.2  # the reference, as a share of the way to the limit
# The heater's plate is never measured, so its report always says so. That excuses nothing here.
IGNORED = {"unmeasured-limits"}


def press(rig: Rig, step: Callable[[np.ndarray, int], Any]) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The true path by steps, the inputs, and the first alarm. `step` gets a reading and a side, 0 or 1."""
    motion = Motion(
        rig.physics, rig.centre, loads(rig.physics, np.random.default_rng(rig.seed), extreme=True)
    )
    paths = []
    inputs = []
    alarm = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of stalls and chatter, which this asks for
        warnings.simplefilter("error", lr.AssumptionWarning)
        for k in range(PUSHES * PUSH_STEPS):
            try:
                (u,) = step(rig.read(motion.x), 1 - k // PUSH_STEPS % 2)
            except (lr.LearnRMPCError, lr.AssumptionWarning) as error:
                alarm = f"Step {k}: {error}"
                break
            paths.append(motion.advance(u))
            inputs.append(u)
    return np.array(paths), np.array(inputs), alarm


def steps_outside(W: lr.DisturbanceSets, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """For each true step, the factor by which W and its noise must grow to hold it. One LP has them all."""
    plant = W.plant
    before = np.clip(states[:-1], *W.ode.plant.states.bounds())
    lower, upper = np.array([W.interval(x, [u]) for x, u in zip(before, inputs, strict=True)]).swapaxes(0, 1)
    least, most = plant.process_noise.bounds()
    left = states[1:] - states[:-1] @ plant.A.T - np.outer(inputs, plant.B) - (lower + upper) / 2 @ plant.G.T
    left -= (least + most) / 2
    generators = [np.hstack([plant.G * width / 2, np.diag(most - least) / 2]) for width in upper - lower]
    scale = np.abs(generators[0]).sum(axis=1)
    mixing = sparse.block_diag([each / scale[:, None] for each in generators])
    count, size = len(inputs), generators[0].shape[1]
    factor_of = sparse.kron(sparse.eye(count), np.ones((size, 1)))
    weights = sparse.eye(count * size)
    found = linprog(
        np.append(np.zeros(count * size), np.ones(count)),
        A_ub=sparse.bmat([[weights, -factor_of], [-weights, -factor_of]]),
        b_ub=np.zeros(2 * count * size),
        A_eq=sparse.hstack([mixing, sparse.csr_array((mixing.shape[0], count))]),
        b_eq=(left / scale).ravel(),
        bounds=(None, None),
    )
    return found.x[-count:]


def pressed(rig: Rig, design: lr.Design) -> Outcome:
    mpc = design.controller
    weights = rig.problem()["controller"]
    start = lr.Polytope.box(*(rig.centre + 0.01 * (rig.limits - rig.centre)))
    safety = lr.SafetyFilter(
        mpc.plant,
        design.W,
        weights["Q"],
        weights["R"],
        weights["horizon"],
        target=rig.centre,
        initial_states=start,
    )
    beyond = np.where(rig.physics.rest, rig.centre + BEYOND * (rig.limits - rig.centre), np.nan)
    runs = [
        press(rig, lambda y, side: mpc(y, reference=beyond[side])),
        press(rig, lambda y, side: safety(y, [rig.input_limits[side]])),
    ]
    factors = [0.0]
    reached = [0.0]
    for paths, inputs, _ in runs:
        if len(inputs):
            factors += steps_outside(design.W, np.vstack([rig.centre, paths[:, -1]]), inputs).tolist()
            reached += (
                ((paths - rig.centre)[:, :, None] / (rig.limits - rig.centre))
                .max(axis=(0, 1))
                .ravel()
                .tolist()
            )
    return {
        "alarms": [alarm for _, _, alarm in runs if alarm],
        "reached": max(reached),  # as a share of the way from the centre to a limit
        "used": max(factors),  # of W
    }


def judge(seed: int) -> Outcome:
    rig = make_rig(seed)
    outcome: Outcome = {"seed": seed, "kind": rig.kind, "style": rig.style, "stated": rig.states_sensor}
    started = time.process_time()
    try:
        with tempfile.TemporaryDirectory() as folder:
            filled = lr.Problem.load(rig.write(Path(folder))).suggest()
            design = filled.design()
        outcome["findings"] = [finding.code for finding in design.findings]
        if design.failure:
            raise design.failure
        outcome |= pressed(rig, design)
    except lr.LearnRMPCError as error:
        outcome["refusal"] = str(error)
    return outcome | {"seconds": time.process_time() - started}


def outcomes_of(seeds: range, kept: Path | None, *, show: bool) -> list[Outcome]:
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    known = {outcome["seed"]: outcome for outcome in map(json.loads, lines)}
    for seed in seeds:
        if seed not in known:
            known[seed] = judge(seed)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(known[seed]), file=file)
        if show:
            print(known[seed], flush=True)
    return [known[seed] for seed in seeds]


def _designed(outcomes: list[Outcome]) -> list[Outcome]:
    return [each for each in outcomes if "refusal" not in each]


def _green(outcomes: list[Outcome]) -> list[Outcome]:
    return [each for each in _designed(outcomes) if set(each["findings"]) <= IGNORED]


def _unsafe(outcomes: list[Outcome]) -> int:
    return sum(each["reached"] > 1 or bool(each["alarms"]) for each in outcomes)


def _outside(outcomes: list[Outcome]) -> int:
    return sum(each["used"] > 1 for each in outcomes)


def _row(name: str, outcomes: list[Outcome]) -> list[Any]:
    designed = _designed(outcomes)
    green = _green(outcomes)
    warned = [each for each in designed if each not in green]
    medians = [
        f"{np.median([each[key] for each in designed]):.2f}" if designed else ""
        for key in ("used", "reached")
    ]
    counts = [len(green), _unsafe(green), _outside(green), len(warned), _unsafe(warned), _outside(warned)]
    return [name, len(outcomes), *counts, *medians]


def report(outcomes: list[Outcome]) -> None:
    green = _green(outcomes)
    stated = [each for each in green if each["stated"]]
    covering = [each for each in outcomes if each["style"] != "partial"]
    print_table(
        ["Logs with", "Count", "Of", "Target"],
        [
            ["A limit broken at any time, or an alarm, behind a green report", _unsafe(green), len(green), 0],
            [
                "A true step outside W behind a green report, with the sensor's bound",
                _outside(stated),
                len(stated),
                0,
            ],
            ["A controller, of those that cover the limits", len(_designed(covering)), len(covering), "95 %"],
        ],
    )
    kinds = [kind.__name__.replace("_", " ") for kind in KINDS]
    groups = {
        name: [each for each in outcomes if name in (each["style"], each["kind"])]
        for name in (*STYLES, *kinds)
    }
    failures = ["… limit broken or alarm", "… outside W"]
    print_table(
        [
            "Logs",
            "Count",
            "Green",
            *failures,
            "Warned",
            *failures,
            "Share of W used",
            "Share of a limit reached",
        ],
        [_row(name.capitalize(), group) for name, group in (groups | {"all": outcomes}).items() if group],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--logs", type=int, default=240)
    parser.add_argument(
        "--first", type=int, default=1000, help="the first seed; those below 1000 shaped the method"
    )
    parser.add_argument("--keep", type=Path, help="a file of outcomes to go on from")
    parser.add_argument("--each", action="store_true", help="print each outcome")
    options = parser.parse_args()
    report(outcomes_of(range(options.first, options.first + options.logs), options.keep, show=options.each))
