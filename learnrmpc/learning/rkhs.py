"""A released path of `sample_rkhs_function`, which users may still import."""

from learnrmpc.learning.kernels.rkhs import sample_rkhs_function

__all__ = ["sample_rkhs_function"]
