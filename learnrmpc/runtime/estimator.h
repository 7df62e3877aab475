/* The estimate of the state, with a zonotope that holds its error e = x - estimate.
 *
 *     prediction = A estimate + B a + G m(estimate, a) + E v + drift
 *     h          = A e + G miss + B du + w           what the prediction misses
 *     innovation = y - C prediction                  lies in C h + n
 *     estimate+  = prediction + L innovation
 *     e+         = (I - L C) h - L n
 *
 * Lemma 1 bounds `miss`. The columns of L for lost readings are zero. Exact states have C = L = I.
 */
#ifndef LR_ESTIMATOR_H
#define LR_ESTIMATOR_H

#include "loop.h"

/* Starts the estimate as the box of those states that fit the reading; returns 0 if there is none.
 * The estimate is the box's middle, or else its point nearest to `hint`. */
static int lr_start_estimate(lr_work *w, const lr_cuts *cuts, const double *y, const double *hint) {
    const lr_data *d = w->data;
    lr_interval *box = (lr_interval *)w->temporary;
    for (int i = 0; i < d->states; i++) {
        box[i] = lr_between(-HUGE_VAL, HUGE_VAL);
    }
    for (int c = 0; c < cuts->count; c++) {
        double value = 0;
        for (int j = 0; j < d->outputs; j++) {
            const double gain = cuts->gain[c * d->outputs + j];
            value += gain != 0 ? gain * y[j] : 0;
        }
        if (lr_is_finite(value)) { /* or else the cut needs a lost reading */
            const lr_interval range = cuts->range[c];
            const int i = cuts->state[c];
            box[i] = lr_meet(box[i], lr_between(value + range.lower, value + range.upper));
        }
    }
    for (int i = 0; i < d->states; i++) {
        if (!lr_is_finite(lr_half_width(box[i])) ||
            lr_half_width(box[i]) < -w->error.allowance[i]) {
            return 0;
        }
    }
    w->error.count = 0;
    for (int i = 0; i < d->states; i++) {
        w->known[i] = hint ? lr_clamp(hint[i], box[i]) : lr_middle(box[i]);
        w->error.centre[i] = lr_middle(box[i]) - w->known[i];
        w->error.box[i] = fabs(lr_half_width(box[i])) + w->error.allowance[i];
    }
    w->run->is_inside = cuts->is_inside;
    return 1;
}

/* Makes the estimate the point x, with no error. */
static void lr_set_estimate(lr_work *w, const double *x) {
    lr_copy(w->known, x, w->data->states);
    lr_zonotope_clear(&w->error, w->error.size, w->error.rows, w->error.allowance);
}

/* Copies the set of e into the first rows of a clear set. */
static void lr_embed_error(const lr_work *w, lr_zonotope *set) {
    const lr_zonotope *error = &w->error;
    lr_add(set->centre, 1, error->centre, error->size);
    lr_copy(set->box, error->box, error->size);
    const int rows = set->rows;
    set->rows = error->rows;
    for (int j = 0; j < error->count; j++) {
        lr_zonotope_add(set, error->generators + j, error->capacity, 1);
    }
    for (; set->rows < rows; set->rows++) {
        lr_zero(set->generators + set->rows * set->capacity, set->count);
    }
}

/* Makes `set` hold h, for the step from these signals: the image of (e, du, eps), plus w. */
static void lr_bound_miss(lr_work *w, const double *signals) {
    const lr_data *d = w->data;
    const int n = d->states;
    const int eps_at = n + d->inputs;
    const int size = eps_at + d->terms;
    lr_zonotope *causes = &w->spare;
    double *matrix = w->temporary;
    lr_zonotope_clear(causes, size, n, w->error.allowance);
    lr_embed_error(w, causes);
    for (int j = 0; d->has_input_error && j < d->inputs; j++) {
        causes->centre[n + j] = lr_middle(d->input_error[j]);
        causes->box[n + j] = lr_half_width(d->input_error[j]);
    }
    for (int i = 0; i < n; i++) {
        lr_copy(matrix + i * size, d->A + i * n, n);
        lr_copy(matrix + i * size + n, d->B + i * d->inputs, d->inputs);
        lr_copy(matrix + i * size + eps_at, d->G + i * d->terms, d->terms);
    }

    for (int t = 0; t < d->terms; t++) {
        const lr_term *term = &d->term[t];
        lr_box box;
        lr_affine bound;
        for (int i = 0; i < term->features; i++) {
            const int index = term->feature[i].index;
            const double estimate = signals[term->feature[i].signal];
            const double radius =
                index < n ? lr_zonotope_extent(causes, index) : causes->box[index];
            const lr_interval error =
                lr_hull(lr_around(causes->centre[index], radius), lr_around(0, 0));
            box.range[i] = lr_between(estimate + error.lower, estimate + error.upper);
            box.error[i] = lr_magnitude(error);
        }
        lr_secant(term, &box, bound.slope);
        lr_enclose(term, &box, &bound);
        causes->box[eps_at + t] = bound.miss;
        for (int i = 0; i < term->features; i++) {
            for (int row = 0; row < n; row++) {
                matrix[row * size + term->feature[i].index] +=
                    d->G[row * d->terms + t] * bound.slope[i];
            }
        }
    }
    lr_zonotope_clear(&w->set, n, n, w->error.allowance);
    lr_zonotope_map(&w->set, matrix, causes);
    lr_zonotope_add_noise(&w->set, &d->process_noise);
}

/* Takes the estimate to the prediction for this step, with h in `set`. */
static void lr_predict_estimate(lr_work *w) {
    const lr_data *d = w->data;
    double *signals = w->row;
    lr_signals_at(d, w->known, w->measured, signals);
    lr_copy(signals + d->input_at, w->input, d->inputs);
    lr_bound_miss(w, signals);
    lr_predict(d, signals, w->known);
}

/* The innovation, with 0 for each lost reading. */
static void lr_innovation(const lr_work *w, const double *y, double *innovation) {
    const lr_data *d = w->data;
    for (int j = 0; j < d->outputs; j++) {
        const double predicted =
            lr_dot(d->C + j * d->states, w->known, d->states) + d->sensor_bias[j];
        innovation[j] = lr_is_finite(y[j]) ? y[j] - predicted : 0;
    }
}

/* Whether C h + n is proved not to hold the innovation. Then an assumption is broken. */
static int lr_is_unexplained(lr_work *w, const double *y, const double *innovation) {
    const lr_data *d = w->data;
    lr_zonotope *expected = &w->spare;
    lr_run *run = w->run;
    lr_zonotope_clear(expected, d->outputs, d->outputs, d->sensor_noise.allowance);
    lr_zonotope_map(expected, d->C, &w->set);
    if (d->has_observer) {
        lr_zonotope_add_noise(expected, &d->sensor_noise);
    }
    double largest_share = 0;
    for (int j = 0; j < d->outputs; j++) {
        if (!lr_is_finite(y[j])) {
            expected->centre[j] = expected->box[j] = 0;
            lr_zero(expected->generators + j * expected->capacity, expected->count);
            continue;
        }
        const double surprise = innovation[j] - expected->centre[j];
        const double radius = lr_zonotope_extent(expected, j);
        if (!(fabs(surprise) <= largest_share * radius)) {
            largest_share = fabs(surprise) / radius;
            run->suspect = j;
            run->surprise = surprise;
            run->expected = radius;
        }
    }
    if (!(largest_share <= 1)) {
        return 1;
    }
    run->suspect = -1; /* outputs can each be in range and still contradict one another */
    return d->outputs > 1 && lr_zonotope_excludes(expected, innovation, w->temporary);
}

/* Corrects the prediction with the finite entries of y, and takes h to e. */
static void lr_correct_estimate(lr_work *w, const double *y, const double *innovation) {
    const lr_data *d = w->data;
    const int n = d->states;
    if (!d->has_observer && lr_all_finite(y, n)) {
        lr_set_estimate(w, y);
        return;
    }
    lr_arena arena = {w->temporary, 0};
    double *L = lr_take(&arena, n * d->outputs);
    double *matrix = lr_take(&arena, n * n);
    double *vector = lr_take(&arena, n);
    for (int i = 0; i < n; i++) {
        double *gains = L + i * d->outputs;
        for (int j = 0; j < d->outputs; j++) {
            gains[j] = lr_is_finite(y[j]) ? -d->L[i * d->outputs + j] : 0;
        }
        w->known[i] -= lr_dot(gains, innovation, d->outputs);
        lr_combine(matrix + i * n, gains, d->C, d->outputs, n, n);
        matrix[i * n + i] += 1;
    }

    /* Reducing seldom, and then by much, gives each box the time to shrink. */
    if (w->set.count + n + d->sensor_noise.count > w->error.capacity) {
        lr_zonotope_reduce(&w->set, w->error.capacity / 2, d->scale + d->estimate_at, w->along);
    }
    lr_zonotope_clear(&w->error, n, n, w->error.allowance);
    lr_zonotope_map(&w->error, matrix, &w->set);
    for (int j = 0; j < d->sensor_noise.count; j++) {
        lr_apply(vector, L, d->sensor_noise.generators + j * d->outputs, n, d->outputs);
        lr_zonotope_add(&w->error, vector, 1, 1);
    }
    for (int j = 0; d->has_observer && j < d->outputs; j++) {
        lr_zonotope_add(&w->error, L + j, d->outputs, d->sensor_noise.allowance[j]);
    }
    lr_add(w->error.box, 1, w->error.allowance, n);
}

#endif
