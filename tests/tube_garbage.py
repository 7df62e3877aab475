"""Garbage for the C step: in all that a caller passes, and in all that the search proposes.

As a script, this attacks a library that was built with `PATCHES`: python tube_garbage.py LIBRARY RIGS.pickle
"""

import copy
import pickle
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from oracle.witness import claim_of, excess_of
from tube_adversary import ALL_EVENTS, Adversary, check_input, keeps, view_of
from tube_builds import Patch, set_switches, use

from learnrmpc.control.tube.binding import lib, read
from learnrmpc.control.tube.request import Request

GARBAGE = [np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, 1e300, -1e155, 1e30, -1e9, 5e-324]
SPOILED_SEARCH, STALE_SCRATCH, OVERRUN = range(3)
PASSED = "All attacks were withstood."

PREAMBLE = r"""
#include <math.h>
#include <sanitizer/asan_interface.h>

enum { SPOILED_SEARCH, STALE_SCRATCH, OVERRUN, GAP = 64 };
static int is_stepping;

static double uniform(void) {
    static unsigned long long seed = 1;
    seed = seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return (double)(seed >> 11) / (double)(1ULL << 53);
}

/* At times, makes one entry garbage or moves all at random. Returns whether it did. */
static int spoil(double *values, int count, double chance) {
    const double garbage[] = {NAN, INFINITY, -INFINITY, 1e300, -1e300, 1e15, -1e8};
    if (!IS_ON(SPOILED_SEARCH) || uniform() > chance) {
        return 0;
    }
    if (uniform() < 0.5) {
        values[(int)(uniform() * count)] = garbage[(int)(uniform() * 7)];
        return 1;
    }
    const double size = pow(10, 3 * uniform() - 2);
    for (int i = 0; i < count; i++) {
        values[i] += size * (uniform() - 0.5);
    }
    return 1;
}
"""
WITH_GAPS = r"""
static double *take_with_gap(lr_arena *arena, int count) {
    double *start = lr_take(arena, count + GAP);
    if (start && is_stepping) {
        ASAN_POISON_MEMORY_REGION(start + count, GAP * sizeof *start);
    }
    return start;
}
#define lr_take(arena, count) take_with_gap(arena, count)
"""
# The gaps are poisoned only during a step, since Python copies and reuses the memory.
AROUND_STEP = r"""
static int lr_step(const lr_design *designs, lr_run *run, double *state, const double *y,
                   const lr_request *request, double *u) {
    lr_sizes sizes[LR_SLOTS] = {{0}};
    for (int slot = 0; slot < LR_SLOTS; slot++) {
        lr_work w;
        if (designs[slot].data) {
            sizes[slot] = lr_open(&w, &designs[slot], run, state);
        }
        for (size_t i = 0; IS_ON(STALE_SCRATCH) && i < sizes[slot].scratch; i++) {
            designs[slot].scratch[i] = NAN;
        }
    }
    is_stepping = 1;
    const int status = plain_step(designs, run, state, y, request, u);
    is_stepping = 0;
    for (int slot = 0; slot < LR_SLOTS; slot++) {
        ASAN_UNPOISON_MEMORY_REGION(state, sizes[slot].state * sizeof *state);
        ASAN_UNPOISON_MEMORY_REGION(designs[slot].kept, sizes[slot].kept * sizeof *state);
        ASAN_UNPOISON_MEMORY_REGION(designs[slot].scratch, sizes[slot].scratch * sizeof *state);
    }
    return status;
}
"""
OFFSETS = "trial.offsets, (d->horizon + 1) * d->inputs"
PATCHES = [
    Patch("memory.h", "static inline int lr_tail_column(", WITH_GAPS + "@"),
    Patch("memory.h", "w->known = lr_take(", "w->known = (lr_take)("),  # `input` must follow it directly
    Patch("memory.h", "w->reading = lr_take(arena, d->outputs", "@ - IS_ON(OVERRUN)"),
    Patch("memory.h", "#endif", "#undef lr_take\n@"),
    Patch("step.h", "static int lr_step(", "static int plain_step("),
    Patch("step.h", "#endif", AROUND_STEP + "@"),
    Patch(
        "certificate.h",
        "w->run->certificates++;",
        f"@ spoil(w->{OFFSETS}, 0.3); spoil(w->trial_input, d->inputs, 0.2);",
    ),
    Patch("certificate.h", "lr_move_inside(w, offset)", "(@ | spoil(offset, d->inputs, 0.05))"),
    Patch(
        "tail.h",
        "tail->is_closed = 0;",
        "@ double spoiled[d->terms * LR_MAX_FEATURES]; memcpy(spoiled, slopes, sizeof spoiled);"
        "spoil(spoiled, d->terms * LR_MAX_FEATURES, 0.3); slopes = spoiled;",
    ),
    Patch(
        "step.h",
        "lr_rescue(last);",
        f"@ spoil(last->{OFFSETS}, 0.3); spoil(last->trial_input, d->inputs, 0.5);",
    ),
]


def feed_garbage(rig, seed, steps, oracle_every=0):
    """Drive the C interface, past Python's checks, with garbage in one field at every other step.

    Garbage in a wish or a limit breaks no assumption, so the state must stay in X. After a lie about the
    plant, a certificate must still be true of the estimate. A step that gives no input is taken back.
    """
    adversary = Adversary(rig, seed)
    rng = adversary.rng
    guard = rig.guard
    plant = rig.plant
    n, m = plant.B.shape
    rows = guard.horizon + 1
    v = adversary.held["v"]
    counts = Counter()
    for k in range(steps):
        if k % 12 == 0:
            guard.reset()
            x = np.zeros(n)
            sent = [guard.initial_input] * (plant.delay + 1)
            has_lied = False
        fields = {
            "y": adversary.C @ x + adversary.held["n"],
            "applied": sent[-1].copy(),
            "lower": np.full((rows, n), np.nan),
            "upper": np.full((rows, n), np.nan),
        }
        fields |= {"wanted": rng.normal(size=m)} if k % 3 else {"reference": rng.normal(size=(2, n))}
        if plant.n_measured:
            fields["forecast"] = np.tile(v, (rows, 1))
        spoiled = rng.choice(list(fields)) if rng.random() < 0.5 else None
        if spoiled:
            entries = fields[spoiled].reshape(-1)
            entries[rng.integers(len(entries), size=rng.choice([1, 9]))] = rng.choice(GARBAGE)
        y = fields.pop("y")
        before = copy.copy(guard._run)
        run = guard._run
        status = run.step(None if has_lied and rng.random() < 0.3 else y, Request(**fields))
        counts[status] += 1
        if status < 0:
            guard._run = before
            continue

        has_lied = has_lied or spoiled in ("y", "applied", "forecast")
        u = run.input.copy()
        last_input = fields["applied"] if run.report.events & lib.LR_OVERRIDDEN else sent[-1]
        with np.errstate(all="ignore"):  # from outside U, the rates may not reach it
            check_input(plant, u, last_input if keeps(plant.inputs, last_input) else u)
        if status != lib.LR_BEST_EFFORT:
            assert has_lied or keeps(plant.states, x), "certified outside the state constraints"
            check_tube(guard, fields)
        if status == lib.LR_NEW_PLAN and oracle_every and counts[status] % oracle_every == 0:
            assert excess_of(guard, claim_of(guard), fields.get("forecast")) <= 0, "the oracle refuses a plan"
        sent.append(u)
        x = adversary.push(x, sent[-1 - plant.delay], v)
    return counts


def check_tube(guard, fields):
    """A certified tube is finite, and keeps X and any moving limits that it claims to keep."""
    run = guard._run
    N = guard.horizon
    tube = read(view_of(run).tube, N + 2, run.design.data.c.limits, 2)
    assert np.isfinite(tube).all(), "a certified tube is not finite"
    ahead = tube[np.minimum(np.arange(1, N + 1) + run.report.age, N + 1), : guard.plant.n_states]
    lower, upper = guard.plant.states.bounds()
    if run.report.limits_kept:
        lower, upper = np.fmax(lower, fields["lower"][1:]), np.fmin(upper, fields["upper"][1:])
    assert (lower <= ahead[..., 0]).all() and (ahead[..., 1] <= upper).all(), (
        "a certified tube breaks a limit"
    )


def inputs_of_a_run(rig, seed, steps):
    """The first inputs of all new plans, in a run with every kind of event."""
    inputs = []
    events = {event: 2 * chance for event, chance in ALL_EVENTS.items()}
    Adversary(rig, seed, 0.5, 0.9, events, lambda guard, plan, _: inputs.append(plan.input)).run(steps)
    return np.array(inputs)


def main(library, file, steps=12):
    rigs, twins = (pickle.loads(Path(file).read_bytes()) for _ in range(2))
    steps = int(steps)
    expected = [inputs_of_a_run(rig, seed, steps) for seed, rig in enumerate(twins)]
    use(library, pytest.MonkeyPatch())
    counts = Counter()
    for seed, rig in enumerate(rigs):
        set_switches(library, [STALE_SCRATCH])
        same = np.array_equal(inputs_of_a_run(rig, seed, steps), expected[seed])
        assert same, "the inputs depend on what was left in the scratch, or on the compiler's flags"
        set_switches(library, [])
        feed_garbage(rig, seed, steps)
        set_switches(library, [SPOILED_SEARCH])
        counts += Adversary(rig, seed, 0.3, 0.9, ALL_EVENTS).run(steps)
    assert counts["new"] and counts["stored"] and counts["best effort"], counts
    print(PASSED, dict(counts), flush=True)  # noqa: T201
    set_switches(library, [OVERRUN])
    Adversary(rigs[0], 0).run(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
