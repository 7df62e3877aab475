/* Which slopes a tail is tried with: the last ones, fresh secants, and zero. */
#ifndef LR_SLOPES_H
#define LR_SLOPES_H

#include "../certificate.h"
#include "settings.h"

/* Makes each radius that of the whole set at the block's first lag, which the QP takes as margin.
 */
static void lr_tail_margins(const lr_work *w, lr_tail *tail) {
    const lr_data *d = w->data;
    for (int g = 0; g < d->limits; g++) {
        const int first = lr_tail_column(d, g, 0);
        lr_add(tail->radius + first, 1, w->spread + first, d->blocks);
    }
}

static void lr_try_slopes(lr_work *w, const double *slopes, lr_tail *tail) {
    const lr_data *d = w->data;
    lr_obstacle unused;
    lr_bound_tail(w, w->trial.offsets + d->horizon * d->inputs, slopes, tail);
    tail->worst = lr_excess(w, tail->reach, d->horizon, &unused);
    lr_tail_margins(w, tail);
}

static inline int lr_has_room(const lr_tail *tail, double room) {
    return tail->is_closed && tail->worst <= -room;
}

/* Tries other slopes, and keeps them if their tail is certified, closed or roomier. */
static void lr_keep_better(lr_work *w, const double *slopes) {
    const lr_tail before = w->tail;
    lr_try_slopes(w, slopes, &w->other_tail);
    const lr_tail *other = &w->other_tail;
    const int is_closer = other->is_closed - before.is_closed;
    if (lr_has_room(other, 0) || is_closer > 0 || (is_closer == 0 && other->worst < before.worst)) {
        w->tail = w->other_tail;
        w->other_tail = before;
    }
}

/* Writes the secants across all that the tail reaches, or across its start if it is not closed.
 * Returns whether the slopes in hand are far off. */
static int lr_fresh_slopes(const lr_work *w, double *slopes) {
    const lr_data *d = w->data;
    int is_stale = 0;
    for (int t = 0; t < d->terms; t++) {
        const double *old = w->kept.slopes + t * LR_MAX_FEATURES;
        lr_box box;
        lr_affine secant;
        double error = 0;
        lr_box_of(&d->term[t], w->tail.is_closed ? w->tail.reach : w->reach, &box);
        lr_secant(&d->term[t], &box, secant.slope);
        lr_enclose(&d->term[t], &box, &secant);
        for (int i = 0; i < d->term[t].features; i++) {
            error += fabs(old[i] - secant.slope[i]) * lr_half_width(box.range[i]);
        }
        is_stale = is_stale || error > lr_tuning.stale * (secant.miss + secant.radius);
        lr_copy(slopes + t * LR_MAX_FEATURES, secant.slope, LR_MAX_FEATURES);
    }
    return is_stale;
}

static void lr_choose_tail(lr_work *w, int stages_hold) {
    const lr_data *d = w->data;
    double *slopes = w->other_slopes;
    lr_try_slopes(w, w->kept.slopes, &w->tail);
    if (!stages_hold && w->tail.is_closed) { /* no slope would save this plan */
        return;
    }
    if (!lr_has_room(&w->tail, lr_tuning.ample_room) && lr_fresh_slopes(w, slopes)) {
        lr_keep_better(w, slopes);
    }
    int is_flat = 1;
    for (int i = 0; i < d->terms * LR_MAX_FEATURES; i++) {
        is_flat = is_flat && w->kept.slopes[i] == 0;
        slopes[i] = 0;
    }
    if (stages_hold && !is_flat && !w->tail.is_closed) {
        lr_keep_better(w, slopes);
    }
}

#endif
