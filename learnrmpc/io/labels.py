"""A released path of `labels_from_log` and `Labels`, which users may still import."""

from learnrmpc.learning.labels.transitions import Labels, labels_from_log

__all__ = ["Labels", "labels_from_log"]
