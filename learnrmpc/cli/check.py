"""`learnrmpc check`: did a recorded run keep what a saved design promised and assumed?"""

from __future__ import annotations

import argparse
from typing import Any


def register(commands: Any) -> None:
    """Add the command to the subparsers."""
    check = commands.add_parser(
        "check",
        help="judge recorded runs against a saved design",
        description="Check that the logs kept the limits and rates, stayed in W(x) and the noises' bounds, "
        "and kept time. Nothing is learned or written. The status is 0, 1 on a breach, or 2 for bad input.",
    )
    check.add_argument("design", help="the folder that `learnrmpc design` wrote")
    check.add_argument(
        "logs", nargs="+", metavar="log", help="a recording, with the columns of the design's log"
    )
    check.set_defaults(run=run_check)


def run_check(arguments: argparse.Namespace) -> int:
    """Print the report."""
    from learnrmpc.workflow.run_check.verdict import check_run

    result = check_run(arguments.design, arguments.logs)
    print(result)
    return 1 if result.breaches else 0
