/* One step of the controller:
 *
 *     1. Update the estimate, and see whether the stored plan's certificate still holds.
 *     2. Search within the effort. Store a plan only if lr_certify passes it.
 *     3. Otherwise follow the stored plan one stage further, which its certificate covers.
 *     4. With neither, return no input, or under `recover` a best effort.
 *
 * This is the one file to include. It uses no heap, no globals and no recursion.
 */
#ifndef LR_STEP_H
#define LR_STEP_H

#include "certificate.h"
#include "search/search.h"

/* The doubles that a run needs, if it starts with this design. */
static inline lr_sizes lr_sizes_of(const lr_data *data) {
    const lr_design design = {data, NULL, NULL, NULL, 0};
    lr_run run;
    lr_work w;
    memset(&run, 0, sizeof run);
    run.error_capacity = data->error_capacity;
    return lr_open(&w, &design, &run, NULL);
}

/* Starts a new run. `state` has the newest design's size. */
static void lr_reset(const lr_design *designs, lr_run *run, double *state) {
    memset(run, 0, sizeof *run);
    run->error_capacity = designs[LR_NEWEST].data->error_capacity;
    for (int slot = 0; slot < LR_SLOTS; slot++) {
        if (designs[slot].data) {
            lr_work w;
            const lr_sizes sizes = lr_open(&w, &designs[slot], run, state);
            memset(state, 0, sizes.state * sizeof *state);
            memset(designs[slot].kept, 0, sizes.kept * sizeof *state);
            *w.tables.is_built = 0;
            for (int i = w.data->states; i < w.data->known + w.data->inputs; i += w.data->inputs) {
                lr_copy(w.known + i, w.data->initial_input, w.data->inputs);
            }
        }
    }
}

/* Notes a step with no input. The plant moves on, so an estimate or past inputs go stale. */
static int lr_give_up(const lr_data *d, lr_run *run, int status) {
    const int has_memory = d->has_observer || d->known > d->states;
    run->has_ended = run->has_ended || (has_memory && (run->is_running || status == LR_NO_PLAN));
    return status;
}

static int lr_is_well_formed(const lr_work *w) {
    const lr_data *d = w->data;
    const lr_request *r = w->request;
    if (r->reference && (r->wanted || !w->tracker || r->reference_rows < 1)) {
        return 0;
    }
    for (int i = 0; r->reference && i < w->tracker->rows * d->states; i++) {
        const double wish =
            lr_held(r->reference, r->reference_rows, d->states, i / d->states, i % d->states);
        if (w->tracker->is_wished[i] && lr_is_nan(wish)) {
            return 0;
        }
    }
    if ((r->lower && r->lower_rows < 1) || (r->upper && r->upper_rows < 1)) {
        return 0;
    }
    for (int i = 0; lr_gives_limits(r) && i < (d->horizon + 1) * d->states; i++) {
        if (!(lr_half_width(lr_requested_limits(w, i / d->states, i % d->states)) >= 0)) {
            return 0;
        }
    }
    if (d->measured > 0) {
        const int rows = r->forecast ? lr_smaller(r->forecast_rows, d->horizon + 1) : 0;
        if (rows < 1 || !lr_all_finite(r->forecast, rows * d->measured)) {
            return 0;
        }
    }
    const int needs_wish = r->wanted && !w->run->is_running;
    return (!r->applied || lr_all_finite(r->applied, d->inputs)) &&
           (!needs_wish || lr_all_finite(r->wanted, d->inputs));
}

/* An applied input beyond `input_error` replaces the returned one, and voids the stored plan. */
static void lr_note_applied(lr_work *w) {
    const lr_data *d = w->data;
    const double *applied = w->request->applied;
    int is_within = 1;
    for (int j = 0; applied && j < d->inputs; j++) {
        const lr_interval error = d->has_input_error ? d->input_error[j] : lr_around(0, 0);
        const double rounding = 4 * DBL_EPSILON * (fabs(applied[j]) + fabs(w->input[j]));
        const lr_interval range = lr_between(error.lower - rounding, error.upper + rounding);
        is_within = is_within && lr_contains(range, applied[j] - w->input[j]);
    }
    if (!is_within) {
        w->run->events |= LR_OVERRIDDEN;
        w->run->has_plan = 0;
        lr_copy(w->input, applied, d->inputs);
        if (!w->run->is_running && d->known > d->states) {
            lr_copy(w->known + d->states, applied, d->inputs);
        }
    }
}

/* Starts again from the states in X that fit the reading. That assumes x in X. */
static void lr_restart_estimate(lr_work *w, const double *y) {
    w->run->is_adrift = !lr_start_estimate(w, &w->data->restart, y, w->known);
    w->run->is_inside = !w->run->is_adrift;
}

/* The estimate at the start of a run. Returns 0 if too much of the reading is lost. */
static int lr_begin(lr_work *w, const double *y) {
    const lr_data *d = w->data;
    const int is_whole = lr_all_finite(y, d->outputs);
    w->run->is_inside = w->run->is_adrift = w->run->was_wild = 0;
    if (!d->has_observer) {
        lr_set_estimate(w, y);
        return is_whole;
    }
    if (lr_start_estimate(w, &d->start, y, NULL)) {
        return 1;
    }
    if (is_whole) {
        lr_apply(w->row, d->inverse_C, y, d->states, d->outputs);
        lr_set_estimate(w, w->row);
        lr_restart_estimate(w, y);
        w->run->events |= LR_BAD_START;
    }
    return is_whole;
}

/* The estimate after a step. The last certificate put x in X, and counted on a reading. */
static void lr_observe(lr_work *w, double *y) {
    const lr_data *d = w->data;
    lr_run *run = w->run;
    double *innovation = w->innovation;
    lr_predict_estimate(w);
    lr_innovation(w, y, innovation);
    const int is_unexplained = lr_is_unexplained(w, y, innovation);
    const int is_wild =
        is_unexplained && d->recover && d->has_observer && !run->was_wild && !run->is_adrift;
    run->events |= (is_unexplained ? LR_UNEXPLAINED : 0) | (is_wild ? LR_SET_ASIDE : 0);
    run->was_wild = is_wild || (run->was_wild && !is_unexplained && (run->events & LR_LOST));
    for (int j = 0; is_wild && j < d->outputs; j++) {
        y[j] = LR_NAN;
    }
    const int is_whole = lr_all_finite(y, d->outputs);
    const int is_breach = is_unexplained && !is_wild;
    lr_correct_estimate(w, y, innovation);
    for (int j = 0; d->offset_free && run->has_plan && !is_breach && j < d->outputs; j++) {
        w->load[j] += lr_is_finite(y[j]) ? d->load_rate * (innovation[j] - w->load[j]) : 0;
    }

    run->is_inside = run->has_plan && !is_breach && (d->has_observer || !is_whole);
    run->has_plan = run->has_plan && !is_breach && is_whole;
    if (d->has_observer && (is_breach || (run->is_adrift && lr_any_finite(y, d->outputs)))) {
        lr_restart_estimate(w, y);
    }
    run->age = lr_smaller(run->age + 1, d->horizon + 1);
}

/* Writes the stored plan's input, and returns whether the plan still holds. Under the assumptions
 * it does; these checks catch a breach that was too small for the estimator to prove. */
static int lr_stored_input(lr_work *w, double *u) {
    const lr_data *d = w->data;
    if (!lr_forecast_held(w)) {
        w->run->events |= LR_FORECAST_MISSED;
        return 0;
    }
    for (int g = 0; !d->has_observer && g < d->state_limits; g++) {
        if (!lr_contains(d->bounds[g], lr_dot(d->gauge + g * d->signals, w->known, d->states))) {
            return 0;
        }
    }
    lr_signals_at(d, w->known, w->forecast, w->row);
    lr_policy(d, w->row, w->stored.offsets + lr_smaller(w->run->age, d->horizon) * d->inputs, u);
    return lr_allows(w, u);
}

/* Readies `w` to plan under one design. */
static void lr_prepare(lr_work *w, const lr_design *design) {
    const int is_switch = design->has_new_limits && w->run->slot == LR_RETIRED;
    w->is_inside = w->run->is_inside && !is_switch;
    lr_read_limits(w, is_switch);
    lr_set_goal(w);
}

/* Stores the trial, and writes its first input. */
static void lr_store(lr_work *w, int slot, double *u) {
    const lr_data *d = w->data;
    lr_copy(w->stored.offsets, w->trial.offsets, (d->horizon + 1) * d->inputs);
    memcpy(w->stored.tube, w->trial.tube,
           (size_t)((d->horizon + 2) * d->limits) * sizeof(lr_interval));
    memcpy(w->stored.measured, w->trial.measured,
           (size_t)(d->horizon * d->measured) * sizeof(lr_interval));
    lr_copy(w->stored.slopes, w->trial.slopes, (d->horizon + 1) * d->terms * LR_MAX_FEATURES);
    lr_copy(u, w->trial_input, d->inputs);
    w->run->slot = slot;
    w->run->age = 0;
}

/* Stores the trial if its verdict says so. The first obstacle is the one that is reported. */
static int lr_accept(lr_work *w, int slot, lr_verdict verdict, double *u) {
    lr_run *run = w->run;
    if (verdict.is_certified) {
        lr_store(w, slot, u);
        lr_accept_limits(w);
        run->has_plan = 1;
    } else if (run->obstacle.cause == LR_NOT_SEARCHED) {
        run->obstacle = verdict.obstacle;
    }
    return verdict.is_certified;
}

static int lr_find_plan(lr_work *w, int slot, int effort, double *u) {
    const lr_run *run = w->run;
    const int was_certified = run->is_inside && (run->events & (LR_LOST | LR_SET_ASIDE));
    return lr_accept(w, slot,
                     lr_search(w, effort, run->has_plan || (was_certified && run->is_running)), u);
}

/* The first plan of a run: from several starts, with a larger effort.
 * The first that is certified may be a poor one, so the usual search follows. */
static int lr_find_first_plan(lr_work *w, int slot, double *u) {
    for (int start = w->run->is_running ? 0 : 1; start < LR_STARTS && !w->run->has_plan; start++) {
        lr_choose_start(w, start);
        if (!lr_find_plan(w, slot, lr_tuning.first_effort, u)) {
            lr_choose_start(w, start);
            lr_accept(w, slot, lr_try_start(w), u);
        }
    }
    if (w->run->has_plan) {
        lr_read_limits(w, 0);
        lr_start_shifted(w);
        lr_find_plan(w, slot, lr_tuning.first_effort, u);
    }
    return w->run->has_plan;
}

/* Makes a best effort keep U, and the rates if they reach U from the last input. After an applied
 * input outside U they may not. `initial_input` is in U, and so is the last resort. */
static void lr_ensure_allowed(lr_work *w, double *u) {
    const lr_data *d = w->data;
    if (lr_allows(w, u)) {
        return;
    }
    lr_copy(u, w->input, d->inputs);
    if (!lr_allows(w, u)) {
        lr_move_into(w, u, d->rates_from);
        lr_allows(w, u);
        for (int g = d->state_limits; g < d->rates_from; g++) {
            if (!lr_holds(d->bounds[g], w->reach[g])) {
                lr_copy(u, d->initial_input, d->inputs);
            }
        }
    }
}

/* Readies `other` to plan under the design in `slot`, from the start that `w` has. */
static lr_work *lr_under(lr_work *w, const lr_design *designs, int slot, double *state,
                         lr_work *other) {
    if (slot == w->run->slot) {
        return w;
    }
    lr_open(other, &designs[slot], w->run, state);
    other->request = w->request;
    lr_read_forecast(other);
    lr_prepare(other, &designs[slot]);
    lr_start_like(other, w);
    return other;
}

/* Step 2, under one design. */
static int lr_plan_under(lr_work *w, int slot, int effort, double *u) {
    const lr_run *run = w->run;
    if (run->is_adrift) {
        return 0;
    }
    /* Without `recover`, a breach ends the guarantee's run, and this step starts another. */
    const int starts_again = (run->events & LR_UNEXPLAINED) && !w->data->recover;
    const int is_first = !run->is_running || starts_again;
    return is_first ? lr_find_first_plan(w, slot, u) : lr_find_plan(w, slot, effort, u);
}

/* Steps 2 to 4. `w` is open under the design in use, and `u` has the stored plan's input. */
static int lr_decide(lr_work *w, const lr_design *designs, double *state, double *u) {
    const lr_data *d = w->data;
    lr_run *run = w->run;
    const int has_no_wish = w->request->wanted && !lr_all_finite(w->request->wanted, d->inputs);
    int effort = has_no_wish && run->has_plan ? 0 : d->effort;
    lr_work other;
    lr_prepare(w, &designs[run->slot]);
    lr_start_step(w);

    /* Only a stored plan is a reason to keep a W that the user has replaced. */
    const int fallback = designs[LR_FALLBACK].data ? LR_FALLBACK : LR_NEWEST;
    const int slot = run->has_plan ? run->slot : fallback;
    if (slot != LR_NEWEST) {
        const int share = (effort + 1) / 2;
        if (lr_plan_under(lr_under(w, designs, LR_NEWEST, state, &other), LR_NEWEST, share, u)) {
            return LR_NEW_PLAN;
        }
        effort -= share;
    }
    lr_work *last = lr_under(w, designs, slot, state, &other);
    if (lr_plan_under(last, slot, effort, u)) {
        return LR_NEW_PLAN;
    }
    if (run->has_plan) {
        lr_accept_limits(w);
        return LR_STORED_PLAN;
    }

    if (run->is_adrift) {
        run->obstacle.cause = LR_NO_STATE_FITS;
    }
    if (!d->recover) {
        run->is_running = 0;
        run->slot = LR_NEWEST;
        return lr_give_up(d, run, LR_NO_PLAN);
    }
    lr_rescue(last);
    lr_ensure_allowed(last, last->trial_input);
    lr_store(last, slot, u);
    return LR_BEST_EFFORT;
}

/* Takes one step. `y` is the reading, or NULL if it is lost; `request` may be NULL.
 * Returns an lr_status, and writes `u` unless that is negative. */
static int lr_step(const lr_design *designs, lr_run *run, double *state, const double *y,
                   const lr_request *request, double *u) {
    static const lr_request nothing = {NULL, 0, NULL, NULL, NULL, 0, NULL, 0, NULL, 0};
    const lr_data *d = designs[run->slot].data;
    lr_work w;
    if (run->has_ended) {
        return LR_RUN_ENDED;
    }
    lr_open(&w, &designs[run->slot], run, state);
    w.request = request ? request : &nothing;
    run->events = run->limits_kept = run->certificates = 0;
    run->obstacle.cause = LR_NOT_SEARCHED;
    if (!lr_is_well_formed(&w)) {
        return lr_give_up(d, run, LR_BAD_REQUEST);
    }
    for (int j = 0; j < d->outputs; j++) {
        w.reading[j] = y ? y[j] : LR_NAN;
    }
    if (!lr_all_finite(w.reading, d->outputs)) {
        if (y && !d->recover) {
            return lr_give_up(d, run, LR_BAD_READING);
        }
        run->events |= LR_LOST;
    }

    if (!run->is_running && !lr_begin(&w, w.reading)) {
        return lr_give_up(d, run, LR_BAD_READING);
    }
    lr_note_applied(&w);
    if (run->is_running) {
        lr_observe(&w, w.reading);
    }
    run->error_count = w.error.count;
    lr_read_forecast(&w);
    run->has_plan = run->has_plan && lr_stored_input(&w, w.answer);

    int status = lr_decide(&w, designs, state, w.answer);
    if (status < 0) {
        return status;
    }
    if (run->events & LR_SET_ASIDE) { /* it may have been a real kick */
        run->obstacle.cause = LR_WILD_READING;
        run->limits_kept = 0;
        status = LR_BEST_EFFORT;
    }
    lr_copy(u, w.answer, d->inputs);
    lr_copy(w.input, w.answer, d->inputs);
    lr_copy(w.measured, w.forecast, d->measured);
    run->is_running = 1;
    return status;
}

#endif
