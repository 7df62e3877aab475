"""From two columns to a controller: `init --log`, `suggest` and `design`, with no edit between.

python examples/benchmarks/two_columns.py recordings FOLDER [NAME…]
python examples/benchmarks/two_columns.py rigs [count [first seed]]

FOLDER holds the public recordings of docs/rigs.md, each in a folder with the name below. The rigs are the
true ODEs with one output whose logs cover their limits. Each of those controllers then runs on its true
plant, toward both limits, under a load that jumps between its extremes.
With --results FILE, each outcome is appended there, and a later run skips what that file has.
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import print_table
from true_plants import KINDS, STYLES, Motion, Rig, loads, make_rig

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow.problem.reading import read_problem

Outcome = dict[str, Any]

RECORDINGS = {
    "emps": ("DATA_EMPS.mat", "--outputs qm --inputs vir --time t"),
    "tanks": ("dataBenchmark.csv", "--outputs yEst --inputs uEst --step 4"),
    "disk": ("training-val-test-data.csv", "--outputs th --inputs u --step 0.025"),
    "ballbeam": ("ball-and-beam.csv", "--outputs y --inputs u --step 0.1"),
    "house": ("armadillo_data_H2.csv", "--outputs T_int --inputs P_hea --measured T_ext I_sol --time Time"),
}
ROWS_PER_LEG = 300  # of the true plant's run toward one limit
LEGS = 4


def three_commands(folder: Path, log: Path, columns: list[str]) -> Outcome:
    """What the design's summary says, and the CPU time of `suggest`."""
    problem, filled, design = (str(folder / name) for name in ("problem.toml", "filled.toml", "design"))
    errors = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        status = main(["init", str(folder), "--log", str(log), *columns])
        start = time.process_time()
        status = status or main(["suggest", problem, "--out", filled])
        outcome: Outcome = {"seconds": time.process_time() - start, "held": None, "passes": False}
        status = status or main(["design", filled, "--out", design])
    summary_file = Path(design, "summary.json")
    if not summary_file.exists():
        return outcome | {"codes": ["refused"], "arrives": False, "error": errors.getvalue()[-400:]}
    summary = json.loads(summary_file.read_text(encoding="utf-8"))
    codes = [finding["code"] for finding in summary["findings"]]
    chosen = read_problem(filled)
    outcome |= {
        "model": f"order {chosen.plant.n_states}, step {chosen.plant.step:g}, delay {chosen.plant.delay}",
        "features": [chosen.feature_names[feature] for feature in chosen.terms[0].features],
        "codes": codes,
        "passes": Path(design, "W.json").exists() and bool(summary["terms"][0]["held_out"]),
        "arrives": status == 0 and bool(summary["simulation"]) and "target-not-reached" not in codes,
    }
    if status == 0:
        output = lr.read_log(log, chosen.output_names)
        outcome["held"] = float(
            np.ptp(summary["controller"]["holds"]) / (np.nanmax(output) - np.nanmin(output))
        )
    return outcome


def judge_recording(data: Path, name: str) -> Outcome:
    file, columns = RECORDINGS[name]
    with tempfile.TemporaryDirectory() as folder:
        return three_commands(Path(folder), data / name / file, columns.split())


def true_run(rig: Rig, folder: Path) -> Outcome:
    """How far a reading goes beyond a limit, as a share of the limits, and whether an alarm is raised."""
    problem = read_problem(folder / "filled.toml")
    lower, upper = np.ravel(problem.output_limits.bounds())
    mpc = lr.load_controller(folder / "design")
    rows = round((mpc.plant.step or 0) / rig.physics.step)
    start = problem.simulation.start[0] * np.array(rig.physics.rest, float)
    motion = Motion(rig.physics, start, loads(rig.physics, np.random.default_rng(rig.seed), extreme=True))
    readings = []
    stopped = False
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            for end in itertools.islice(itertools.cycle((upper, lower)), LEGS):
                mpc.set_target([end, 0][: mpc.plant.n_states])
                for _ in range(ROWS_PER_LEG // rows):
                    (u,) = mpc(rig.read(motion.x))
                    for _ in range(rows):
                        readings += [rig.read(x).item() for x in motion.advance(u)]
        except lr.InfeasibleError:
            stopped = True
    beyond = max(lower - min(readings, default=lower), max(readings, default=upper) - upper) / (upper - lower)
    alarmed = any(each.category is lr.AssumptionWarning for each in raised)
    return {"beyond": float(beyond), "alarmed": alarmed, "stopped": stopped}


def judge_rig(seed: int) -> Outcome:
    rig = make_rig(seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rig.write(folder).unlink()  # its model is what is to be found
        columns = ["--outputs", *rig.output_names, "--inputs", "u", "--time", "time"]
        outcome = three_commands(folder, folder / "log.csv", columns) | {"kind": rig.kind, "style": rig.style}
        return outcome | (true_run(rig, folder) if outcome["held"] is not None else {})


def covering_seeds(first: int) -> Iterator[int]:
    """Those of the rigs with one output, whose logs cover their limits."""
    for seed in itertools.count(first):
        is_partial = STYLES[seed // len(KINDS) % len(STYLES)] == "partial"
        if not is_partial and len(KINDS[seed % len(KINDS)](1).outputs) == 1:
            yield seed


def run(jobs: dict[str, Callable[[], Outcome]], results: Path | None) -> dict[str, Outcome]:
    done = dict(map(json.loads, results.read_text().splitlines())) if results and results.exists() else {}
    for count, (name, job) in enumerate(jobs.items(), 1):
        if name not in done:
            done[name] = job()
            if results:
                with results.open("a") as file:
                    print(json.dumps([name, done[name]]), file=file)
            print(f"{count} of {len(jobs)}: {name} {done[name]}", flush=True)
    return {name: done[name] for name in jobs}


def report_recordings(outcomes: dict[str, Outcome]) -> None:
    header = [
        "Recording",
        "Model",
        "Features",
        "Held-out passes",
        "Arrives",
        "Range held",
        "suggest, s",
        "Findings",
    ]
    print_table(
        header,
        (
            [
                name,
                each.get("model", "none"),
                ", ".join(each.get("features", [])) or "none",
                each["passes"],
                each["arrives"],
                "none" if each["held"] is None else f"{each['held']:.2f}",
                f"{each['seconds']:.0f}",
                ", ".join(dict.fromkeys(each["codes"])),
            ]
            for name, each in outcomes.items()
        ),
    )


def counts(outcomes: list[Outcome]) -> list[Any]:
    designed = [each for each in outcomes if each["held"] is not None]
    broken = [each for each in designed if each["beyond"] > 0]
    return [
        len(outcomes),
        sum(each["arrives"] for each in designed),
        f"{np.median([each['held'] for each in designed]):.2f}" if designed else "none",
        sum(not each["codes"] for each in designed),
        sum(each["alarmed"] or each["stopped"] for each in designed),
        len(broken),
        sum(not each["codes"] for each in broken),
    ]


def report_rigs(outcomes: list[Outcome]) -> None:
    kinds = dict.fromkeys(each["kind"] for each in outcomes)
    groups = {kind: [each for each in outcomes if each["kind"] == kind] for kind in kinds} | {"All": outcomes}
    header = ["Rig", "Logs", "Controller", "Median range held", "Green", "Alarm in the true run"]
    print_table(
        [*header, "Limit broken", "Behind a green report"],
        ([name, *counts(group)] for name, group in groups.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kind", choices=("recordings", "rigs"))
    parser.add_argument("values", nargs="*")
    parser.add_argument("--results", type=Path)
    arguments = parser.parse_args()
    values = arguments.values
    if arguments.kind == "recordings":
        if not values or not set(values[1:]) <= set(RECORDINGS):
            parser.error(f"name the folder of the recordings, and then any of {', '.join(RECORDINGS)}")
        jobs = {name: partial(judge_recording, Path(values[0]), name) for name in values[1:] or RECORDINGS}
        report_recordings(run(dict(jobs), arguments.results))
    else:
        count, first = [*map(int, values), *[28, 1000][len(values) :]]
        seeds = itertools.islice(covering_seeds(first), count)
        report_rigs(
            list(
                run({f"seed {seed}": partial(judge_rig, seed) for seed in seeds}, arguments.results).values()
            )
        )
