"""A released path of `Polytope`, which users may still import."""

from learnrmpc.geometry.polytope import Polytope

__all__ = ["Polytope"]
