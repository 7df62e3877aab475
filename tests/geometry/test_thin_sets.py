"""Needles and blades, of which floats alone lose a part."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import learnrmpc as lr
from learnrmpc.geometry import conversion, exact

box = lr.Polytope.box
NEEDLE = 0.02 * np.array(
    [
        (1, 1.0001, 0.999999998),
        (-1, -1, -0.999999998),
        (-1, -0.9998, -0.999999999),
        (-2, -2.0001, -1.999999998),
    ]
)


def test_a_filter_keeps_its_limit_against_the_tip_of_a_needle():
    ones = np.ones(3)
    noise = lr.Polytope.from_vertices(NEEDLE)
    plant = lr.Plant(np.eye(3) / 2, np.eye(3), [1, 0, 0], box(-ones, ones), box(-2 * ones, 2 * ones), noise)
    plan = lr.SafetyFilter(plant, lr.DisturbanceSets.constant(plant, 0, 0), 1, 1, 3).solve(
        0 * ones, [2, 0, 0]
    )
    assert plan.certified and 0.99 < plan.input[0] + NEEDLE[0, 0] <= 1


@pytest.mark.parametrize("seed", range(40))
def test_vertices_and_supports_hold_the_points_that_made_the_set(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    widths = np.append(1, 10.0 ** -rng.uniform(3, 12, n - 1))
    points = (rng.normal(size=(n + 2, n)) * widths) @ np.linalg.qr(rng.normal(size=(n, n))).Q
    thin = lr.Polytope.from_vertices(points)
    directions = rng.normal(size=(n, 20))
    reach = (points @ directions).max(axis=0)
    assert (thin.support(directions.T) >= reach).all()
    excess = (thin.vertices() @ directions).max(axis=0) - reach
    assert excess.min() > -1e-8 and excess.max() < 1e-2


def test_a_lost_vertex_is_noticed_even_if_the_bounds_agree(monkeypatch):
    angles = np.pi / 4 * np.arange(8)
    octagon = np.column_stack([np.cos(angles), np.sin(angles)])
    propose = conversion._vertices_by_polar

    def lossy(frame):
        points = propose(frame)
        return np.delete(points, points.sum(axis=1).argmax(), axis=0)

    monkeypatch.setattr(conversion, "_vertices_by_polar", lossy)
    assert cdist(octagon, lr.Polytope.from_vertices(octagon).vertices()).min(axis=1).max() < 1e-12


def test_exact_vertices_where_many_rows_meet_and_of_flat_and_empty_sets():
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))

    def found(A, b):
        return sorted(exact.exact_vertices(A, b, np.zeros(4), np.full(4, 2.0)).tolist())

    axes = np.vstack([np.eye(4), -np.eye(4)])
    assert found(signs, np.ones(16)) == sorted(axes.tolist())
    assert found(np.vstack([axes, axes]), np.ones(16)) == sorted(signs.tolist())
    assert found(axes, np.eye(8)[0]) == [[0, 0, 0, 0], [1, 0, 0, 0]]
    assert found(axes, -1e-300 * np.eye(8)[0]) == []
    with pytest.raises(lr.CertificationError, match="beyond"):
        found(axes, np.full(8, 3.0))


def test_a_set_that_cannot_be_checked_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "_MOST_COMPARISONS", 10)
    with pytest.raises(lr.CertificationError, match="support"):
        lr.Polytope.from_vertices(NEEDLE).vertices()
