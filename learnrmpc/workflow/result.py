"""What `design` finds."""

from __future__ import annotations

from dataclasses import dataclass, field

from learnrmpc._checks import Array
from learnrmpc.control.trajectory import Trajectory
from learnrmpc.errors import LearnRMPCError
from learnrmpc.sets.disturbance import DisturbanceSets
from learnrmpc.workflow.checks.fit import Comparison
from learnrmpc.workflow.checks.reach import FeatureReach, TermReach
from learnrmpc.workflow.checks.residuals import Scatter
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
    warnings: list[str] = field(default_factory=list)
    refuted: bool = False  # by a label in any part of the log
    control: ControlDesign | None = None
    trial: Trial | None = None
    failure: LearnRMPCError | None = None

    @property
    def run(self) -> Trajectory | None:
        """The simulation, as far as it got."""
        return self.trial.trajectory if self.trial else None
