"""The plans that the C step accepts, against the certificate in numpy."""

import numpy as np
import pytest
from oracle.witness import claim_of, excess_of, witness
from tube_adversary import ALL_EVENTS, Adversary, box, shared_rig

import learnrmpc as lr


@pytest.mark.parametrize("seed", range(16))
def test_the_oracle_certifies_what_the_step_accepts(seed):
    rig = shared_rig(seed)
    events = {event: 3 * chance for event, chance in ALL_EVENTS.items()}
    seen = []

    def every_fourth(*arguments):
        seen.append(arguments)
        if len(seen) % 4 == 2:
            witness(*arguments)

    Adversary(rig, seed, 0.5, 1, events, every_fourth).run(12)
    assert len(seen) >= 2


def test_the_oracle_finds_the_closed_form_of_a_tail():
    """Under u = −0.1 x + q, x⁺ = 0.5 x + q ± 0.3 reaches 2 (q + 0.3). So the limit 4 allows q = 1.7."""
    plant = lr.Plant([[0.6]], [1], [1], box([-4], [4]), box([-5], [5]))
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term([], [], -0.3, 0.3)])
    mpc = lr.TubeMPC(plant, W, 1, 1, 2, gain=-0.1)
    mpc([0])
    for q in (1.69, 1.7, 1.71):
        claim = claim_of(mpc)._replace(offsets=np.array([[0], [0], [q]]))
        assert excess_of(mpc, claim) == pytest.approx(2 * (q - 1.7), abs=1e-5)
