"""Learning-based robust MPC with rigorous Gaussian-process error bounds.

Names load on first use, so reading a saved W(x) imports neither cvxpy nor scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from learnrmpc._version import __version__ as __version__

if TYPE_CHECKING:
    import learnrmpc.plotting as plotting  # noqa: F401
    from learnrmpc.control.plan import Plan as Plan
    from learnrmpc.control.robust.mpc import RobustMPC as RobustMPC
    from learnrmpc.control.simulation import Trajectory as Trajectory
    from learnrmpc.control.simulation import simulate as simulate
    from learnrmpc.control.tube.mpc import TubeMPC as TubeMPC
    from learnrmpc.control.tube.safety_filter import SafetyFilter as SafetyFilter
    from learnrmpc.errors import AssumptionWarning as AssumptionWarning
    from learnrmpc.errors import CertificationError as CertificationError
    from learnrmpc.errors import InfeasibleError as InfeasibleError
    from learnrmpc.errors import InputError as InputError
    from learnrmpc.errors import LearnRMPCError as LearnRMPCError
    from learnrmpc.experiments.coverage import coverage_study as coverage_study
    from learnrmpc.export.folder import export_c as export_c
    from learnrmpc.geometry.polytope import Polytope as Polytope
    from learnrmpc.interop.casadi import to_casadi as to_casadi
    from learnrmpc.interop.python_control import to_control_system as to_control_system
    from learnrmpc.io.controllers import load_controller as load_controller
    from learnrmpc.io.export import export_sets as export_sets
    from learnrmpc.io.logs.reading import read_log as read_log
    from learnrmpc.io.saving import load_disturbance_sets as load_disturbance_sets
    from learnrmpc.learning.gp import BoundedGP as BoundedGP
    from learnrmpc.learning.kernels.mismatch import se_kernel_error as se_kernel_error
    from learnrmpc.learning.kernels.mismatch import se_norm_bound as se_norm_bound
    from learnrmpc.learning.kernels.rkhs import sample_rkhs_function as sample_rkhs_function
    from learnrmpc.learning.labels.outputs import labels_from_outputs as labels_from_outputs
    from learnrmpc.learning.labels.transitions import Labels as Labels
    from learnrmpc.learning.labels.transitions import labels_from_log as labels_from_log
    from learnrmpc.learning.labels.weighted import WindowLabels as WindowLabels
    from learnrmpc.learning.membership.conflict import LabelConflictError as LabelConflictError
    from learnrmpc.learning.selection import select_samples as select_samples
    from learnrmpc.learning.suggestions.kernel import Suggestion as Suggestion
    from learnrmpc.learning.suggestions.kernel import suggest as suggest
    from learnrmpc.learning.tabulate.disturbance import disturbance_sets as disturbance_sets
    from learnrmpc.learning.tabulate.ranges import term_range as term_range
    from learnrmpc.plant import Plant as Plant
    from learnrmpc.plant import lqr as lqr
    from learnrmpc.sets.disturbance import DisturbanceSets as DisturbanceSets
    from learnrmpc.sets.invariant import maximal_invariant_set as maximal_invariant_set
    from learnrmpc.sets.invariant import minimal_invariant_set as minimal_invariant_set
    from learnrmpc.sets.term import Term as Term
    from learnrmpc.sets.tightening import tighten as tighten
    from learnrmpc.workflow.api import Design as Design
    from learnrmpc.workflow.api import Problem as Problem
    from learnrmpc.workflow.findings import Finding as Finding
    from learnrmpc.workflow.run_check.verdict import RunCheck as RunCheck
    from learnrmpc.workflow.run_check.verdict import check_run as check_run

_MODULES = {
    "Plan": "control.plan",
    "to_control_system": "interop.python_control",
    "RobustMPC": "control.robust.mpc",
    "Trajectory": "control.simulation",
    "simulate": "control.simulation",
    "TubeMPC": "control.tube.mpc",
    "SafetyFilter": "control.tube.safety_filter",
    "AssumptionWarning": "errors",
    "CertificationError": "errors",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "LearnRMPCError": "errors",
    "coverage_study": "experiments.coverage",
    "load_controller": "io.controllers",
    "export_sets": "io.export",
    "export_c": "export.folder",
    "to_casadi": "interop.casadi",
    "Labels": "learning.labels.transitions",
    "Suggestion": "learning.suggestions.kernel",
    "labels_from_log": "learning.labels.transitions",
    "read_log": "io.logs.reading",
    "load_disturbance_sets": "io.saving",
    "disturbance_sets": "learning.tabulate.disturbance",
    "BoundedGP": "learning.gp",
    "se_kernel_error": "learning.kernels.mismatch",
    "se_norm_bound": "learning.kernels.mismatch",
    "sample_rkhs_function": "learning.kernels.rkhs",
    "select_samples": "learning.selection",
    "suggest": "learning.suggestions.kernel",
    "Term": "sets.term",
    "labels_from_outputs": "learning.labels.outputs",
    "WindowLabels": "learning.labels.weighted",
    "LabelConflictError": "learning.membership.conflict",
    "term_range": "learning.tabulate.ranges",
    "Plant": "plant",
    "lqr": "plant",
    "DisturbanceSets": "sets.disturbance",
    "maximal_invariant_set": "sets.invariant",
    "minimal_invariant_set": "sets.invariant",
    "Polytope": "geometry.polytope",
    "tighten": "sets.tightening",
    "Problem": "workflow.api",
    "Design": "workflow.api",
    "Finding": "workflow.findings",
    "check_run": "workflow.run_check.verdict",
    "RunCheck": "workflow.run_check.verdict",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "plotting":
        return import_module("learnrmpc.plotting")
    if name not in _MODULES:
        raise AttributeError(f"module 'learnrmpc' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"learnrmpc.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plotting"]
