/* The search: one loop that improves a plan by QPs, has it certified, and learns from the tube.
 *
 * Two numbers carry over from step to step. The *price* of the distance of a plan's end from its
 * resting point rises when a tail fails. The *share* of the way from the stored plan to the QP's
 * falls when plans keep failing. Both recover as plans are certified.
 */
#ifndef LR_SEARCH_H
#define LR_SEARCH_H

#include "rows.h"
#include "slopes.h"

/* The offset under which the policy gives u at this known state and stage. */
static void lr_offset_for(lr_work *w, const double *known, const double *u, int k, double *offset) {
    const lr_data *d = w->data;
    lr_signals_at(d, known, w->forecast + k * d->measured, w->row);
    for (int j = 0; j < d->inputs; j++) {
        offset[j] = u[j] - lr_dot(d->feedback + j * d->signals, w->row, d->signals);
    }
}

/* Starts from the offset that holds the plant at (known, u). */
static void lr_start_holding(lr_work *w, const double *held) {
    const lr_data *d = w->data;
    lr_offset_for(w, held, held + d->known, d->horizon, w->start);
    for (int k = 1; k <= d->horizon; k++) {
        lr_copy(w->start + k * d->inputs, w->start, d->inputs);
    }
}

static void lr_start_toward_goal(lr_work *w) {
    const lr_data *d = w->data;
    lr_start_holding(w, w->goal.wanted + d->horizon * (d->known + d->inputs));
}

static void lr_start_staying_put(lr_work *w) {
    const lr_data *d = w->data;
    lr_arena arena = {w->temporary, 0};
    double *point = lr_take(&arena, d->states + d->inputs);
    double *held = lr_take(&arena, d->known + d->inputs);
    lr_steady_near(w, point, arena.memory + arena.used);
    lr_balance_measured(w, &d->holding, d->horizon, held);
    lr_add(point, 1, held, d->states + d->inputs);
    lr_at_rest(d, point, held);
    lr_start_holding(w, held);
}

/* Starts from what is left of the stored plan, which must be one of this design. */
static void lr_start_shifted(lr_work *w) {
    const lr_data *d = w->data;
    for (int k = 0; k <= d->horizon; k++) {
        const int stage = lr_smaller(k + w->run->age, d->horizon);
        lr_copy(w->start + k * d->inputs, w->stored.offsets + stage * d->inputs, d->inputs);
    }
}

/* Starts from the last plan, or from the goal if there is none worth following. */
static void lr_start_step(lr_work *w) {
    if (w->run->has_plan || (w->run->is_running && *w->kept.price > 0)) {
        lr_start_shifted(w);
    } else {
        lr_start_toward_goal(w);
    }
}

/* Forgets all earlier tubes. The tail is then expected around the end of the start's path. */
static void lr_forget(lr_work *w) {
    const lr_data *d = w->data;
    const double *end = w->goal.wanted + d->horizon * (d->known + d->inputs);
    *w->kept.price = lr_tuning.least_price;
    *w->kept.share = 1;
    lr_copy(w->kept.slopes, d->first_slopes, d->terms * LR_MAX_FEATURES);
    lr_zero(w->kept.end_shift, d->input_at);
    lr_zero(w->kept.tail, lr_tail_column(d, d->limits, 0));
    for (int i = 0; i < d->horizon * d->limits; i++) {
        w->kept.stage[i] = lr_around(0, 0);
    }
    lr_copy(w->row + d->estimate_at, end, d->known + d->inputs);
    for (int t = 0; t < d->terms; t++) {
        w->kept.rho[t] = lr_mean(&d->term[t], w->row);
        for (int i = 0; i < d->term[t].features; i++) {
            w->kept.rho[t] -=
                w->kept.slopes[t * LR_MAX_FEATURES + i] * w->row[d->term[t].feature[i].signal];
        }
    }
}

/* Starts from the path of another design's start. A search that knows nothing yet takes over what
 * the other has learned of the stages. */
static void lr_start_like(lr_work *w, lr_work *other) {
    const lr_data *d = w->data;
    lr_roll_out(other, other->start);
    for (int k = 0; k <= d->horizon; k++) {
        const double *signals = other->path + k * d->signals;
        lr_offset_for(w, signals + d->estimate_at, signals + d->input_at, k,
                      w->start + k * d->inputs);
    }
    if (!(*w->kept.price > 0) && *other->kept.price > 0) {
        lr_forget(w);
        *w->kept.price = *other->kept.price;
        *w->kept.share = *other->kept.share;
        memcpy(w->kept.stage, other->kept.stage,
               (size_t)(d->horizon * d->limits) * sizeof(lr_interval));
    }
}

/* The starts of a first plan: the one in hand, toward the goal, and staying put. */
#define LR_STARTS 3

static void lr_choose_start(lr_work *w, int start) {
    if (start > 0 || !(*w->kept.price > 0)) {
        lr_forget(w);
    }
    if (start == 1) {
        lr_start_toward_goal(w);
    } else if (start == 2) {
        lr_start_staying_put(w);
    }
}

/* The new margin. Remembering a wider tube stops a failed plan from hopping back to where it grew.
 */
static inline double lr_next_margin(double old, double fresh, int is_certified) {
    if (!lr_is_finite(fresh)) {
        return old;
    }
    return is_certified || fresh > old ? fresh : (fresh + old) / 2;
}

/* Takes the margins from the tube of the trial. */
static void lr_learn_margins(lr_work *w, int is_certified) {
    const lr_data *d = w->data;
    lr_roll_out(w, w->trial.offsets);
    for (int k = 0; k < d->horizon; k++) {
        for (int g = 0; g < d->limits; g++) {
            const double value =
                lr_dot(d->gauge + g * d->signals + d->estimate_at,
                       w->path + k * d->signals + d->estimate_at, d->known + d->inputs);
            const lr_interval tube = w->trial.tube[k * d->limits + g];
            lr_interval *margin = &w->kept.stage[k * d->limits + g];
            margin->upper = lr_next_margin(margin->upper, tube.upper - value, is_certified);
            margin->lower = -lr_next_margin(-margin->lower, value - tube.lower, is_certified);
        }
    }
    if (!w->tail.is_closed || !lr_is_finite(w->tail.worst)) {
        return;
    }
    for (int column = 0; column < lr_tail_column(d, d->limits, 0); column++) {
        w->kept.tail[column] =
            lr_next_margin(w->kept.tail[column], w->tail.radius[column], is_certified);
    }
    for (int t = 0; t < d->terms; t++) {
        w->kept.rho[t] = w->tail.term[t].centre;
        lr_copy(w->kept.slopes + t * LR_MAX_FEATURES, w->tail.term[t].slope, LR_MAX_FEATURES);
    }
    lr_copy(w->kept.end_shift, w->set.centre, d->input_at);
    lr_add(w->kept.end_shift, -1, w->path + d->horizon * d->signals, d->input_at);
}

/* Adds `path` times `sign` to the moves, and returns the largest entry, in sizes. */
static double lr_add_path(lr_work *w, double sign) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    double largest = 0;
    for (int k = 0; k <= d->horizon; k++) {
        double *move = w->model.moves + k * both;
        lr_add(move, sign, w->path + k * d->signals + d->estimate_at, both);
        for (int i = 0; i < (k < d->horizon ? both : d->known); i++) {
            largest = lr_max(largest, fabs(move[i]) / d->scale[d->estimate_at + i]);
        }
    }
    return largest;
}

/* Improves `candidate` by up to `sweeps` QPs, until its path is what the last one predicted.
 * A step that costs far more than predicted is cut short. If no part of it will do, the candidate
 * stays, unless it `has_failed`. */
static void lr_improve(lr_work *w, int sweeps, int has_failed) {
    const lr_data *d = w->data;
    const int size = (d->horizon + 1) * d->inputs;
    double *trial = w->trial.offsets;
    lr_build_tail(w, w->kept.slopes); /* these slopes are the design's, or closed a tail */
    lr_roll_out(w, w->candidate);
    for (int sweep = 0; sweep < sweeps; sweep++) {
        const double before = lr_objective(w, w->candidate);
        const double rise = lr_solve_qp(w, w->candidate);
        const double ceiling = before + lr_tuning.cost_surprise * lr_max(rise, 0);
        double share = 1;
        int is_taken = 0;
        lr_add_path(w, 1);
        for (int tries = 0; tries < lr_tuning.backtracks && !is_taken; tries++) {
            lr_copy(trial, w->candidate, size);
            lr_add(trial, share, w->step, size);
            lr_roll_out(w, trial);
            if (tries == 0 && lr_add_path(w, -1) <= lr_tuning.linear_enough) {
                lr_copy(w->candidate, trial, size);
                return;
            }
            is_taken = lr_objective(w, trial) <= ceiling;
            share *= lr_tuning.backtrack;
        }
        if (!is_taken) {
            lr_add(w->candidate, has_failed && sweep == 0, w->step, size);
            return;
        }
        lr_copy(w->candidate, trial, size);
    }
}

/* Makes the trial that share of the way from `start` to `candidate`, with an allowed first input.
 * If `may_snap`, an input very near to a filter's wanted one becomes that. Returns whether it did.
 */
static int lr_make_trial(lr_work *w, double share, int may_snap) {
    const lr_data *d = w->data;
    double *u = w->trial_input;
    for (int i = 0; i < (d->horizon + 1) * d->inputs; i++) {
        w->trial.offsets[i] = w->candidate[i] + (1 - share) * (w->start[i] - w->candidate[i]);
    }
    lr_signals_at(d, w->known, w->forecast, w->row);
    lr_policy(d, w->row, w->trial.offsets, u);
    int snaps = may_snap && w->goal.is_filter;
    for (int j = 0; j < d->inputs; j++) {
        snaps = snaps && fabs(u[j] - w->allowed[j]) <= lr_tuning.almost * d->scale[d->input_at + j];
    }
    if (snaps) {
        lr_copy(u, w->allowed, d->inputs);
    }
    lr_nearest_allowed(w, u);
    lr_offset_for(w, w->known, u, 0, w->trial.offsets);
    return snaps;
}

/* Has `start` itself checked. */
static lr_verdict lr_try_start(lr_work *w) {
    lr_copy(w->candidate, w->start, (w->data->horizon + 1) * w->data->inputs);
    lr_make_trial(w, 1, 0);
    const lr_verdict verdict = lr_certify(w);
    if (verdict.is_certified) {
        lr_learn_margins(w, 1);
    }
    return verdict;
}

/* Searches from `start` with up to `effort` certificates. `is_safe` says that the start is what is
 * left of a certified plan. Returns the verdict on `w->trial` if that is certified, and otherwise
 * the best of all. */
static lr_verdict lr_search(lr_work *w, int effort, int is_safe) {
    const lr_data *d = w->data;
    double *price = w->kept.price;
    double *share = w->kept.share;
    lr_verdict best = {0, 0, HUGE_VAL, {LR_NOT_SEARCHED, 0, 0, 0}};
    int failed_snaps = 0;
    if (!(*price > 0)) {
        lr_forget(w);
    }
    lr_copy(w->candidate, w->start, (d->horizon + 1) * d->inputs);
    for (int attempt = 0; attempt < effort; attempt++) {
        lr_improve(w, is_safe || attempt > 0 ? lr_tuning.sweeps : lr_tuning.first_sweeps,
                   attempt > 0);
        failed_snaps += lr_make_trial(w, is_safe ? *share : 1, failed_snaps < 2);
        const lr_verdict verdict = lr_certify(w);
        lr_learn_margins(w, verdict.is_certified);
        if (verdict.is_certified) {
            *price = lr_max(*price / lr_tuning.price_fall, lr_tuning.least_price);
            *share = lr_min(*share * lr_tuning.share_rise, 1);
            return verdict;
        }
        /* One failure is usually only a margin that was out of date. */
        const int is_repeated = attempt > 0 || effort == 1;
        if (!w->tail.is_closed || (is_repeated && w->tail.worst > 0)) {
            *price = lr_clamp(*price * lr_tuning.price_rise,
                              lr_between(lr_tuning.raised_price, lr_tuning.most_price));
        }
        if (is_safe && is_repeated) {
            /* If even the stored plan fails when checked afresh, only a bolder one can pass. */
            *share = *share > lr_tuning.least_share ? *share * lr_tuning.share_fall : 1;
        }
        w->was_in_reach = verdict.worst < lr_tuning.hopeless;
        best = attempt == 0 || verdict.worst < best.worst ? verdict : best;
    }
    return best;
}

/* Makes the trial the plan that does least harm: its inputs take no margins, and its tail gives
 * way. */
static void lr_rescue(lr_work *w) {
    if (!(*w->kept.price > 0)) {
        lr_forget(w);
    }
    *w->kept.price = lr_tuning.least_price;
    lr_copy(w->candidate, w->start, (w->data->horizon + 1) * w->data->inputs);
    w->is_rescue = 1;
    lr_improve(w, lr_tuning.sweeps, 1);
    w->is_rescue = 0;
    lr_make_trial(w, 1, 1);
    if (!w->was_in_reach) { /* what a wild estimate has taught would spoil later searches */
        *w->kept.price = 0;
    }
}

#endif
