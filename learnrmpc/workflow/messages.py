"""The library's messages, as the user of a problem file should read them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from learnrmpc.sets.formula import symbols
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import ProblemData

_ROUNDING = 1e-12


def vector(values: list[float]) -> str:
    """Four digits each, with what is only rounding shown as 0."""
    floor = _ROUNDING * max(1.0, *map(abs, values))
    return "(" + ", ".join(f"{value if abs(value) > floor else 0:.4g}" for value in values) + ")"


def with_names(problem: ProblemData, message: str) -> str:
    """The message with the problem's own names for x[i], u[j], y[k], d[j] and v[j]."""
    plant = problem.plant
    names = dict(zip(symbols(plant.n_states, plant.n_inputs), problem.feature_names, strict=True))
    names |= {f"y[{k}]": name for k, name in enumerate(problem.output_names)}
    names |= {f"d[{j}]": term.name for j, term in enumerate(problem.terms)}
    names |= {f"v[{j}]": name for j, name in enumerate(problem.measured_names)}
    return re.sub(r"\b[xuydv]\[\d+\]", lambda match: names.get(match[0], match[0]), message)


@contextmanager
def collecting_warnings(problem: ProblemData, findings: list[Finding], code: str) -> Iterator[None]:
    """Append the library's warnings to `findings`, so that the report has them. Others pass as they are.

    Of those that differ only in their numbers, as from step to step of a run, the first is kept.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        by_wording: dict[str, str] = {}
        for each in caught:
            if issubclass(each.category, UserWarning):
                message = with_names(problem, str(each.message))
                by_wording.setdefault(re.sub(r"[-+.\de]*\d", "", message), message)
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        findings += [Finding(code, text) for text in by_wording.values()]
