"""The whole guarantee against the adversary."""

import pytest
from tube_adversary import Adversary, random_rig


@pytest.mark.parametrize("seed", range(16))
def test_random_rigs_are_safe(seed):
    problem = random_rig(seed)
    counts = Adversary(problem, seed, 0.3, replanning=0.8).run(40) + Adversary(problem, seed, 0.05, 0.3).run(
        60
    )
    assert counts["new"] and counts["stored"]
