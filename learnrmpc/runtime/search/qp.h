/* The shortest z under rows  normal . z <= bound,  by a dual active-set method.
 *
 * The caller adds the most broken row, one at a time. With the active rows as A z <= b,
 *
 *     z = -A' multipliers,   (A A' + softness) multipliers = -b,   multipliers >= 0.
 *
 * The small diagonal makes each row soft, so that rows which contradict each other give a
 * compromise and never a failure.
 */
#ifndef LR_QP_H
#define LR_QP_H

#include "../memory.h"

static void lr_qp_start(lr_qp *qp, int size) {
    qp->size = size;
    qp->count = 0;
    lr_zero(qp->point, size);
}

static int lr_qp_is_active(const lr_qp *qp, int name) {
    for (int i = 0; i < qp->count; i++) {
        if (qp->row[i].name == name) {
            return 1;
        }
    }
    return 0;
}

/* Where the caller writes the next row's normal. There must be room for one. */
static inline double *lr_qp_normal(const lr_qp *qp) { return qp->normals + qp->count * qp->size; }

/* Drops a row. Each later row of the factor then has one entry too many, which rotations remove. */
static void lr_qp_drop(lr_qp *qp, int dropped) {
    qp->count--;
    for (int i = dropped; i < qp->count; i++) {
        const double *row = qp->factor + lr_triangle(i + 1);
        const double length = sqrt(row[i] * row[i] + row[i + 1] * row[i + 1]);
        const double cosine = row[i] / length;
        const double sine = row[i + 1] / length;
        for (int k = i + 1; k <= qp->count; k++) {
            double *pair = qp->factor + lr_triangle(k) + i;
            const double first = pair[0];
            pair[0] = cosine * first + sine * pair[1];
            pair[1] = cosine * pair[1] - sine * first;
        }
        lr_copy(qp->factor + lr_triangle(i), row, i + 1);
        lr_copy(qp->normals + i * qp->size, qp->normals + (i + 1) * qp->size, qp->size);
        qp->row[i] = qp->row[i + 1];
    }
}

/* Moves the multipliers toward their solution. Returns the row whose multiplier hit 0, or -1. */
static int lr_qp_advance(lr_qp *qp) {
    double *proposed = qp->proposed;
    double share = 1;
    int blocking = -1;
    for (int i = 0; i < qp->count; i++) {
        proposed[i] = -qp->row[i].bound;
    }
    lr_solve_lower(qp->factor, proposed, qp->count);
    lr_solve_upper(qp->factor, proposed, qp->count);
    for (int i = 0; i < qp->count; i++) {
        const double now = qp->row[i].multiplier;
        if (proposed[i] < 0 && now < share * (now - proposed[i])) {
            share = now / (now - proposed[i]);
            blocking = i;
        }
    }
    for (int i = 0; i < qp->count; i++) {
        qp->row[i].multiplier += share * (proposed[i] - qp->row[i].multiplier);
    }
    return blocking;
}

/* Adds the row whose normal was just written, and which `point` breaks by `excess`, and solves.
 * Returns 0, and adds nothing, if the normal is no longer than `shortest`. */
static int lr_qp_add(lr_qp *qp, int name, double excess, double softness, double shortest) {
    double *normal = lr_qp_normal(qp);
    double *gram = qp->factor + lr_triangle(qp->count);
    const double length = sqrt(lr_dot(normal, normal, qp->size));
    if (!(length > shortest)) {
        return 0;
    }
    for (int j = 0; j < qp->size; j++) {
        normal[j] /= length;
    }
    lr_apply(gram, qp->normals, normal, qp->count, qp->size);
    gram[qp->count] = 1 + softness;
    lr_factor_row(qp->factor, qp->count, softness);
    qp->row[qp->count].name = name;
    qp->row[qp->count].bound = lr_dot(normal, qp->point, qp->size) - excess / length;
    qp->row[qp->count].multiplier = 0;
    qp->count++;

    for (int blocking = lr_qp_advance(qp); blocking >= 0; blocking = lr_qp_advance(qp)) {
        lr_qp_drop(qp, blocking); /* so this ends, at the latest with no row left */
    }
    for (int i = 0; i < qp->count; i++) {
        qp->proposed[i] = -qp->row[i].multiplier;
    }
    lr_combine(qp->point, qp->proposed, qp->normals, qp->count, qp->size, qp->size);
    return 1;
}

#endif
