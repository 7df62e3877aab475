"""`Problem` and `Design`: the way from a log to a controller, which the commands take too.

The methods import what they need, so that a mistake in a file is reported without the wait for scikit-learn.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from learnrmpc.errors import InputError, LearnRMPCError
from learnrmpc.io.files import PathLike, as_path, make_folder, output_path, read_bytes, write_atomically
from learnrmpc.plant import Plant
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.problem.model import CONTROLLERS, ProblemData
from learnrmpc.workflow.problem.reading import parse_problem
from learnrmpc.workflow.problem.tables import plain_text
from learnrmpc.workflow.requirements import check_model
from learnrmpc.workflow.suggest.filling import check_destination, filled_copy
from learnrmpc.workflow.suggest.printing import as_toml
from learnrmpc.workflow.suggest.proposal import FileProposal

if TYPE_CHECKING:
    from learnrmpc.control.robust.mpc import RobustMPC
    from learnrmpc.control.tube.mpc import TubeMPC
    from learnrmpc.sets.disturbance import DisturbanceSets
    from learnrmpc.workflow.report.summary import DesignSummary
    from learnrmpc.workflow.result import Result


class Problem:
    """A problem file: the plant, its limits, the logs, the assumptions and the controller's settings.

    Get one from `Problem.load`. No method changes it.

    Attributes
    ----------
    path : Path
        The file that it was loaded from. The paths of its logs start from that folder.
    findings : list of Finding
        The warnings of the `suggest` that made it, if one did.
    proposals : str
        What that `suggest` filled in, as lines of TOML with its notes as comments.

    Examples
    --------
    >>> filled = lr.Problem.load("problem.toml").suggest()  # doctest: +SKIP
    >>> filled.design().save("design")  # doctest: +SKIP
    """

    def __init__(
        self, path: Path, source: bytes, controller: str | None, proposal: FileProposal | None
    ) -> None:
        self.path = path
        self.findings: list[Finding] = list(proposal.warnings) if proposal else []
        self.proposals = as_toml(proposal) if proposal else ""
        self._source = source
        self._controller = controller
        self._entries = proposal.entries if proposal else []

    @classmethod
    def load(cls, path: PathLike, *, controller: str | None = None) -> Problem:
        """Read and check a problem file. Its logs are read by `suggest` and `design`.

        Parameters
        ----------
        path : str or Path
        controller : {"robust", "tube"}, optional
            The type to design, in place of that in the file. `save` does not write it.
        """
        if controller is not None and controller not in CONTROLLERS:
            raise InputError(f'controller must be "robust" or "tube", not {controller!r}.')
        file = as_path(path)
        problem = cls(file, read_bytes(file), controller, None)
        _ = problem._data  # which raises now if the file is bad
        return problem

    @property
    def plant(self) -> Plant:
        """The sampled plant, with its limits and noises. It is an error if `suggest` has yet to fit it."""
        check_model(self._data)
        return self._data.plant

    def suggest(self, *, progress: Callable[[str, float | None], object] | None = None) -> Problem:
        """A copy with whatever is missing filled in from the log: the assumptions, and even the model.

        Read its `proposals` and `findings`: the guarantee is only as good as the assumptions.
        `progress` is as for `design`.
        """
        from learnrmpc.workflow.suggest.completing import complete
        from learnrmpc.workflow.suggest.search import search
        from learnrmpc.workflow.suggest.steps import propose

        report = progress or (lambda stage, done: None)
        if self._data.open_choices:
            proposal = complete(self._data, report)
        elif self._data.has_model:
            proposal = propose(self._data, lambda done: report("Fitting the log", done))
        else:
            proposal = search(self._data, report)
        return Problem(self.path, self._filled, self._controller, proposal)

    def save(self, path: PathLike) -> None:
        """Write the problem file, with your comments and layout, and with paths that still find the logs.

        No file is replaced, except an unedited one that this method or `learnrmpc suggest` wrote.
        """
        destination = output_path(path)
        check_destination(self.path, destination)
        data = filled_copy(self.path, self._source, self._entries, destination.parent)
        make_folder(destination.parent)
        write_atomically(destination, data)

    def design(self, *, progress: Callable[[str, float | None], object] | None = None) -> Design:
        """Learn W(x), check it against the log, design the controller, and simulate it.

        Parameters
        ----------
        progress : callable, optional
            It is told the name of each stage, and the share of it that is done or else None.

        Raises
        ------
        InputError
            If an assumption is missing, or a log cannot be read.
        CertificationError
            If no W(x) fits the learning part. Any later failure is kept as `Design.failure`, so that
            the report can show what led to it.
        """
        from learnrmpc.workflow.design import design

        return Design(design(self._data, progress))

    def check_folder(self, folder: PathLike) -> None:
        """Raise now if `Design.save` would refuse this folder, to spare the wait for a design."""
        from learnrmpc.workflow.outputs import check_folder

        check_folder(self._data, as_path(folder))

    def __repr__(self) -> str:
        return f"<Problem from {self.path}, with {len(self._entries)} suggested value(s)>"

    # These two wait until they are needed, so that a file that cannot be edited still has its proposals.
    @cached_property
    def _filled(self) -> bytes:
        if not self._entries:
            return self._source
        return filled_copy(self.path, self._source, self._entries, self.path.parent)

    @cached_property
    def _data(self) -> ProblemData:
        return parse_problem(plain_text(self.path, self._filled), self.path, controller=self._controller)


class Design:
    """What `Problem.design` found. Printing it gives the main results.

    Attributes
    ----------
    W : DisturbanceSets or None
        None if the log refutes it.
    controller : TubeMPC, RobustMPC or None
        The controller of the report, before its first step. It steers to the target under
        `[controller]`. None if the file asks for none, or none could be certified. Using it changes
        nothing that `save` writes.
    findings : list of Finding
        What failed, and then every warning. It is empty if the report's banner is green.
    warnings : list of Finding
        The warnings alone.
    failure : LearnRMPCError or None
        Why W was refuted, no controller was found, or the simulation failed.
    """

    def __init__(self, result: Result) -> None:
        self.W: DisturbanceSets | None = None if result.refutations else result.W
        self.controller: RobustMPC | TubeMPC | None = copy.deepcopy(result.controller)
        self.findings: list[Finding] = result.findings
        self.warnings: list[Finding] = list(result.warnings)
        self.failure: LearnRMPCError | None = result.failure
        self._result = result

    def save(self, folder: PathLike) -> None:
        """Write the report, W(x), the controller and the other files of `learnrmpc design`.

        An earlier design in the folder is replaced, all together or not at all. No other file is.
        """
        from learnrmpc.workflow.outputs import write_outputs

        write_outputs(self._result, self._summary, as_path(folder))

    def __str__(self) -> str:
        from learnrmpc.workflow.report.summary import headlines

        return "\n".join(headlines(self._summary))

    def __repr__(self) -> str:
        return f"<Design of {self._result.problem.title!r}, with {len(self.findings)} finding(s)>"

    @cached_property
    def _summary(self) -> DesignSummary:
        from learnrmpc.workflow.report.summarising import summarise

        return summarise(self._result)
