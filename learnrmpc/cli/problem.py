"""`learnrmpc init`, `suggest` and `design`: from a problem file and a log to a controller."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from learnrmpc.cli.progress import ProgressDisplay
from learnrmpc.errors import InputError


def register(commands: Any) -> None:
    """Add the commands to the subparsers."""
    init = commands.add_parser(
        "init",
        help="write a problem file to start from, for your log or for a sample",
        description="With --log, write a problem.toml for your own recording, which needs no model. "
        "Without it, write a commented example and its simulated log.csv. No file is ever replaced.",
    )
    init.add_argument("folder", nargs="?", default=".", help="where to write (default: here)")
    init.add_argument(
        "--bare",
        action="store_true",
        help="write a cart with an encoder, and leave its assumptions for suggest",
    )
    own = init.add_argument_group("your own log")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    own.add_argument("--log", metavar="FILE", help="the recordings", **many)
    own.add_argument("--outputs", metavar="NAME", help="the one column to control", **many)
    own.add_argument("--inputs", metavar="NAME", help="the columns that the controller will set", **many)
    own.add_argument("--measured", metavar="NAME", help="measured disturbances, such as the weather", **many)
    own.add_argument("--time", metavar="NAME", help="the column of time stamps")
    own.add_argument("--step", metavar="S", type=float, help="the time between rows, in place of --time")
    init.set_defaults(run=run_init)

    suggest = commands.add_parser(
        "suggest",
        help="fill in what a problem file lacks, from its log",
        description="Propose the noises, the kernel, a delay and more. For a file with no model, also find "
        "the model, the step, the weights and a trial run. These are assumptions, not proofs.",
    )
    suggest.add_argument("problem", help="the problem file")
    suggest.add_argument(
        "-o",
        "--out",
        metavar="FILE",
        help="write a copy of the problem file with the proposals filled in (default: print lines to paste)",
    )
    suggest.set_defaults(run=run_suggest)

    design = commands.add_parser(
        "design",
        help="learn W(x) from a log, design a controller, and write a report",
        description="Learn, design and simulate. Write W(x), the controller, the sets and report.html. "
        "The status is 0, 1 if something could not be certified, or 2 for bad input.",
    )
    design.add_argument("problem", help="the problem file")
    design.add_argument(
        "-o",
        "--out",
        default="learnrmpc-design",
        metavar="FOLDER",
        help="where to write; an earlier design there is replaced (default: %(default)s)",
    )
    design.add_argument("--controller", choices=("robust", "tube"), help="in place of the type in the file")
    design.set_defaults(run=run_design)


def _quoted(path: Path) -> str:
    """A path as it would be typed in a shell."""
    return f'"{path}"' if " " in str(path) else str(path)


def _warn(warnings: Iterable[object]) -> None:
    sys.stdout.flush()  # so that the warnings come last, where they are read
    for warning in warnings:
        print(f"learnrmpc: warning: {warning}", file=sys.stderr)


def _init_from_log(arguments: argparse.Namespace) -> None:
    from learnrmpc.io.files import as_path, output_path
    from learnrmpc.workflow.first_file import Columns, write_first_file

    if arguments.bare or not arguments.log:
        raise InputError("Columns need --log FILE, and neither goes with --bare, which writes a sample.")
    columns = Columns(arguments.outputs, arguments.inputs, arguments.measured, arguments.time, arguments.step)
    files = list(map(as_path, arguments.log))
    problem, notes = write_first_file(output_path(arguments.folder), files, columns)
    print(f"Wrote {problem}. Review its limits. Next: learnrmpc {_suggest_command(problem)}")
    _warn(notes)


def _suggest_command(problem: Path) -> str:
    return f"suggest {_quoted(problem)} --out {_quoted(problem.with_name('filled.toml'))}"


def run_init(arguments: argparse.Namespace) -> None:
    """Write the starting point."""
    from learnrmpc.io.files import output_path
    from learnrmpc.workflow.starter import write_starter

    own = (arguments.log, arguments.outputs, arguments.inputs, arguments.measured, arguments.time)
    if any(own) or arguments.step is not None:
        _init_from_log(arguments)
        return
    problem, log = write_starter(output_path(arguments.folder), bare=arguments.bare)
    following = _suggest_command(problem) if arguments.bare else f"design {_quoted(problem)}"
    print(f"Wrote {problem} and {log}. Next: learnrmpc {following}")


def run_suggest(arguments: argparse.Namespace) -> None:
    """Print proposals as TOML, and with --out fill them into a copy of the file."""
    from learnrmpc.io.files import output_path
    from learnrmpc.workflow.api import Problem
    from learnrmpc.workflow.suggest.filling import check_destination

    problem = Problem.load(arguments.problem)
    destination = None if arguments.out is None else output_path(arguments.out)
    if destination:
        check_destination(problem.path, destination)  # before the wait
    with ProgressDisplay() as progress:
        filled = problem.suggest(progress=progress)
    print(filled.proposals)
    if destination:
        filled.save(destination)
        print(f"\nWrote {destination}. Next: learnrmpc design {_quoted(destination)}")
    _warn(filled.findings)


def run_design(arguments: argparse.Namespace) -> None:
    """Run the whole chain. What was found is written even if a later step fails."""
    from learnrmpc.io.files import output_path
    from learnrmpc.workflow.api import Problem

    problem = Problem.load(arguments.problem, controller=arguments.controller)
    folder = output_path(arguments.out)
    problem.check_folder(folder)  # before the wait
    with ProgressDisplay() as progress:
        design = problem.design(progress=progress)
        progress("Writing the report", None)
        design.save(folder)
    print(design)
    print(f"Wrote {folder / 'report.html'}, with the other files beside it.")
    _warn(design.warnings)
    if design.failure:
        raise design.failure
