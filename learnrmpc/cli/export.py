"""`learnrmpc export`: a design's controller as C, for a machine with no Python."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from learnrmpc.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from learnrmpc.export.sources import Captions


def register(commands: Any) -> None:
    """Add the command to the subparsers."""
    export = commands.add_parser(
        "export",
        help="write a design's controller as C, for a chip",
        description="Write the controller as a folder of C99 that needs no Python and no heap, and print the "
        "RAM and flash that it needs. An earlier export is replaced; a file of your own never is.",
    )
    export.add_argument("design", help="the folder that `learnrmpc design` wrote, or a saved controller")
    export.add_argument("--out", default="learnrmpc-export", metavar="DIR", help="default: %(default)s")
    export.add_argument(
        "--name",
        default="controller",
        help="the C identifier that starts the names of its files and functions (default: %(default)s)",
    )
    export.add_argument(
        "--reference-states",
        nargs="+",
        metavar="STATE",
        help="the states that a reference names, by name or by index from 0 (default: all)",
    )
    export.add_argument(
        "--reference-rows",
        type=int,
        default=1,
        metavar="N",
        help="the most rows of a reference that are used, for a preview (default: %(default)s)",
    )
    export.set_defaults(run=run_export)


def run_export(arguments: argparse.Namespace) -> None:
    """Write the folder, and print how a run starts and what it needs."""
    from learnrmpc.export.folder import write_export
    from learnrmpc.io.controllers import load_controller

    mpc = load_controller(arguments.design)
    captions = _captions(arguments.design, mpc.plant)
    states = arguments.reference_states
    if states is not None:
        states = [_index(state, captions.states) for state in states]
    signals, needs = write_export(
        mpc, arguments.out, arguments.name, states, arguments.reference_rows, captions
    )
    print(f"Wrote {arguments.name} to {arguments.out}. Its README.md says how to build and run it.\n")
    print(f"{signals}\n\n{needs}")


def _captions(design: str, plant: Any) -> Captions:
    """The names in the design's problem file. A controller that was saved from Python has none."""
    from learnrmpc.export.sources import Captions
    from learnrmpc.io.files import as_path
    from learnrmpc.workflow.saved import read_saved_problem

    if not (as_path(design) / "summary.json").is_file():
        return Captions()
    problem = read_saved_problem(as_path(design))
    names = (problem.state_names, problem.output_names, problem.input_names, problem.measured_names)
    if tuple(map(len, names)) != (plant.n_states, plant.n_outputs, plant.n_inputs, plant.n_measured):
        return Captions()  # another controller was saved over the design's
    return Captions(problem.title, *names)


def _index(state: str, names: Sequence[str]) -> int:
    if state in names:
        return names.index(state)
    if state.isdecimal():
        return int(state)
    known = f"one of {list(names)}, or " if names else ""
    raise InputError(f"--reference-states takes {known}a state's index from 0, not {state!r}.")
