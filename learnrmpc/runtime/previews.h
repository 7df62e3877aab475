/* What a request says of the steps ahead: moving limits, and the forecast of v.
 *
 * Row k of the moving limits binds stage k >= 1, and row N binds the tail. A plan must keep the
 * *required* rows: the looser of the given ones and those that the stored plan keeps. The required
 * and the accepted rows are not pulled in for an ODE, since each W has its own pull-in.
 */
#ifndef LR_PREVIEWS_H
#define LR_PREVIEWS_H

#include "memory.h"

static inline lr_interval lr_everything(void) { return lr_between(-HUGE_VAL, HUGE_VAL); }

/* Entry i of row k, of which the last is held; or NaN if there are no rows. */
static inline double lr_held(const double *rows, int count, int width, int k, int i) {
    return rows ? rows[lr_smaller(k, count - 1) * width + i] : LR_NAN;
}

/* The given limits on state i at stage k, as the request has them. */
static lr_interval lr_requested_limits(const lr_work *w, int k, int i) {
    const lr_request *request = w->request;
    const int n = w->data->states;
    const double lower = lr_held(request->lower, request->lower_rows, n, k, i);
    const double upper = lr_held(request->upper, request->upper_rows, n, k, i);
    return lr_between(lr_is_nan(lower) ? -HUGE_VAL : lower, lr_is_nan(upper) ? HUGE_VAL : upper);
}

static inline int lr_gives_limits(const lr_request *request) {
    return request->lower || request->upper;
}

/* What the samples of state i must keep, so that an ODE's path keeps `limits` between them. */
static inline lr_interval lr_pulled_in(const lr_data *d, lr_interval limits, int i) {
    limits.lower += lr_is_finite(limits.lower) ? d->pull_in[i] : 0;
    limits.upper -= lr_is_finite(limits.upper) ? d->pull_in[i] : 0;
    return limits;
}

/* Fills in `given` and `required`. Without a stored plan, nothing was promised.
 * At a switch to another pull-in, the state must be that far inside what was promised for now. */
static void lr_read_limits(lr_work *w, int is_switch) {
    const lr_data *d = w->data;
    const int has_promised = w->run->has_plan && w->run->has_limits;
    for (int k = 0; lr_gives_limits(w->request) && k <= d->horizon; k++) {
        for (int i = 0; i < d->states; i++) {
            const lr_interval requested = lr_requested_limits(w, k, i);
            const int row = lr_smaller(k + (w->run->age > 0), d->horizon);
            const lr_interval promised =
                has_promised ? w->accepted[row * d->states + i] : lr_everything();
            const lr_interval now = is_switch ? promised : lr_everything();
            w->given[k * d->states + i] = lr_pulled_in(d, requested, i);
            w->required[k * d->states + i] = k > 0 ? lr_hull(requested, promised) : now;
        }
    }
}

/* The bounds on a limit's gauge at stage k, where N stands for the tail. */
static inline lr_interval lr_limit(const lr_work *w, int k, int gauge) {
    const lr_data *d = w->data;
    if (gauge < d->states && lr_gives_limits(w->request)) {
        const lr_interval required = w->required[k * d->states + gauge];
        return lr_meet(d->bounds[gauge], lr_pulled_in(d, required, gauge));
    }
    return d->bounds[gauge];
}

/* Whether the stored plan's tube keeps the given rows. */
static int lr_keeps_given(const lr_work *w) {
    const lr_data *d = w->data;
    const int age = w->run->age;
    for (int k = 1; lr_gives_limits(w->request) && k <= d->horizon; k++) {
        const int stage = k + age < d->horizon ? k + age : d->horizon + 1;
        for (int i = 0; i < d->states; i++) {
            if (!lr_holds(w->given[k * d->states + i], w->stored.tube[stage * d->limits + i])) {
                return 0;
            }
        }
    }
    return 1;
}

/* Notes which rows the stored plan keeps from this step on. Later plans must keep them too. */
static void lr_accept_limits(lr_work *w) {
    const int n = w->data->states;
    w->run->limits_kept = lr_keeps_given(w);
    w->run->has_limits = lr_gives_limits(w->request);
    for (int i = 0; w->run->has_limits && i < (w->data->horizon + 1) * n; i++) {
        w->accepted[i] =
            w->run->limits_kept ? lr_requested_limits(w, i / n, i % n) : w->required[i];
    }
}

/* Fills in where v lies at each stage of the next plan, and `forecast`, its nominal path.
 * Past the forecast's last row, and in the tail, v lies anywhere in its set. */
static void lr_read_forecast(lr_work *w) {
    const lr_data *d = w->data;
    const lr_request *request = w->request;
    for (int k = 0; k <= d->horizon; k++) {
        for (int j = 0; j < d->measured; j++) {
            const lr_interval set = d->measured_range[j];
            const double value =
                lr_held(request->forecast, request->forecast_rows, d->measured, k, j);
            lr_interval range = set;
            if (k < request->forecast_rows) {
                range = lr_meet(set, lr_around(value, k > 0 ? d->forecast_error[j] : 0));
            }
            if (!(range.lower <= range.upper)) {
                w->run->events |= LR_BAD_FORECAST;
                range = k > 0 ? set : lr_around(value, 0);
            }
            if (k < d->horizon) {
                w->trial.measured[k * d->measured + j] = range;
            }
            w->forecast[k * d->measured + j] = lr_clamp(value, range);
        }
    }
}

/* Whether v is now where the stored plan was certified for. */
static int lr_forecast_held(const lr_work *w) {
    const lr_data *d = w->data;
    const int age = w->run->age;
    for (int j = 0; j < d->measured; j++) {
        const lr_interval set = d->measured_range[j];
        const lr_interval range =
            age < d->horizon ? w->stored.measured[age * d->measured + j] : set;
        const double rounding = 4 * DBL_EPSILON * lr_magnitude(set); /* far below eta */
        if (!lr_contains(lr_between(range.lower - rounding, range.upper + rounding),
                         w->forecast[j])) {
            return 0;
        }
    }
    return 1;
}

#endif
