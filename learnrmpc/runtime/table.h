/* One term's midpoint m and half-width nu: at a point, and over a box (Lemma 1).
 *
 * Let a box hold both the features f and their estimate g, with |f - g| <= r. For any slope J,
 *
 *     m(g)        = J g + rho           least <= rho <= most
 *     d(f) - m(g) = J (f - g) + eps     |eps| <= max nu + min(most - least, sum Lambda_i r_i)
 *
 * where least and most bound m - J f over the box, and Lambda_i its slope along feature i.
 */
#ifndef LR_TABLE_H
#define LR_TABLE_H

#include "numbers.h"

/* J f can be far larger than m beside a jump, so its rounding is counted apart from eta. */
#define LR_SLOPE_ROUNDING (8 * DBL_EPSILON)

typedef struct {
    lr_interval range[LR_MAX_FEATURES];
    double error[LR_MAX_FEATURES]; /* r */
} lr_box;

typedef struct {
    double slope[LR_MAX_FEATURES]; /* J */
    double centre;                 /* of rho */
    double radius;
    double miss; /* the bound on |eps| */
} lr_affine;

/* A value along one feature, with its cell and how far through that cell it lies. */
typedef struct {
    double value;
    double share;
    int cell;
} lr_place;

/* The two faces of a box along one feature, and the nodes between them. */
typedef struct {
    lr_place first;
    lr_place last;
    int count;
} lr_span;

static lr_place lr_locate(const lr_feature *feature, double value) {
    const double *axis = feature->axis;
    int low = 0;
    int high = feature->nodes - 1;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (axis[middle] <= value) {
            low = middle;
        } else {
            high = middle;
        }
    }
    lr_place place;
    place.value = value;
    place.cell = low;
    place.share = (value - axis[low]) / (axis[high] - axis[low]);
    return place;
}

/* A table's value at one place along each feature. */
static double lr_interpolate(const lr_term *term, const double *table, const lr_place *place) {
    int offset[1 << LR_MAX_FEATURES];
    double corner[1 << LR_MAX_FEATURES];
    double share[LR_MAX_FEATURES];
    int count = 1;
    int blends = 0;
    offset[0] = 0;
    for (int i = 0; i < term->features; i++) {
        const int stride = term->feature[i].stride;
        table += place[i].cell * stride;
        if (place[i].share != 0) {
            for (int j = 0; j < count; j++) {
                offset[count + j] = offset[j] + stride;
            }
            count *= 2;
            share[blends++] = place[i].share;
        }
    }
    corner[0] = table[0];
    for (int j = 1; j < count; j++) {
        corner[j] = table[offset[j]];
    }
    while (blends-- > 0) {
        count /= 2;
        for (int j = 0; j < count; j++) {
            corner[j] += share[blends] * (corner[count + j] - corner[j]);
        }
    }
    return corner[0];
}

/* m at the features among `signals`. */
static double lr_mean(const lr_term *term, const double *signals) {
    lr_place place[LR_MAX_FEATURES] = {{0, 0, 0}};
    for (int i = 0; i < term->features; i++) {
        place[i] = lr_locate(&term->feature[i], signals[term->feature[i].signal]);
    }
    return lr_interpolate(term, term->mean, place);
}

/* m's slopes between opposite faces of a box, through its middle. */
static void lr_secant(const lr_term *term, const lr_box *box, double *slope) {
    lr_place place[LR_MAX_FEATURES] = {{0, 0, 0}};
    for (int i = 1; i < term->features; i++) {
        place[i] = lr_locate(&term->feature[i], lr_middle(box->range[i]));
    }
    for (int i = 0; i < LR_MAX_FEATURES; i++) {
        slope[i] = 0;
    }
    for (int i = 0; i < term->features; i++) {
        const lr_feature *feature = &term->feature[i];
        const lr_interval range = box->range[i];
        if (range.upper > range.lower) {
            place[i] = lr_locate(feature, range.upper);
            const double above = lr_interpolate(term, term->mean, place);
            place[i] = lr_locate(feature, range.lower);
            const double below = lr_interpolate(term, term->mean, place);
            slope[i] = (above - below) / (range.upper - range.lower);
        }
        if (i + 1 < term->features) {
            place[i] = lr_locate(feature, lr_middle(range));
        }
    }
}

static inline lr_place lr_place_in(const lr_feature *feature, const lr_span *span, int j) {
    if (j == 0) {
        return span->first;
    }
    if (j == span->count - 1) {
        return span->last;
    }
    lr_place node;
    node.cell = span->first.cell + j;
    node.share = 0;
    node.value = feature->axis[node.cell];
    return node;
}

/* Lambda_i: the largest slope of m - J f along feature i, on the cells that the spans touch. */
static double lr_steepest(const lr_term *term, const lr_span *span, int i, double slope) {
    const lr_feature *along = &term->feature[i];
    const int a = (i + 1) % LR_MAX_FEATURES;
    const int b = (i + 2) % LR_MAX_FEATURES;
    double steepest = 0;
    for (int j = 0; j < span[a].count; j++) {
        for (int k = 0; k < span[b].count; k++) {
            const double *line = term->mean + (span[a].first.cell + j) * term->feature[a].stride +
                                 (span[b].first.cell + k) * term->feature[b].stride;
            for (int cell = span[i].first.cell; cell <= span[i].last.cell; cell++) {
                const double rise = line[(cell + 1) * along->stride] - line[cell * along->stride];
                const double run = along->axis[cell + 1] - along->axis[cell];
                steepest = lr_max(steepest, fabs(rise / run - slope));
            }
        }
    }
    return steepest;
}

/* The extremes so far of m - J (f - middle), and of nu. Their terms are all finite. */
typedef struct {
    double least;
    double most;
    double nu;
} lr_extremes;

static inline void lr_include(lr_extremes *extremes, double rest, double nu) {
    extremes->least = rest < extremes->least ? rest : extremes->least;
    extremes->most = rest > extremes->most ? rest : extremes->most;
    extremes->nu = nu > extremes->nu ? nu : extremes->nu;
}

/* Includes a line along feature 0. `place` fixes the other features, which add `tilt` to J f. */
static void lr_scan_line(const lr_term *term, const lr_span *span, lr_place *place, double slope,
                         double tilt, lr_extremes *extremes) {
    const lr_feature *feature = &term->feature[0];
    const double middle = (span->first.value + span->last.value) / 2;
    const int is_on_nodes = place[1].share == 0 && place[2].share == 0;
    const int line =
        place[1].cell * term->feature[1].stride + place[2].cell * term->feature[2].stride;
    for (int j = 0; j < span->count; j++) {
        place[0] = lr_place_in(feature, span, j);
        const double linear = tilt + slope * (place[0].value - middle);
        if (is_on_nodes && place[0].share == 0) {
            const int node = line + place[0].cell * feature->stride;
            lr_include(extremes, term->mean[node] - linear, term->radius[node]);
        } else {
            const double mean = lr_interpolate(term, term->mean, place);
            lr_include(extremes, mean - linear, lr_interpolate(term, term->radius, place));
        }
    }
}

/* Fills in the rest of `bound` for its slope, or NaN if the box is no box.
 *
 * m - J f and nu are multilinear on each cell. So they take their extremes at the nodes inside the
 * box, or where the grid's lines cross its faces. */
static void lr_enclose(const lr_term *term, const lr_box *box, lr_affine *bound) {
    lr_span span[LR_MAX_FEATURES];
    double middle[LR_MAX_FEATURES] = {0, 0, 0};
    double pivot = 0;
    double size = 0;
    int is_box = 1;
    for (int i = 0; i < LR_MAX_FEATURES; i++) {
        const lr_place nowhere = {0, 0, 0};
        span[i].first = span[i].last = nowhere;
        span[i].count = 1;
    }
    for (int i = 0; i < term->features; i++) {
        const lr_feature *feature = &term->feature[i];
        const lr_interval range = box->range[i];
        const lr_interval table = lr_between(feature->axis[0], feature->axis[feature->nodes - 1]);
        is_box = is_box && lr_holds(table, range) && range.lower <= range.upper;
        span[i].first = lr_locate(feature, range.lower);
        span[i].last = lr_locate(feature, range.upper);
        span[i].count = span[i].last.cell - span[i].first.cell + 2;
        middle[i] = lr_middle(range);
        pivot += bound->slope[i] * middle[i];
        size += fabs(bound->slope[i]) * lr_magnitude(range);
    }
    if (!is_box || !lr_is_finite(size)) {
        bound->centre = bound->radius = bound->miss = LR_NAN;
        return;
    }

    lr_extremes extremes = {HUGE_VAL, -HUGE_VAL, 0};
    lr_place place[LR_MAX_FEATURES];
    for (int k = 0; k < span[2].count; k++) {
        place[2] = lr_place_in(&term->feature[2], &span[2], k);
        for (int j = 0; j < span[1].count; j++) {
            place[1] = lr_place_in(&term->feature[1], &span[1], j);
            const double tilt = bound->slope[1] * (place[1].value - middle[1]) +
                                bound->slope[2] * (place[2].value - middle[2]);
            lr_scan_line(term, &span[0], place, bound->slope[0], tilt, &extremes);
        }
    }

    double bend = 0;
    for (int i = 0; i < term->features; i++) {
        if (box->error[i] != 0) {
            bend += box->error[i] * lr_steepest(term, span, i, bound->slope[i]);
        }
    }
    bound->centre = (extremes.least + extremes.most) / 2 - pivot;
    bound->radius = (extremes.most - extremes.least) / 2 + LR_SLOPE_ROUNDING * size;
    bound->miss = extremes.nu + lr_min(2 * bound->radius, bend);
}

#endif
