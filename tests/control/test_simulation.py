import control
import numpy as np
import pytest
from adversary import example, learn

import learnrmpc as lr

LINE = lr.Plant([[0.5]], [1], [2], lr.Polytope.box([-4], [4]), lr.Polytope.box([-1], [1]))


def test_a_run_follows_the_closed_form():
    run = lr.simulate(LINE, lambda x: 0.25, lambda x: 0.25, [0], 5, w=np.full(5, 0.25))
    assert run.states[:, 0] == pytest.approx(2 * (1 - 0.5 ** np.arange(6)))
    assert run.inputs.shape == (5, 1) and run.margin == 0.75 and run.plans == ()
    assert lr.simulate(LINE, lambda x: 0, lambda x: 0, [0], 1, w=lambda x: 5).margin == -1


def line(**keywords):
    return lr.Plant([[0.5]], [1], [2], LINE.states, LINE.inputs, **keywords)


def scripted(inputs):
    inputs = iter(inputs)
    return lambda y: next(inputs)


def test_a_delayed_input_reaches_B_and_d_late():
    controller = scripted([1, 0, 0, 0])
    run = lr.simulate(line(delay=2), controller, lambda x, u: u / 2, [0], 4, initial_input=0.25)
    assert run.inputs[:, 0].tolist() == [1, 0, 0, 0]
    assert run.states[:, 0].tolist() == [0, 0.5, 0.75, 2.375, 1.1875]


def test_a_default_argument_of_d_is_not_taken_for_the_input():
    assert lr.simulate(LINE, lambda x: 1, lambda x, gain=0.25: gain, [0], 1).states[1] == 1.5
    assert lr.simulate(LINE, lambda x: 1, lambda x, u=None: u, [0], 1).states[1] == 3


@pytest.mark.parametrize(
    ("U", "nearest"),
    [(lr.Polytope.box([2, -1], [3, 1]), [2, 0]), (lr.Polytope([[-1, -1]], [-2]), [1, 1])],
)
def test_a_delay_starts_full_of_the_input_nearest_to_zero(U, nearest):
    plant = lr.Plant(np.zeros((2, 2)), np.eye(2), [1, 0], lr.Polytope.box([-9, -9], [9, 9]), U, delay=1)
    assert lr.simulate(plant, lambda x: [3, 0], lambda x: 0, [0, 0], 1).states[1] == pytest.approx(nearest)


def test_the_controller_sees_only_the_noisy_output():
    run = lr.simulate(line(C=[[2]]), lambda y: y / 8, lambda x: 0, [1], 2, sensor_noise=[2, -2])
    assert run.outputs[:, 0].tolist() == [4, 0] and run.states[:, 0].tolist() == [1, 1, 0.5]
    assert run.estimates is None and run.estimate_bounds is None


def test_the_margin_counts_the_rates_from_the_input_before_the_run():
    plant = line(input_rates=lr.Polytope.box([-0.25], [0.25]))
    assert lr.simulate(plant, scripted([0.5, 0.5]), lambda x: 0, [0], 2).margin == -0.25
    assert lr.simulate(plant, scripted([0.5, 0.625]), lambda x: 0, [0], 2, initial_input=0.5).margin == 0.125


@pytest.mark.parametrize("reference", [[0, 0.5, 1], lambda t: min(t, 1)])
def test_the_controller_is_shown_the_reference_ahead(reference):
    def one_ahead(x, reference):
        return reference[1] - 0.5 * x

    run = lr.simulate(line(step=0.5), one_ahead, lambda x: 0, [0], 4, reference=reference)
    assert run.states[:, 0].tolist() == run.reference[:, 0].tolist() == [0, 0.5, 1, 1, 1]


def test_an_error_carries_the_run_so_far():
    plant, _, mpc = example(lr.RobustMPC, backend="daqp")
    w = np.zeros((9, 2))
    w[3, 0] = 50
    with pytest.raises(lr.InfeasibleError) as caught:
        lr.simulate(plant, mpc, learn(5).d, [6, -3], 9, w=w)
    run = caught.value.trajectory
    assert run.states.shape == (5, 2) and len(run.inputs) == len(run.plans) == 4 and run.margin < 0
    with pytest.raises(ZeroDivisionError) as caught:
        lr.simulate(LINE, lambda x: 1 / int(x[0]), lambda x: -1, [4], 9)
    assert caught.value.trajectory.states.tolist() == [[4], [0.25]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"d": lambda x: np.nan}, r"d\(x\) contains NaN"),
        ({"d": 3}, "callable"),
        ({"controller": lambda x: None}, "controller's input"),
        ({"x0": [1, 2]}, "x0"),
        ({"steps": -1}, "steps"),
        ({"steps": 10**12}, "steps .* limit"),
        ({"w": [1, 2]}, "w must"),
        ({"sensor_noise": lambda x: [1, 2]}, r"sensor_noise\(x\) must"),
        ({"initial_input": [1, 2]}, "initial_input must"),
        ({"reference": [1]}, "keyword of that name"),
        ({"controller": lambda x, reference: 0, "reference": [[1, 2]]}, "a column for each"),
        ({"controller": lambda x, reference: 0, "reference": [np.inf]}, "infinite"),
        ({"controller": lambda x, reference: 0, "reference": lambda t: [1, 2]}, "one row"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(lr.InputError, match=message):
        lr.simulate(LINE, **{"controller": lambda x: 0, "d": lambda x: 0, "x0": [0], "steps": 3} | change)


def python_control_loop(plant, mpc):
    def step(t, x, u, params):
        return plant.A @ x + plant.B @ u + plant.G[:, 0] * learn(5).d(x)

    system = control.nlsys(
        step, None, inputs=["u[0]"], outputs=["x[0]", "x[1]"], states=2, dt=True, name="plant"
    )
    return control.interconnect(
        [system, lr.to_control_system(mpc)], inputs=0, outputs=["x[0]", "x[1]", "u[0]"]
    )


@pytest.mark.parametrize(
    ("kind", "options"), [(lr.RobustMPC, {"backend": "daqp"}), (lr.RobustMPC, {}), (lr.TubeMPC, {})]
)
def test_python_control_gives_the_same_trajectory(kind, options):
    plant, _, mpc = example(kind, **options)
    loop = python_control_loop(plant, mpc)
    for _ in range(2):  # a second run must not remember the first
        response = control.input_output_response(loop, np.arange(13), 0, [8, 4, 0])
        run = lr.simulate(plant, mpc, learn(5).d, [8, 4], 13)
        assert pytest.approx(np.hstack([run.states[:-1], run.inputs]), abs=1e-9) == response.outputs.T


def test_python_control_never_applies_an_input_that_was_not_certified():
    plant, _, mpc = example(lr.TubeMPC)
    with pytest.raises(lr.InfeasibleError):
        control.input_output_response(python_control_loop(plant, mpc), np.arange(2), 0, [9.9, 9.9, 0])
    with pytest.raises(lr.InfeasibleError):
        lr.to_control_system(mpc).output(0, [0], [50, 50])


def observing_cart(**keywords):
    box = lr.Polytope.box
    limits = box([-3, -2], [3, 2]), box([-5], [5])
    sensor = {"C": [1, 0], "sensor_noise": box([-0.01], [0.01])}
    plant = lr.Plant.from_continuous(
        [[0, 1], [0, 0]], [0, 1], [0, 1], *limits, step=0.1, **sensor, **keywords
    )
    W = lr.DisturbanceSets.constant(plant, -0.1, 0.1)
    return plant, lr.TubeMPC(plant, W, [10, 1], 1, 8, initial_states=box([-3, -0.2], [3, 0.2]))


def test_a_delayed_run_continues_with_the_inputs_that_are_under_way():
    plant, mpc = observing_cart(delay=2)
    whole = lr.simulate(plant, mpc, lambda x: 0.1, [-2, 0], 8)
    first = lr.simulate(plant, mpc, lambda x: 0.1, [-2, 0], 3)
    second = lr.simulate(plant, mpc, lambda x: 0.1, first.states[-1], 5, reset=False)
    assert second.states == pytest.approx(whole.states[3:], abs=1e-6)


@pytest.mark.parametrize("from_the_loop", [False, True])
def test_python_control_takes_a_sensor_and_a_reference(from_the_loop):
    plant, mpc = observing_cart()
    reference = [[1, np.nan]] if from_the_loop else lambda t: [np.sin(t), np.nan]
    keywords = {"reference_states": [0]} if from_the_loop else {"reference": reference}
    rig = control.ss(plant.A, plant.B, plant.C, 0, 0.1, inputs=["u[0]"], outputs=["y[0]"])
    loop = control.interconnect(
        [rig, lr.to_control_system(mpc, estimate=True, **keywords)],
        inputs=["r[0]"] if from_the_loop else 0,
        outputs=["u[0]", "estimate[1]", "lower[1]", "upper[1]"],
        check_unused=False,
    )
    response = control.input_output_response(loop, 0.1 * np.arange(6), int(from_the_loop), [-1, 0.1, 0])
    run = lr.simulate(plant, mpc, lambda x: 0, [-1, 0.1], 6, reference=reference)
    speeds = [signal[:, 1] for signal in (run.estimates, *run.estimate_bounds)]
    assert response.outputs == pytest.approx(np.array([run.inputs[:, 0], *speeds]), abs=1e-6)


def test_python_control_refuses_a_reference_for_the_robust_controller():
    _, _, mpc = example(lr.RobustMPC, backend="daqp")
    with pytest.raises(lr.InputError, match="need a TubeMPC"):
        lr.to_control_system(mpc, reference_states=[0])
