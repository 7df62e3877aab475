"""The version, for the modules that write it into files."""

__version__ = "0.3.0"
