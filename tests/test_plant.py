import control
import numpy as np
import pytest
from scipy import signal

import learnrmpc as lr
from learnrmpc.experiments.mass_spring_damper import PLANT
from learnrmpc.plant import with_changes
from learnrmpc.sets.disturbance import check_sets

X, U = PLANT.states, PLANT.inputs
MASS, DAMPING, GAIN = 95.1089, 203.5034, 35.15065  # the published model of the EMPS axis
AXIS = [[0, 1], [0, -DAMPING / MASS]], [[0], [GAIN / MASS]]


def test_published_gains():
    assert lr.lqr(PLANT, 10, 1)[0][0] == pytest.approx([-0.81722889, -0.91241005], abs=1e-8)
    K, P = lr.lqr(lr.Plant([[1, 1], [0, 1]], [0.5, 1], [0, 1], X, U), [1, 1], 0.01)
    assert K[0] == pytest.approx([-0.6608532, -1.3260593], abs=1e-7)
    assert P.ravel() == pytest.approx([2.0066, 0.5099, 0.5099, 1.2682], abs=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lr.Plant.from_continuous(*AXIS, [0, 1 / MASS], X, U, step=0.01),
        lambda: lr.Plant.from_system(control.ss(*AXIS, np.eye(2), 0), [0, 1 / MASS], X, U, step=0.01),
        lambda: lr.Plant.from_system(signal.StateSpace(*AXIS, [1, 0], 0), [0, 1 / MASS], X, U, step=0.01),
    ],
)
def test_sampling_gives_the_known_matrices(build):
    plant = build()
    assert plant.A.ravel() == pytest.approx([1, 0.00989377, 0, 0.97883041], abs=1e-8)
    assert plant.B.ravel() == pytest.approx([1.83480624e-5, 3.6565727e-3], rel=1e-7)
    assert pytest.approx(plant.B / GAIN, rel=1e-10) == plant.G and plant.step == 0.01


@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_system_gives_its_C_only_when_asked(dt):
    system = control.ss(*AXIS, [1, 0], 0, dt)
    assert lr.Plant.from_system(system, PLANT.G, X, U, step=0.01).C is None
    keywords = {"sensor_noise": lr.Polytope.box([-1], [1]), "delay": 2, "input_rates": U}
    plant = lr.Plant.from_system(system, PLANT.G, X, U, step=0.01, C=True, **keywords)
    assert plant.C.tolist() == [[1, 0]] and plant.n_outputs == 1
    assert {name: getattr(plant, name) for name in keywords} == keywords
    with pytest.raises(lr.InputError, match="direct term"):
        lr.Plant.from_system(control.ss(*AXIS, [1, 0], 1, dt), PLANT.G, X, U, step=0.01, C=True)


def test_discrete_systems_are_taken_as_they_are():
    for system in (
        control.ss(PLANT.A, PLANT.B, [1, 0], 0, 0.1),
        signal.dlti(PLANT.A, PLANT.B, [1, 0], 0, dt=0.1),
    ):
        plant = lr.Plant.from_system(system, PLANT.G, X, U)
        assert np.array_equal(plant.A, PLANT.A) and plant.step == 0.1
        with pytest.raises(lr.InputError, match=r"step is 0\.2"):
            lr.Plant.from_system(system, PLANT.G, X, U, step=0.2)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(*AXIS, [1, 0], 0), "pass the sampling time"),
        (control.ss(*AXIS, [1, 0], 0, None), "dt=None"),
        (control.tf([1], [1, 1]), "state-space"),
    ],
)
def test_a_system_with_no_clear_time_base_is_refused(system, message):
    with pytest.raises(lr.InputError, match=message):
        lr.Plant.from_system(system, PLANT.G, X, U)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, np.nan], [0, 1]]}, "A contains NaN"),
        ({"B": [1, 10**400]}, "B must hold real numbers"),
        ({"B": [1, 2, 3]}, "B must be"),
        ({"G": "drag"}, "G must"),
        ({"states": lr.Polytope.box([1, 1], [0, 2])}, "states is empty"),
        ({"inputs": X}, "inputs must be"),
        ({"process_noise": lr.Polytope([[0, 1]], [1])}, "process_noise must be bounded"),
        ({"C": [1, 0, 0]}, "C must be"),
        ({"C": [[1, 0], [0, 0]]}, "each row must measure"),
        ({"C": [1, 0], "sensor_noise": X}, "sensor_noise must be a Polytope in 1 dim"),
        ({"sensor_noise": lr.Polytope([[0, 1]], [1])}, "sensor_noise must be bounded"),
        ({"delay": 0.5}, "delay must be an integer"),
        ({"delay": 1000}, "delay is 1,000, above the limit"),
        ({"input_rates": lr.Polytope.box([0.1], [1])}, "0 strictly inside"),
    ],
)
def test_bad_plants_are_refused(change, message):
    with pytest.raises(lr.InputError, match=message):
        lr.Plant(**{"A": PLANT.A, "B": PLANT.B, "G": PLANT.G, "states": X, "inputs": U} | change)


def test_an_unstabilisable_pair_is_named():
    with pytest.raises(lr.InputError, match=r"not stabilisable.* 1\.2"):
        lr.lqr(lr.Plant(np.diag([1.2, 0.5]), [0, 1], [0, 1], X, U), 1, 1)


def test_an_ode_keeps_its_continuous_matrices():
    limits = lr.Polytope.box([-1], [1])
    held = lr.Plant.from_continuous([[-2]], [[3]], [[1]], limits, limits, step=0.1)
    plant = lr.Plant.from_continuous([[-2]], [[3]], [[1]], limits, limits, step=0.1, ode=True)
    assert plant.ode and not held.ode
    assert [matrix.item() for matrix in plant.continuous[:3]] == [-2, 3, 1]
    assert plant.A == held.A == pytest.approx(np.exp(-0.2))
    slower = with_changes(plant, step=0.2)
    assert slower.ode and pytest.approx(np.exp(-0.4)) == slower.A


UNIT = lr.Polytope.box([-1], [1])
WEATHER = {"E": [[0.4]], "measured_disturbances": lr.Polytope.box([0], [10])}


def lag(**keywords):
    return lr.Plant.from_continuous([[-2]], [[3]], [[1]], UNIT, UNIT, step=0.1, **keywords)


def test_e_is_sampled_like_b_and_survives_changes():
    keywords = WEATHER | {"input_error": 0.1 * UNIT}
    system = signal.StateSpace([[-2]], [[3]], [[1]], [[0]])
    for plant in (
        lag(**keywords),
        lag(**keywords, ode=True, measured_rates=UNIT),
        lr.Plant.from_system(system, [[1]], UNIT, UNIT, step=0.1, **keywords),
    ):
        changed = with_changes(plant, delay=1)
        assert changed.n_measured == 1 and changed.E.item() == pytest.approx(0.2 * (1 - np.exp(-0.2)))
        assert changed.input_error is plant.input_error and changed.measured_rates is plant.measured_rates


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"E": [[1]]}, "go together"),
        ({"measured_disturbances": UNIT}, "go together"),
        (WEATHER | {"E": [[1, 2]]}, "measured_disturbances must be a Polytope in 2"),
        (WEATHER | {"E": [[1], [2]]}, "E must"),
        (WEATHER | {"measured_disturbances": lr.Polytope.box([0], [np.inf])}, "must be bounded"),
        (WEATHER | {"measured_rates": UNIT}, "needs E and ode=True"),
        (
            WEATHER | {"measured_rates": lr.Polytope.box([1], [2]), "ode": True},
            "measured_rates must contain 0",
        ),
        ({"input_error": 0.1}, "input_error must be a Polytope"),
        ({"input_error": lr.Polytope.box([1], [2])}, "input_error must contain 0"),
    ],
)
def test_bad_disturbances_and_input_errors_are_refused(keywords, message):
    with pytest.raises(lr.InputError, match=message):
        lag(**keywords)


@pytest.mark.parametrize(("keywords", "name"), [(WEATHER, "E"), ({"input_error": UNIT}, "input_error")])
@pytest.mark.parametrize("ode", [False, True])
def test_the_robust_controller_refuses_them_by_name(keywords, name, ode):
    plant = lag(**keywords, ode=ode)
    W = lr.DisturbanceSets.constant(plant, 0, 0)
    with pytest.raises(lr.InputError, match=f"with {name}\\."):
        lr.RobustMPC(plant, W, 1, 1, 3)
    with pytest.raises(lr.InputError, match=f"with {name}\\."):
        lr.tighten(plant, W, [[0]], 3)


def test_w_must_cover_the_input_that_is_really_applied():
    W = lr.DisturbanceSets.from_terms(lag(), [lr.Term([1], [[-1, 1]], [0, 0], [0, 0])])
    plant = lag(input_error=0.5 * UNIT)
    with pytest.raises(lr.InputError, match=r"with input_error, reach \[-1.5, 1.5\]"):
        check_sets(plant, W)
    assert lr.Term.from_formula(plant, "u[0]**2").axes[0][[0, -1]].tolist() == [-1.5, 1.5]


def test_w_for_another_e_gets_a_warning():
    with pytest.warns(lr.AssumptionWarning, match="another E"):
        check_sets(lag(), lr.DisturbanceSets.constant(lag(**WEATHER), 0, 0))


@pytest.mark.parametrize("controller", [lr.TubeMPC, lr.RobustMPC])
def test_a_load_given_as_a_fixed_input_points_to_e(controller):
    plant = lr.Plant(0.9, [[1, 1]], 1, UNIT, lr.Polytope.box([-1, 0.2], [1, 0.2]))
    with pytest.raises(lr.InfeasibleError, match=r"u\[1\] are both 0.2.*from B to E"):
        controller(plant, lr.DisturbanceSets.constant(plant, -0.01, 0.01), 1, 1, 3)
