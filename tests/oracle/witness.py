"""Hands the plan that a controller has just accepted to the certificate in numpy."""

import numpy as np
from oracle.certificate import Certificate, Claim
from tube_adversary import view_of

from learnrmpc.control.tube.binding import read
from learnrmpc.control.tube.outcome import error_set
from learnrmpc.limits import MAX_FEATURES


def claim_of(guard):
    run = guard._run
    view = view_of(run)
    plant = guard.plant
    policy = run.design.policy
    estimate, past, first_input = np.split(run.planned, [plant.n_states, -plant.n_inputs])
    centre, generators = error_set(run, view)
    slopes = read(view.slopes, guard.horizon + 1, plant.n_terms, MAX_FEATURES)
    return Claim(
        *policy.loop.gains,
        policy.model.process_noise.centre,
        policy.model.sensor_noise.centre,
        estimate,
        past,
        np.column_stack([centre, generators.T]),
        first_input,
        read(view.offsets, guard.horizon + 1, plant.n_inputs),
        [slopes[:, t, : len(term.features)] for t, term in enumerate(guard.W.terms)],
    )


def excess_of(guard, claim, forecast=None, lower=None, upper=None):
    """By how much a claim may break the plant's limits or these, which have a row for every stage."""
    plant = guard.plant
    stages = guard.horizon + 1
    v_ranges = np.zeros((stages, plant.n_measured, 2))
    if plant.n_measured:
        whole = np.column_stack(plant.measured_disturbances.bounds())
        v_ranges[:] = whole
        for k, row in enumerate(forecast[: guard.horizon]):
            error = guard._options.forecast_error * (k > 0)
            v_ranges[k] = np.clip(np.column_stack([row - error, row + error]), whole[:, :1], whole[:, 1:])
    none = np.full((stages, plant.n_states), np.inf)
    limits = (-none, none) if lower is None else (lower, upper)
    return Certificate(plant, guard.W.terms, claim).excess(v_ranges, *limits)


def witness(guard, plan, previews):
    """For `Adversary`."""
    previews = previews if plan.limits_kept else {"forecast": previews.get("forecast")}
    excess = excess_of(guard, claim_of(guard), **previews)
    assert excess <= 0, f"the oracle refuses a plan, by {excess}"
