/* The rows of the search's QP, and its solution.
 *
 * The rows form a table. Its lines are the stages before N and then the tail's blocks. Its columns
 * are the limits, and then the states again for the given moving limits, which are softer.
 */
#ifndef LR_ROWS_H
#define LR_ROWS_H

#include "model.h"

typedef struct {
    int line;
    int column;
    int is_upper;
    double excess;
} lr_broken_row;

static inline int lr_columns(const lr_work *w) {
    return w->data->limits + (lr_gives_limits(w->request) ? w->data->states : 0);
}

static inline int lr_gauge_of(const lr_data *d, int column) {
    return column < d->limits ? column : column - d->limits;
}

static inline lr_interval *lr_room(const lr_work *w, int line, int column) {
    return w->model.room + column * (w->data->horizon + w->data->blocks + 1) + line;
}

static inline int lr_row_name(const lr_work *w, int line, int column, int is_upper) {
    return 2 * (int)(lr_room(w, line, column) - w->model.room) + is_upper;
}

/* How far a gauge may move from `value`, with the tube `margin` around it. */
static lr_interval lr_room_within(const lr_work *w, lr_interval limit, int g, double value,
                                  lr_interval margin) {
    const lr_data *d = w->data;
    const double scale = d->limit_scale[g];
    const double deepest = lr_tuning.deepest * lr_min(scale, lr_half_width(d->bounds[g]));
    const double spare = lr_tuning.tube_room * lr_half_width(margin);
    const double slack =
        g < d->state_limits ? lr_tuning.state_room * scale : 0; /* inputs are clipped */
    double above = margin.upper + spare < deepest ? margin.upper + spare : deepest;
    double below = spare - margin.lower < deepest ? spare - margin.lower : deepest;
    if (w->is_rescue && g >= d->state_limits) {
        above = below = 0;
    }
    return lr_between(limit.lower + below + slack - value, limit.upper - above - slack - value);
}

/* Given limits that leave no room for the tube cannot be kept, and would only fight the others.
 * A stage then aims at the nearest point, and the tail, which has no time to get there, at none. */
static void lr_relax_given(lr_work *w) {
    const lr_data *d = w->data;
    for (int column = d->limits; column < lr_columns(w); column++) {
        int has_room = 1;
        for (int line = d->horizon + d->blocks; line > 0; line--) {
            const lr_interval hard = *lr_room(w, line, lr_gauge_of(d, column));
            lr_interval *room = lr_room(w, line, column);
            const lr_interval both = lr_meet(*room, hard);
            has_room = (has_room || line < d->horizon) && both.lower <= both.upper;
            if (!has_room) {
                const lr_interval nearest = lr_around(lr_clamp(lr_middle(both), hard), 0);
                *room = line < d->horizon ? nearest : lr_everything();
            }
        }
    }
}

static void lr_measure_room(lr_work *w, const double *offsets) {
    const lr_data *d = w->data;
    const int N = d->horizon;
    lr_arena arena = {w->temporary, 0};
    double *point = lr_take(&arena, d->signals);
    double *rest = lr_take(&arena, d->signals);
    lr_tail_start(w, offsets, point);
    lr_tail_path(w, point, 1, rest, lr_take(&arena, d->input_at));
    for (int column = 0; column < lr_columns(w); column++) {
        const int g = lr_gauge_of(d, column);
        const double *gauge = d->gauge + g * d->signals + d->estimate_at;
        lr_interval limit = d->bounds[g];
        for (int line = 0; line <= N + d->blocks; line++) {
            const int in_tail = lr_tail_column(d, g, line - N);
            if (line <= N) {
                limit = column < d->limits ? lr_limit(w, line, g) : w->given[line * d->states + g];
            }
            if (line < N) {
                const double *signals = w->path + line * d->signals + d->estimate_at;
                const double value = lr_dot(gauge, signals, d->known + d->inputs);
                *lr_room(w, line, column) =
                    lr_room_within(w, limit, g, value, w->kept.stage[line * d->limits + g]);
            } else {
                *lr_room(w, line, column) = lr_room_within(w, limit, g, w->centres[in_tail],
                                                           lr_around(0, w->kept.tail[in_tail]));
            }
        }
        if (g < d->state_limits) { /* no input moves the state now */
            *lr_room(w, 0, column) = lr_everything();
        }
    }
    lr_relax_given(w);
}

/* Whether the estimate is beyond this limit already. Racing back at any cost would break others. */
static int lr_is_beyond(const lr_work *w, int g) {
    const lr_data *d = w->data;
    const double value = lr_dot(d->gauge + g * d->signals + d->estimate_at, w->known, d->states);
    return g < d->state_limits && !w->is_inside && !lr_contains(d->bounds[g], value);
}

static double lr_softness(const lr_work *w, int line, int column) {
    const lr_data *d = w->data;
    if (column >= d->limits) {
        return lr_tuning.given_softness;
    }
    if (lr_is_beyond(w, column) || (w->is_rescue && line >= d->horizon)) {
        return lr_tuning.broken_softness;
    }
    const int is_clipped = column >= d->state_limits && line < d->horizon;
    return is_clipped ? lr_tuning.input_softness : lr_tuning.state_softness;
}

/* Looks among the stages, or else the tail's blocks, for a row that is broken more than `worst`.
 * It takes either the rows that are meant to give way, or the others. */
static void lr_find_broken(lr_work *w, int in_tail, int gives_way, lr_broken_row *worst) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    const int first_line = in_tail ? d->horizon : 0;
    const int lines = in_tail ? d->blocks + 1 : d->horizon;
    for (int column = 0; column < lr_columns(w); column++) {
        if ((lr_softness(w, first_line, column) > lr_tuning.state_softness) != gives_way) {
            continue;
        }
        const int g = lr_gauge_of(d, column);
        const double *gauge = d->gauge + g * d->signals + d->estimate_at;
        const double *change = w->centres + lr_tail_column(d, g, 0);
        const lr_interval *room = lr_room(w, first_line, column);
        double least = worst->excess * d->limit_scale[g];
        for (int i = 0; i < lines; i++) {
            const double moved =
                in_tail ? change[i] : lr_dot(gauge, w->model.moves + i * both, both);
            const int is_upper = moved > room[i].upper;
            const double excess = is_upper ? moved - room[i].upper : room[i].lower - moved;
            if (excess > least &&
                !lr_qp_is_active(&w->qp, lr_row_name(w, first_line + i, column, is_upper))) {
                least = excess;
                worst->line = first_line + i;
                worst->column = column;
                worst->is_upper = is_upper;
                worst->excess = excess / d->limit_scale[g];
            }
        }
    }
}

/* The row that the QP's point breaks most, with a line of -1 if there is none. The tail has many
 * rows, so it waits until the stages hold, and the rows that give way wait for both. */
static lr_broken_row lr_most_broken(lr_work *w, int takes_soft_rows) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    lr_broken_row worst = {-1, 0, 0, lr_tuning.tolerance};
    lr_find_broken(w, 0, 0, &worst);
    if (worst.line < 0) {
        lr_arena arena = {w->temporary, 0};
        double *change = lr_take(&arena, d->signals);
        double *rest = lr_take(&arena, d->signals);
        lr_zero(change, d->signals);
        lr_copy(change + d->estimate_at, w->model.moves + d->horizon * both, both);
        lr_tail_path(w, change, 0, rest, lr_take(&arena, d->input_at));
        lr_find_broken(w, 1, 0, &worst);
    }
    if (worst.line < 0 && takes_soft_rows) {
        lr_find_broken(w, 0, 1, &worst);
        lr_find_broken(w, 1, 1, &worst);
    }
    return worst;
}

/* How a row moves with (known, u) at its stage, or in the tail with (known, q_N). */
static void lr_row_gradient(const lr_work *w, lr_broken_row row, double *gradient) {
    const lr_data *d = w->data;
    const int g = lr_gauge_of(d, row.column);
    const int both = d->known + d->inputs;
    if (row.line < d->horizon) {
        lr_copy(gradient, d->gauge + g * d->signals + d->estimate_at, both);
    } else {
        const double *readout = w->tables.readout + g * d->signals;
        const double *response = w->tables.response + lr_tail_column(d, g, row.line - d->horizon);
        lr_copy(gradient + d->known, readout + d->input_at, d->inputs);
        for (int i = 0; i < d->input_at; i++) {
            const double of_start = response[i * lr_tail_column(d, d->gauges, 0)];
            const double *rest = w->tables.rest + i * (d->signals + 1) + d->input_at;
            lr_add(gradient + d->known, readout[i] - of_start, rest, d->inputs);
            if (i >= d->estimate_at) {
                gradient[i - d->estimate_at] = of_start;
            }
        }
    }
    for (int i = 0; i < both; i++) {
        gradient[i] *= (row.is_upper ? 1 : -1) / d->limit_scale[g];
    }
}

/* The change of the offsets that makes the moves. */
static void lr_moves_as_step(lr_work *w) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    for (int k = 0; k <= d->horizon; k++) {
        const double *move = w->model.moves + k * both;
        for (int j = 0; j < d->inputs; j++) {
            w->step[k * d->inputs + j] = move[d->known + j];
            if (k < d->horizon) {
                lr_linearise(w, k, d->feedback + j * d->signals, w->row);
                w->step[k * d->inputs + j] -= lr_dot(w->row, move, d->known);
            }
        }
    }
}

/* Solves the QP around `path`, which must be that of `offsets`, and fills in `step` and `moves`.
 * Returns the rise of the objective that it predicts. */
static double lr_solve_qp(lr_work *w, const double *offsets) {
    const lr_data *d = w->data;
    lr_qp *qp = &w->qp;
    lr_linearise_path(w);
    lr_riccati_sweep(w, offsets);
    lr_measure_room(w, offsets);
    lr_qp_start(qp, (d->horizon + 1) * d->inputs);
    lr_forward_sweep(w);

    const double *last_factor = w->model.factors + (d->horizon - 1) * lr_triangle(d->inputs);
    const double shortest = lr_tuning.immovable / (last_factor[0] * d->scale[d->input_at]);
    for (int left = lr_tuning.iterations * qp->size; left > 0 && qp->count < qp->capacity; left--) {
        /* The last rounds are kept for the hard rows that a soft one breaks. */
        const int is_early = lr_smaller(left, qp->capacity - qp->count) > qp->size / 2;
        const lr_broken_row row = lr_most_broken(w, is_early);
        if (row.line < 0) {
            break;
        }
        lr_row_gradient(w, row, w->temporary);
        lr_backward_sweep(w, lr_smaller(row.line, d->horizon), w->temporary, lr_qp_normal(qp));
        const int name = lr_row_name(w, row.line, row.column, row.is_upper);
        if (lr_qp_add(qp, name, row.excess, lr_softness(w, row.line, row.column), shortest)) {
            lr_forward_sweep(w);
        } else {
            *lr_room(w, row.line, row.column) = lr_everything();
        }
    }
    lr_moves_as_step(w);
    return lr_dot(qp->point, qp->point, qp->size) - w->model.gain;
}

#endif
