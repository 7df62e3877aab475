"""A released path of `to_control_system`, which users may still import."""

from learnrmpc.interop.python_control import to_control_system

__all__ = ["to_control_system"]
