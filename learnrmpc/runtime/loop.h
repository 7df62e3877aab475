/* One step of the closed loop, which Lemma 1 makes affine:
 *
 *     mean = J features + rho
 *     miss = J errors + eps
 *     u    = feedback signals + q
 *     xi+  = transition signals + drift + noise
 *
 * The *entries* are what enters at this step: q, du, v, rho and eps. Each has the place of the
 * signal that it enters, so that `map` takes (xi, entries) to the signals and starts as I.
 */
#ifndef LR_LOOP_H
#define LR_LOOP_H

#include "memory.h"

/* Adds the rows of one term with this slope to `map`. */
static void lr_map_term(lr_work *w, int t, const double *slope) {
    const lr_data *d = w->data;
    const int size = d->signals;
    for (int i = 0; i < d->term[t].features; i++) {
        const lr_feature *feature = &d->term[t].feature[i];
        lr_add(w->map + (d->mean_at + t) * size, slope[i], w->map + feature->signal * size, size);
        if (feature->error >= 0) {
            w->map[(d->miss_at + t) * size + feature->error] += slope[i];
        }
    }
}

/* Adds the rows of the policy. It does not feed back the terms that need u. */
static void lr_map_policy(lr_work *w) {
    const lr_data *d = w->data;
    const int size = d->signals;
    for (int j = 0; j < d->inputs; j++) {
        lr_combine(w->row, d->feedback + j * size, w->map, size, size, size);
        lr_add(w->map + (d->input_at + j) * size, 1, w->row, size);
    }
}

/* next = transition map, which is [Phi | Gamma]. */
static void lr_map_next(lr_work *w) {
    const lr_data *d = w->data;
    lr_multiply(w->next, d->transition, w->map, d->input_at, d->signals, d->signals);
}

/* `map` and `next` for these slopes of all terms. */
static void lr_map_loop(lr_work *w, const double *slopes) {
    const lr_data *d = w->data;
    lr_identity(w->map, d->signals);
    for (int needs_input = 0; needs_input <= 1; needs_input++) {
        if (needs_input) {
            lr_map_policy(w);
        }
        for (int t = 0; t < d->terms; t++) {
            if (d->term[t].needs_input == needs_input) {
                lr_map_term(w, t, slopes + t * LR_MAX_FEATURES);
            }
        }
    }
    lr_map_next(w);
}

/* Writes the ranges of du and v, and the rounding of u, as centres and radii of the entries. */
static void lr_set_entries(const lr_data *d, const lr_interval *measured, double *centre,
                           double *radius) {
    for (int j = 0; j < d->inputs; j++) {
        radius[d->input_at + j] = LR_ETA * d->scale[d->input_at + j];
        if (d->has_input_error) {
            centre[d->input_error_at + j] = lr_middle(d->input_error[j]);
            radius[d->input_error_at + j] = lr_half_width(d->input_error[j]);
        }
    }
    for (int j = 0; j < d->measured; j++) {
        centre[d->measured_at + j] = lr_middle(measured[j]);
        radius[d->measured_at + j] = lr_half_width(measured[j]);
    }
}

/* A box that holds a term's features and their estimates, over a set with this reach. */
static void lr_box_of(const lr_term *term, const lr_interval *reach, lr_box *box) {
    for (int i = 0; i < term->features; i++) {
        const lr_feature *feature = &term->feature[i];
        box->range[i] = reach[feature->gauge];
        box->error[i] = 0;
        if (feature->error >= 0) {
            box->range[i] = lr_hull(box->range[i], reach[feature->true_gauge]);
            box->error[i] = lr_magnitude(reach[feature->error_gauge]);
        }
    }
}

/* The rest of this file is the same loop at one point, with no error and no noise. */

static void lr_fill_means(const lr_data *d, double *signals, int needs_input) {
    for (int t = 0; t < d->terms; t++) {
        if (d->term[t].needs_input == needs_input) {
            signals[d->mean_at + t] = lr_mean(&d->term[t], signals);
        }
    }
}

/* The signals that do not depend on u. */
static void lr_signals_at(const lr_data *d, const double *known, const double *v, double *signals) {
    lr_zero(signals, d->signals);
    lr_copy(signals + d->estimate_at, known, d->known);
    lr_copy(signals + d->measured_at, v, d->measured);
    lr_fill_means(d, signals, 0);
}

/* u = feedback signals + q. `u` may be that place among the signals. */
static void lr_policy(const lr_data *d, const double *signals, const double *offset, double *u) {
    for (int j = 0; j < d->inputs; j++) {
        u[j] = lr_dot(d->feedback + j * d->signals, signals, d->signals) + offset[j];
    }
}

/* The next known state before any reading: the prediction of x, and the past inputs. */
static void lr_predict(const lr_data *d, double *signals, double *known) {
    lr_fill_means(d, signals, 1);
    lr_apply(known, d->transition + d->estimate_at * d->signals, signals, d->states, d->signals);
    lr_add(known, 1, d->drift + d->estimate_at, d->states);
    if (d->known > d->states) { /* copied, so that an estimate that overflows cannot spoil them */
        const double *past = signals + d->estimate_at + d->states;
        lr_copy(known + d->states, signals + d->input_at, d->inputs);
        lr_copy(known + d->states + d->inputs, past, d->known - d->states - d->inputs);
    }
}

#endif
