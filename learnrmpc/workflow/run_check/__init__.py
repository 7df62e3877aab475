"""Judging a recorded run against a saved design, as `learnrmpc check` does."""
