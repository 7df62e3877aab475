/* The data, the state and the statuses of a tube controller.
 *
 * The plant is  x+ = A x + B (a + du) + G d(x, a + du) + E v + w,  y = C x + n,  where the acting
 * input a is the u that was returned `delay` steps before. Matrices are stored row by row.
 */
#ifndef LR_TYPES_H
#define LR_TYPES_H

#include <stddef.h>

/* What a step returns. After a negative status there is no input. */
typedef enum {
    LR_NEW_PLAN = 0,     /* the input starts a newly certified plan */
    LR_STORED_PLAN = 1,  /* it continues an earlier plan, and is as safe */
    LR_BEST_EFFORT = 2,  /* nothing is certified; the input keeps only its own limits */
    LR_NO_PLAN = -1,     /* nothing is certified, and `recover` is off */
    LR_BAD_READING = -2, /* the reading is not finite, or a run cannot start without it */
    LR_BAD_REQUEST = -3, /* the request is malformed */
    LR_RUN_ENDED = -4    /* an earlier step gave no input, so a reset is needed */
} lr_status;

/* What a step noticed, as bits of lr_run.events. */
typedef enum {
    LR_UNEXPLAINED = 1,     /* W and the noises cannot explain the reading */
    LR_SET_ASIDE = 2,       /* so it was treated as lost */
    LR_BAD_START = 4,       /* the first reading fits no initial state */
    LR_LOST = 8,            /* the reading, or a part of it, is missing */
    LR_OVERRIDDEN = 16,     /* the applied input was not the returned one, to within its error */
    LR_BAD_FORECAST = 32,   /* a row of the forecast is outside the set of v */
    LR_FORECAST_MISSED = 64 /* v is not where the stored plan was certified for */
} lr_event;

/* Why no plan was certified. */
typedef enum {
    LR_NOT_SEARCHED = 0,
    LR_LIMIT_AT_STAGE = 1, /* lr_obstacle says which; a stage of `horizon` is the tail */
    LR_TAIL_GROWS = 2,     /* no box holds all that the tail reaches */
    LR_NO_STATE_FITS = 3,  /* the estimate could not be started from the reading */
    LR_WILD_READING = 4
} lr_cause;

typedef struct {
    int cause;
    int stage;
    int gauge;
    int is_upper;
} lr_obstacle;

typedef struct {
    double lower;
    double upper;
} lr_interval;

enum { LR_MAX_FEATURES = 3 };

/* One argument f of an unknown term. */
typedef struct {
    int index;  /* of f in (x, a) */
    int signal; /* of its estimate */
    int error;  /* the signal that is f less its estimate, or -1 if they are equal */
    int gauge;  /* the gauges of the estimate, of f, and of the error */
    int true_gauge;
    int error_gauge;
    int nodes;
    int stride;         /* in the tables, from one node to the next */
    const double *axis; /* rising; the outer two lie far out, and repeat their neighbours' values */
    double secant_reach; /* the search takes m's slope over this distance to either side */
} lr_feature;

/* One unknown term d, which lies within `radius` of the midpoint m. Both are multilinear. */
typedef struct {
    int features;
    int needs_input; /* whether a feature is the input that is being chosen */
    lr_feature feature[LR_MAX_FEATURES];
    const double *mean;
    const double *radius;
} lr_term;

/* A set around 0: the sum of `count` segments, one to a row, and of a box for rounding. */
typedef struct {
    int count;
    const double *generators;
    const double *allowance;
} lr_noise;

/* What one reading says of the states: x[state[i]] lies in gain[i] y + range[i]. */
typedef struct {
    int count;
    int is_inside; /* whether the states in question all lie in X */
    const int *state;
    const double *gain;
    const lr_interval *range;
} lr_cuts;

/* How to follow a reference with this many rows and this pattern of wishes. */
typedef struct {
    int rows;
    int passes;                /* m depends on the answer, unless its features are all wished */
    const int *is_wished;      /* rows x states */
    const double *steady;      /* for each row, the (x, u) that holds it, from (wishes, m, 1) */
    const double *moving;      /* what the rows' motion adds to those, from all (wishes, m, 1) */
    const double *by_measured; /* what v adds to (x, u) */
    const double *last_weight; /* the cost of all that follows the horizon */
} lr_tracker;

/* When a gauge can be measured: before u is chosen, after, or in the tail alone. */
typedef enum { LR_ON_STATE = 0, LR_ON_INPUT = 1, LR_IN_TAIL = 2 } lr_phase;

/* All that a design fixes. */
typedef struct {
    int states;
    int inputs;
    int outputs;
    int terms;
    int measured; /* the length of v */
    int horizon;
    int delay;
    int has_observer;
    int has_input_error;
    int recover;
    int offset_free;
    int effort; /* the most certificates in a step after the first */

    /* The signals are (e, estimate, past inputs, u, du, v, mean, miss). The first three are the
     * state xi of the closed loop. Without an observer there is no e. */
    int known; /* the length of (estimate, past inputs) */
    int estimate_at;
    int input_at; /* also the length of xi */
    int acting_at;
    int input_error_at;
    int measured_at;
    int mean_at;
    int miss_at;
    int signals;
    const double *scale; /* the size of each entry of (xi, u) */

    /* The plant and its observer */
    const double *A;
    const double *B;
    const double *C;
    const double *G;
    const double *L;
    const lr_term *term;
    const double *drift;       /* the middle of w, as it enters xi */
    const double *sensor_bias; /* the middle of n */
    lr_noise process_noise;
    lr_noise sensor_noise;
    const lr_interval *input_error;
    const lr_interval *measured_range;
    const double *forecast_error;
    const double *initial_input;
    lr_cuts start;   /* with the initial states */
    lr_cuts restart; /* with X */
    const double *inverse_C;

    /* The closed loop: u = feedback signals + q,  xi+ = transition signals + drift + noise */
    const double *feedback;
    const double *transition;
    lr_noise loop_noise;

    /* A gauge is a row on the signals, along which tubes are measured. The first `limits` have
     * bounds: the true states, the other rows of X, from `state_limits` on those of U, and from
     * `rates_from` on those of the rates. */
    int gauges;
    int limits;
    int state_limits;
    int rates_from;
    const double *gauge;
    const int *phase;
    const int *axis_gauge; /* of each entry of xi */
    const lr_interval *bounds;
    const double *limit_scale;
    const double *pull_in; /* how far a state can stray between two samples */

    /* The tail's lags come in blocks of 2^level, with levels that never fall. */
    int blocks;
    const int *level;
    const double *first_slopes; /* terms x LR_MAX_FEATURES, under which the loop is stable */

    /* Numbers of generators */
    int tube_capacity;
    int tail_generators;
    int error_capacity; /* of the estimate's set, in a run that starts with this design */

    /* The cost, on which safety does not rest. Weights act on (known, u), or on `known` alone. */
    const double *aim;
    const double *stage_weight;
    const double *pressing_weight; /* in its place where U cannot hold the aim; or NULL */
    const double *motion_weight;   /* for the distance of a plan's end from its resting point */
    double filter_weight;
    lr_tracker holding;            /* for one row with every state wished */
    const lr_interval *wish_range; /* of (x, u): a wish from further out pulls no harder */
    double load_rate;
    const double *move_by_constant;
    const double *move_by_load;
} lr_data;

/* Data, with the memory that a run needs under them. */
typedef struct {
    const lr_data *data;       /* NULL for an empty slot */
    const lr_tracker *tracker; /* NULL if there is no reference */
    double *kept;              /* what the search carries from step to step */
    double *scratch;
    int has_new_limits; /* whether X or the pull-in may differ from the retired design's */
} lr_design;

/* A run moves to the newest design once a plan is certified under it. Until then it follows a
 * retired one for as long as it has a plan, and otherwise the fallback, if there is one. */
typedef enum { LR_NEWEST = 0, LR_FALLBACK = 1, LR_RETIRED = 2, LR_SLOTS = 3 } lr_slot;

/* What a step is asked, beside the reading. Any pointer may be NULL. */
typedef struct {
    const double *reference; /* rows of states, for now and the steps ahead; the last is held */
    int reference_rows;
    const double *wanted;  /* the input that a safety filter should pass */
    const double *applied; /* what was applied in place of the last returned input */
    const double *lower;   /* rows of tighter limits on the states, with NaN for none */
    int lower_rows;
    const double *upper;
    int upper_rows;
    const double *forecast; /* rows of v, for now and the steps ahead */
    int forecast_rows;
} lr_request;

/* The state of a run is this struct and an array of doubles. Neither holds a pointer. */
typedef struct {
    int is_running;
    int has_ended;
    int slot;
    int has_plan;    /* whether the stored plan's certificate still holds */
    int age;         /* of the stored plan, in steps; it stops counting past the horizon */
    int is_inside;   /* whether x is known to be in X, even if the estimate's set sticks out */
    int is_adrift;   /* whether that set is not known to hold x */
    int was_wild;    /* whether the last reading was set aside */
    int has_limits;  /* whether moving limits are in force */
    int error_count; /* of the generators of the estimate's set */
    int error_capacity;

    /* The report of the last step */
    int events;
    int limits_kept;
    int certificates;
    lr_obstacle obstacle;
    int suspect;     /* the output that was not explained, or -1 if only all together were not */
    double surprise; /* how far it was off its prediction, and how far it could have been */
    double expected;
} lr_run;

/* The lengths of those arrays, in doubles */
typedef struct {
    size_t state;
    size_t kept;
    size_t scratch;
} lr_sizes;

#endif
