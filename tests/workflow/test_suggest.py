"""`learnrmpc suggest`, against simulated rigs whose truth is known."""

import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from workflow.rigs import CART, MOTOR, OVEN, PENDULUM, TANK, TWO_MASSES, gaussian, uniform, wander

import learnrmpc as lr
from learnrmpc.cli import main
from learnrmpc.workflow.design import design
from learnrmpc.workflow.problem.reading import read_problem


@pytest.fixture
def suggest(capsys, monkeypatch):
    findings = []

    def recorded(problem, original=lr.Problem.suggest, **options):
        filled = original(problem, **options)
        findings[:] = filled.findings
        return filled

    monkeypatch.setattr(lr.Problem, "suggest", recorded)

    def run(problem, *, out=True):
        path = problem.with_name("filled.toml")
        status = main(["suggest", str(problem), *(["--out", str(path)] if out else [])])
        printed = capsys.readouterr()
        done = SimpleNamespace(status=status, path=path, out=printed.out, err=printed.err)
        done.codes = [finding.code for finding in findings]
        if out and not status:
            done.file = tomllib.loads(path.read_text("utf-8"))
            done.term = done.file["unknown"][0]
        return done

    return run


def change_log(problem, change):
    log = problem.with_name("log.csv")
    header = log.read_text().partition("\n")[0]
    table = np.loadtxt(log, delimiter=",", skiprows=1)
    change(table)
    np.savetxt(log, table, "%.10g", ",", header=header, comments="")


def with_keys(rig, **keys):
    return rig.but(unknowns=[rig.unknowns[0] | keys])


# Each with the true bound on its sensors' error, and the most that W may keep of one constant interval.
RIGS = {
    "cart": (CART, None, 0.15),
    "motor": (MOTOR.but(delay=1), [np.pi / 20_000], 0.3),
    "oven": (OVEN, [0.125], 0.2),
    "tank": (TANK, [0.001], 0.6),  # and an offset, which no log can show
    "two masses": (TWO_MASSES, [1e-5, 1e-4], 0.3),
}


@pytest.mark.parametrize("name", RIGS)
def test_a_raw_log_gives_sets_that_hold_the_truth(tmp_path, suggest, name):
    rig, sensor_noise, share = RIGS[name]
    done = suggest(rig.write(tmp_path))
    assert (done.status, done.err, done.file["learning"]) == (0, "", {"bound": "membership"})
    plant = done.file["plant"]
    assert (plant["A"], plant["B"], plant.get("delay", 0)) == (rig.A, rig.B, rig.delay)
    assert all(term["unmodelled"] >= rig.push for term in done.file["unknown"])
    if sensor_noise:
        room = np.divide(done.file["limits"]["sensor_noise"]["upper"], sensor_noise)
        assert room == pytest.approx(1.5, abs=0.3)
    else:
        assert "sensor_noise" not in done.file["limits"]

    result = design(read_problem(done.path))
    assert (result.failure, result.W.delta) == (None, 0)
    assert {each.code for each in result.warnings} <= {"change-within-step"}  # these rigs do hold d
    states = np.random.default_rng(0).uniform(*rig.limits, (2000, len(rig.states)))
    lower, upper = result.W.interval(states)
    d = rig.d(states.T, None).T
    assert (lower <= d - rig.push).all() and (d + rig.push <= upper).all()
    assert ((upper - lower).mean(axis=0) < share * np.ptp(d, axis=0)).all()


def test_a_quick_disturbance_is_not_put_down_to_the_sensor(tmp_path, suggest):
    """It averages out over long windows as sensor noise does, so their residuals understate it."""
    rig = CART.but(outputs=["position"], push=0.5, sensor=uniform(1e-4))
    done = suggest(rig.write(tmp_path))
    assert 0.5 < done.term["unmodelled"] < 0.9


def test_only_a_scatter_with_an_edge_gets_less_room(tmp_path, suggest):
    assert suggest(CART.write(tmp_path)).term["unmodelled"] == pytest.approx(1.25 * 0.05, rel=0.08)
    pushes = np.random.default_rng(0).normal(0, 0.03, CART.rows)
    remaining = iter(pushes)
    rig = CART.but(push=0, d=lambda x, u: CART.d(x, u) + next(remaining))
    assert suggest(rig.write(tmp_path)).term["unmodelled"] > 1.3 * np.abs(pushes[:300]).max()


def test_a_kink_gets_a_rough_kernel_unless_the_file_names_one(tmp_path, suggest):
    rig = CART.but(d=lambda x, u: -np.clip(x[1:], -1, 1), push=0.03)
    assert suggest(with_keys(rig, kernel="se").write(tmp_path)).term["kernel"] == "se"
    done = suggest(rig.write(tmp_path))
    assert done.term["kernel"].startswith("matern")
    lower, upper = design(read_problem(done.path)).W.interval([[0, -1], [0, 1]])
    assert (lower[:, 0] <= [0.97, -1.03]).all() and (upper[:, 0] >= [1.03, -0.97]).all()


def test_a_step_too_short_for_the_sensor_is_pointed_out(tmp_path, suggest):
    done = suggest(MOTOR.but(sensor=uniform(0.1)).write(tmp_path))
    assert "noisy-sensor" in done.codes
    assert done.term["unmodelled"] < 28  # the friction itself, though the sensor could hide far more


def test_noise_on_measured_states_is_told_from_the_disturbance(tmp_path, suggest):
    done = suggest(CART.but(sensor=uniform(np.array([0.002, 0.02]))).write(tmp_path))
    assert done.file["limits"]["sensor_noise"]["upper"] == pytest.approx([0.003, 0.03], rel=0.2)
    assert 0.05 < done.term["unmodelled"] < 0.15  # one step's label errs by 0.45


def test_the_robust_controller_gets_no_sensor_noise(tmp_path, suggest):
    controller = {"type": "robust", "Q": 1, "R": 1, "horizon": 5}
    done = suggest(CART.but(sensor=uniform(0.01)).write(tmp_path, controller=controller))
    assert "sensor_noise" not in done.file["limits"] and done.term["unmodelled"] > 0.2


def test_a_wrong_gain_damping_and_delay_are_corrected_together(tmp_path, suggest):
    rig = PENDULUM.but(delay=2, substeps=1, written={"A": [[0, 1], [0, -0.5]], "B": [[0], [26]], "delay": 0})
    done = suggest(rig.write(tmp_path))
    plant = done.file["plant"]
    assert (plant["delay"], plant["A"][0], plant["A"][1][0]) == (2, [0, 1], 0)
    assert (plant["A"][1][1], plant["B"][1][0]) == pytest.approx((-2, 20), rel=0.02)
    assert "damping of 'speed'" in done.out.replace("\n#  ", "") and "value-replaced" in done.codes
    assert "was [[0], [26]]" in done.path.read_text()


@pytest.mark.parametrize(("delay", "gain"), [(0, 0.05), (12, 0.04)])
def test_a_coarse_sensor_does_not_hide_a_delay_or_a_gain(tmp_path, suggest, delay, gain):
    """One step of the heater moves the temperature by less than one count."""
    powers = np.random.default_rng(0).uniform(0, 100, 100)
    written = {"B": [[gain]], "delay": 0}
    rig = OVEN.but(step=0.06, drive=lambda k, x: powers[k // 80], delay=delay, rows=6000, written=written)
    done = suggest(rig.write(tmp_path))
    assert done.file["plant"]["delay"] == delay
    assert done.file["plant"]["B"][0][0] == pytest.approx(0.03, rel=0.02)
    assert done.file["limits"]["sensor_noise"]["upper"][0] >= 0.125


@pytest.mark.parametrize(
    "rig",
    [
        # The input is a function of the state, so a gain cannot be told from a damping.
        PENDULUM.but(drive=lambda k, x: -x[0] - 0.2 * x[1], push=60, substeps=1, sensor=gaussian(1e-5)),
        # The same with a wrong damping, which a gain would explain just as well.
        PENDULUM.but(
            drive=lambda k, x: -x[0] - 0.2 * x[1],
            start=[1, 0],
            push=0.01,
            sensor=gaussian(0),
            substeps=1,
            rows=240,
            written={"A": [[0, 1], [0, -4]]},
        ),
        # The input only cancels a slow load, so a gain of zero fits best, or a delay of one period.
        CART.but(drive=lambda k, x: -9 * x[1] + 0.05 * wander(k, 0.7), d=lambda x, u: np.sin(20 * x[:1]) + 2),
    ],
)
def test_what_the_log_cannot_tell_apart_stays(tmp_path, suggest, rig):
    plant = suggest(rig.write(tmp_path)).file["plant"]
    assert (plant["A"], plant["B"], plant.get("delay")) == (rig.written.get("A", rig.A), rig.B, None)


@pytest.mark.parametrize(
    ("tables", "last"),
    [
        ({}, 300),
        ({"log": {"tuning_fraction": 0.5, "held_out_files": ["not yet recorded.csv"]}}, 200),
        ({"learning": {"zero_mean": True}}, 100),
    ],
    ids=["all but the held-out part", "the file's tuning part", "a tuning part for a random bound"],
)
def test_only_its_own_part_of_the_log_is_used(tmp_path, suggest, tables, last):
    problem = CART.but(rows=402, limits=([-30, -3], [30, 3])).write(tmp_path, **tables)

    def proposal(rows):
        def kick(table):
            table[rows, 2] += 0.01

        change_log(problem, kick)
        return suggest(problem).file

    clean = proposal([])
    assert ("tuning_fraction" in clean["log"]) == bool(tables)
    assert proposal(slice(last + 2, None, 2)) == clean != proposal([last])


OWN = {"unmodelled": 0.05, "variance": 1, "length_scale": 0.7, "rkhs_bound": 9, "prior": [-1.6, 1.6]}
OWN_NOISE = {"process_noise": {"lower": [-1e-6, 0], "upper": [1e-6, 0]}}


def test_the_users_own_values_stay_if_they_can_be_true(tmp_path, suggest):
    """`unmodelled` is exactly right, though the residuals of a least-squares fit are larger."""
    done = suggest(with_keys(CART, **OWN).write(tmp_path, limits=OWN_NOISE))
    assert done.err == "" and OWN.items() <= done.term.items()
    assert OWN_NOISE.items() <= done.file["limits"].items()


@pytest.mark.parametrize(
    ("key", "wrong", "true"), [("unmodelled", 0.03, 0.05), ("rkhs_bound", 0.5, 2), ("prior", [-1, 1], 1.4)]
)
def test_a_value_that_the_log_refutes_is_replaced_and_named(tmp_path, suggest, key, wrong, true):
    done = suggest(with_keys(CART, **OWN | {key: wrong}).write(tmp_path, limits=OWN_NOISE))
    assert re.findall(r"contradicts (\w+)", done.err) == [key]
    assert np.max(done.term[key]) > true and f"was {wrong}" in done.path.read_text()


@pytest.mark.parametrize(
    ("rig", "key", "size"), [(MOTOR, "sensor_noise", 1), (CART.but(substeps=3), "process_noise", 2)]
)
def test_a_noise_that_the_log_refutes_is_replaced_and_named(tmp_path, suggest, rig, key, size):
    done = suggest(rig.write(tmp_path, limits={key: {"lower": [-1e-6] * size, "upper": [1e-6] * size}}))
    assert re.findall(r"contradicts (\w+)", done.err) == [key]
    assert done.file["limits"][key]["upper"][0] > 1.5e-4


def test_a_glitch_is_named_and_can_be_excluded_as_told(tmp_path, suggest):
    def glitch(table):
        table[150, 2] += 0.15  # 50 standard deviations of a step's scatter

    problem = CART.but(limits=([-30, -3], [30, 3])).write(tmp_path)
    change_log(problem, glitch)
    done = suggest(problem)
    assert "log.csv, lines 151 to 153" in done.err and done.codes == ["outliers"]
    assert done.term["unmodelled"] > 1.5  # it might be real
    line = re.search(r"exclude = \[.*\]", done.err)[0]
    problem.write_text(problem.read_text().replace("[log]", f"[log]\n{line}"))
    done = suggest(problem)
    assert done.err == "" and done.term["unmodelled"] < 0.11


def test_a_long_log_may_have_more_glitches(tmp_path, suggest):
    def glitches(table):
        table[500:5000:1000, 2] += 0.15

    problem = CART.but(rows=7000, limits=([-99, -3], [99, 3])).write(tmp_path)
    change_log(problem, glitches)
    done = suggest(problem)
    assert done.codes == ["outliers"] and done.err.count("from = ") == 5


@pytest.mark.parametrize("position", [0, 0.7])
def test_a_jump_is_pointed_out(tmp_path, suggest, position):
    rig = CART.but(d=lambda x, u: -0.5 * np.sign(x[1:] - position) - 0.2 * x[1:])
    found = re.search(r"velocity = (\S+): if d jumps there.* about (\S+),", suggest(rig.write(tmp_path)).err)
    assert float(found[2]) > 0.1 * (5 + 0.5)  # what one step can add to the velocity
    assert float(found[1]) == pytest.approx(position, abs=0.1)
    zone = {"feature": "velocity", "position": position, "half_width": 0.05}
    assert suggest(with_keys(rig, breaks=[zone]).write(tmp_path)).err == ""


def test_an_odes_jump_gets_its_break(tmp_path, suggest):
    rig = CART.but(d=lambda x, u: -0.5 * np.sign(x[1:]) - 0.2 * x[1:], substeps=10, rows=600)
    done = suggest(rig.but(written={"ode": True}).write(tmp_path))
    (zone,) = done.term["breaks"]
    assert zone["position"] == 0 and zone["half_width"] < 0.2 and done.term["unmodelled"] < 0.1


@pytest.mark.parametrize("outputs", [None, ["position"]])
def test_motion_within_a_step_is_no_reason_to_change_an_exact_model(tmp_path, suggest, outputs):
    rig = CART.but(substeps=20, push=0.005, rows=600, outputs=outputs)
    done = suggest(rig.write(tmp_path))
    assert (done.file["plant"]["A"], done.file["plant"]["B"]) == (rig.A, rig.B)
    assert ("sensor_noise" in done.file["limits"]) == bool(outputs)


def test_a_ripple_that_one_step_passes_over_goes_to_unmodelled(tmp_path, suggest):
    rig = CART.but(
        d=lambda x, u: -0.5 * x[1:] + 0.05 * np.sin(40 * x[1:]),
        drive=lambda k, x: 5 * (2 * np.sin(k / 10) - x[1]),
        push=0.002,
        substeps=8,
        rows=600,
        written={"ode": True},
    )
    term = suggest(rig.write(tmp_path)).term
    assert term["length_scale"][0] > 0.2 and term["lipschitz"] < 1.2 and term["unmodelled"] > 0.04


def test_names_are_replaced_by_their_fitted_values(tmp_path, suggest):
    written = {"A": [[0, 1], [0, "-damping"]], "B": [[0], ["2 * gain"]]}
    done = suggest(PENDULUM.but(delay=2, substeps=1, rows=800, written=written).write(tmp_path))
    plant = done.file["plant"]
    assert (plant["delay"], plant["A"][0], plant["A"][1][0], done.err) == (2, [0, 1], 0, "")
    assert (plant["A"][1][1], plant["B"][1][0]) == pytest.approx((-2, 20), rel=0.02)
    assert float(re.search(r"gain = ([\d.]+\d)", done.out)[1]) == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drive": lambda k, x: 1, "written": {"B": [[0], ["gain"]]}}, "does not determine gain"),
        ({"written": {"B": [[0], ["a + b"]]}}, "does not determine a and b"),
        ({"drive": lambda k, x: 0, "push": 0, "unknowns": [{"features": []}]}, "outputs never change"),
        ({"rows": 8}, "but needs 10. Log more"),
    ],
)
def test_what_the_log_does_not_show_is_refused(tmp_path, suggest, changes, message):
    done = suggest(MOTOR.but(rows=200).but(**changes).write(tmp_path))
    assert done.status == 2 and message in done.err


def test_a_term_of_two_features_gets_a_length_scale_for_each(tmp_path, suggest):
    term = suggest(with_keys(CART, features=["velocity", "u1"]).but(rows=400).write(tmp_path)).term
    assert term["length_scale"][0] < 1.5 < 4 < term["length_scale"][1] and term["unmodelled"] < 0.1


LEVEL = """
[plant]
states = ["level"]
inputs = ["pump"]
measured = ["rain"]
continuous = false
step = 1
A = [[0.9]]
B = [[0.5]]
E = [[0.2]]
G = [[1]]

[limits]
states = { lower = [-3], upper = [2] }
inputs = { lower = [-2], upper = [2] }
measured = { lower = [-1], upper = [1] }

[log]
files = ["log.csv"]
step = 1

[[unknown]]
features = []
known = "-0.1 * sin(level)"
"""


def level_log(folder, *, late=False, rim=np.inf, calm_rows=0):
    """d is the known formula, plus a scatter within ±0.02."""
    rng = np.random.default_rng(0)
    pump = np.repeat(rng.uniform(-0.5, 0.5, 200), 3) + 0.5 * np.sin(np.arange(600) / 20)
    rain = rng.uniform(-1, 1, 600)
    scatter = rng.uniform(-0.02, 0.02, 600) * np.where(np.arange(600) < calm_rows, 0.1, 1)
    levels = [0.0]
    for push in (0.5 * pump + 0.2 * rain + scatter)[:-1]:
        levels.append(min(0.9 * levels[-1] - 0.1 * np.sin(levels[-1]) + push, rim))
    table = np.column_stack([levels, np.roll(pump, int(late)), rain])
    np.savetxt(folder / "log.csv", table, "%.10g", ",", header="level,pump,rain", comments="")
    (folder / "problem.toml").write_text(LEVEL)
    return folder / "problem.toml"


@pytest.mark.parametrize("flaw", [{}, {"late": True}, {"calm_rows": 200}], ids=["none", "late", "calm start"])
def test_a_late_input_or_a_calm_start_gives_the_same_bounds(tmp_path, suggest, flaw):
    done = suggest(level_log(tmp_path, **flaw))
    assert done.file["log"].get("input_shift") == (1 if "late" in flaw else None)
    assert done.file["plant"] == tomllib.loads(LEVEL)["plant"] and "sensor_noise" not in done.file["limits"]
    assert 0.02 < done.term["unmodelled"] < 0.032 and "length_scale" not in done.term
    assert design(read_problem(done.path)).failure is None


def test_an_overflow_beyond_the_limits_is_excluded_in_every_part(tmp_path, suggest):
    problem = level_log(tmp_path, rim=2.1)
    problem.write_text(
        LEVEL.replace("lower = [-3]", "lower = [-5]").replace('known = "-0.1 * sin(level)"', "")
    )
    problem.write_text(problem.read_text().replace("features = []", 'features = ["level"]'))
    done = suggest(problem)
    assert done.codes == ["beyond-limits"] and done.term["unmodelled"] < 0.035
    levels = lr.read_log(tmp_path / "log.csv", ["level"])[:, 0]
    excluded = {line for each in done.file["log"]["exclude"] for line in range(each["from"], each["to"] + 1)}
    beyond = set(np.flatnonzero(levels > 2) + 2)
    assert beyond <= excluded and len(excluded) < 100 and max(excluded) > 450
    assert design(read_problem(done.path)).failure is None


def test_a_log_may_leave_the_table_of_a_known_part(tmp_path, suggest):
    rig = with_keys(TANK, known="-0.012 * sqrt(level)").but(rows=600, written={"ode": True})
    done = suggest(rig.write(tmp_path))
    assert done.codes == [] and 1e-4 < done.term["unmodelled"] < 4e-4


def test_logs_that_differ_by_rounding_get_nearly_the_same_proposal(tmp_path, suggest):
    problem = MOTOR.but(rows=800).write(tmp_path)
    first = suggest(problem).term

    def rounded(table):
        table[:, 1:] = table[:, 1:].round(6)

    change_log(problem, rounded)
    second = suggest(problem).term
    assert first.keys() == second.keys() and first["kernel"] == second["kernel"]
    for key in set(first) - {"name", "features", "kernel"}:
        assert first[key] == pytest.approx(second[key], rel=0.05), key


def test_a_wrapped_angle_is_pointed_out(tmp_path, suggest):
    rig = MOTOR.but(sensor=lambda y, k, rng: y % (2 * np.pi), rows=600)
    assert "wrapped-angle" in suggest(rig.write(tmp_path)).codes


def test_printed_lines_are_for_the_files_own_bound(cart, suggest, command):
    released = tomllib.loads(cart().read_text("utf-8"))["unknown"][0]
    path = cart({"unmodelled = 0.05": ""}, until="kernel =")
    done = suggest(path, out=False)
    lines = tomllib.loads(done.out)
    assert "assumptions, not proofs" in done.out and lines.pop("kernel") == "se"
    assert 0.05 < lines.pop("unmodelled") < 0.08  # the simulated scatter is within ±0.05
    assert lines == {key: pytest.approx(released[key], rel=0.05) for key in lines} and len(lines) == 4
    path.write_text(path.read_text("utf-8") + done.out, encoding="utf-8")
    assert command(path).status == 0


@pytest.mark.parametrize("own", [{}, OWN, {"noise": 0.04}], ids=["bare", "own values", "noise"])
def test_printing_and_writing_propose_the_same(tmp_path, suggest, own):
    problem = with_keys(CART, **own).but(rows=600).write(tmp_path)
    printed = suggest(problem, out=False).out
    done = suggest(problem)
    assert done.out.startswith(printed) and own.items() <= done.term.items()
    assert done.file.get("learning") == (None if "noise" in own else {"bound": "membership"})
    proposed, _, alternatives = printed.partition("keeps your own values")
    filled = done.file["log"] | done.file["limits"] | done.file.get("learning", {}) | done.term
    assert tomllib.loads(proposed).items() <= filled.items()
    assert ("rkhs_bound = " in alternatives) == bool(own)


def test_unmodelled_is_proposed_where_the_files_own_is_too_small(tmp_path, suggest):
    problem = with_keys(CART, unmodelled=0.05).but(push=0.5).write(tmp_path, log={"tuning_fraction": 0.25})
    done = suggest(problem, out=False)
    assert 0.5 < tomllib.loads(done.out)["unmodelled"] < 0.8 and done.codes == ["value-replaced"]


@pytest.mark.parametrize("learning", [{"bound": "mixture"}, {"zero_mean": True}])
def test_a_file_that_asks_for_the_mixture_bound_keeps_it(tmp_path, suggest, learning):
    done = suggest(CART.write(tmp_path, learning=learning))
    assert done.file["learning"] == learning and 0.05 / np.sqrt(3) < done.term["noise"] < 0.05
    W = design(read_problem(done.path)).W
    speeds = np.linspace(-2, 2, 201)
    lower, upper = W.interval(np.column_stack([0 * speeds, speeds]))
    assert (np.abs(CART.d([0, speeds], None).T - (lower + upper) / 2) + 0.05 < (upper - lower) / 2).all()


def test_unmeasured_states_need_the_membership_bound(tmp_path, suggest):
    done = suggest(MOTOR.write(tmp_path, learning={"bound": "mixture"}))
    assert done.status == 2 and "Delete that line" in done.err
    done = suggest(MOTOR.write(tmp_path, learning={"zero_mean": True}))
    assert done.file["learning"]["bound"] == "membership" and 1 / np.sqrt(3) < done.term["noise"] < 1.5


@pytest.mark.parametrize("line", ["tuning_fraction = 0", "tuning_fraction = 0.005"])
def test_suggest_needs_a_part_that_the_bound_leaves_out(cart, suggest, line):
    done = suggest(cart({"tuning_fraction = 0.25": line}), out=False)
    assert done.status == 2 and "tuning_fraction" in done.err


def test_a_log_at_rest_is_refused_by_the_terms_name(tmp_path, suggest):
    done = suggest(CART.but(drive=lambda k, x: 0, push=0).write(tmp_path))
    assert done.status == 2 and "'drag' has a feature that never changes" in done.err
    assert not done.path.exists()


def test_the_bare_starter_needs_only_suggest(tmp_path, suggest, command):
    assert main(["init", "--bare", str(tmp_path / "bare")]) == 0
    assert "rkhs_bound" not in (tmp_path / "bare/problem.toml").read_text("utf-8")
    done = command(suggest(tmp_path / "bare/problem.toml").path)
    assert (done.status, done.err) == (0, "")
    run = lr.read_log(done.folder / "run.csv", ["position", "velocity"])
    assert run[-1] == pytest.approx([2, 0], abs=0.03) and 1.7 < run[:, 1].max() <= 2


def test_init_on_a_full_disk_leaves_nothing_in_the_way(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        assert main(["init", str(tmp_path / "cart")]) == 2
    assert str(tmp_path / "cart") in capsys.readouterr().err and not list(tmp_path.iterdir())
    assert main(["init", str(tmp_path / "cart")]) == 0
