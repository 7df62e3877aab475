"""What `design` finds."""

from __future__ import annotations

from dataclasses import dataclass, field

from learnrmpc._checks import Array
from learnrmpc.control.robust.mpc import RobustMPC
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.control.tube.mpc import TubeMPC
from learnrmpc.errors import LearnRMPCError
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.checks.fit import Comparison
from learnrmpc.workflow.checks.reach import FeatureReach, TermReach
from learnrmpc.workflow.checks.residuals import Scatter
from learnrmpc.workflow.findings import Finding
from learnrmpc.workflow.labelling import TermLabels
from learnrmpc.workflow.loop.controller import ControlDesign
from learnrmpc.workflow.loop.trial import Trial
from learnrmpc.workflow.parts import Parts
from learnrmpc.workflow.problem.model import ProblemData, Unknown


@dataclass(frozen=True)
class TermResult:
    """One unknown term: its labels, and what they say of its table."""

    term: Unknown
    labels: TermLabels
    residuals: Array  # of each label within the limits, and NaN for the others
    outer_residuals: Array  # likewise, beyond the limits
    comparison: Comparison
    scatter: Scatter
    reach: TermReach


@dataclass
class Result:
    """Everything that was found, up to the step that failed, if one did."""

    problem: ProblemData
    parts: Parts
    W: DisturbanceSets
    terms: list[TermResult]
    inputs: list[FeatureReach]
    warnings: list[Finding] = field(default_factory=list)
    refutations: list[Finding] = field(default_factory=list)  # of W, by labels in any part of the log
    control: ControlDesign | None = None
    trial: Trial | None = None
    failure: LearnRMPCError | None = None

    @property
    def findings(self) -> list[Finding]:
        """What failed, if anything did, and then the warnings."""
        if self.refutations or self.failure is None:
            return [*self.refutations, *self.warnings]
        code = "no-controller" if self.controller is None else "simulation-failed"
        return [Finding(code, str(self.failure)), *self.warnings]

    @property
    def controller(self) -> RobustMPC | TubeMPC | None:
        """The controller, before any step."""
        return self.control.controller if self.control else None

    @property
    def run(self) -> Trajectory | None:
        """The simulation, as far as it got."""
        return self.trial.trajectory if self.trial else None
