"""The kernel and the range that an [[unknown]] assumes."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from learnrmpc._checks import Array
from learnrmpc.learning.tabulate.ranges import term_range
from learnrmpc.workflow.problem.model import KERNELS, ProblemData, Unknown


def kernel_of(term: Unknown) -> Any:
    """As scikit-learn has it."""
    if not term.features:
        return ConstantKernel(term.settings["variance"])
    scales = np.ravel(term.settings["length_scale"]).tolist()
    scale = scales[0] if len(scales) == 1 else scales
    shape = RBF(scale) if term.kernel == "se" else Matern(scale, nu=KERNELS[term.kernel])
    return term.settings["variance"] * shape


def range_of(term: Unknown) -> tuple[float, float]:
    """The values that the term less its known part can take anywhere, its unmodelled part included."""
    settings = term.settings
    error = settings.get("kernel_error", 0)
    return term_range(kernel_of(term), settings["rkhs_bound"], term.prior, term.unmodelled, error)


def whole_ranges(problem: ProblemData) -> Array:
    """A row (least, most) for each term, with its known part within the limits."""
    known = [(part.lower.min(), part.upper.max()) if part else (0.0, 0.0) for part in problem.known_tables()]
    return np.array([range_of(term) for term in problem.terms]) + known
