"""The export on an emulated Cortex-M7 and M4."""

import chips
import pytest
import tools

from learnrmpc.control.tube.binding import lib
from learnrmpc.export import footprint

# The M7 has fused multiply-adds, which GNU C uses unless the export stops it. Arduino builds GNU C.
FLAGS = {"M7": ["-std=gnu11", "-O2"], "M4": ["-std=c99", "-Os"]}


def test_the_run_has_all_that_a_step_can_meet(eventful):
    for field in eventful.steps[0].request._fields:
        assert any(getattr(step.request, field) is not None for step in eventful.steps), field
    for event in (lib.LR_LOST, lib.LR_OVERRIDDEN, lib.LR_SET_ASIDE):
        assert any(events & event for events in eventful.events)
    assert {step.status for step in eventful.steps} >= {0, 2}
    passed = {step.u[0] == step.request.wanted[0] for step in eventful.steps if step.request.wanted}
    assert passed == {True, False}
    assert {plan.limits_kept for plan in eventful.plans} == {True, False}


@pytest.mark.parametrize("chip", chips.CHIPS)
def test_a_chip_gives_pythons_inputs_to_the_last_bit(eventful, chip, tmp_path):
    tools.require(*chips.PROGRAMS)
    printed = chips.write(eventful.mpc, eventful.steps, tmp_path, wished=eventful.wished)
    run = chips.replay(tmp_path, chip, FLAGS[chip])
    assert run.difference == 0 and len(run.instructions) == len(eventful.steps)
    assert {name for name in run.needs if not name.startswith("__aeabi_")} <= {"memcpy", "memset", "sqrt"}
    assert 500 < run.stack < footprint.STACK_BYTES
    assert 0 <= printed.ram - run.ram <= 16
    assert printed.data == pytest.approx(run.data, rel=0.1)
    if chip == "M7":
        assert run.code == pytest.approx(footprint.CODE_BYTES, rel=0.2)
