"""The values of `BoundedGP(bound=...)`: one class in one file for each.

`registry` lists them, and the tests run on every one in that list.
docs/method-learning.md has the proofs.
"""
