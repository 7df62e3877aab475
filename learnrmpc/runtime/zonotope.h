/* Zonotopes: the sets  centre + sum_j g_j t_j + box  over all |t_j| <= 1.
 *
 * A linear map of one is again one, and its radius along a row l is  sum |l g_j| + |l| box.
 * Any generator may be replaced by the box around it. That is done to those that only stand for
 * rounding, and to the shortest when there are too many.
 */
#ifndef LR_ZONOTOPE_H
#define LR_ZONOTOPE_H

#include "numbers.h"

/* A generator within this many allowances for rounding joins the box. */
#define LR_DUST 16
/* The search for the length that parts long generators from short ones */
#define LR_LENGTH_RANGE 1e-12
#define LR_LENGTH_HALVINGS 10
/* The search for a direction that separates a point from a set */
#define LR_SEPARATION_ROUNDS 12
#define LR_SEPARATION_RIDGE 1e-14
#define LR_SEPARATION_FLOOR 1e-4

typedef struct {
    int size; /* of the centre and the box */
    int rows; /* the generators are zero in the entries from here on */
    int count;
    int capacity;
    double *centre;
    double *box;
    double *generators; /* the columns of a matrix with rows of length `capacity` */
    const double *allowance;
} lr_zonotope;

/* Makes `set` the origin. */
static void lr_zonotope_clear(lr_zonotope *set, int size, int rows, const double *allowance) {
    set->size = size;
    set->rows = rows;
    set->count = 0;
    set->allowance = allowance;
    lr_zero(set->centre, size);
    lr_zero(set->box, size);
}

/* Adds the segment of +- `factor` times a vector whose entries are `stride` apart. */
static void lr_zonotope_add(lr_zonotope *set, const double *vector, int stride, double factor) {
    int is_dust = 1;
    for (int i = 0; i < set->rows && is_dust; i++) {
        is_dust = fabs(factor * vector[i * stride]) <= LR_DUST * set->allowance[i];
    }
    if (is_dust || set->count == set->capacity) {
        for (int i = 0; i < set->rows; i++) {
            set->box[i] += fabs(factor * vector[i * stride]);
        }
        return;
    }
    for (int i = 0; i < set->rows; i++) {
        set->generators[i * set->capacity + set->count] = factor * vector[i * stride];
    }
    set->count++;
}

static void lr_zonotope_add_noise(lr_zonotope *set, const lr_noise *noise) {
    for (int j = 0; j < noise->count; j++) {
        lr_zonotope_add(set, noise->generators + j * set->rows, 1, 1);
    }
    lr_add(set->box, 1, noise->allowance, set->rows);
}

/* image = matrix set. `image` must be clear, with room for the generators of `set`. */
static void lr_zonotope_map(lr_zonotope *image, const double *matrix, const lr_zonotope *set) {
    lr_apply(image->centre, matrix, set->centre, image->rows, set->size);
    for (int i = 0; i < image->rows; i++) {
        lr_combine(image->generators + i * image->capacity, matrix + i * set->size, set->generators,
                   set->rows, set->count, set->capacity);
    }
    image->count = set->count;
    for (int j = 0; j < set->size; j++) {
        if (set->box[j] != 0) {
            lr_zonotope_add(image, matrix + j, set->size, set->box[j]);
        }
    }
}

/* The range of row . x over the set. `along` gets row . g_j for each generator. */
static lr_interval lr_zonotope_range(const lr_zonotope *set, const double *row, double *along) {
    double radius = lr_abs_dot(row, set->box, set->size);
    lr_combine(along, row, set->generators, set->rows, set->count, set->capacity);
    for (int j = 0; j < set->count; j++) {
        radius += fabs(along[j]);
    }
    return lr_around(lr_dot(row, set->centre, set->size), radius);
}

/* The half-width of the set along axis i. */
static double lr_zonotope_extent(const lr_zonotope *set, int i) {
    double radius = set->box[i];
    for (int j = 0; j < set->count; j++) {
        radius += fabs(set->generators[i * set->capacity + j]);
    }
    return radius;
}

/* Boxes the shortest generators, in units of `scale`, so that at most `keep` are left. */
static void lr_zonotope_reduce(lr_zonotope *set, int keep, const double *scale, double *length) {
    if (set->count <= keep) {
        return;
    }
    lr_zero(length, set->count);
    for (int i = 0; i < set->rows; i++) {
        const double weight = 1 / scale[i];
        for (int j = 0; j < set->count; j++) {
            length[j] += weight * fabs(set->generators[i * set->capacity + j]);
        }
    }
    double enough = 0; /* no more than `keep` are ever longer than this */
    for (int j = 0; j < set->count; j++) {
        enough = lr_max(enough, length[j]);
    }
    double too_short = LR_LENGTH_RANGE * enough;
    for (int halving = 0; halving < LR_LENGTH_HALVINGS; halving++) {
        const double middle = sqrt(too_short * enough);
        int longer = 0;
        for (int j = 0; j < set->count; j++) {
            longer += length[j] > middle;
        }
        if (longer <= keep) {
            enough = middle;
        } else {
            too_short = middle;
        }
    }
    int kept = 0;
    for (int i = 0; i < set->rows; i++) {
        double *row = set->generators + i * set->capacity;
        kept = 0;
        for (int j = 0; j < set->count; j++) {
            if (length[j] > enough) {
                row[kept++] = row[j];
            } else {
                set->box[i] += fabs(row[j]);
            }
        }
    }
    set->count = kept;
}

/* The doubles that `lr_zonotope_excludes` needs. */
static inline int lr_separation_size(int rows, int capacity) {
    return lr_triangle(rows) + 2 * rows + 2 * capacity;
}

/* Whether a direction is found that separates `point` from the set. That proves it outside.
 *
 * Least squares finds the shortest t that gives the point. Reweighting evens out the |t_j|, which
 * turns the multipliers toward the normal of the nearest face. */
static int lr_zonotope_excludes(const lr_zonotope *set, const double *point, double *scratch) {
    const int rows = set->rows;
    const int count = set->count;
    double *factor = scratch;
    double *direction = factor + lr_triangle(rows);
    double *box_weight = direction + rows;
    double *weight = box_weight + rows;
    double *along = weight + count;
    for (int j = 0; j < rows + count; j++) {
        box_weight[j] = 1; /* `weight` follows it */
    }
    for (int round = 0; round < LR_SEPARATION_ROUNDS; round++) {
        for (int i = 0; i < rows; i++) {
            double *gram = factor + lr_triangle(i);
            for (int j = 0; j < count; j++) {
                along[j] = weight[j] * set->generators[i * set->capacity + j];
            }
            for (int k = 0; k <= i; k++) {
                gram[k] = lr_dot(along, set->generators + k * set->capacity, count);
            }
            gram[i] += box_weight[i] * set->box[i] * set->box[i];
            lr_factor_row(factor, i, LR_SEPARATION_RIDGE * gram[i] + DBL_MIN);
            direction[i] = point[i] - set->centre[i];
        }
        lr_solve_lower(factor, direction, rows);
        lr_solve_upper(factor, direction, rows);

        const lr_interval range = lr_zonotope_range(set, direction, along);
        if (lr_dot(direction, point, rows) > range.upper) {
            return 1;
        }
        const double radius = lr_half_width(range);
        double largest_t = 0;
        for (int j = 0; j < rows + count; j++) {
            const double pull = fabs(j < rows ? direction[j] * set->box[j] : along[j - rows]);
            largest_t = lr_max(largest_t, box_weight[j] * pull);
            box_weight[j] = 1 / (pull / radius + LR_SEPARATION_FLOOR);
        }
        if (!(largest_t > 1)) {
            return 0;
        }
    }
    return 0;
}

#endif
