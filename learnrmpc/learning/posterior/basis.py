"""A finite basis for a kernel's functions, with a bound on what it misses."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpstrf

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.kernels.evaluation import cross_matrix, diagonal, lower_gram
from learnrmpc.learning.posterior.factor import GramFactor, squared_norms
from learnrmpc.learning.rounding import KERNEL_ROUNDINGS, UNIT_ROUNDOFF

FINEST_TOLERANCE = 1e-12  # of k(x,x). Below it, further points only add rounding errors


class Basis:
    """φ(x) = L⁻¹k(Z, x), for the m points Z of greatest variance and L Lᵀ = k(Z, Z).

    Every f is φᵀθ + g with ‖θ‖² + ‖g‖² ≤ ‖f‖² and |g(x)| ≤ ‖g‖ p(x). That p(x) is the remainder.
    Points are taken from `candidates` until p² is below `tolerance` on all of them, or there are `rank`.
    """

    def __init__(self, kernel: Any, candidates: Array, tolerance: float, rank: int) -> None:
        self.kernel = kernel
        self.variance = float(diagonal(kernel, candidates).max()) or 1.0  # only a scale
        tolerance = max(tolerance, FINEST_TOLERANCE * self.variance)
        _, order, found, _ = dpstrf(lower_gram(kernel, candidates).T, tol=tolerance, overwrite_a=1)
        m = max(1, min(found, rank))
        self.size = m
        self.points = candidates[order[:m] - 1]  # LAPACK counts from 1
        # The jitter exceeds the norm of the factor's rounding error, so k − φᵀφ stays a kernel.
        self.jitter = (m + 1) * (m + KERNEL_ROUNDINGS) * UNIT_ROUNDOFF
        gram = lower_gram(kernel, self.points)
        self.lower = GramFactor(gram, self.jitter * self.variance, overwrite=True).lower

    def __call__(self, X: Array) -> tuple[Array, Array]:
        """φ(x) as the rows of an array in Fortran order, and p(x)² = k(x,x) − ‖φ(x)‖², rounded up."""
        cross = cross_matrix(self.kernel, self.points, X).T
        phi = dtrsm(1.0, self.lower.T, cross, side=1, overwrite_b=1)
        squared_remainder = (1 + self.jitter) * diagonal(self.kernel, X) - squared_norms(phi)
        if not np.all(squared_remainder >= 0):
            raise InputError("kernel is not positive semidefinite: it gives a negative variance.")
        return phi, squared_remainder

    def function(self, theta: Array, X: Array) -> Array:
        """φ(x)ᵀθ, at less cost and precision than through φ. No bound may rest on it."""
        coefficients = solve_triangular(self.lower, theta, trans="T", lower=True, check_finite=False)
        return cross_matrix(self.kernel, X, self.points) @ coefficients
