"""Labels and boxes for an ODE, against finely integrated steps in which everything jumps about."""

import numpy as np
import pytest
from learning.labels.odes import MASS, PARTS, PLANTS, edges, integrate, jumping, ode, readings, sensor
from numpy.testing import assert_allclose
from scipy.linalg import expm

import learnrmpc as lr
from learnrmpc.learning.labels import assembly
from learnrmpc.learning.labels.assembly import next_pass
from learnrmpc.learning.labels.outputs import window_labels
from learnrmpc.learning.labels.pieces import PIECES, areas
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.weighted import excess

RANGES = np.array([[-1.0, 2.0], [-3.0, -1.0]])


@pytest.mark.parametrize("name", ["unstable", "stiff", "ringing", "two masses"])
def test_the_areas_of_a_weight_are_bounded_closely(name):
    A = PLANTS[name].continuous.A
    left = np.random.default_rng(0).normal(size=(6, len(A)))
    found = areas(A, 0.1, left, np.eye(len(A)))
    values, vectors = np.linalg.eig(A)
    t = np.linspace(0, 0.1, 40_001)
    k = ((left @ vectors * np.exp(t[:, None, None] * values)) @ np.linalg.inv(vectors)).real
    size = np.trapezoid(np.abs(k), t, axis=0)
    for bound, sign in ((found.above, 1), (found.below, -1)):
        excess = (bound - np.trapezoid(np.maximum(sign * k, 0), t, axis=0)) / size
        assert excess.min() > -1e-6 and excess.max() < 5e-3
    assert found.opposite.any()


def only_labels(plant, logs, term, length):
    """The one label of each log, whose inputs are 0."""
    outputs = [np.vstack([np.zeros((plant.delay, plant.n_outputs)), log]) for log in logs]
    log = prepare_log(plant, outputs, [np.zeros((len(each), plant.n_inputs)) for each in outputs])
    return window_labels(plant, log, [], RANGES[: plant.n_terms], windows=[length], check=False)[term]


@pytest.mark.parametrize("name", PLANTS)
def test_the_worst_signals_take_a_label_to_its_bound_and_no_further(name):
    plant = PLANTS[name]
    n, p, q = plant.n_states, plant.n_terms, plant.n_outputs
    length = 1 if plant.C is None else 3
    A, _, G, _ = plant.continuous
    # The readings after a unit pulse of each signal in each part of each step, and after each sensor error.
    dt = plant.step / PARTS
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n]
    states = [held[:, n:] @ np.hstack([G, np.eye(n)])]
    for _ in range(length * PARTS):
        states.append(held[:, :n] @ states[-1])
    C = np.eye(n) if plant.C is None else plant.C
    ages = PARTS * np.arange(length + 1) - np.arange(1, length * PARTS + 1)[:, None]
    pulses = (C @ np.array(states))[ages.clip(0)] * (ages >= 0)[..., None, None]
    logs = [
        *np.moveaxis(pulses, 3, 1).reshape(-1, length + 1, q),
        *np.eye((length + 1) * q).reshape(-1, length + 1, q),
    ]
    entering = np.hstack([RANGES[:p].T, edges(plant.process_noise, n, plant.step)])
    ends = np.hstack([np.tile(entering, length * PARTS), np.tile(edges(plant.sensor_noise, q), length + 1)])

    for term in range(p):
        labels = only_labels(plant, [0 * logs[0], *logs], term, length)
        effects = labels.values[1:] - labels.values[0]
        own = effects[: length * PARTS * (p + n)].reshape(length * PIECES, -1, p + n)[..., term].sum(axis=1)
        assert_allclose(labels.weights[[0]].toarray()[0, : length * PIECES], own, atol=1e-8)

        worst = labels.values[0] + np.array(
            [(effects * ends).min(axis=0).sum(), (effects * ends).max(axis=0).sum()]
        )
        reach = np.abs(own).sum() * np.ptp(RANGES[term]) / 2 + labels.errors[0]
        assert worst.mean() == pytest.approx(RANGES[term].mean(), abs=1e-7)
        assert 0.98 * reach < np.ptp(worst) / 2 <= reach


def shaken(plant, rng, steps, switches):
    """(path, readings, inputs, d) with every signal at an edge of its set."""
    inputs = rng.uniform(-3, 3, (steps, plant.n_inputs))
    d = jumping(rng, steps, *RANGES[: plant.n_terms].T, switches)
    w = jumping(rng, steps, *edges(plant.process_noise, plant.n_states, plant.step), switches)
    noise = np.choose(
        rng.integers(2, size=(steps + 1, plant.n_outputs)), edges(plant.sensor_noise, plant.n_outputs)
    )
    path = integrate(plant, inputs, d, w, 0.1 * rng.normal(size=plant.n_states))
    return path, readings(plant, path, noise), inputs, d


def shares_of_boxes(labels, paths, skipped=0):
    """How far the true features get within each box, as a share of its radius."""
    path = np.concatenate([each[skipped:] for each in paths])[..., list(labels.features)]
    parts = PARTS // PIECES
    in_pieces = path[:, parts * np.arange(PIECES)[:, None] + np.arange(parts + 1)]
    offsets = in_pieces.reshape(len(labels.points), parts + 1, -1) - labels.points[:, None]
    return np.abs(offsets).max(axis=1) / labels.radii


@pytest.mark.parametrize("name", PLANTS)
def test_each_box_holds_its_features_throughout_its_piece(name):
    plant = PLANTS[name]
    rng = np.random.default_rng(0)
    paths, outputs, inputs, _ = zip(
        *(shaken(plant, rng, 10, 0.3 + run % 2) for run in range(40)), strict=True
    )
    labels = lr.labels_from_outputs(
        plant, list(outputs), list(inputs), [0, 1], ranges=RANGES[: plant.n_terms]
    )[0]
    shares = shares_of_boxes(labels, paths, plant.delay)
    assert shares.max() <= 1 and shares.max(axis=0).min() > 0.8


def test_a_later_pass_follows_each_term_from_piece_to_piece():
    """A table that holds d shrinks the boxes, and also what the other term adds to a label."""
    plant = PLANTS["two masses"]
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (150, 1))
    scatter = jumping(rng, 150, [-0.02] * 2, [0.02] * 2)
    w = jumping(rng, 150, *edges(plant.process_noise, 4, plant.step))
    path = integrate(plant, inputs, lambda k, part, x: scatter[k, part] + np.sin(3 * x[[1, 3]]) * [1, -1], w)
    first = lr.labels_from_outputs(plant, readings(plant, path), inputs, [[1], [3]], ranges=(-3, 3))
    axis = np.linspace(-0.6, 0.6, 400)  # the log leaves it
    f = np.sin(3 * axis)
    tables = [lr.Term([1], [axis], f - 0.021, f + 0.021), lr.Term([3], [axis], -f - 0.021, -f + 0.021)]
    later = next_pass(next_pass(first, tables), tables)
    for before, after, table in zip(first, later, tables, strict=True):
        assert np.abs(after.points).max() > 0.6
        assert shares_of_boxes(after, [path]).max() <= 1
        assert (after.radii <= before.radii + 1e-15).all() and after.radii.min() < 0.3 * before.radii.min()
        assert np.median(after.errors / before.errors) < 0.9
        assert np.nanmax(excess(after, table)) <= 0
    wrong = [lr.Term([1], [axis], 2 + 0 * f, 2.1 + 0 * f), tables[1]]
    with pytest.raises(lr.CertificationError, match="no d"):
        next_pass(next_pass(first, wrong), wrong)


def test_an_input_that_changes_within_a_step_moves_the_boxes_and_may_be_a_feature():
    plant = ode(*MASS, **sensor([[1, 0]], 1e-6))
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.uniform(-9, 9, (40, PARTS // 4, 1)), 4, axis=1)
    path = integrate(plant, inputs, jumping(rng, 40, [-0.1], [0.1]))
    positions = np.append(path[:, :-1, 0], path[-1, -1, 0])
    (labels,) = lr.labels_from_outputs(
        plant, positions, inputs.ravel(), [1, 2], ranges=(-0.1, 0.1), step=plant.step / PARTS, resample=True
    )
    assert (np.abs(labels.values) <= 0.1 + labels.errors).all()
    assert (
        shares_of_boxes(labels, [np.dstack([path, np.pad(inputs, ((0, 0), (0, 1), (0, 0)))])])[:, 0].max()
        <= 1
    )
    by_piece = inputs.reshape(-1, PARTS // PIECES)
    assert (labels.points[:, 1] - labels.radii[:, 1] <= by_piece.min(axis=1) + 1e-12).all()
    assert (labels.points[:, 1] + labels.radii[:, 1] >= by_piece.max(axis=1) - 1e-12).all()
    assert labels.radii[:, 1].mean() < 1.3 * np.ptp(by_piece, axis=1).mean() / 2


def test_a_long_log_has_fewer_windows_which_overlap_by_half(monkeypatch):
    plant = PLANTS["encoder"]
    _, outputs, inputs, _ = shaken(plant, np.random.default_rng(0), 50, 1)
    (every,) = lr.labels_from_outputs(plant, outputs, inputs, [1], ranges=RANGES[0])
    monkeypatch.setattr(assembly, "_DENSE_PIECES", 10)
    (some,) = next_pass(lr.labels_from_outputs(plant, outputs, inputs, [1], ranges=RANGES[0]), [None])
    expected = every.take((every.rows - plant.delay) % (every.lengths // 2) == 0)
    assert_allclose([some.rows, some.values, some.errors], [expected.rows, expected.values, expected.errors])
    assert (some.weights != expected.weights).nnz == 0


def test_exact_states_may_disagree_by_what_d_does_within_a_step_and_no_more():
    plant = ode(*MASS)
    d = np.tile(np.repeat([1.0, -1.0], PARTS // 2)[:, None], (6, 1, 1))
    inputs = np.zeros((6, 1))
    states = readings(plant, integrate(plant, inputs, d))
    assert len(lr.labels_from_outputs(plant, states, inputs, [], ranges=(-1, 1))[0]) == 6
    with pytest.raises(lr.CertificationError, match="no d explains"):
        lr.labels_from_outputs(plant, states, inputs, [], ranges=(-0.98, 0.98))


def test_what_cannot_honour_an_ode_refuses_it_by_name():
    plant = ode(*MASS)
    log = np.zeros((5, 2)), np.zeros((5, 1))
    with pytest.raises(lr.InputError, match=r"ode.*labels_from_outputs"):
        lr.labels_from_log(plant, *log)
    with pytest.raises(lr.InputError, match=r"ode.*ranges"):
        lr.labels_from_outputs(plant, *log, [1])
    # The speed of the first mass is measured, but only the spring's stretch shows, and not each position.
    hidden = ode([[0, 1, 0], [-1, 0, 1], [0, 0, 0]], np.eye(3)[:, [1]], [[1], [0], [0]], C=[[0, 1, 0]])
    with pytest.raises(lr.InputError, match="with ode, moves one"):
        lr.labels_from_outputs(hidden, np.zeros(9), np.zeros(9), [1], ranges=(-1, 1))
