"""A tube controller as a folder of C: the runtime as it is, and the design as data."""
