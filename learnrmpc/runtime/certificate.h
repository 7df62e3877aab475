/* The certificate: a reachability pass over the closed loop under the offsets q_0 ... q_N.
 *
 * From a set that holds xi now, for k = 0 ... N - 1:
 *
 *     1. Enclose each term of the state alone, over the box around its features.
 *     2. That gives the set of u. Move q_k so that it fits into U and its rates, if it can.
 *     3. Enclose the terms that depend on u.
 *     4. Map the set through the loop, and add the noise.
 *
 * At k = 0, u is a single point. From stage N on, q_N is held for ever, which tail.h bounds.
 * The plan is certified if the tail is closed and every limit holds at every stage and in the tail.
 * The moves of step 2 and the tail's slopes come from the search. Any values are safe.
 */
#ifndef LR_CERTIFICATE_H
#define LR_CERTIFICATE_H

#include "estimator.h"
#include "previews.h"
#include "tail.h"

typedef struct {
    int is_certified;
    int stages_hold;
    double worst; /* the most by which a limit fails, in its own size */
    lr_obstacle obstacle;
} lr_verdict;

/* From search/: adds to u a move into U and the rates, if its set with `w->reach` is outside. */
static int lr_move_inside(lr_work *w, double *u);
/* From search/: makes `w->tail` the best of up to three results of lr_bound_tail. */
static void lr_choose_tail(lr_work *w, int stages_hold);

/* Measures the set along the gauges of one phase. */
static void lr_measure(lr_work *w, int phase) {
    const lr_data *d = w->data;
    for (int g = 0; g < d->gauges; g++) {
        if (d->phase[g] == phase) {
            const double *row = d->gauge + g * d->signals;
            if (phase == LR_ON_INPUT) { /* the other gauges need no signal that `map` changes */
                lr_combine(w->row, row, w->map, d->signals, d->signals, d->signals);
                row = w->row;
            }
            w->reach[g] = lr_zonotope_range(&w->set, row, w->along);
        }
    }
}

/* With the slopes, anyone can check a plan again and find sets that are no larger. */
static inline void lr_note_slope(lr_work *w, int k, int t, const double *slope) {
    lr_copy(w->trial.slopes + (k * w->data->terms + t) * LR_MAX_FEATURES, slope, LR_MAX_FEATURES);
}

/* Steps 1 and 3. With an observer, the estimate at stage 0 is a point, and so is its m. */
static void lr_enclose_terms(lr_work *w, int k, int needs_input) {
    const lr_data *d = w->data;
    for (int t = 0; t < d->terms; t++) {
        if (d->term[t].needs_input == needs_input) {
            lr_box box;
            lr_affine bound;
            lr_box_of(&d->term[t], w->reach, &box);
            lr_secant(&d->term[t], &box, bound.slope);
            lr_enclose(&d->term[t], &box, &bound);
            lr_map_term(w, t, bound.slope);
            lr_note_slope(w, k, t, bound.slope);
            w->set.centre[d->mean_at + t] = bound.centre;
            w->set.box[d->mean_at + t] = bound.radius;
            w->set.box[d->miss_at + t] = bound.miss;
            if (k == 0 && d->has_observer) {
                double *row = w->map + (d->mean_at + t) * d->signals;
                lr_zero(row, d->mean_at);
                w->set.centre[d->mean_at + t] = lr_mean(&d->term[t], w->set.centre);
                w->set.box[d->mean_at + t] = 0;
            }
        }
    }
}

/* Steps 1 to 3, on the set of (xi, entries). They fill in `map`, `reach` and the tube. */
static void lr_bound_signals(lr_work *w, int k) {
    const lr_data *d = w->data;
    double *offset = w->trial.offsets + k * d->inputs;
    double *entry = w->set.centre + d->input_at;
    const lr_interval *v = k < d->horizon ? w->trial.measured + k * d->measured : d->measured_range;
    lr_identity(w->map, d->signals);
    lr_set_entries(d, v, w->set.centre, w->set.box);
    lr_measure(w, LR_ON_STATE);
    lr_enclose_terms(w, k, 0);

    if (k == 0) {
        lr_copy(entry, w->trial_input, d->inputs);
        lr_zero(w->set.box + d->input_at, d->inputs);
    } else {
        lr_copy(entry, offset, d->inputs);
        lr_map_policy(w);
    }
    lr_measure(w, LR_ON_INPUT);
    if (k > 0 && k < d->horizon && lr_move_inside(w, offset)) {
        lr_copy(entry, offset, d->inputs);
        lr_measure(w, LR_ON_INPUT);
    }

    lr_enclose_terms(w, k, 1);
    for (int g = 0; g < d->limits; g++) {
        w->trial.tube[k * d->limits + g] = w->reach[g];
    }
}

/* Step 4. */
static void lr_advance(lr_work *w) {
    const lr_data *d = w->data;
    const lr_zonotope before = w->set;
    lr_map_next(w);
    w->set = w->spare;
    w->spare = before;
    lr_zonotope_clear(&w->set, d->signals, d->input_at, d->loop_noise.allowance);
    lr_zonotope_map(&w->set, w->next, &before);
    lr_zonotope_add_noise(&w->set, &d->loop_noise);
    lr_add(w->set.centre, 1, d->drift, d->input_at);
    if (w->set.count + d->signals + d->loop_noise.count > w->set.capacity) {
        lr_zonotope_reduce(&w->set, w->set.capacity / 2, d->scale, w->along);
    }
}

/* By how much `reach` breaks the limits of stage k, in their own sizes. NaN breaks them most. */
static double lr_excess(const lr_work *w, const lr_interval *reach, int k, lr_obstacle *obstacle) {
    const lr_data *d = w->data;
    double worst = -HUGE_VAL;
    for (int g = k == 0 && w->is_inside ? d->state_limits : 0; g < d->limits; g++) {
        const lr_interval limit = lr_limit(w, k, g);
        const double above = reach[g].upper - limit.upper;
        const double below = limit.lower - reach[g].lower;
        const double excess = lr_max(above, below) / d->limit_scale[g];
        if (!(excess <= worst)) {
            worst = lr_is_nan(excess) ? HUGE_VAL : excess;
            obstacle->cause = LR_LIMIT_AT_STAGE;
            obstacle->stage = k;
            obstacle->gauge = g;
            obstacle->is_upper = above > below;
        }
    }
    return worst;
}

/* Checks `w->trial`, whose first input is `w->trial_input`. It fills in the tube, and may move
 * the offsets after the first. The verdict's obstacle is the earliest. */
static lr_verdict lr_certify(lr_work *w) {
    const lr_data *d = w->data;
    const int N = d->horizon;
    lr_verdict verdict = {0, 1, -HUGE_VAL, {LR_NOT_SEARCHED, 0, 0, 0}};
    lr_obstacle obstacle = verdict.obstacle;
    w->run->certificates++;

    /* The error's place in xi is the first: that of e, or for exact states that of x itself. */
    lr_zonotope_clear(&w->set, d->signals, d->input_at, d->loop_noise.allowance);
    lr_copy(w->set.centre + d->estimate_at, w->known, d->known);
    lr_embed_error(w, &w->set);
    for (int k = 0; k < N; k++) {
        lr_bound_signals(w, k);
        const double excess = lr_excess(w, w->reach, k, &obstacle);
        if (verdict.stages_hold && excess > 0) {
            verdict.stages_hold = 0;
            verdict.obstacle = obstacle;
        }
        verdict.worst = lr_max(verdict.worst, excess);
        lr_advance(w);
    }

    lr_bound_signals(w, N); /* for the tail's first boxes */
    lr_zonotope_reduce(&w->set, d->tail_generators, d->scale, w->along);
    lr_choose_tail(w, verdict.stages_hold);
    for (int g = 0; g < d->limits; g++) {
        w->trial.tube[(N + 1) * d->limits + g] = w->tail.reach[g];
    }
    for (int t = 0; t < d->terms; t++) {
        lr_note_slope(w, N, t, w->tail.term[t].slope);
    }
    const double excess = lr_excess(w, w->tail.reach, N, &obstacle);
    if (verdict.stages_hold) {
        verdict.obstacle = obstacle;
        verdict.obstacle.cause = w->tail.is_closed ? LR_LIMIT_AT_STAGE : LR_TAIL_GROWS;
    }
    verdict.worst = lr_max(verdict.worst, excess);
    verdict.is_certified = w->tail.is_closed && verdict.worst <= 0;
    return verdict;
}

/* Whether u keeps U and the rates. It leaves the reach of that point in `w->reach`. */
static int lr_allows(lr_work *w, const double *u) {
    const lr_data *d = w->data;
    int allows = lr_all_finite(u, d->inputs);
    for (int g = d->state_limits; g < d->limits; g++) {
        const double *gauge = d->gauge + g * d->signals;
        const double of_past =
            lr_dot(gauge + d->estimate_at + d->states, w->known + d->states, d->known - d->states);
        w->reach[g] = lr_around(of_past + lr_dot(gauge + d->input_at, u, d->inputs), 0);
        allows = allows && lr_holds(d->bounds[g], w->reach[g]);
    }
    return allows;
}

#endif
