"""Formulas: their grammar, and tables that hold them between the nodes."""

import math

import numpy as np
import pytest
from ode_rigs import band_at, box

import learnrmpc as lr
from learnrmpc.sets.formula import parse_formula
from learnrmpc.sets.shared_table import add_terms

PLANT = lr.Plant(
    np.eye(3), np.ones((3, 1)), np.ones((3, 1)), box([0, -2, -np.inf], [20, 3, np.inf]), box([-1], [1])
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-20 * sign(v) + 3", 23),
        ("-2 * v^2", -8),
        ("−2\xa0*\n v^2", -8),
        ("max(sin(x[0]), 0) / pi", math.sin(1) / math.pi),
        ("abs(v) ** -1", 0.5),
    ],
)
def test_arithmetic(text, value):
    assert parse_formula(text, ["v"], 1)({"v": -2.0, "x[0]": 1.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    ["", "v +", "w", "x[1]", "x[-1]", "v.real", "print(v)", "sin(v, v)", "'v'", "v" * 999, "v < 1", np.sin],
)
def test_anything_else_is_refused(text):
    with pytest.raises(lr.InputError):
        parse_formula(text, ["v"], 1)


def test_a_name_that_is_no_identifier_points_to_its_index():
    with pytest.raises(lr.InputError, match=r"Write x\[1\] for 'T water'"):
        parse_formula("(T water - 20)^2", ["level", "T water"], 2)


def probes(term, rng, count=20_000):
    """Rows (x, u): half anywhere, and half in cells drawn alike however thin, with some on their edges."""
    points = rng.uniform([0, -2, 0, -1], [20, 3, 0, 1], (2 * count, 4))
    for feature, axis in zip(term.features, term.axes, strict=True):
        cell = rng.integers(len(axis) - 1, size=count)
        points[count:, feature] = (
            axis[cell] + np.clip(rng.uniform(-0.05, 1.05, count), 0, 1) * np.diff(axis)[cell]
        )
        points[:, feature] = np.clip(points[:, feature], axis[0], axis[-1])
    return points


@pytest.mark.parametrize(
    ("text", "truth", "width"),
    [
        ("-0.4 * sqrt(2 * 9.81 * x[0])", lambda h, v, u: -0.4 * np.sqrt(19.62 * h), 0.002),
        ("abs(x[1] - 0.3)", lambda h, v, u: abs(v - 0.3), 0.002),
        ("-sign(x[1] - 0.7) - x[1]", lambda h, v, u: -np.sign(v - 0.7) - v, 0.002),
        (
            "sign(x[1]) * (1 + exp(-(x[1] / 0.1)^2))",
            lambda h, v, u: np.sign(v) * (1 + np.exp(-100 * v**2)),
            0.002,
        ),
        ("exp(-1e4 * (x[1] - 0.123)^2)", lambda h, v, u: np.exp(-1e4 * (v - 0.123) ** 2), 0.002),
        ("sin(8 * pi * x[0]) + cos(x[0])", lambda h, v, u: np.sin(8 * np.pi * h) + np.cos(h), 0.002),
        ("tan(x[1] / 2) - atan(9 * x[1])", lambda h, v, u: np.tan(v / 2) - np.arctan(9 * v), 0.002),
        ("log(x[0] + 0.01) + 1 / (x[0] - 21)", lambda h, v, u: np.log(h + 0.01) + 1 / (h - 21), 0.002),
        ("min(max(x[1]^3, -1), 2^x[1])", lambda h, v, u: np.minimum(np.maximum(v**3, -1), 2**v), 0.002),
        ("sqrt(max(1 - u[0]^2, 0))", lambda h, v, u: np.sqrt(1 - u**2), 0.002),
        ("u[0] * sqrt(x[0])", lambda h, v, u: u * np.sqrt(h), 0.006),
        ("sign(x[1]) * x[0]^1.5", lambda h, v, u: np.sign(v) * h**1.5, 0.004),
        (
            "sign(x[1] - u[0]) * sqrt(abs(x[1] - u[0]))",
            lambda h, v, u: np.sign(v - u) * abs(v - u) ** 0.5,
            0.01,
        ),
        ("tanh(x[1]) * u[0] * sqrt(x[0] + 1)", lambda h, v, u: np.tanh(v) * u * np.sqrt(h + 1), 0.03),
    ],
)
def test_the_table_holds_the_formula_and_is_narrow(text, truth, width):
    term = lr.Term.from_formula(PLANT, text)
    points = probes(term, np.random.default_rng(0))
    lower, upper = band_at([term], points)[..., 0]
    values = truth(*points[:, [0, 1, 3]].T)
    assert (lower <= values).all() and (values <= upper).all()
    assert (upper - lower)[: len(points) // 2].mean() < width * np.ptp(values)


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["x[1]", "x[1]", f"{rng.uniform(-2, 2):.2f}"])
    forms = [
        "({} + {})",
        "({} - {})",
        "({} * {})",
        "({} / (0.1 + abs({})))",
        "min({}, {})",
        "max({}, {})",
        "({})^2",
        "({})^3",
    ]
    forms += [
        "sqrt(abs({}))",
        "log(0.1 + ({})^2)",
        "exp(sin({}))",
        "cos({})",
        "tanh({})",
        "atan({})",
        "sign({})",
        "tan(sin({}))",
    ]
    return rng.choice(forms).format(random_formula(rng, depth - 1), random_formula(rng, depth - 1))


def test_random_formulas_are_held():
    rng = np.random.default_rng(1)
    for _ in range(40):
        text = random_formula(rng, 3)
        term = lr.Term.from_formula(PLANT, text)
        points = probes(term, rng, 2000)
        lower, upper = band_at([term], points)[..., 0]
        values = parse_formula(text, [], 3)({"x[1]": points[:, 1]})
        assert (lower <= values).all() and (values <= upper).all(), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sqrt(x[1])", r"undefined at x\[1\] = -2"),
        ("log(x[0])", r"undefined at x\[0\] = 0"),
        ("1 / (x[1] - 0.3)", r"finite near x\[1\] = 0\.(3|299)"),
        ("atan(1 / (x[1] - 0.3))", r"finite near x\[1\] = 0\.(3|299)"),
        ("0 * tan(x[0])", r"finite near x\[0\] = 1\.57"),
        ("sqrt((x[1] - 0.3)^2 - 1e-14)", r"finite near x\[1\] = 0\.(3|299)"),
        ("exp(x[0]^3)", "undefined at"),
        ("1 / 0", "undefined at any state"),
        ("sin(x[2])", r"x\[2\], whose limits are \[-inf, inf\]"),
        ("x[0] + x[1] + x[2] + u[0]", "own columns of G"),
        ("x[3]", r"The last is x\[2\]"),
        ("level", r"choices are 'x\[0\]'"),
    ],
)
def test_what_cannot_be_tabulated_is_refused_by_name(text, message):
    with pytest.raises(lr.InputError, match=message):
        lr.Term.from_formula(PLANT, text)


def test_half_width_names_and_constants():
    term = lr.Term.from_formula(PLANT, "2 * level + x[0]", 0.5, names=["level"])
    assert term.features == (0,)
    assert term.upper == pytest.approx(3 * term.axes[0] + 0.5) and term.lower == pytest.approx(term.upper - 1)
    constant = lr.Term.from_formula(PLANT, "-pi", 1)
    assert constant.features == () and constant.upper == pytest.approx(1 - np.pi)


def test_a_root_may_reach_a_limit_of_a_set_that_is_no_box():
    states = box([0, 0], [3, 3]) & lr.Polytope([[1, 1], [1, -3]], [4.1, 1.3])
    plant = lr.Plant(np.eye(2) / 2, [1, 1], [1, 1], states, box([-1], [1]))
    W = lr.DisturbanceSets.from_terms(plant, [lr.Term.from_formula(plant, "sqrt(x[0]) + sqrt(x[1])")])
    assert [axis[0] for axis in W.terms[0].axes] == [0, 0]
    assert len(lr.tighten(plant, W, [[0, 0]], 1)) == 2  # so the table covers X


def test_a_sum_of_terms_holds_the_sum():
    known = lr.Term.from_formula(PLANT, "sqrt(x[0]) * u[0]")
    learned = lr.Term([1, 0], [[-5, 0, 5], [-1, 30]], np.zeros((3, 2)), [[1, 1], [0, 0], [1, 1]])
    total = add_terms(learned, known)
    points = probes(total, np.random.default_rng(2))
    lower, upper = band_at([total], points)[..., 0]
    values = np.sqrt(points[:, 0]) * points[:, 3]
    assert (lower <= values).all() and (values + np.abs(points[:, 1]) / 5 <= upper).all()
    assert np.mean(upper - lower - np.abs(points[:, 1]) / 5) < 0.1
