"""Arithmetic in a problem file. `sets.formula` has the grammar."""

from learnrmpc.sets.formula import Formula, parse_formula, symbols

__all__ = ["Formula", "parse_formula", "symbols"]
