"""A released path of `suggest` and `Suggestion`, which users may still import."""

from learnrmpc.learning.suggestions.kernel import Suggestion, suggest

__all__ = ["Suggestion", "suggest"]
