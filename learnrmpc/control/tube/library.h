/* What Python calls: the runtime's step, a view of its result, and the parts that a design needs.
 */
#ifndef LR_LIBRARY_H
#define LR_LIBRARY_H

#include "../../runtime/types.h"

/* All arguments of a step, so that a call from Python passes one pointer. */
typedef struct {
    lr_design designs[3];
    lr_run run;
    double *state;
    lr_request request;
    const double *y;
    double *u;
} lr_controller;

/* The plan in use after a step. The pointers lead into the controller's memory. */
typedef struct {
    const double *offsets;
    const lr_interval *tube;
    const lr_interval *measured;
    const double *path;   /* the nominal signals from now on */
    const double *wanted; /* (known, u) at each stage */
    double cost;
    const double *error_centre;
    const double *error_box;
    const double *error_generators;
    const double *slopes;
} lr_view;

LR_EXPORT void lr_controller_reset(lr_controller *controller);
LR_EXPORT int lr_controller_step(lr_controller *controller);
LR_EXPORT void lr_controller_miss_step(lr_controller *controller);
LR_EXPORT lr_view lr_controller_view(lr_controller *controller);

LR_EXPORT lr_sizes lr_query_sizes(const lr_data *data);

/* m for each of `count` rows of signals, written into those rows. */
LR_EXPORT void lr_query_means(const lr_term *terms, int term_count, double *signals, int count,
                              int width, int mean_at);

/* `box` is the ranges of three features and then their errors. `bound` is three slopes, and then
 * the centre, the radius and the miss. The slopes are given, or else found as the secants. */
LR_EXPORT void lr_query_enclosure(const lr_term *term, const double *box, double *bound,
                                  int finds_slopes);

/* The loop under fixed slopes: the gauges and the next xi, from (xi, entries). */
LR_EXPORT void lr_query_loop(const lr_design *design, const double *slopes, double *readout,
                             double *next);

/* The tail from the columns (centre, generators) of `start`. `reach` gives the first boxes, and
 * gets the result, as `boxes` does. Returns whether the tail is closed. */
LR_EXPORT int lr_query_tail(const lr_design *design, const double *start, int generators,
                            const double *offset, const double *slopes, double *reach,
                            double *boxes);

#endif
