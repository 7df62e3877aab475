"""A released path of `disturbance_sets`, which users may still import."""

from learnrmpc.learning.tabulate.disturbance import disturbance_sets

__all__ = ["disturbance_sets"]
