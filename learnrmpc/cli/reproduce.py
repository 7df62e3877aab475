"""`learnrmpc reproduce`: the paper's studies, tables and figures."""

from __future__ import annotations

import argparse
from typing import Any

QUICK_REPETITIONS = 100


def register(commands: Any) -> None:
    """Add the command to the subparsers."""
    parser = commands.add_parser(
        "reproduce",
        help="regenerate the paper's tables and figures",
        description="Run the paper's Monte Carlo studies, and write CSV files, figures and report.md. "
        "The full size takes a few minutes. The results depend on the seed and the size alone.",
    )
    add = parser.add_argument
    add(
        "-o",
        "--out",
        default="learnrmpc-reproduction",
        metavar="FOLDER",
        help="where to write; an earlier run there is replaced (default: %(default)s)",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--quick",
        action="store_const",
        dest="repetitions",
        const=QUICK_REPETITIONS,
        help=f"use {QUICK_REPETITIONS} data sets, which takes seconds",
    )
    size.add_argument(
        "--repetitions",
        type=int,
        metavar="N",
        help="data sets for each function (default: the paper's 10000)",
    )
    add("--functions", type=int, metavar="N", help="ground truths in each study (default: the paper's 50)")
    add("--seed", type=int, default=0, help="of all random draws (default: %(default)s)")
    add("--jobs", type=int, default=-1, metavar="N", help="worker processes (default: one for each core)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Reproduce the paper, with a progress bar on standard error."""
    from tqdm import tqdm

    from learnrmpc.experiments import paper
    from learnrmpc.experiments.reproduce import reproduce
    from learnrmpc.io.files import output_path

    def progress_bar(total: int) -> Any:
        return tqdm(
            total=total, desc="Learning instances", unit="", unit_scale=True, mininterval=1, smoothing=0
        )

    functions = paper.FUNCTIONS if arguments.functions is None else arguments.functions
    repetitions = paper.REPETITIONS if arguments.repetitions is None else arguments.repetitions
    folder = output_path(arguments.out)
    report = reproduce(folder, functions, repetitions, arguments.seed, arguments.jobs, progress_bar)
    print(f"Wrote {report}, with its CSV files and figures beside it.")
