import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose

import learnrmpc as lr
from learnrmpc.plant import has_exact_states
from learnrmpc.workflow.problem.model import Exclusion
from learnrmpc.workflow.problem.reading import KEYS, parse_problem, read_problem

TEXT = Path(__file__).with_name("cart.toml").read_text(encoding="utf-8")
PAGE = (Path(__file__).parents[2] / "docs" / "problem-file.md").read_text(encoding="utf-8")


def read(tmp_path, old="", new="", encoding="utf-8", newline="\n"):
    assert old in TEXT
    (tmp_path / "p.toml").write_text(TEXT.replace(old, new, 1), encoding=encoding, newline=newline)
    return read_problem(tmp_path / "p.toml")


def test_the_starter_problem(tmp_path):
    problem = read(tmp_path, "# breaks", "breaks")
    assert_allclose(problem.plant.A, [[1, 0.1], [0, 1]])
    assert_allclose(problem.plant.G, [[0.005], [0.1]])
    assert problem.logs.files == [tmp_path / "log.csv"]
    assert (problem.terms[0].features, problem.terms[0].breaks) == ((1,), [(0, 0, 0.05)])
    assert_allclose(problem.controller.Q, np.diag([10, 1]))
    assert_allclose(read(tmp_path, "continuous = true", "continuous = false").plant.A, [[0, 1], [0, 0]])


def test_the_manuals_shortest_file_reads_without_any_assumption():
    contents = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    problem = parse_problem(tomlkit.dumps(contents), Path("rig/p.toml"))
    assert (problem.bound_name, problem.terms[0].settings, has_exact_states(problem.plant)) == (
        "membership",
        {},
        False,
    )
    assert problem.logs.columns == {"outputs": ["position"], "inputs": ["force"], "time": ["time"]}
    assert_allclose(problem.plant.C, [[1, 0]])
    assert_allclose(problem.continuous.A, [[0, 1], [0, 0]])


def test_the_keys_of_a_real_rig():
    contents = tomllib.loads(TEXT)
    small = {"lower": [-0.01], "upper": [0.02]}
    contents["plant"] |= {"outputs": ["sum"], "C": [[1, 1]], "delay": 2}
    contents["limits"] |= {"sensor_noise": small, "input_rates": small}
    contents["log"] = {"files": ["a.csv", "b.csv"], "step": 0.01, "resample": True, "outputs": [3]}
    contents["log"] |= {"unwrap": ["sum"], "exclude": [{"file": "./b.csv", "from": 7, "to": 9}]}
    contents["learning"] = {"bound": "membership", "delta": 0}
    contents["unknown"][0] |= {"features": ["force", "velocity"], "lipschitz": 3}
    contents["controller"] |= {"initial_input": [1], "offset_free": True}
    contents["simulation"] |= {"reference": {"velocity": "2 * t"}, "d": ["force + u[0]"]}
    problem = parse_problem(tomlkit.dumps(contents), Path("p.toml"))
    plant, logs, term = problem.plant, problem.logs, problem.terms[0]
    assert_allclose([plant.sensor_noise.bounds(), plant.input_rates.bounds()], [[[-0.01], [0.02]]] * 2)
    assert (plant.C.tolist(), plant.delay, term.features, term.lipschitz) == ([[1, 1]], 2, (2, 1), 3)
    assert_allclose(problem.limits_of(term.features), [[-5, -2], [5, 2]])
    assert (logs.columns, logs.step, logs.unwrap) == ({"outputs": [3], "inputs": ["force"]}, 0.01, (0,))
    assert logs.exclude == [Exclusion(Path("b.csv"), 7, 9)]
    assert problem.simulation.reference[1]({"t": 3}) == 6
    assert problem.simulation.d[0]({"force": 1, "u[0]": 2}) == 3


def test_limits_may_be_open_or_slanted(tmp_path):
    problem = read(
        tmp_path, "[-3, -2], upper = [3, 2]", "[-inf, -2], upper = [inf, 2], A = [[1, 1]], b = [1]"
    )
    assert_allclose(problem.plant.states.bounds(), [[-np.inf, -2], [3, 2]])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_however_it_is_saved(tmp_path, encoding, newline):
    assert read(tmp_path, "# A cart", "# Größe", encoding, newline).title == "Cart with unknown drag"


@pytest.mark.parametrize(("name", "encoding"), [("Größe", "cp1252"), ("性能", "cp932")])  # 能 ends in \
def test_a_name_in_a_legacy_code_page_is_not_guessed(tmp_path, name, encoding):
    with pytest.raises(lr.InputError, match=r"line 7: .*UTF-8"):
        read(tmp_path, "Cart with unknown drag", name, encoding)


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_a_hash_in_a_string_is_no_comment(tmp_path, quotes):
    title = quotes + "\n" * (len(quotes) > 1) + "rig #2" + quotes
    assert read(tmp_path, '"Cart with unknown drag"', title).title == "rig #2"


def test_no_break_spaces_are_spaces_except_in_strings(tmp_path):
    line = 'title\xa0=\xa0"a\xa0\\"#b\'"\xa0# it\'s pasted'
    assert read(tmp_path, 'title = "Cart with unknown drag"', line).title == "a\xa0\"#b'"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rkhs_bound =", "rkhs_bund =", "'unknown.rkhs_bund'. Did you mean 'rkhs_bound'"),
        ("[controller]", "[controler]", "Did you mean 'controller'"),
        ("lower = [-5]", "lowr = [-5]", "'limits.inputs.lowr'. Did you mean 'lower'"),
        ("horizon = 15", "horizon = 15\ndelta = 0.1", r"belongs under \[learning\]"),
        ("version = 1", "version = 2\nnew_key = 1", "Upgrade"),
        ("version = 1", 'version = "1"', "without quotes"),
        pytest.param(TEXT, "", "is empty", id="empty"),
        ("step = 0.1", "step = 0,1", "line 15.*The line is 'step = 0,1'"),
        ("step = 0.1", "step = 1/10", "no arithmetic"),
        ("step = 0.1", "step = .1", "as 0.5"),
        ("B = [[0], [1]]", "B = [0; 1]", r"matrix as \[\["),
        ("R = 1\n", "R = 1\nR = 2\n", "'R = 2'. That key is given twice"),
        ('["log.csv"]', r'["C:\Users\log.csv"]', "single quotes"),
        ("continuous = true", "", "plant.continuous is missing"),
        ("step = 0.1", "step = 0.1\nC = [[1, 0]]", "plant.outputs is missing"),
        ("step = 0.1", 'step = 0.1\noutputs = ["positon"]', "Did you mean 'position'"),
        ("step = 0.1", 'step = 0.1\noutputs = ["y"]\nC = [[0, 0]]', "plant.C has a row of zeros"),
        ("step = 0.1", "step = 0.1\ndelay = 0.2", "plant.delay must be an integer"),
        ("step = 0.1", "step = 0.1\ndelay = 1000", "counts steps"),
        (
            "[limits]",
            "[limits]\nsensor_noise = { lower = [0], upper = [1] }",
            "sensor_noise.lower .* length 2",
        ),
        ("[limits]", "[limits]\ninput_rates = { lower = [0], upper = [1] }", "0 strictly inside"),
        ("[log]", "[log]\nstep = 0.1", "log.step is for a log with no time column"),
        ('time = "time"', "time = false\nresample = true", "log.resample needs the log's own rate"),
        ("[log]", '[log]\nunwrap = ["force"]', "log.unwrap cannot be 'force'"),
        ("[log]", "[log]\nstates = [1, 2]\noutputs = [1, 2]", "log.states does not go with outputs"),
        ("[log]", "[log]\nexclude = [{ from = 5, to = 4 }]", "exclude.to must not be below"),
        ("[log]", '[log]\nexclude = [{ file = "b.csv", from = 5, to = 5 }]', "as in log.files"),
        ("[learning]", '[learning]\nbound = "member"', "Did you mean 'membership'"),
        ("delta = 0.001", "delta = 0", "above 0"),
        ("# prior = [-3, 3]", "prior = [3, -3]", "lower ≤ upper"),
        ("[controller]\n", "[controller]\ninitial_input = [6]\n", "outside limits.inputs"),
        ("R = 1\n", "R = 1\ninitial_states = { lower = [0, 0] }\n", "outside controller.initial_states"),
        ("steps = 60", 'steps = 60\nreference = { positon = "t" }', "Did you mean 'position'"),
        ("steps = 60", 'steps = 60\nreference = { position = "s" }', "reference.position, 's' is not known"),
        ("step = 0.1", 'step = "0.1"', "plant.step must hold only numbers"),
        ("step = 0.1", "step = 0", "plant.step must be above 0"),
        ("B = [[0], [1]]", "B = [[0], [1], [2]]", r"plant.B must be a matrix of shape \(2, 1\)"),
        ("G = [[0], [1]]", "G = [[1, 0], [0, 1]]", r"needs 2 \[\[unknown\]\]"),
        ("lower = [-5]", "lower = [6]", "limits.inputs is empty"),
        ("upper = [3, 2]", "upper = [3, inf]", "features must be states that limits.states bounds"),
        ('["log.csv"]', r'["logs\new.csv"]', "single quotes"),
        ('# inputs = ["u"]', 'inputs = "velocity"', "log.inputs names a column that is already in use"),
        ('time = "time"', "", "log.time is missing"),
        ("tuning_fraction = 0.25", "tuning_fraction = 25", "less than 1"),
        ("delta = 0.001", "delta = 1", "below 1"),
        ("zero_mean = false", 'zero_mean = "false"', "true or false"),
        ('features = ["velocity"]', 'features = ["velocty"]', "Did you mean 'velocity'"),
        ("unmodelled = 0.05", "unmodelled = nan", "NaN"),
        ('kernel = "se"', 'kernel = "matern"', "Did you mean 'matern"),
        ("horizon = 15", "horizon = 1000000", "limit"),
        ("# gain = [[-2.7, -2.5]]", "gain = [[2.7, 2.5]]", "sign flipped"),
        ("start = [-2, 0]", "start = [-4, 0]", "start is outside"),
        ("0.2 * velocity", "0.2 * speed", "simulation.d, 'speed' is not known"),
    ],
)
def test_mistakes_name_the_file_and_the_key(tmp_path, old, new, message):
    with pytest.raises(lr.InputError, match=rf"p\.toml.*{message}"):
        read(tmp_path, old, new)


def test_the_manual_lists_every_key():
    for table, keys in KEYS.items():
        start = f"[{table}]" if table else "At the top"
        rows = re.search(rf"^\| (`\[?)?{re.escape(start)}.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)[2]
        listed = {key for row in rows.splitlines() for key in re.findall(r"`(\w+)`", row.split("|")[1])}
        assert listed == set(keys) - (set() if table else set(KEYS))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("horizon = 15", f"horizon = {'9' * 400}", "horizon is too large"),
        ("Q = [10, 1]", f"Q = [{'9' * 400}, 1]", "Q is too large"),
        ("horizon = 15", f"horizon{'.a' * 2000} = 15", "nest more than"),
        ("horizon = 15", f"horizon{' . a' * 200_000} = 15", "nest more than"),
        ("horizon = 15", f"horizon = {'[' * 200}15{']' * 200}", "nest more than"),
        ('states = ["position", "velocity"]', f"states = {[f'x{j}' for j in range(400)]}", "states is 400"),
        ("G = [[0], [1]]", f"G = {[[1] * 1000] * 2}", "terms is 1,000"),
        ("horizon = 15", "horizon = 15" + "\n" * 2**21, "in bytes"),
    ],
    ids=["horizon", "weight", "dots", "more dots", "brackets", "states", "terms", "blank lines"],
)
def test_an_absurd_size_is_refused_at_once(tmp_path, old, new, words):
    with pytest.raises(lr.InputError, match=words):
        read(tmp_path, old, new)
