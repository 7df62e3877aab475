"""RobustMPC against an adversary, from the edge of its feasible set."""

import numpy as np
import pytest
from adversary import assert_safe, attack, corners, edge_starts, example, random_problem

import learnrmpc as lr
from learnrmpc.control.robust import design as robust_design
from learnrmpc.experiments.mass_spring_damper import PLANT
from learnrmpc.sets import cells, tightening
from learnrmpc.sets.cells import Cells


class SolvesOnce:
    """A back end that answers once per run, and then fails or returns garbage."""

    skips_trivial = False

    def __init__(self, real, garbage):
        self.real, self.garbage, self.calls = real, garbage, 0

    def forget(self):
        pass

    def solve(self, b):
        self.calls += 1
        y = self.real.solve(b)
        if self.calls == 1:
            return y
        return None if self.garbage is None or y is None else np.full_like(y, self.garbage)


def hold_out(plant, W, mpc, starts, garbage=None):
    """Every run is made twice: with the solver, and then on the proof's own shifted plans alone."""
    mpc._wanted = None  # so that no start is rescued by a detour through another equilibrium
    design = mpc._in_use
    real = design.backend
    for x0 in list(edge_starts(plant, mpc, starts)):
        for tactic in range(3):
            for design.backend in (real, SolvesOnce(real, garbage)):
                run = attack(plant, W, mpc, x0, 14, tactic)
                assert_safe(plant, run)
            assert [plan.stored for plan in run.plans] == [False] + 13 * [True]
    design.backend = real


def shrink_tightening(monkeypatch):
    push = Cells.push
    monkeypatch.setattr(Cells, "push", lambda *arguments: 0.8 * push(*arguments))


def shrink(monkeypatch, module):
    support = module.interval_support
    monkeypatch.setattr(module, "interval_support", lambda *arguments: 0.8 * support(*arguments))


def paper_problem(seed):
    if seed != "constant":
        return example(lr.RobustMPC, seed, grid=(50, 50), backend="daqp")
    W = lr.DisturbanceSets.constant(PLANT, -2.2, 2.2)
    return PLANT, W, lr.RobustMPC(PLANT, W, 10, 1, 9, backend="daqp")


@pytest.mark.parametrize("seed", [0, 2, 12, "constant"])
def test_the_example_is_safe(seed):
    hold_out(*paper_problem(seed), starts=24)


@pytest.mark.parametrize("seed", [0, 2, 12, "constant"])
def test_the_adversary_wins_when_the_tightening_is_shrunk_by_a_fifth(seed, monkeypatch):
    shrink_tightening(monkeypatch)
    problem = paper_problem(seed)
    with pytest.raises(lr.InfeasibleError):
        hold_out(*problem, starts=24)


@pytest.mark.parametrize("weakened", [False, True])
def test_the_terminal_set_absorbs_the_disturbance_with_nothing_to_spare(weakened, monkeypatch):
    if weakened:
        shrink(monkeypatch, robust_design)
    plant, W, mpc = paper_problem(0)
    A_K, last, vertices = plant.A + plant.B @ mpc.gain, mpc.tightening[9], mpc.terminal_set.vertices()
    assert last.states.contains(vertices, tolerance=1e-12).all()
    assert last.inputs.contains(vertices @ mpc.gain.T, tolerance=1e-12).all()
    pushes = corners(W.hull(), [0, 0]) @ np.linalg.matrix_power(A_K, 9).T
    after = ((vertices @ A_K.T)[:, None] + pushes).reshape(-1, 2)
    assert mpc.terminal_set.contains(after).all() != weakened


def test_the_example_is_safe_with_cvxpy():
    hold_out(*example(lr.RobustMPC), starts=2)


@pytest.mark.parametrize("seed", range(20))
def test_random_plants_are_safe(seed):
    target = np.zeros(2 + seed % 5) if seed % 2 else None
    hold_out(*random_problem(lr.RobustMPC, seed, backend="daqp", target=target), starts=5)


@pytest.mark.parametrize("garbage", [np.nan, 1e3])
def test_garbage_from_the_solver_is_never_trusted(garbage):
    hold_out(*paper_problem(5), 8, garbage)


def test_an_unbounded_state_set_is_safe():
    X, noise = lr.Polytope([[0, 1]], [2]), lr.Polytope.box([-0.1, -0.1], [0.1, 0.1])
    plant = lr.Plant([[1, 1], [0, 1]], [0.5, 1], [0, 1], X, lr.Polytope.box([-1], [1]), noise)
    W = lr.DisturbanceSets.constant(plant, 0, 0)
    mpc = lr.RobustMPC(plant, W, 1, 0.01, 9, backend="daqp")
    hold_out(plant, W, mpc, starts=10)
    assert attack(plant, W, mpc, [-14, 0], 12, 0).states[:, 1].max() == pytest.approx(2, abs=1e-6)


def six_terms(seed):
    """Two coupled masses. Five terms share the four states between them, and the sixth is on an input."""
    rng = np.random.default_rng(seed)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0.5, -0.3, 0], [0.5, -1, 0, -0.3]]
    B = np.eye(4)[:, 2:]
    X, U = lr.Polytope.box([-2, -2, -1, -1], [2, 2, 1, 1]), lr.Polytope.box([-3, -3], [3, 3])
    plant = lr.Plant.from_continuous(A, B, B[:, [0, 1, 0, 1, 0, 1]], X, U, step=0.3)
    limits = [2, 2, 1, 1, 3, 3]
    terms = []
    for features in ([0], [1], [2], [3], [2, 3]):
        axes = [np.linspace(-limits[j], limits[j], 5) for j in features]
        middle = 0.04 * rng.normal(size=[5] * len(features))
        width = rng.uniform(0.05, 0.15, middle.shape)
        terms.append(lr.Term(features, axes, middle - width, middle + width))
    terms.append(lr.Term([5], [[-3, 0, 3]], [-0.3, -0.01, -0.3], [0.3, 0.01, 0.3]))  # a gain known to 10 %
    W = lr.DisturbanceSets.from_terms(plant, terms)
    return plant, W, lr.RobustMPC(plant, W, 1, 1, 6, backend="daqp")


@pytest.mark.parametrize("seed", range(3))
def test_six_terms_with_one_on_an_input_are_safe(seed):
    hold_out(*six_terms(seed), starts=8)


def ignore_the_input(monkeypatch):
    def at_rest(plant, term):
        return lr.Term([5], [[-3, 3]], [-0.01] * 2, [0.01] * 2) if term.features == (5,) else term

    monkeypatch.setattr(cells, "cut_to_inputs", at_rest)


def forget_a_group(monkeypatch):
    monkeypatch.setattr(tightening, "cover", lambda *arguments: cells.cover(*arguments)[1:])


@pytest.mark.parametrize("weaken", [ignore_the_input, forget_a_group, shrink_tightening])
def test_the_adversary_wins_against_six_terms_when_the_tightening_is_weakened(weaken, monkeypatch):
    weaken(monkeypatch)
    problem = six_terms(0)
    with pytest.raises(lr.InfeasibleError):
        hold_out(*problem, starts=8)


def spring(stiffness=0.7, position=2):
    X, U = lr.Polytope.box([-position, -1], [position, 1]), lr.Polytope.box([-3], [3])
    plant = lr.Plant.from_continuous([[0, 1], [-stiffness, -0.5]], [0, 1], [0, 1], X, U, step=0.1)
    return plant, lr.DisturbanceSets.constant(plant, -0.1, 0.1)


@pytest.mark.parametrize("far", [1e6, 1e12, 1e300])
def test_a_very_far_target_is_the_same_as_one_just_past_the_limit(far):
    plant, W = spring()
    mpc = lr.RobustMPC(plant, W, 10, 0.1, 10, target=[far, 0], backend="daqp")
    x, u = mpc.target, mpc.target_input
    assert plant.A @ x + plant.B @ u == pytest.approx(x, abs=1e-14)
    assert x == pytest.approx(lr.RobustMPC(plant, W, 10, 0.1, 10, target=[3, 0]).target, abs=1e-6)
    run = lr.simulate(plant, mpc, lambda x: 0.1, [-1.9, 0], 80)
    assert_safe(plant, run)
    assert run.states[-1, 0] > 1.9


def test_an_inexact_equilibrium_is_refused(monkeypatch):
    monkeypatch.setattr(
        robust_design, "nearest_equilibrium", lambda *_: (np.array([1, 1e-6]), np.array([0.7]))
    )
    with pytest.raises(lr.CertificationError, match="rounding errors"):
        lr.RobustMPC(*spring(), 10, 0.1, 10, target=[1, 0], backend="daqp")


def test_on_an_open_axis_a_target_is_refused_once_rounding_could_break_a_limit():
    mpc = lr.RobustMPC(*spring(stiffness=0, position=np.inf), 10, 0.1, 10, backend="daqp")
    assert mpc.set_target([1e4, 0]) == pytest.approx([1e4, 0], abs=1e-9)
    with pytest.raises(lr.CertificationError, match="origin near it"):
        mpc.set_target([1e12, 0])


@pytest.mark.parametrize("seed", [0, 1, 4, 6])
def test_a_large_constant_load_is_safe(seed):
    """One more term is a load that takes an input of 20 to cancel, and U is moved there."""
    plant, W, _ = random_problem(lr.RobustMPC, seed, backend="daqp")
    shift = np.full(plant.n_inputs, 20.0)
    G = np.column_stack([plant.G, plant.B @ shift])
    loaded = lr.Plant(plant.A, plant.B, G, plant.states, plant.inputs + shift, plant.process_noise)
    halved = [lr.Term(term.features, term.axes, term.lower / 2, term.upper / 2) for term in W.terms]
    W = lr.DisturbanceSets.from_terms(loaded, [*halved, lr.Term([], [], -1, -1)])
    mpc = lr.RobustMPC(loaded, W, np.ptp(plant.states.bounds(), axis=0) ** -2.0 * 50, 1, 6, backend="daqp")
    assert mpc.drift.any()
    hold_out(loaded, W, mpc, starts=4)
