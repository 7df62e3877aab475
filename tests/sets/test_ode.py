"""The one-step plant of an ODE, against finely integrated steps and closed forms."""

import pickle
from functools import cache

import numpy as np
import pytest
from ode_rigs import (
    RIGS,
    band_at,
    box,
    mass,
    noisy_lag,
    ode,
    spring,
    table,
    tanks,
    true_steps,
    two_masses,
    upright,
    windy,
)

import learnrmpc as lr
from learnrmpc.plant import box_around, with_changes
from learnrmpc.sets.disturbance import check_sets, one_step_model, updated_model
from learnrmpc.sets.ode import derive
from learnrmpc.sets.sweep import Reach, swept_ceiling


@cache
def steps_of(rig):
    plant, band = rig()
    return lr.DisturbanceSets.from_terms(plant, band), *true_steps(plant, band, np.random.default_rng(0))


def share_of_w_used(W, paths, u):
    """The largest share of W(x, u)'s half-width, across any of its facets, that a step takes."""
    plant = W.plant
    x = paths[:, 0]
    u, v = np.hsplit(u, [plant.n_inputs])
    errors = np.linspace(*box_around(plant.input_error, plant.n_inputs), 9 if plant.input_error else 1)
    bounds = np.array([W.interval(x, u + error) for error in errors])
    lower, upper = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
    least, most = plant.process_noise.bounds()
    middle = x @ plant.A.T + u @ plant.B.T + (lower + upper) / 2 @ plant.G.T + (least + most) / 2
    middle += plant.B @ errors.mean(axis=0) + (0 if plant.E is None else v @ plant.E.T)
    normals = W(x[0], u[0]).A
    if plant.input_error is not None:
        normals = (W(x[0], u[0]) + plant.B @ plant.input_error).A
    half_widths = (upper - lower) / 2 @ np.abs(normals @ plant.G).T + np.abs(normals) @ (most - least) / 2
    half_widths += np.abs(normals @ plant.B) @ np.ptp(errors, axis=0) / 2
    return ((paths[:, -1] - middle) @ normals.T / half_widths).max()


@pytest.mark.parametrize("rig", RIGS)
def test_true_steps_stay_in_w_and_nearly_fill_it(rig):
    assert 0.9 < share_of_w_used(*steps_of(rig)) <= 1


def keeps_the_pull_in(W, paths):
    """Whether no path rises further above its two ends than its limits were pulled in."""
    states = W.ode.plant.states
    heights = paths @ states.A.T
    rise = heights.max(axis=1) - np.maximum(heights[:, 0], heights[:, -1])
    assert np.array_equal(W.plant.states.A, states.A)
    return (rise <= states.b - W.plant.states.b).all()


@pytest.mark.parametrize("rig", RIGS)
def test_true_paths_keep_the_pull_in(rig):
    assert keeps_the_pull_in(*steps_of(rig)[:2])


@pytest.mark.parametrize("rig", RIGS)
def test_true_paths_keep_the_pull_in_of_a_moving_limit(rig):
    W, paths, _ = steps_of(rig)
    for heights in (paths, -paths):
        rise = heights.max(axis=1) - np.maximum(heights[:, 0], heights[:, -1])
        assert (rise <= W.ode.state_pull_in).all() and np.isfinite(W.ode.state_pull_in).all()


def test_a_moving_limit_is_pulled_in_for_its_worse_side_and_needs_a_bounded_rate():
    h = 0.1
    plant = ode(
        [[0, 1, 0], [0, 0, 0], [1, 0, 0]],
        [[0], [1], [0]],
        [[0], [1], [0]],
        [np.inf, 2, np.inf],
        box([-1], [4]),
        h,
    )
    for inputs in (plant.inputs, -1 * plant.inputs):
        position, _, integral = lr.DisturbanceSets.constant(
            with_changes(plant, inputs=inputs), 0, 0
        ).ode.state_pull_in
        assert position == pytest.approx(4 * h**2 / 8, rel=0.01) and integral == np.inf


@pytest.mark.parametrize(
    ("keywords", "push", "change", "covered"),
    [
        ({"input_error": box([0], [2])}, 2, None, 1),
        ({"E": [[0], [1]], "measured_disturbances": box([-3], [3])}, 3, 6, 3),
        (
            {"E": [[0], [1]], "measured_disturbances": box([-3], [3]), "measured_rates": box([-1], [1])},
            3,
            1,
            1,
        ),
    ],
)
def test_a_mass_has_the_closed_forms_for_an_input_error_and_a_wind(keywords, push, change, covered):
    h, force = 0.05, 2
    W = lr.DisturbanceSets.constant(mass(force=force, step=h, **keywords), 0, 0)
    # The error's mean is in the model, so only its turning round is noise. All of v's change is.
    noise = [covered * h**2 / 4, 0] if change is None else [change * h**2 / 2, change * h]
    np.testing.assert_allclose(W.plant.process_noise.bounds()[1], noise, rtol=1e-3, atol=1e-12)
    exact = np.array([(force + push) * h**2 / 8, covered * h / 2])
    assert (exact <= W.ode.state_pull_in).all() and (W.ode.state_pull_in < 2 * exact).all()


def test_a_pulsed_input_is_not_its_mean():
    """Pulses of ±1 have the mean 0, but a d that is 1 only from |u| = 1 on is 1 all the time."""
    plant = ode([[-1]], [[1]], [[1]], [9], [1], 0.1, input_error=box([-1], [1]))
    W = lr.DisturbanceSets.from_terms(
        plant, [table([1], [np.array([-2, -1, -0.99, 0.99, 1, 2])], lambda u: 1.0 * (abs(u) >= 1), 0)]
    )
    assert W.interval([0], [0])[1] >= 1


def test_another_wind_gets_its_own_sets():
    W = steps_of(windy)[0]
    for change in ({"measured_rates": None}, {"input_error": box([-1], [1])}):
        plant, other = one_step_model(windy(**change)[0], W)
        assert (other.ode.pull_in > W.ode.pull_in).all() and plant.E is not None
    with pytest.raises(lr.InputError, match=r"Pass W\.plant"):
        check_sets(with_changes(W.plant, measured_disturbances=box([-9], [9])), W)


def test_the_pull_in_covers_a_first_rate_that_the_band_rules_out():
    """The proof needs every r within its hull, and not only those of true paths.

    With d = 0 and J = −k, r = k ṗ rises by k h F in a step. Held at that top, it pushes the mass harder
    than the force F alone can.
    """
    h, force, k = 0.1, 4, 5
    plant = ode([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], [9, 5], box([0], [force]), h)
    pull_in = derive(plant, [lr.Term([], [], 0, 0)], np.array([[0.0, -k]]))[2].pull_in
    t = np.linspace(0, h, 101)
    position = force * (1 + k * h) / k * (t + np.expm1(-k * t) / k)
    dip = (position[-1] * t / h - position).max()  # from the speed that makes p(h) = p(0)
    assert dip <= pull_in[2] < 1.1 * dip


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("rig", [spring, upright, two_masses, noisy_lag])
def test_the_sums_are_upper_sums_however_coarse(rig, pieces, monkeypatch):
    _, paths, u = steps_of(rig)
    monkeypatch.setattr("learnrmpc.sets.ode._SPANS", 1)
    monkeypatch.setattr("learnrmpc.sets.ode._PIECES_PER_SPAN", (pieces, pieces))
    W = lr.DisturbanceSets.from_terms(*rig())
    assert share_of_w_used(W, paths, u) <= 1 and keeps_the_pull_in(W, paths)


def test_one_piece_covers_a_load_that_turns_round_and_a_mode_that_does(monkeypatch):
    monkeypatch.setattr("learnrmpc.sets.ode._SPANS", 1)
    monkeypatch.setattr("learnrmpc.sets.ode._PIECES_PER_SPAN", (1, 1))
    assert lr.DisturbanceSets.constant(mass(step=0.1), -1, 1).ode.pull_in[1] >= 0.05
    # Noise on a unit spring's speed moves its position by up to ∫ sin, which is above the chord's area.
    plant = mass(limits=(9, 9), force=1, step=1, A=[[0, 1], [-1, 0]], noise=box([0, -1], [0, 1]))
    assert lr.DisturbanceSets.constant(plant, 0, 0).plant.process_noise.bounds()[1][0] >= 1 - np.cos(1)


def test_a_state_that_speeds_up_within_the_step_meets_a_bump():
    """ẋ = 5 x + d takes x from 0.3 to 0.815 in the step, though its first rate would stop at 0.6."""
    bump = lr.Term([0], [[-1, 0.65, 0.66, 1]], [0, 0, 0, 0], [0, 0, 0.1, 0.1])
    W = lr.DisturbanceSets.from_terms(ode([[5]], [[1]], [[1]], [1], [1e-9], 0.2), [bump])
    _, upper = W.interval([0.3])
    largest = W.plant.A * 0.3 + W.plant.G * upper + W.plant.process_noise.bounds()[1]
    time_on_bump = 0.2 - np.log(0.66 / 0.3) / 5
    assert largest.item() >= 0.3 * np.e + 0.1 * np.expm1(5 * time_on_bump) / 5


def test_a_mass_has_the_closed_forms():
    h, force, load = 0.05, 12, 0.5
    W = lr.DisturbanceSets.constant(mass(force=force, step=h), -load, load)
    np.testing.assert_allclose(W.plant.A, [[1, h], [0, 1]], atol=1e-14)
    np.testing.assert_allclose(W.plant.G.ravel(), [h**2 / 2, h])
    np.testing.assert_allclose(W.interval([0, 0]), [[-load], [load]])
    # A load that turns round at half time moves the position and leaves the speed.
    np.testing.assert_allclose(W.plant.process_noise.bounds()[1], [load * h**2 / 4, 0], rtol=1e-3, atol=1e-12)
    # The position overshoots under full braking, and the speed when the load turns round.
    exact = np.tile([(force + load) * h**2 / 8, load * h / 2], 2)
    assert (exact <= W.ode.pull_in).all() and (W.ode.pull_in < 1.1 * exact).all()


def test_a_fast_lag_costs_no_more_than_its_load():
    W = lr.DisturbanceSets.constant(ode([[-1000]], [[1000]], [[1000]], [1], [1], 0.1), -0.05, 0.05)
    assert (W.ode.pull_in >= 0.1).all() and (W.ode.pull_in < 0.11).all()


def test_a_linear_term_is_integrated_exactly():
    plant = ode([[0]], [[1]], [[1]], [1], [1], 0.5)
    W = lr.DisturbanceSets(plant, [0], [[-1, 1]], [3, -3], [3, -3])
    lower, upper = W.interval([0.4])
    assert lower == pytest.approx(-1.2) and upper == pytest.approx(-1.2)
    assert (W.plant.A * 0.4 + W.plant.G * lower).item() == pytest.approx(0.4 * np.exp(-1.5))


@pytest.mark.parametrize("seed", range(12))
def test_a_sweep_holds_the_table_over_every_window(seed):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.random(rng.integers(2, 9)) ** 3 + 1e-6) for _ in range(1 + seed % 3)]
    values = rng.normal(size=tuple(map(len, axes)))
    reaches = [Reach(*rng.random((2, len(axis))) * 0.4) for axis in axes]
    ceiling = swept_ceiling(values, axes, reaches)
    first, last = np.array([axis[[0, -1]] for axis in axes]).T
    z = rng.uniform(first, last, (20_000, len(axes)))
    back, ahead = (
        np.column_stack(list(map(np.interp, z.T, axes, side))) for side in zip(*reaches, strict=True)
    )
    reached = np.clip(z + np.clip(rng.uniform(-3 * back, 3 * ahead, z.shape), -back, ahead), first, last)
    bound, value = (
        band_at([lr.Term(range(len(axes)), axes, each, each)], points)[0]
        for each, points in ((ceiling, z), (values, reached))
    )
    assert (value <= bound + 1e-12).all() and ceiling.max() <= values.max() + 1e-12


def test_tanks_without_their_outflows_get_the_slope_into_the_model():
    W = steps_of(tanks)[0]
    assert W.ode.slope_in_model and not steps_of(spring)[0].ode.slope_in_model
    K, _ = lr.lqr(W.plant, 1, 1)
    assert not lr.tighten(W.ode.plant, W, K, 3, grid=[5] * 4)[-1].states.is_empty()


def test_tighten_takes_either_plant():
    W = steps_of(spring)[0]
    K, _ = lr.lqr(W.plant, 1, 1)
    for ours, theirs in zip(lr.tighten(W.ode.plant, W, K, 3), lr.tighten(W.plant, W, K, 3), strict=True):
        assert np.array_equal(ours.states.b, theirs.states.b) and (ours.states.b < W.ode.plant.states.b).all()


def test_another_sensor_keeps_the_sets_and_other_limits_get_their_own():
    W = steps_of(spring)[0]
    plant, same = one_step_model(spring(C=[[1, 0]], delay=2)[0], W)
    assert same is W and plant.delay == 2 and plant.C.tolist() == [[1, 0]] and not plant.ode
    plant, stronger = one_step_model(spring(force=30)[0], W)
    assert (stronger.ode.pull_in > W.ode.pull_in).all() and plant.states is stronger.plant.states
    with pytest.raises(lr.InputError, match="Widen the table"):
        one_step_model(spring(limits=(2, 2))[0], W)


def test_an_update_keeps_the_matrices_and_still_holds():
    old, paths, u = steps_of(spring)
    wider = lr.DisturbanceSets.constant(old.ode.plant, -3.6, 3.6)  # with no slope of its own, nor a feature
    plant, new = updated_model(old.plant, old, wider)
    check_sets(plant, new)
    assert all(np.array_equal(getattr(plant, name), getattr(old.plant, name)) for name in "ABG")
    assert (plant.states.b < old.plant.states.b).all() and new.ode.band == wider.ode.band
    assert share_of_w_used(new, paths, u) <= 1
    assert (
        0.9 < share_of_w_used(new, *true_steps(old.ode.plant, wider.ode.band, np.random.default_rng(1))) <= 1
    )


def test_sets_and_plants_of_different_kinds_are_refused():
    W = steps_of(spring)[0]
    plant = W.ode.plant
    held = lr.Plant(plant.A, plant.B, plant.G, plant.states, plant.inputs)
    plain = lr.DisturbanceSets.constant(held, -1, 1)
    with pytest.raises(lr.InputError, match="built for a plant without it"):
        lr.tighten(plant, plain, [[-1, -1]], 1)
    with pytest.raises(lr.InputError, match="without ode=True"):
        updated_model(W.plant, W, plain)
    for other in (
        held,
        with_changes(W.plant, states=plant.states),
        with_changes(W.plant, inputs=2 * plant.inputs),
    ):
        with pytest.raises(lr.InputError, match=r"Pass W\.plant"):
            lr.tighten(other, W, [[-1, -1]], 1)


def test_a_hull_and_a_copy_keep_the_derivation():
    W = steps_of(spring)[0]
    assert one_step_model(W.ode.plant, hull := W.hull()) == (W.plant, hull)
    assert not pickle.loads(pickle.dumps(W)).ode.pull_in.flags.writeable


@pytest.mark.parametrize(
    ("plant", "error", "message"),
    [
        (mass(limits=(1, np.inf)), lr.InputError, r"rate of x\[0\].*Give x\[1\] a lower"),
        (mass(force=np.inf), lr.InputError, r"rate of x\[1\].*Give u\[0\] a lower"),
        (mass(step=4), lr.CertificationError, r"overshoot the limit x\[0\].*shorter step"),
        (ode([[600]], [[1]], [[1]], [1], [1], 1), lr.CertificationError, "shorter step"),
    ],
)
def test_what_cannot_be_certified_is_refused_by_name(plant, error, message):
    with pytest.raises(error, match=message):
        lr.DisturbanceSets.constant(plant, -1, 1)


def test_a_table_must_cover_the_true_limits():
    with pytest.raises(lr.InputError, match="Widen the table"):
        lr.DisturbanceSets.from_terms(mass(), [table([0], [np.array([-1.199, 1.2])], np.sin, 0.1)])


def test_a_term_with_no_features_goes_through_files_and_tighten(tmp_path):
    plant = lr.Plant(0.5, 1, [[1, 2]], box([-1], [1]), box([-1], [1]))
    W = lr.DisturbanceSets.from_terms(
        plant, [lr.Term([], [], -0.1, 0.2), lr.Term([1], [[-1, 1]], [0, 0], [0.1, 0.1])]
    )
    W.save(tmp_path / "W.json")
    lr.export_sets(tmp_path / "W.npz", W)
    Z = lr.tighten(plant, lr.load_disturbance_sets(tmp_path / "W.json"), [[0]], 1)
    np.testing.assert_allclose(Z[1].states.b, [0.6, 0.9], atol=1e-6)
    assert np.load(tmp_path / "W.npz")["term_1_upper"] == 0.2
