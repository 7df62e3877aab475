"""`simulate`, its plots and python-control, with lost readings, other inputs, moving limits and weather."""

import control
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import learnrmpc as lr
from learnrmpc.plotting import plot_time

box = lr.Polytope.box
NAN = np.nan
WEATHER = {"E": [[0.1]], "measured_disturbances": box([-1], [1])}


def line(**keywords):
    return lr.Plant([[0.5]], [1], [2], box([-4], [4]), box([-1], [1]), **keywords)


def nothing(x):
    return 0


class Recorder:
    """A controller that keeps what it is told."""

    horizon = 2

    def __init__(self):
        self.calls = []

    def __call__(self, y, **keywords):
        self.calls.append({"y": y} | {name: rows.ravel().tolist() for name, rows in keywords.items()})
        return 0.4


def test_a_lost_reading_is_none_or_nan():
    seen = Recorder()
    run = lr.simulate(line(C=[[1], [2]]), seen, nothing, [1], 3, lost=[[0, 0], [0, 1], [1, 1]])
    np.testing.assert_equal([call["y"] for call in seen.calls], [[1, 2], [0.9, NAN], None])
    assert np.isnan(run.outputs).sum() == 3


def test_an_operator_is_reported_and_an_actuator_is_not():
    seen = Recorder()
    run = lr.simulate(line(delay=1), seen, lambda x, u: u, [0], 4, actuator=np.ceil, manual=[NAN, -0.5, NAN])
    assert run.inputs.ravel().tolist() == [0.4] * 4 and run.applied.ravel().tolist() == [1, -0.5, 1, 1]
    assert [call.get("applied") for call in seen.calls] == [None, None, [-0.5], None]
    assert run.states.ravel().tolist() == [0, 0, 3, 0, 3]


def test_moving_limits_are_shown_ahead_and_count_in_the_margin():
    seen = Recorder()
    run = lr.simulate(line(), seen, nothing, [0.8], 3, lower=[9, -np.inf, 0.5, 0], upper=lambda t: 3 - t)
    np.testing.assert_equal(seen.calls[1]["lower"], [NAN, 0.5, 0])
    assert seen.calls[1]["upper"] == [2, 1, 0] and run.upper.ravel().tolist() == [3, 2, 1, 0]
    assert run.margin == pytest.approx(-0.8)


def test_between_the_samples_the_looser_moving_limit_counts():
    """A mass that is thrown up is at 0 at each sample, and at 0.25 in between."""
    limits = box([-9, -9], [9, 9]), box([-9], [9])
    plant = lr.Plant.from_continuous([[0, 1], [0, 0]], [0, 1], [0, 1], *limits, step=1, ode=True)
    pushes = iter([2, -2])
    upper = [[NAN, NAN], [0.05, NAN], [0.1, NAN]]
    run = lr.simulate(plant, lambda x, upper: next(pushes), nothing, [0, -1], 2, upper=upper)
    assert run.margin == pytest.approx(-0.15)


def test_the_forecast_starts_with_the_truth_and_ends_at_nan():
    truth = [0.1, 0.2, 0.3]
    exact, biased = Recorder(), Recorder()
    run = lr.simulate(line(**WEATHER), exact, nothing, [0], 2, measured=truth)
    lr.simulate(line(**WEATHER), biased, nothing, [0], 2, measured=truth, forecast=[1, 1, 1, NAN, 1])
    assert [call["forecast"] for call in exact.calls] == [truth, [0.2, 0.3, 0.3]]
    assert [call["forecast"] for call in biased.calls] == [[0.1, 1, 1], [0.2, 1]]
    assert run.states.ravel() == pytest.approx([0, 0.41, 0.625]) and run.measured.ravel().tolist() == truth


def test_an_ode_follows_v_within_the_step():
    plant = lr.Plant.from_continuous(-1, 1, 1, box([-4], [4]), box([-1], [1]), step=1, ode=True, **WEATHER)
    run = lr.simulate(plant, nothing, lambda x: -(x**3), [0.5], 2, measured=lambda t: 1 - t)
    exact = solve_ivp(lambda t, x: -x - x**3 + 0.1 * (1 - t), (0, 2), [0.5], rtol=1e-9).y[0, -1]
    assert run.states[-1, 0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("plant", "keywords", "message"),
    [
        (line(), {"lost": [1]}, r"lost must be True or False.*\(2,\)"),
        (line(), {"lost": [0, 7]}, "lost must be True or False"),
        (line(), {"lower": [[1, 2]]}, "lower must have a column for each of the 1 states"),
        (line(), {"manual": [[1, 2]]}, "manual must be rows of 1 .* for each input"),
        (line(), {"actuator": 0.1}, "actuator must be a function"),
        (line(), {"measured": [0]}, "measured needs a plant with E"),
        (line(), {"upper": [1], "controller": nothing}, "upper needs a controller with a keyword"),
        (line(**WEATHER), {}, "pass measured"),
        (line(**WEATHER), {"measured": [0, NAN]}, "cannot have NaN"),
        (line(**WEATHER), {"measured": [0], "forecast": [[0, 1]]}, "forecast must be rows of 1"),
    ],
)
def test_bad_rows_are_refused(plant, keywords, message):
    with pytest.raises(lr.InputError, match=message):
        lr.simulate(plant, **{"controller": Recorder(), "d": nothing, "x0": [0], "steps": 2} | keywords)


STEPS = 12
LOST = np.arange(STEPS) % 5 == 3
V = np.sin(np.arange(STEPS + 1))
MANUAL = np.where(np.arange(STEPS) == 5, 0.9, NAN)
PREVIEWS = {"lower": lambda t: 1 if t > 7 else NAN, "forecast": V}


@pytest.fixture(scope="module")
def eventful():
    plant = line(**WEATHER)
    mpc = lr.TubeMPC(plant, lr.DisturbanceSets.constant(plant, -0.02, 0.02), 1, 1, 4)
    return mpc, lr.simulate(plant, mpc, nothing, [2], STEPS, lost=LOST, manual=MANUAL, measured=V, **PREVIEWS)


def test_python_control_gives_the_same_run(eventful):
    mpc, run = eventful
    system = lr.to_control_system(mpc, lost=True, applied=True, **PREVIEWS)
    assert system.input_labels == ["x[0]", "v[0]", "lost[0]", "applied[0]"]
    signals = [np.where(LOST, 99, run.states[:-1, 0]), V[:-1], 1.0 * LOST, run.applied[:, 0]]
    response = control.input_output_response(system, np.arange(STEPS), signals)
    assert run.margin > 0 and np.allclose(np.ravel(response.outputs), run.inputs[:, 0], atol=1e-6)


def test_the_applied_input_may_come_back_through_a_loop(eventful):
    mpc, _ = eventful
    signals = {"inputs": ["applied[0]", "v[0]"], "outputs": ["x[0]"], "states": 1, "dt": True}
    rig = control.nlsys(lambda t, x, u, _: 0.5 * x + u[0] + 0.1 * u[1], None, **signals)
    drive = control.nlsys(None, lambda t, x, u, _: u.round(1), inputs="u[0]", outputs="applied[0]", dt=True)
    parts = [rig, drive, lr.to_control_system(mpc, applied=True)]
    loop = control.interconnect(parts, inputs=["v[0]"], outputs=["x[0]"])
    response = control.input_output_response(loop, np.arange(STEPS), V[:-1], [2, 0])
    assert abs(np.ravel(response.outputs)[-1]) < 0.1


def test_the_plot_shows_each_event(eventful):
    mpc, run = eventful
    state, _, weather = plot_time(mpc.plant, run)
    legend = {text.get_text() for text in state.get_legend().get_texts()}
    assert {"moving limit", "reading lost", "applied"} <= legend and weather.get_ylabel() == "v[0]"
    assert len(plot_time(mpc.plant, run, axes=pyplot.subplots(2)[1])) == 2
    pyplot.close("all")
