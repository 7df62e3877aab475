"""`learnrmpc demo`: the paper's control example, from samples to a closed loop."""

from __future__ import annotations

import argparse
import re
from typing import Any

from learnrmpc.errors import InfeasibleError, InputError


def register(commands: Any) -> None:
    """Add the command to the subparsers."""
    parser = commands.add_parser(
        "demo",
        help="run the paper's mass-spring-damper example",
        description="Learn a random nonlinearity from 100 samples, tighten the constraints, run the closed "
        "loop, and write figures and the trajectory. The robust controller has a design for fewer than half "
        "of the seeds; the default seed is one of those.",
    )
    # argparse would take the start "-8,-3" or "-1e1" for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("--seed", type=int, help="of the ground truth and its samples")
    bounds = ("martingale", "mixture", "independent", "union")
    add("--bound", choices=bounds, default=bounds[0], help="(default: martingale, the paper's Theorem 1)")
    add("--controller", choices=("robust", "tube"), default="robust", help="(default: %(default)s)")
    add("--backend", choices=("cvxpy", "daqp"), help="of the robust controller (default: cvxpy)")
    add("--x0", nargs="+", metavar="X", help="the start, as in '--x0 6 -3' or '--x0 6,-3'")
    add("--steps", type=int, default=60, help="(default: %(default)s)")
    add(
        "-o",
        "--out",
        default="learnrmpc-demo",
        metavar="FOLDER",
        help="where to write; an earlier demo there is replaced (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Print the summary line by line, so that what was learned shows even if no controller exists."""
    from learnrmpc.experiments import demo
    from learnrmpc.io.files import output_path

    if arguments.controller == "tube" and arguments.backend == "cvxpy":
        raise InputError("--backend cvxpy is for --controller robust. The tube controller always uses daqp.")
    lines = demo.run_demo(
        output_path(arguments.out),
        demo.DEFAULT_SEED if arguments.seed is None else arguments.seed,
        arguments.bound,
        arguments.controller,
        arguments.backend or "cvxpy",
        demo.DEFAULT_START if arguments.x0 is None else _numbers(arguments.x0),
        arguments.steps,
    )
    try:
        for line in lines:
            print(line, flush=True)
    except InfeasibleError as error:
        raise InfeasibleError(f"{error} Here, try {_remedies(arguments, error)}.") from None


def _remedies(arguments: argparse.Namespace, error: InfeasibleError) -> str:
    remedies = []
    if error.trajectory is not None:  # the design exists
        remedies.append("another --x0")
    if arguments.controller != "tube":
        remedies.append("--controller tube")
    if arguments.bound != "union":
        remedies.append("--bound union")
    return " or ".join(remedies) or "another --seed"


def _numbers(words: list[str]) -> list[float]:
    try:
        return [float(word) for word in " ".join(words).replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--x0 must be two numbers, not {' '.join(words)!r}.") from None
