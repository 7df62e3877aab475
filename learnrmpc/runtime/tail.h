/* The tail of a plan: q_N held for ever, with one slope and one box for each term.
 *
 * While the features stay in the boxes, the loop is linear:  xi+ = Phi xi + Gamma entries + noise.
 * Let xi* be its resting point, and S_j the sum of all that enters, less its centre, over j lags.
 *
 *     j < s:   xi_j - xi*  lies in  Phi^j (xi_0 - xi*) + S_j
 *     j >= s:  l (xi_j - xi*)  <=  radius of S_s along l + |l Phi^s|_1 max(D, |S_s| / (1 - alpha))
 *
 * The second line is Lemma 2. alpha = |Phi^s| < 1, and D is the largest |xi_j - xi*| before s.
 *
 * The lags before s come in blocks. Over a block of b lags, a response differs from the chord
 * between the block's ends by at most floor(b^2 / 4) / 2 times its largest second difference.
 *
 * The boxes grow until they hold all that this system reaches. The tail is then *closed*.
 */
#ifndef LR_TAIL_H
#define LR_TAIL_H

#include "loop.h"

/* By this share of their widths the boxes grow at each try. Any values are safe. */
static const double lr_widenings[] = {0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3};
#define LR_WIDENINGS ((int)(sizeof lr_widenings / sizeof *lr_widenings))

static inline double lr_block_length(const lr_data *d, int block) {
    return (double)(1L << d->level[block]);
}

/* From Phi^b and a bound on |Phi^i| over i < b, entry by entry, the same for 2 b. */
static void lr_double_block(double *power, double *peak, int size, double *spare) {
    for (int i = 0; i < size; i++) {
        lr_zero(spare + i * size, size);
        for (int k = 0; k < size; k++) {
            lr_add(spare + i * size, fabs(power[i * size + k]), peak + k * size, size);
        }
    }
    for (int i = 0; i < size * size; i++) {
        peak[i] = lr_max(peak[i], spare[i]);
    }
    lr_multiply(spare, power, power, size, size, size);
    lr_copy(power, spare, size * size);
}

/* Fills in `response` and `bend`, from `readout` and `next`. */
static void lr_build_response(lr_work *w) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    const int columns = lr_tail_column(d, d->gauges, 0);
    lr_arena arena = {w->temporary, 0};
    double *power = lr_take(&arena, xi * xi);
    double *peak = lr_take(&arena, xi * xi);
    double *second_difference = lr_take(&arena, xi * xi);
    double *spare = lr_take(&arena, xi * xi);
    double *rows = lr_take(&arena, d->gauges * xi);
    double *curved = lr_take(&arena, xi);
    double *bend = lr_take(&arena, xi);
    for (int i = 0; i < xi; i++) {
        lr_copy(power + i * xi, w->next + i * d->signals, xi);
        lr_copy(spare + i * xi, power + i * xi, xi);
        spare[i * xi + i] -= 1;
    }
    lr_multiply(second_difference, spare, spare, xi, xi, xi);
    lr_identity(peak, xi);
    for (int g = 0; g < d->gauges; g++) {
        lr_copy(rows + g * xi, w->tables.readout + g * d->signals, xi);
    }
    lr_zero(w->tables.bend, xi * columns);

    int level = 0;
    for (int block = 0; block <= d->blocks; block++) {
        const int is_last = block == d->blocks;
        for (; !is_last && level < d->level[block]; level++) {
            lr_double_block(power, peak, xi, spare);
        }
        for (int g = 0; g < d->gauges; g++) {
            const int column = lr_tail_column(d, g, block);
            double *row = rows + g * xi;
            for (int i = 0; i < xi; i++) {
                w->tables.response[i * columns + column] = row[i];
            }
            if (is_last) {
                w->tables.leftover[g] = lr_abs_dot(row, d->scale, xi);
                continue;
            }
            if (level > 0) {
                const double sag = lr_block_length(d, block) * lr_block_length(d, block) / 8;
                lr_combine(curved, row, second_difference, xi, xi, xi);
                for (int i = 0; i < xi; i++) {
                    curved[i] = sag * fabs(curved[i]);
                }
                lr_combine(bend, curved, peak, xi, xi, xi);
                for (int i = 0; i < xi; i++) {
                    w->tables.bend[i * columns + column] = bend[i];
                }
            }
            lr_combine(curved, row, power, xi, xi, xi);
            lr_copy(row, curved, xi);
        }
    }
}

/* Adds to `radius` that of Phi^j times a box, along each gauge. */
static void lr_add_box_response(const lr_work *w, double *radius, const double *box) {
    const int columns = lr_tail_column(w->data, w->data->gauges, 0);
    for (int i = 0; i < w->data->input_at; i++) {
        const double *response = w->tables.response + i * columns;
        for (int column = 0; box[i] != 0 && column < columns; column++) {
            radius[column] += box[i] * fabs(response[column]);
        }
    }
}

/* Adds to `radius` that of Phi^j times the segment of +- `vector`, along each gauge. */
static void lr_add_segment_response(lr_work *w, double *radius, const double *vector) {
    const int columns = lr_tail_column(w->data, w->data->gauges, 0);
    lr_add_combined_size(radius, vector, w->tables.response, w->data->input_at, columns);
}

/* The same for the noise of one step. `size` gets the box around that. */
static void lr_add_noise_response(lr_work *w, double *radius, double *size) {
    const lr_noise *noise = &w->data->loop_noise;
    const int xi = w->data->input_at;
    lr_add_box_response(w, radius, noise->allowance);
    lr_add(size, 1, noise->allowance, xi);
    for (int j = 0; j < noise->count; j++) {
        lr_add_segment_response(w, radius, noise->generators + j * xi);
        for (int i = 0; i < xi; i++) {
            size[i] += fabs(noise->generators[j * xi + i]);
        }
    }
}

/* `growth` comes with the radius of Phi^j times a set that enters at every lag, and that lies
 * within
 * +- `size`. It leaves with the sum over the lags. A radius is convex, so along a chord it lies
 * below the chord of its values. At lag i of b, the response is within 4 i (b - i) / b^2 times
 * `bend` of its chord, and those shares add up to 2 (b^2 - 1) / (3 b). */
static void lr_sum_over_lags(lr_work *w, double *growth, const double *size) {
    const lr_data *d = w->data;
    const int columns = lr_tail_column(d, d->gauges, 0);
    double *bend = w->centres;
    lr_combine(bend, size, w->tables.bend, d->input_at, columns, columns);
    for (int g = 0; g < d->gauges; g++) {
        double sum = 0;
        int column = lr_tail_column(d, g, 0);
        for (int block = 0; block < d->blocks; block++, column++) {
            const double b = lr_block_length(d, block);
            const double push = growth[column];
            if (d->level[block] == 0) {
                growth[column] = sum;
                sum += push;
            } else {
                sum += (b + 1) / 2 * push + (b - 1) / 2 * growth[column + 1];
                sum += 2 * (b * b - 1) / (3 * b) * bend[column];
                growth[column] = sum;
            }
        }
        growth[column] = sum;
    }
}

/* Fills in `growth`. The radii of rho and eps change with the boxes, so each has its own row.
 * Those of all other entries and of the noise are fixed, and share the last. */
static void lr_build_growth(lr_work *w) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    const int columns = lr_tail_column(d, d->gauges, 0);
    const int fixed_row = 2 * d->terms;
    lr_arena arena = {w->temporary, 0};
    double *centre = lr_take(&arena, d->signals);
    double *radius = lr_take(&arena, d->signals);
    double *vector = lr_take(&arena, xi);
    double *size = lr_take(&arena, xi);
    lr_zero(w->tables.growth, (fixed_row + 1) * columns);
    lr_set_entries(d, d->measured_range, centre, radius);

    for (int row = 0; row <= fixed_row; row++) {
        const int first = row < fixed_row ? d->mean_at + row : xi;
        const int end = row < fixed_row ? first + 1 : d->mean_at;
        double *growth = w->tables.growth + row * columns;
        lr_zero(size, xi);
        if (row < fixed_row) {
            radius[first] = 1;
        } else {
            lr_add_noise_response(w, growth, size);
        }
        for (int entry = first; entry < end; entry++) {
            for (int i = 0; i < xi; i++) {
                vector[i] = radius[entry] * w->next[i * d->signals + entry];
                size[i] += fabs(vector[i]);
            }
            lr_add_segment_response(w, growth, vector);
        }
        lr_sum_over_lags(w, growth, size);

        for (int g = 0; g < d->gauges; g++) { /* what the entries add at their own lag */
            const double *readout = w->tables.readout + g * d->signals;
            const double direct = lr_abs_dot(readout + first, radius + first, end - first);
            for (int block = 0; direct != 0 && block <= d->blocks; block++) {
                growth[lr_tail_column(d, g, block)] += direct;
            }
        }
    }
}

/* Fills in `rest`, from (I - Phi) xi* = Gamma entries + drift. */
static void lr_build_rest(lr_work *w) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    for (int i = 0; i < xi; i++) {
        double *row = w->tables.rest + i * (d->signals + 1);
        lr_copy(row, w->next + i * d->signals, d->signals);
        row[d->signals] = d->drift[i];
        row[i] -= 1;
        for (int j = 0; j <= d->signals; j++) { /* the pivots must not depend on the units */
            row[j] /= j < xi ? -d->scale[i] : d->scale[i];
        }
    }
    lr_eliminate(w->tables.rest, xi, d->signals + 1);
}

/* Builds the tables, unless they are for these slopes already. Returns whether alpha < 1. */
static int lr_build_tail(lr_work *w, const double *slopes) {
    const lr_data *d = w->data;
    lr_tail_tables *tables = &w->tables;
    int is_same = *tables->is_built != 0;
    for (int i = 0; i < d->terms * LR_MAX_FEATURES; i++) {
        is_same = is_same && tables->slopes[i] == slopes[i];
    }
    if (is_same) {
        return *tables->alpha < 1;
    }
    *tables->is_built = 1;
    lr_copy(tables->slopes, slopes, d->terms * LR_MAX_FEATURES);
    lr_map_loop(w, slopes);
    lr_multiply(tables->readout, d->gauge, w->map, d->gauges, d->signals, d->signals);
    lr_build_response(w);
    *tables->alpha = 0;
    for (int i = 0; i < d->input_at; i++) {
        *tables->alpha = lr_max(*tables->alpha, tables->leftover[d->axis_gauge[i]] / d->scale[i]);
    }
    if (!(*tables->alpha < 1)) {
        return 0;
    }
    lr_build_growth(w);
    lr_build_rest(w);
    return 1;
}

/* From `point` = (xi_0, entries), the resting point as (xi*, entries), and `away` = xi_0 - xi*.
 * `constant` is 1, or 0 for the change that a change of the point makes. */
static void lr_tail_rest(const lr_work *w, const double *point, double constant, double *rest,
                         double *away) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    for (int i = 0; i < xi; i++) {
        const double *row = w->tables.rest + i * (d->signals + 1);
        rest[i] = lr_dot(row + xi, point + xi, d->signals - xi) + constant * row[d->signals];
        away[i] = point[i] - rest[i];
    }
    lr_copy(rest + xi, point + xi, d->signals - xi);
}

/* Fills in `spread`: the radius of Phi^j times the start set, along each gauge. */
static void lr_spread_start(lr_work *w) {
    const lr_data *d = w->data;
    const lr_zonotope *start = &w->set;
    lr_zero(w->spread, lr_tail_column(d, d->gauges, 0));
    lr_add_box_response(w, w->spread, start->box);
    for (int j = 0; j < start->count; j++) {
        for (int i = 0; i < d->input_at; i++) {
            w->row[i] = start->generators[i * start->capacity + j];
        }
        lr_add_segment_response(w, w->spread, w->row);
    }
}

/* What all that lies s or more lags back can still add, for each unit of `leftover`. */
static double lr_remainder(const lr_work *w, const lr_tail *tail) {
    const lr_data *d = w->data;
    double D = 0;
    double S = 0;
    for (int i = 0; i < d->input_at; i++) {
        const int g = d->axis_gauge[i];
        D = lr_max(D, lr_magnitude(tail->reach[g]) / d->scale[i]);
        S = lr_max(S, tail->radius[lr_tail_column(d, g, d->blocks)] / d->scale[i]);
    }
    return lr_max(D, S / (1 - *w->tables.alpha));
}

/* Fills in the tail's radii and reach, supposing that its terms keep their bounds for ever. */
static void lr_bound_lags(lr_work *w, const double *offset, lr_tail *tail) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    const int columns = lr_tail_column(d, d->gauges, 0);
    lr_arena arena = {w->temporary, 0};
    double *point = lr_take(&arena, d->signals);
    double *radii = lr_take(&arena, d->signals + 1);
    double *rest = lr_take(&arena, d->signals);
    double *away = lr_take(&arena, xi);
    double *size = lr_take(&arena, xi);
    lr_copy(point, w->set.centre, xi);
    lr_copy(point + xi, offset, d->inputs);
    lr_set_entries(d, d->measured_range, point, radii);
    for (int t = 0; t < d->terms; t++) {
        point[d->mean_at + t] = tail->term[t].centre;
        radii[d->mean_at + t] = tail->term[t].radius;
        point[d->miss_at + t] = 0;
        radii[d->miss_at + t] = tail->term[t].miss;
    }
    radii[d->signals] = 1;
    lr_tail_rest(w, point, 1, rest, away);
    for (int i = 0; i < xi; i++) {
        size[i] = fabs(away[i]) + w->spread[lr_tail_column(d, d->axis_gauge[i], 0)];
    }
    lr_combine(tail->radius, radii + d->mean_at, w->tables.growth, 2 * d->terms + 1, columns,
               columns);
    lr_add_combined_size(tail->radius, size, w->tables.bend, xi, columns);
    lr_combine(w->centres, away, w->tables.response, xi, columns, columns);

    /* The lags before s, measured from xi*. A chord lies between its ends, and a block of one lag
     * has none. The sum carries any NaN that the comparisons drop. */
    for (int g = 0; g < d->gauges; g++) {
        const int first = lr_tail_column(d, g, 0);
        const double *centre = w->centres + first;
        const double *spread = w->spread + first;
        const double *radius = tail->radius + first;
        lr_interval reach = lr_between(HUGE_VAL, -HUGE_VAL);
        double sum = 0;
        double before = 0; /* the radius of the block whose chord ends here */
        for (int block = 0; block <= d->blocks; block++) {
            const double own = block < d->blocks ? radius[block] : 0;
            const lr_interval here =
                lr_around(centre[block], spread[block] + (before > own ? before : own));
            reach.lower = here.lower < reach.lower ? here.lower : reach.lower;
            reach.upper = here.upper > reach.upper ? here.upper : reach.upper;
            sum += here.upper;
            before = block < d->blocks && d->level[block] > 0 ? own : 0;
        }
        tail->reach[g] = lr_is_finite(sum) ? reach : lr_between(LR_NAN, LR_NAN);
    }

    const double remainder = lr_remainder(w, tail);
    for (int g = 0; g < d->gauges; g++) {
        double *for_ever = &tail->radius[lr_tail_column(d, g, d->blocks)];
        *for_ever += w->tables.leftover[g] * remainder;
        const lr_interval reach = lr_hull(tail->reach[g], lr_around(0, *for_ever));
        const double at_rest = lr_dot(w->tables.readout + g * d->signals, rest, d->signals);
        tail->reach[g] = lr_between(at_rest + reach.lower, at_rest + reach.upper);
    }
}

static void lr_widen(const lr_term *term, lr_box *box, double share) {
    for (int i = 0; i < term->features; i++) {
        const double more = share * lr_half_width(box->range[i]);
        box->range[i] = lr_between(box->range[i].lower - more, box->range[i].upper + more);
        box->error[i] *= 1 + share;
    }
}

/* Whether each box holds both the features and the errors that the tail reaches. */
static int lr_is_closed(const lr_data *d, const lr_tail *tail) {
    for (int t = 0; t < d->terms; t++) {
        lr_box reached;
        lr_box_of(&d->term[t], tail->reach, &reached);
        for (int i = 0; i < d->term[t].features; i++) {
            if (!lr_holds(tail->box[t].range[i], reached.range[i]) ||
                !(reached.error[i] <= tail->box[t].error[i])) {
                return 0;
            }
        }
    }
    return 1;
}

/* Makes each box what the tail reaches. Only the first box, which is a guess, is forgotten. */
static void lr_grow_boxes(const lr_data *d, lr_tail *tail, int attempt) {
    for (int t = 0; t < d->terms; t++) {
        const lr_box before = tail->box[t];
        lr_box *box = &tail->box[t];
        lr_box_of(&d->term[t], tail->reach, box);
        for (int i = 0; attempt > 0 && i < d->term[t].features; i++) {
            box->range[i] = lr_hull(box->range[i], before.range[i]);
            box->error[i] = lr_max(box->error[i], before.error[i]);
        }
    }
}

/* Bounds the tail that starts in `w->set` under `offset`. `w->reach` gives the first boxes. */
static void lr_bound_tail(lr_work *w, const double *offset, const double *slopes, lr_tail *tail) {
    const lr_data *d = w->data;
    tail->is_closed = 0;
    for (int t = 0; t < d->terms; t++) {
        lr_box_of(&d->term[t], w->reach, &tail->box[t]);
        lr_copy(tail->term[t].slope, slopes + t * LR_MAX_FEATURES, LR_MAX_FEATURES);
    }
    if (!lr_build_tail(w, slopes)) {
        for (int g = 0; g < d->gauges; g++) {
            tail->reach[g] = lr_between(-HUGE_VAL, HUGE_VAL);
        }
        return;
    }
    lr_spread_start(w);
    for (int attempt = 0; attempt < LR_WIDENINGS && !tail->is_closed; attempt++) {
        if (attempt > 0) {
            lr_grow_boxes(d, tail, attempt - 1);
        }
        for (int t = 0; t < d->terms; t++) {
            lr_widen(&d->term[t], &tail->box[t], lr_widenings[attempt]);
            lr_enclose(&d->term[t], &tail->box[t], &tail->term[t]);
        }
        lr_bound_lags(w, offset, tail);
        tail->is_closed = lr_is_closed(d, tail);
    }
}

#endif
