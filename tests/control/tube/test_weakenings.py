"""The adversary wins once any part of the C step is weakened, and not before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytest
from oracle.witness import witness
from tube_adversary import Adversary, box, rig
from tube_builds import Patch, build, set_switches, use
from tube_rigs import mass

import learnrmpc as lr
from learnrmpc.control.tube import tail
from learnrmpc.control.tube.model import FeatureBoxes

STEPS = 40
LIMITS = box([-5], [5])
START = box([-1e-3], [1e-3])
SENSOR = box([-0.1], [0.1])


def scalar_rig(slope=0.0, width=0.01, feature=0, horizon=1, options=None, **keywords):
    """x⁺ = 0.6 x + u + slope·feature ± width. A steady push reaches its bounds, so none can be shrunk."""
    plant = lr.Plant([[0.6]], [1], [1], LIMITS, LIMITS, **keywords)
    nodes = np.array([-6, 0, 6])
    term = lr.Term([feature], [nodes], slope * nodes - width, slope * nodes + width)
    W = lr.DisturbanceSets.from_terms(plant, [term])
    observer = {"observer_gain": 0.2, "initial_states": START} if "sensor_noise" in keywords else {}
    return rig(lr.SafetyFilter(plant, W, 1, 1, horizon, gain=-0.05, **observer, **options or {}), [W], START)


def observed_rig(slope=0.0, width=0.01, **keywords):
    return scalar_rig(slope, width, sensor_noise=SENSOR, **keywords)


def unmatched_rig():
    """The second state feels |x| of the first, and no input cancels that."""
    plant = lr.Plant(0.5 * np.eye(2), [1, 0], np.eye(2), box([-5, -5], [5, 5]), LIMITS)
    terms = [lr.Term([], [], -0.2, 0.2), lr.Term([0], [[-5, 0, 5]], [5, 0, 5], [5, 0, 5])]
    W = lr.DisturbanceSets.from_terms(plant, terms)
    return rig(lr.SafetyFilter(plant, W, 1, 1, 3, gain=[0, 0]), [W], box([0, 0], [0, 0]))


def rig_with_few_lags():
    """Much is left to Lemma 2's remainder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tail, "DECAY", 0.5)
        return scalar_rig(width=0.1)


def measured_rig():
    options = {"forecast_error": 0.2}
    return scalar_rig(horizon=3, options=options, E=[1], measured_disturbances=box([-0.5], [0.5]))


def narrow_rig(**keywords):
    """An operator can take the state out of X in one step."""
    plant = lr.Plant([[0.6]], [1], [1], box([-1], [1]), LIMITS, **keywords)
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term([], [], -0.01, 0.01)])
    return rig(lr.SafetyFilter(plant, W, 1, 1, 3, recover=True), [W], START)


class Weakening(NamedTuple):
    """ON in a patch is its switch. `tactics` are the adversary's, and `failure` is how it wins.

    `proposals` names the poor ones that are made both with and without the weakening.
    """

    patches: list
    rig: object
    failure: str
    tactics: dict
    proposals: Sequence = ()


HOLD_OUT = {"fickleness": 0, "replanning": 0}
TUBE = "outside the tube"
ESTIMATE = "outside the estimate's set|false alarm"
BROKEN = "a state constraint is broken"
MOVING = "moving limit"
ORACLE = "the oracle refuses"


def befall(event, chance, replanning=0.5):
    return {"fickleness": 0.3, "replanning": replanning, "events": {event: chance}}


WEAKENINGS = {
    "no remainder": Weakening(
        [Patch("tail.h", "= lr_remainder(w, tail)", "@ * !ON")], rig_with_few_lags, TUBE, HOLD_OUT
    ),
    "no growth of r": Weakening(
        [
            Patch("tail.h", "!(reached.error[i] <=", "!(ON || reached.error[i] <="),
            Patch("tail.h", "box->error[i] *= 1 + share;", "@ if (ON) box->error[i] = 2e-3;"),
        ],
        lambda: observed_rig(0.3, 0),
        TUBE,
        HOLD_OUT,
        ["flat tail"],
    ),
    "a tail that is not closed": Weakening(
        [Patch("tail.h", "= lr_is_closed(d, tail)", "@ || ON")],
        lambda: observed_rig(0.3, 0),
        TUBE,
        HOLD_OUT,
        ["flat tail"],
    ),
    "less sensor noise": Weakening(
        [Patch("estimator.h", "(&w->error, vector, 1, 1)", "(&w->error, vector, 1, ON ? 0.99 : 1)")],
        observed_rig,
        ESTIMATE,
        HOLD_OUT,
    ),
    "dropped generators": Weakening(
        [Patch("zonotope.h", "set->box[i] += fabs(row[j])", "@ * !ON")],
        lambda: observed_rig(0.3),
        ESTIMATE,
        HOLD_OUT,
    ),
    "no range of rho": Weakening(
        [Patch("table.h", "bound->radius = (extremes.most - extremes.least)", "@ * !ON")],
        unmatched_rig,
        TUBE,
        HOLD_OUT,
    ),
    "the tail's limits are not checked": Weakening(
        [Patch("certificate.h", "= lr_excess(w, w->tail.reach, N, &obstacle)", "@ * !ON")],
        lambda: scalar_rig(width=0.5, horizon=3),
        ORACLE,
        {"replanning": 1, "witness": witness},
        ["careless search"],
    ),
    "the stages' limits are not checked": Weakening(
        [Patch("certificate.h", "= lr_excess(w, w->reach, k, &obstacle)", "@ * !(ON && k > 0)")],
        lambda: scalar_rig(width=0.5, horizon=3),
        ORACLE,
        {"replanning": 1, "witness": witness},
        ["careless search"],
    ),
    "a lost reading corrects the error": Weakening(
        [Patch("estimator.h", "gains[j] = lr_is_finite(y[j])", "@ || ON")],
        lambda: observed_rig(width=0.5),
        ESTIMATE,
        befall("lost", 0.5),
    ),
    "a plan outlives a lost reading": Weakening(
        [
            Patch(
                "step.h",
                "run->has_plan && !is_breach && is_whole",
                "run->has_plan && !is_breach && (is_whole || ON)",
            )
        ],
        lambda: scalar_rig(0.3, 0.2),
        TUBE,
        befall("lost", 0.5, replanning=0) | {"fickleness": 0},
    ),
    "a plan starts from the estimate alone": Weakening(
        [Patch("certificate.h", "lr_embed_error(w, &w->set);", "if (!ON) @")],
        lambda: scalar_rig(width=0.2),
        TUBE,
        befall("lost", 0.3),
    ),
    "a wild reading reaches the observer": Weakening(
        [Patch("step.h", "y[j] = LR_NAN;", "if (!ON) @")],
        lambda: observed_rig(options={"recover": True}),
        ESTIMATE,
        befall("wild", 0.2),
    ),
    "no input error in the tube": Weakening(
        [Patch("loop.h", "= lr_half_width(d->input_error[j])", "@ * (ON ? 0.99 : 1)")],
        lambda: scalar_rig(input_error=SENSOR),
        TUBE,
        HOLD_OUT,
    ),
    "no input error in the estimate": Weakening(
        [Patch("estimator.h", "= lr_half_width(d->input_error[j])", "@ * (ON ? 0.99 : 1)")],
        lambda: observed_rig(input_error=SENSOR, delay=1),
        ESTIMATE,
        HOLD_OUT,
    ),
    "no input error in a feature": Weakening(
        [Patch("loop.h", "+ feature->error] += slope[i]", "@ * !ON")],
        lambda: scalar_rig(0.3, feature=1, input_error=SENSOR, delay=2),
        TUBE,
        HOLD_OUT,
    ),
    "a plan outlives an operator": Weakening(
        [Patch("step.h", "w->run->has_plan = 0;", "if (!ON) @")],
        scalar_rig,
        TUBE,
        befall("by hand", 0.2, replanning=0),
    ),
    "the state is inside after an operator": Weakening(
        [Patch("step.h", "run->is_inside = run->has_plan", "run->is_inside = (run->has_plan || ON)")],
        lambda: narrow_rig(sensor_noise=SENSOR),
        "certified outside",
        befall("by hand", 0.3),
    ),
    "the applied input is forgotten": Weakening(
        [Patch("step.h", "lr_copy(w->input, applied, d->inputs);", "if (!ON) @")],
        lambda: observed_rig(delay=1),
        f"{ESTIMATE}|{BROKEN}",
        befall("by hand", 0.2),
    ),
    "no forecast error": Weakening(
        [Patch("previews.h", "k > 0 ? d->forecast_error[j]", "@ * (ON ? 0.99 : 1)")],
        measured_rig,
        "false alarm",
        {"fickleness": 0.3, "replanning": 0.5},
    ),
    "the last row of a forecast holds for ever": Weakening(
        [Patch("previews.h", "k < request->forecast_rows", "@ || ON")],
        measured_rig,
        "false alarm",
        {"fickleness": 0.5, "replanning": 0.5},
    ),
    "less v in the tube": Weakening(
        [Patch("loop.h", "= lr_half_width(measured[j])", "@ * (ON ? 0.9 : 1)")],
        lambda: scalar_rig(E=[1], measured_disturbances=box([-0.5], [0.5]), delay=1),
        f"{TUBE}|{BROKEN}",
        {"fickleness": 0.3, "replanning": 0.2},
    ),
    "the last moving limit binds no tail": Weakening(
        [Patch("previews.h", "? k + age : d->horizon + 1", "@ - ON")],
        lambda: scalar_rig(width=0.5, horizon=2),
        MOVING,
        befall("limits", 0.3),
    ),
    "a stored plan's age is ignored": Weakening(
        [Patch("previews.h", "const int stage = k + age <", "const int age = ON ? 0 : w->run->age; @")],
        lambda: scalar_rig(width=0.5, horizon=4),
        MOVING,
        befall("limits", 0.3),
    ),
    "accepted limits are forgotten": Weakening(
        [Patch("previews.h", "const int has_promised =", "@ !ON &&")],
        lambda: scalar_rig(width=0.5, horizon=3),
        MOVING,
        befall("limits", 0.3, replanning=1),
        ["careless search"],
    ),
}
# Any proposal is safe. But good ones leave so much room that they hide a weak certificate.
FLAT = "@ static const double flat[LR_MAX_FEATURES]; if (ON) slopes = flat;"
CARELESS = """@
    for (int k = 1; ON && w->run->has_plan && k <= N; k++) {
        w->trial.offsets[k] += sin(1e3 * w->known[0] + k * w->run->certificates);
    }
"""
SWITCHES = {name: each.patches for name, each in WEAKENINGS.items()} | {
    "flat tail": [Patch("tail.h", "tail->is_closed = 0;", FLAT)],
    "careless search": [Patch("certificate.h", "w->run->certificates++;", CARELESS)],
    "no bends": [Patch("table.h", "bend += ", "@ !ON * ")],
    "start on the chords": [Patch("tail.h", "lr_add_combined_size(tail->radius,", "if (!ON) @")],
    "growth on the chords": [Patch("tail.h", "* bend[column]", "@ * !ON")],
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    patches = [
        patch._replace(new=patch.new.replace("ON", f"IS_ON({bit})"))
        for bit, patches in enumerate(SWITCHES.values())
        for patch in patches
    ]
    return build(tmp_path_factory.mktemp("weakened"), patches)


def switch_on(library, *names):
    set_switches(library, map(list(SWITCHES).index, names))


@pytest.mark.parametrize("name", WEAKENINGS)
def test_the_adversary_wins_only_once_the_step_is_weakened(name, library, monkeypatch):
    _, make_rig, failure, tactics, proposals = WEAKENINGS[name]
    problem = make_rig()
    use(library, monkeypatch)
    switch_on(library, name, *proposals)
    with pytest.raises(AssertionError, match=failure):
        for seed in range(20):
            Adversary(problem, seed, **tactics).run(STEPS)
    switch_on(library, *proposals)
    assert Adversary(problem, seed, **tactics).run(STEPS)["new"]


def test_lemma_1_fails_without_the_bends_between_the_features_and_their_estimate(library, monkeypatch):
    """With m = |f| and ν = 0, ε is |f| − |f̂|, which reaches r."""
    model = unmatched_rig().guard._design.policy.model
    r = 0.25
    boxes = FeatureBoxes(np.tile([-1.0, 1.0], (2, 3, 1)), np.full((2, 3), r))
    estimates = np.linspace(-1, 1 - r, 8)
    use(library, monkeypatch, in_design=True)

    def room():
        bound = model.enclose(boxes)
        eps = np.abs(estimates + r) - np.abs(estimates) - bound.slopes[1, 0] * r
        return bound.misses[1] - np.abs(eps).max()

    switch_on(library)
    assert 0 <= room() < 1e-12
    switch_on(library, "no bends")
    assert room() == pytest.approx(-r)


@pytest.mark.parametrize(
    ("name", "speed", "d"), [("start on the chords", 0.5, 0), ("growth on the chords", 0, 0.1)]
)
def test_the_tail_misses_a_lag_once_blocks_count_as_straight(name, speed, d, library, monkeypatch):
    """A mass swings under a weak gain, and peaks between the ends of long blocks."""
    plant = mass([3, 2], 5, step=0.01)
    gain = np.array([[-4.0, -1.0]])
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -d, d), 1, 1, 1, gain=gain)
    linear = mpc._design.rest.tail.linear
    row = np.array([1.0, 0.0])
    pushed = furthest = 0.0
    for _ in range(linear.lags):
        furthest = max(furthest, row[1] * speed + pushed)
        pushed += d * abs(row @ plant.G[:, 0])
        row = row @ (plant.A + plant.B @ gain)
    monkeypatch.setattr(tail, "_TURN", 0.6)
    use(library, monkeypatch, in_design=True)

    def bound():
        first_reach = np.zeros((len(linear.readout), 2))
        return tail.bound_tail(linear, np.array([[0.0], [speed]]), np.zeros(1), first_reach).reach[0, 1]

    switch_on(library)
    assert furthest <= bound()
    switch_on(library, name)
    assert bound() < furthest
