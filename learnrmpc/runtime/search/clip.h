/* Moving an input, or a set of them, into U and its rates. */
#ifndef LR_CLIP_H
#define LR_CLIP_H

#include "../certificate.h"
#include "qp.h"
#include "settings.h"

/* Adds to u the shortest move that ends eta inside each limit on inputs before the gauge `end`. */
static int lr_move_into(lr_work *w, double *u, int end) {
    const lr_data *d = w->data;
    lr_qp *qp = &w->qp;
    int is_inside = 1;
    for (int g = d->state_limits; g < end; g++) {
        is_inside = is_inside && lr_holds(d->bounds[g], w->reach[g]);
    }
    if (is_inside) {
        return 0;
    }
    lr_qp_start(qp, d->inputs);
    for (int round = 0; round < lr_tuning.iterations * d->inputs && qp->count < qp->capacity;
         round++) {
        int name = -1;
        double worst = 0;
        for (int side = 2 * d->state_limits; side < 2 * end; side++) {
            const int g = side / 2;
            const double moved =
                lr_dot(d->gauge + g * d->signals + d->input_at, qp->point, d->inputs);
            const double beyond = side % 2 ? w->reach[g].upper + moved - d->bounds[g].upper
                                           : d->bounds[g].lower - w->reach[g].lower - moved;
            const double excess = beyond / d->limit_scale[g] + LR_ETA;
            if (excess > worst && !lr_qp_is_active(qp, side)) {
                worst = excess;
                name = side;
            }
        }
        if (name < 0) {
            break;
        }
        const double sign = (name % 2 ? 1 : -1) / d->limit_scale[name / 2];
        lr_zero(lr_qp_normal(qp), d->inputs);
        lr_add(lr_qp_normal(qp), sign, d->gauge + name / 2 * d->signals + d->input_at, d->inputs);
        lr_qp_add(qp, name, worst, lr_tuning.input_softness, 0);
    }
    lr_add(u, 1, qp->point, d->inputs);
    return 1;
}

static int lr_move_inside(lr_work *w, double *u) { return lr_move_into(w, u, w->data->limits); }

/* Brings u within `furthest` sizes of `anchor`, along the line between them. */
static void lr_pull_toward(const lr_data *d, double *u, const double *anchor, double furthest) {
    double distance = 0;
    for (int j = 0; j < d->inputs; j++) {
        distance = lr_max(distance, fabs(u[j] - anchor[j]) / d->scale[d->input_at + j]);
    }
    for (int j = 0; distance > furthest && j < d->inputs; j++) {
        u[j] = anchor[j] + (u[j] - anchor[j]) * (furthest / distance);
    }
}

/* Leaves u if it is allowed, and otherwise makes it about the nearest input that is. */
static void lr_nearest_allowed(lr_work *w, double *u) {
    if (!lr_allows(w, u)) {
        lr_pull_toward(w->data, u, w->input, lr_tuning.furthest_input);
        lr_allows(w, u);
        lr_move_inside(w, u);
    }
}

#endif
