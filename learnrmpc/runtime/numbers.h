/* Arithmetic on doubles, vectors and small matrices. NaN spreads through all of it. */
#ifndef LR_NUMBERS_H
#define LR_NUMBERS_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "types.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) ||           \
    defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST)
#error "The certificate needs IEEE arithmetic, with NaN: compile without -ffast-math and its parts."
#endif
#if DBL_MANT_DIG < 53
#error "The certificate needs 64-bit doubles, which this compiler does not provide."
#endif

#define LR_NAN ((double)NAN)

/* The allowance for rounding, as a share of each signal's size. */
#define LR_ETA 1e-8

static inline int lr_is_finite(double x) { return fabs(x) <= DBL_MAX; }

static inline int lr_is_nan(double x) { return x != x; }

static inline double lr_max(double a, double b) { return a > b || lr_is_nan(a) ? a : b; }

static inline double lr_min(double a, double b) { return a < b || lr_is_nan(a) ? a : b; }

static inline int lr_larger(int a, int b) { return a > b ? a : b; }

static inline int lr_smaller(int a, int b) { return a < b ? a : b; }

static inline lr_interval lr_between(double lower, double upper) {
    lr_interval range;
    range.lower = lower;
    range.upper = upper;
    return range;
}

static inline lr_interval lr_around(double centre, double radius) {
    return lr_between(centre - radius, centre + radius);
}

static inline double lr_middle(lr_interval range) { return (range.lower + range.upper) / 2; }

static inline double lr_half_width(lr_interval range) { return (range.upper - range.lower) / 2; }

static inline double lr_magnitude(lr_interval range) { return lr_max(-range.lower, range.upper); }

static inline lr_interval lr_hull(lr_interval a, lr_interval b) {
    return lr_between(lr_min(a.lower, b.lower), lr_max(a.upper, b.upper));
}

static inline lr_interval lr_meet(lr_interval a, lr_interval b) {
    return lr_between(lr_max(a.lower, b.lower), lr_min(a.upper, b.upper));
}

static inline int lr_holds(lr_interval outer, lr_interval inner) {
    return outer.lower <= inner.lower && inner.upper <= outer.upper;
}

static inline int lr_contains(lr_interval range, double x) {
    return range.lower <= x && x <= range.upper;
}

/* The point of `range` nearest to x. NaN goes to the lower end. */
static inline double lr_clamp(double x, lr_interval range) {
    if (x > range.upper) {
        return range.upper;
    }
    return x >= range.lower ? x : range.lower;
}

static inline void lr_copy(double *to, const double *from, int count) {
    for (int i = 0; i < count; i++) {
        to[i] = from[i];
    }
}

static inline void lr_zero(double *to, int count) { memset(to, 0, (size_t)count * sizeof *to); }

static inline void lr_identity(double *matrix, int size) {
    lr_zero(matrix, size * size);
    for (int i = 0; i < size; i++) {
        matrix[i * size + i] = 1;
    }
}

static inline int lr_all_finite(const double *x, int count) {
    for (int i = 0; i < count; i++) {
        if (!lr_is_finite(x[i])) {
            return 0;
        }
    }
    return 1;
}

static inline int lr_any_finite(const double *x, int count) {
    for (int i = 0; i < count; i++) {
        if (lr_is_finite(x[i])) {
            return 1;
        }
    }
    return 0;
}

static inline double lr_dot(const double *a, const double *b, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) {
        sum += a[i] * b[i];
    }
    return sum;
}

/* |a| . b */
static inline double lr_abs_dot(const double *a, const double *b, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) {
        sum += fabs(a[i]) * b[i];
    }
    return sum;
}

/* y += factor x */
static inline void lr_add(double *restrict y, double factor, const double *restrict x, int count) {
    for (int i = 0; i < count; i++) {
        y[i] += factor * x[i];
    }
}

/* y = matrix x */
static inline void lr_apply(double *y, const double *matrix, const double *x, int rows,
                            int columns) {
    for (int i = 0; i < rows; i++) {
        y[i] = lr_dot(matrix + i * columns, x, columns);
    }
}

/* weights' matrix, for one column of a matrix whose rows are `stride` apart */
static inline double lr_column_sum(const double *weights, const double *column, int rows,
                                   int stride) {
    double sum = 0;
    for (int i = 0; i < rows; i++) {
        sum += weights[i] * column[i * stride];
    }
    return sum;
}

typedef struct {
    double a, b, c, d;
} lr_four;

/* The same for four neighbouring columns, in registers. Nearly all of a step's time is spent here.
 */
static inline lr_four lr_four_sums(const double *weights, const double *column, int rows,
                                   int stride) {
    lr_four sum = {0, 0, 0, 0};
    for (int i = 0; i < rows; i++) {
        const double *entry = column + i * stride;
        sum.a += weights[i] * entry[0];
        sum.b += weights[i] * entry[1];
        sum.c += weights[i] * entry[2];
        sum.d += weights[i] * entry[3];
    }
    return sum;
}

/* y = weights' matrix */
static void lr_combine(double *restrict y, const double *weights, const double *matrix, int rows,
                       int columns, int stride) {
    while (rows > 0 && weights[rows - 1] == 0) {
        rows--;
    }
    while (rows > 0 && weights[0] == 0) {
        weights++;
        matrix += stride;
        rows--;
    }
    int j = 0;
    for (; j + 4 <= columns; j += 4) {
        const lr_four sum = lr_four_sums(weights, matrix + j, rows, stride);
        y[j] = sum.a;
        y[j + 1] = sum.b;
        y[j + 2] = sum.c;
        y[j + 3] = sum.d;
    }
    for (; j < columns; j++) {
        y[j] = lr_column_sum(weights, matrix + j, rows, stride);
    }
}

/* y += |weights' matrix| */
static void lr_add_combined_size(double *restrict y, const double *weights, const double *matrix,
                                 int rows, int columns) {
    int j = 0;
    for (; j + 4 <= columns; j += 4) {
        const lr_four sum = lr_four_sums(weights, matrix + j, rows, columns);
        y[j] += fabs(sum.a);
        y[j + 1] += fabs(sum.b);
        y[j + 2] += fabs(sum.c);
        y[j + 3] += fabs(sum.d);
    }
    for (; j < columns; j++) {
        y[j] += fabs(lr_column_sum(weights, matrix + j, rows, columns));
    }
}

/* product = left right */
static void lr_multiply(double *product, const double *left, const double *right, int rows,
                        int inner, int columns) {
    for (int i = 0; i < rows; i++) {
        lr_combine(product + i * columns, left + i * inner, right, inner, columns, columns);
    }
}

/* Turns the rows [S | R] into [I | inverse(S) R], by elimination with row pivoting. */
static void lr_eliminate(double *matrix, int rows, int columns) {
    for (int k = 0; k < rows; k++) {
        int best = k;
        for (int i = k + 1; i < rows; i++) {
            if (fabs(matrix[i * columns + k]) > fabs(matrix[best * columns + k])) {
                best = i;
            }
        }
        double *pivot_row = matrix + k * columns;
        const double pivot = matrix[best * columns + k];
        for (int j = 0; j < columns; j++) {
            const double entry = matrix[best * columns + j];
            matrix[best * columns + j] = pivot_row[j];
            pivot_row[j] = entry / pivot;
        }
        for (int i = 0; i < rows; i++) {
            if (i != k) {
                lr_add(matrix + i * columns, -matrix[i * columns + k], pivot_row, columns);
            }
        }
    }
}

/* A lower triangle is packed row by row. This is where row i starts. */
static inline int lr_triangle(int i) { return i * (i + 1) / 2; }

/* x = inverse(L) x */
static inline void lr_solve_lower(const double *L, double *x, int size) {
    for (int i = 0; i < size; i++) {
        const double *row = L + lr_triangle(i);
        x[i] = (x[i] - lr_dot(row, x, i)) / row[i];
    }
}

/* x = inverse(L') x */
static inline void lr_solve_upper(const double *L, double *x, int size) {
    for (int i = size - 1; i >= 0; i--) {
        const double *row = L + lr_triangle(i);
        x[i] /= row[i];
        lr_add(x, -x[i], row, i);
    }
}

/* Turns row i of a symmetric matrix into that of its Cholesky factor, given the rows before.
 * The square of the pivot is at least `least`, so that a singular matrix gives a usable factor. */
static void lr_factor_row(double *L, int i, double least) {
    double *row = L + lr_triangle(i);
    lr_solve_lower(L, row, i);
    row[i] = sqrt(lr_max(row[i] - lr_dot(row, row, i), least));
}

#endif
