/* One QP of the search: m linearised along a path, with the last tube as margins.
 *
 * A Riccati sweep gives the best change of each input with no limits. Writing
 *
 *     change of u_k = gains_k (change of known_k, 1) + inverse(factor_k') z_k
 *
 * turns the cost into |z|^2, up to a constant. So the QP is a least-distance problem, and the row
 * of any limit follows from one backward sweep. At stage N the unknown is q_N in the place of u.
 */
#ifndef LR_MODEL_H
#define LR_MODEL_H

#include "goal.h"

/* Fills in `path`: the signals at each stage on the mean model, with no clipping and no tube. */
static void lr_roll_out(lr_work *w, const double *offsets) {
    const lr_data *d = w->data;
    double *known = w->row;
    lr_copy(known, w->known, d->known);
    for (int k = 0; k <= d->horizon; k++) {
        double *signals = w->path + k * d->signals;
        lr_signals_at(d, known, w->forecast + k * d->measured, signals);
        lr_policy(d, signals, offsets + k * d->inputs, signals + d->input_at);
        lr_predict(d, signals, known);
        lr_add(known, 1, w->goal.drift, d->states);
    }
}

/* The point (xi_0, entries) from which the path's tail is expected to start. */
static void lr_tail_start(const lr_work *w, const double *offsets, double *point) {
    const lr_data *d = w->data;
    lr_zero(point, d->signals);
    lr_set_entries(d, d->measured_range, point, w->row);
    lr_copy(point, w->path + d->horizon * d->signals, d->input_at);
    lr_add(point, 1, w->kept.end_shift, d->input_at);
    lr_copy(point + d->input_at, offsets + d->horizon * d->inputs, d->inputs);
    lr_copy(point + d->mean_at, w->kept.rho, d->terms);
}

/* Fills in `centres` with the path of each limit's gauge through the tail from `point`. */
static void lr_tail_path(lr_work *w, const double *point, double constant, double *rest,
                         double *away) {
    const lr_data *d = w->data;
    lr_tail_rest(w, point, constant, rest, away);
    lr_combine(w->centres, away, w->tables.response, d->input_at, lr_tail_column(d, d->limits, 0),
               lr_tail_column(d, d->gauges, 0));
    for (int g = 0; g < d->limits; g++) {
        const double at_rest = lr_dot(w->tables.readout + g * d->signals, rest, d->signals);
        double *centre = w->centres + lr_tail_column(d, g, 0);
        for (int block = 0; block <= d->blocks; block++) {
            centre[block] += at_rest;
        }
    }
}

static double lr_quadratic(const double *weight, const double *x, int size, int stride) {
    double sum = 0;
    for (int i = 0; i < size; i++) {
        sum += x[i] * lr_dot(weight + i * stride, x, size);
    }
    return sum;
}

/* What the path misses the goal by at stage k, in (known, u). */
static void lr_miss_goal(const lr_work *w, int k, double *miss) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    for (int i = 0; i < both; i++) {
        miss[i] = w->path[k * d->signals + d->estimate_at + i] - w->goal.wanted[k * both + i];
    }
}

/* The goal's cost of `path`, from stage `first` on. */
static double lr_cost(const lr_work *w, int first) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    double *weight = w->temporary;
    double cost = 0;
    for (int k = first; k <= d->horizon; k++) {
        lr_stage_weight(w, k, weight, both);
        lr_miss_goal(w, k, w->row);
        cost += lr_quadratic(weight, w->row, both, both);
    }
    return cost;
}

/* The distance of the path's end from its tail's resting point, in `known`. */
static const double *lr_end_distance(const lr_work *w, const double *offsets, lr_arena *arena) {
    const lr_data *d = w->data;
    double *point = lr_take(arena, d->signals);
    double *rest = lr_take(arena, d->signals);
    double *away = lr_take(arena, d->input_at);
    lr_tail_start(w, offsets, point);
    lr_tail_rest(w, point, 1, rest, away);
    return away + d->estimate_at;
}

/* What the search minimises: the cost, and the price of that distance. */
static double lr_objective(const lr_work *w, const double *offsets) {
    const lr_data *d = w->data;
    const double cost = lr_cost(w, 0);
    lr_arena arena = {w->temporary, 0};
    const double *away = lr_end_distance(w, offsets, &arena);
    return cost + *w->kept.price * lr_quadratic(d->motion_weight, away, d->known, d->known);
}

/* `row` acts on the signals. Writes what it makes of a change of (known, u) at stage k. */
static void lr_linearise(const lr_work *w, int k, const double *row, double *linear) {
    const lr_data *d = w->data;
    lr_copy(linear, row + d->estimate_at, d->known + d->inputs);
    for (int t = 0; t < d->terms; t++) {
        const double *slope = w->model.slopes + (k * d->terms + t) * LR_MAX_FEATURES;
        for (int i = 0; i < d->term[t].features; i++) {
            linear[d->term[t].feature[i].signal - d->estimate_at] += row[d->mean_at + t] * slope[i];
        }
    }
}

static void lr_linearise_path(lr_work *w) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    for (int k = 0; k < d->horizon; k++) {
        for (int t = 0; t < d->terms; t++) {
            lr_box box;
            for (int i = 0; i < d->term[t].features; i++) {
                const lr_feature *feature = &d->term[t].feature[i];
                double reach = feature->secant_reach;
                if (feature->index < d->states) { /* as wide as the tube, which evens out a jump */
                    reach =
                        lr_max(reach, lr_half_width(w->kept.stage[k * d->limits + feature->index]));
                }
                box.range[i] = lr_around(w->path[k * d->signals + feature->signal], reach);
            }
            lr_secant(&d->term[t], &box, w->model.slopes + (k * d->terms + t) * LR_MAX_FEATURES);
        }
        for (int i = 0; i < d->known; i++) {
            lr_linearise(w, k, d->transition + (d->estimate_at + i) * d->signals,
                         w->model.dynamics + (k * d->known + i) * both);
        }
    }
}

/* Adds to `form` the cost  (F y)' P (F y) + 2 p' F y.  Both forms have their gradient as a last
 * column: `value` is [P | p], with rows `stride` apart. */
static void lr_add_through(const lr_data *d, double *form, const double *F, const double *value,
                           int stride, double *spare) {
    const int both = d->known + d->inputs;
    double *column = spare + d->known * (both + 1);
    double *sum = column + d->known;
    for (int i = 0; i < d->known; i++) {
        lr_combine(spare + i * (both + 1), value + i * stride, F, d->known, both, both);
        spare[i * (both + 1) + both] = value[i * stride + d->known];
    }
    for (int j = 0; j < both; j++) {
        for (int i = 0; i < d->known; i++) {
            column[i] = F[i * both + j];
        }
        lr_combine(sum, column, spare, d->known, both + 1, both + 1);
        lr_add(form + j * (both + 1), 1, sum, both + 1);
    }
}

/* Adds the price of the end's distance to the form of stage N, which acts on (known, q_N). */
static void lr_add_price(lr_work *w, const double *offsets, double *form, double *value,
                         lr_arena arena) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    const double price = *w->kept.price;
    const double *away = lr_end_distance(w, offsets, &arena);
    double *F = lr_take(&arena, d->known * both);
    lr_zero(F, d->known * both);
    lr_zero(value, d->known * (d->known + 1));
    for (int i = 0; i < d->known; i++) {
        const double *rest = w->tables.rest + (d->estimate_at + i) * (d->signals + 1) + d->input_at;
        F[i * both + i] = 1;
        lr_add(F + i * both + d->known, -1, rest, d->inputs);
        lr_add(value + i * (d->known + 1), price, d->motion_weight + i * d->known, d->known);
        value[i * (d->known + 1) + d->known] = lr_dot(value + i * (d->known + 1), away, d->known);
    }
    lr_add_through(d, form, F, value, d->known + 1, arena.memory + arena.used);
    for (int j = d->known; j < both; j++) {
        form[j * (both + 1) + j] += lr_tuning.anchor * price * d->stage_weight[j * both + j];
    }
}

/* Minimises the form of stage k over its input, which leaves `value`. */
static void lr_eliminate_input(lr_work *w, int k, const double *form, double *value) {
    const lr_data *d = w->data;
    const int m = d->inputs;
    const int both = d->known + m;
    const double *on_input = form + d->known * (both + 1);
    double *factor = w->model.factors + k * lr_triangle(m);
    double *gains = w->model.gains + k * m * (d->known + 1);
    double *column = w->row;
    for (int j = 0; j < m; j++) {
        lr_copy(factor + lr_triangle(j), on_input + j * (both + 1) + d->known, j + 1);
        lr_factor_row(factor, j, DBL_EPSILON * fabs(factor[lr_triangle(j) + j]));
    }
    for (int i = 0; i <= d->known; i++) {
        for (int j = 0; j < m; j++) {
            column[j] = -on_input[j * (both + 1) + (i < d->known ? i : both)];
        }
        lr_solve_lower(factor, column, m);
        w->model.gain += i < d->known ? 0 : lr_dot(column, column, m);
        lr_solve_upper(factor, column, m);
        for (int j = 0; j < m; j++) {
            gains[j * (d->known + 1) + i] = column[j];
        }
    }
    for (int i = 0; i < d->known; i++) {
        double *row = value + i * (d->known + 1);
        lr_combine(row, form + i * (both + 1) + d->known, gains, m, d->known + 1, d->known + 1);
        lr_add(row, 1, form + i * (both + 1), d->known);
        row[d->known] += form[i * (both + 1) + both];
    }
    for (int i = 0; i < d->known; i++) { /* an asymmetry would grow under an unstable plant */
        for (int j = 0; j < i; j++) {
            value[j * (d->known + 1) + i] = value[i * (d->known + 1) + j];
        }
    }
}

static void lr_riccati_sweep(lr_work *w, const double *offsets) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    lr_arena arena = {w->temporary, 0};
    double *form = lr_take(&arena, both * (both + 1));
    double *value = lr_take(&arena, d->known * (d->known + 1));
    w->model.gain = 0;
    for (int k = d->horizon; k >= 0; k--) {
        lr_stage_weight(w, k, form, both + 1);
        lr_miss_goal(w, k, w->row);
        for (int i = 0; i < both; i++) {
            form[i * (both + 1) + both] = lr_dot(form + i * (both + 1), w->row, both);
        }
        if (k == d->horizon) {
            lr_add_price(w, offsets, form, value, arena);
        } else {
            const double *F = w->model.dynamics + k * d->known * both;
            lr_add_through(d, form, F, value, d->known + 1, arena.memory + arena.used);
        }
        lr_eliminate_input(w, k, form, value);
    }
}

/* Fills in `moves`, from the QP's point z. */
static void lr_forward_sweep(lr_work *w) {
    const lr_data *d = w->data;
    const int m = d->inputs;
    const int both = d->known + m;
    double *move = w->model.moves;
    lr_zero(move, d->known);
    for (int k = 0; k <= d->horizon; k++, move += both) {
        const double *gains = w->model.gains + k * m * (d->known + 1);
        lr_copy(move + d->known, w->qp.point + k * m, m);
        lr_solve_upper(w->model.factors + k * lr_triangle(m), move + d->known, m);
        for (int j = 0; j < m; j++, gains += d->known + 1) {
            move[d->known + j] += lr_dot(gains, move, d->known) + gains[d->known];
        }
        if (k < d->horizon) {
            lr_apply(move + both, w->model.dynamics + k * d->known * both, move, d->known, both);
        }
    }
}

/* Writes the normal in z of the row `gradient`, which acts on the move at `stage` and is used up.
 */
static void lr_backward_sweep(lr_work *w, int stage, double *gradient, double *normal) {
    const lr_data *d = w->data;
    const int m = d->inputs;
    const int both = d->known + m;
    lr_zero(normal, w->qp.size);
    for (int k = stage; k >= 0; k--) {
        const double *gains = w->model.gains + k * m * (d->known + 1);
        lr_copy(normal + k * m, gradient + d->known, m);
        lr_solve_lower(w->model.factors + k * lr_triangle(m), normal + k * m, m);
        if (k > 0) {
            lr_combine(w->row, gradient + d->known, gains, m, d->known, d->known + 1);
            lr_add(w->row, 1, gradient, d->known);
            const double *F = w->model.dynamics + (k - 1) * d->known * both;
            lr_combine(gradient, w->row, F, d->known, both, both);
        }
    }
}

#endif
