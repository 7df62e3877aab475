/* Where each array lies in the memory that the caller owns. The data fix every size. */
#ifndef LR_MEMORY_H
#define LR_MEMORY_H

#include "table.h"
#include "zonotope.h"

/* A plan, with what its certificate found. */
typedef struct {
    double *offsets;       /* q_0 ... q_N */
    lr_interval *tube;     /* the reach of each limit's gauge at the stages 0 ... N, and after */
    lr_interval *measured; /* where v was taken to lie at the stages before N */
    double *slopes;        /* of each term at those stages, and then in the tail */
} lr_plan;

/* The tail's tables for one choice of slopes. A table has a row for each entry of what it acts
 * on, and a column for each gauge and block: see `lr_tail_column`. */
typedef struct {
    double *is_built;
    double *slopes;
    double *alpha;
    double *readout;  /* the gauges, from (xi, entries) */
    double *rest;     /* [I | the resting point, from (entries, 1)] */
    double *response; /* l Phi^j at the block's first lag; one more column has j = s */
    double *bend;     /* from |xi|, a bound on how far the block's response is from its chord */
    double *growth;   /* from the radii of (rho, eps, 1), all that has entered by the block's end */
    double *leftover; /* |l Phi^s| scale */
} lr_tail_tables;

/* Bounds on a tail. They are true only if it is closed. */
typedef struct {
    int is_closed;
    double worst; /* the most by which it breaks a limit, in that limit's own size */
    lr_box *box;
    lr_affine *term;
    lr_interval *reach; /* of each gauge over all lags */
    double *radius;     /* around the path of the centre, for each column */
} lr_tail;

/* One row of a least-distance problem. */
typedef struct {
    double name;
    double bound;
    double multiplier;
} lr_qp_row;

typedef struct {
    int size;
    int count;
    int capacity;
    double *point;
    lr_qp_row *row;
    double *normals;
    double *factor;
    double *proposed;
} lr_qp;

/* What the search carries from step to step. All zeros is a search that knows nothing. */
typedef struct {
    double *price; /* of the distance of a plan's end from its resting point */
    double *share; /* of the QP's step to take */
    double *slopes;
    double *rho;        /* the centres of the last tail's terms */
    double *end_shift;  /* the centre of the last tube at stage N, less the nominal path */
    lr_interval *stage; /* the last tube, less the nominal path */
    double *tail;       /* the last tail's radii */
} lr_kept;

/* What a plan should come close to. */
typedef struct {
    double *wanted; /* (known, u) at the stages 0 ... N */
    double *drift;  /* a load that m misses */
    const int *is_wished;
    int rows;
    const double *stage_weight;
    const double *last_weight;
    double *urgency; /* the weight of each stage */
    int is_filter;
} lr_goal;

/* The search's linear model along a path, and its Riccati sweep. */
typedef struct {
    double *slopes;   /* of each term at each stage */
    double *dynamics; /* the next known state, from (known, u) */
    double *gains;    /* the best input, from (known, 1) */
    double *factors;  /* of the curvature in u */
    double *moves;    /* the change of (known, u) at each stage */
    lr_interval *room;
    double gain; /* what the step with no limits would save */
} lr_model;

/* All that a step works on, under one design. */
typedef struct {
    const lr_data *data;
    const lr_tracker *tracker;
    const lr_request *request;
    lr_run *run;

    /* The state of the run */
    double *known;    /* the estimate and the past inputs, newest first */
    double *input;    /* the last that was returned; it follows `known` */
    double *measured; /* v at the last step */
    double *load;     /* the running mean of the innovation */
    lr_zonotope error;
    lr_plan stored;
    lr_interval *accepted; /* the moving limits that the stored plan keeps */

    lr_kept kept;

    /* Scratch for the certificate */
    lr_tail_tables tables;
    lr_zonotope set;
    lr_zonotope spare;
    double *map;  /* the signals, from (xi, entries) */
    double *next; /* xi+, likewise */
    double *row;
    double *along;
    lr_interval *reach;
    double *spread;
    double *centres;
    lr_tail tail;
    lr_tail other_tail;
    lr_interval *given; /* moving limits */
    lr_interval *required;
    double *forecast;
    lr_plan trial;
    double *trial_input;
    double *reading;
    double *innovation;
    double *answer;
    int is_inside;

    /* Scratch for the search */
    lr_goal goal;
    lr_model model;
    lr_qp qp;
    double *path;
    double *start;
    double *candidate;
    double *step;
    double *other_slopes;
    double *allowed; /* the nearest input to a filter's wanted one */
    int is_rescue;
    int was_in_reach; /* whether the last failed tube was of a size to learn from */

    double *temporary; /* for one function at a time */
} lr_work;

/* A block of memory that is being handed out. With no memory, it only counts. */
typedef struct {
    double *memory;
    size_t used;
} lr_arena;

static inline double *lr_take(lr_arena *arena, int count) {
    double *start = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (size_t)count;
    return start;
}

/* Takes `count` structs that consist of doubles. */
#define LR_TAKE(arena, type, count)                                                                \
    ((type *)lr_take(arena, (count) * (int)(sizeof(type) / sizeof(double))))

static inline int lr_tail_column(const lr_data *data, int gauge, int block) {
    return gauge * (data->blocks + 1) + block;
}

static void lr_take_zonotope(lr_zonotope *set, lr_arena *arena, int size, int rows, int capacity) {
    set->capacity = capacity;
    set->centre = lr_take(arena, size);
    set->box = lr_take(arena, size);
    set->generators = lr_take(arena, rows * capacity);
}

static void lr_take_plan(lr_plan *plan, lr_arena *arena, const lr_data *d) {
    plan->offsets = lr_take(arena, (d->horizon + 1) * d->inputs);
    plan->tube = LR_TAKE(arena, lr_interval, (d->horizon + 2) * d->limits);
    plan->measured = LR_TAKE(arena, lr_interval, d->horizon * d->measured);
    plan->slopes = lr_take(arena, (d->horizon + 1) * d->terms * LR_MAX_FEATURES);
}

static void lr_take_tail(lr_tail *tail, lr_arena *arena, const lr_data *d) {
    tail->box = LR_TAKE(arena, lr_box, d->terms);
    tail->term = LR_TAKE(arena, lr_affine, d->terms);
    tail->reach = LR_TAKE(arena, lr_interval, d->gauges);
    tail->radius = lr_take(arena, lr_tail_column(d, d->gauges, 0));
}

/* This layout is the same for all designs of one controller. */
static size_t lr_take_state(lr_work *w, double *memory) {
    const lr_data *d = w->data;
    lr_arena arena = {memory, 0};
    w->known = lr_take(&arena, d->known);
    w->input = lr_take(&arena, d->inputs);
    w->measured = lr_take(&arena, d->measured);
    w->load = lr_take(&arena, d->outputs);
    lr_take_zonotope(&w->error, &arena, d->states, d->states, w->run->error_capacity);
    lr_take_plan(&w->stored, &arena, d);
    w->accepted = LR_TAKE(&arena, lr_interval, (d->horizon + 1) * d->states);
    return arena.used;
}

static size_t lr_take_kept(lr_work *w, double *memory) {
    const lr_data *d = w->data;
    lr_arena arena = {memory, 0};
    w->kept.price = lr_take(&arena, 1);
    w->kept.share = lr_take(&arena, 1);
    w->kept.slopes = lr_take(&arena, d->terms * LR_MAX_FEATURES);
    w->kept.rho = lr_take(&arena, d->terms);
    w->kept.end_shift = lr_take(&arena, d->input_at);
    w->kept.stage = LR_TAKE(&arena, lr_interval, d->horizon * d->limits);
    w->kept.tail = lr_take(&arena, lr_tail_column(d, d->limits, 0));
    return arena.used;
}

static void lr_take_for_certificate(lr_work *w, lr_arena *arena) {
    const lr_data *d = w->data;
    const int xi = d->input_at;
    const int columns = lr_tail_column(d, d->gauges, 0);
    const int widest = lr_larger(d->signals, d->states + d->terms + d->inputs) + d->outputs;
    w->tables.is_built = lr_take(arena, 1);
    w->tables.slopes = lr_take(arena, d->terms * LR_MAX_FEATURES);
    w->tables.alpha = lr_take(arena, 1);
    w->tables.readout = lr_take(arena, d->gauges * d->signals);
    w->tables.rest = lr_take(arena, xi * (d->signals + 1));
    w->tables.response = lr_take(arena, xi * columns);
    w->tables.bend = lr_take(arena, xi * columns);
    w->tables.growth = lr_take(arena, (2 * d->terms + 1) * columns);
    w->tables.leftover = lr_take(arena, d->gauges);
    lr_take_zonotope(&w->set, arena, widest, lr_larger(xi, d->outputs), d->tube_capacity);
    lr_take_zonotope(&w->spare, arena, widest, lr_larger(xi, d->outputs), d->tube_capacity);
    w->map = lr_take(arena, d->signals * d->signals);
    w->next = lr_take(arena, xi * d->signals);
    w->row = lr_take(arena, widest + 1);
    w->along = lr_take(arena, d->tube_capacity);
    w->reach = LR_TAKE(arena, lr_interval, d->gauges);
    w->spread = lr_take(arena, columns);
    w->centres = lr_take(arena, columns);
    lr_take_tail(&w->tail, arena, d);
    lr_take_tail(&w->other_tail, arena, d);
    w->given = LR_TAKE(arena, lr_interval, (d->horizon + 1) * d->states);
    w->required = LR_TAKE(arena, lr_interval, (d->horizon + 1) * d->states);
    w->forecast = lr_take(arena, (d->horizon + 1) * d->measured);
    lr_take_plan(&w->trial, arena, d);
    w->trial_input = lr_take(arena, d->inputs);
    w->reading = lr_take(arena, d->outputs);
    w->innovation = lr_take(arena, d->outputs);
    w->answer = lr_take(arena, d->inputs);
}

static void lr_take_for_search(lr_work *w, lr_arena *arena) {
    const lr_data *d = w->data;
    const int stages = d->horizon + 1;
    const int both = d->known + d->inputs;
    const int offsets = stages * d->inputs;
    w->goal.wanted = lr_take(arena, stages * both);
    w->goal.drift = lr_take(arena, d->states);
    w->goal.urgency = lr_take(arena, stages);
    w->model.slopes = lr_take(arena, d->horizon * d->terms * LR_MAX_FEATURES);
    w->model.dynamics = lr_take(arena, d->horizon * d->known * both);
    w->model.gains = lr_take(arena, offsets * (d->known + 1));
    w->model.factors = lr_take(arena, stages * lr_triangle(d->inputs));
    w->model.moves = lr_take(arena, stages * both);
    w->model.room = LR_TAKE(arena, lr_interval, (stages + d->blocks) * (d->limits + d->states));
    w->qp.capacity = 2 * offsets; /* soft rows can outnumber the unknowns */
    w->qp.point = lr_take(arena, offsets);
    w->qp.row = LR_TAKE(arena, lr_qp_row, w->qp.capacity);
    w->qp.normals = lr_take(arena, w->qp.capacity * offsets);
    w->qp.factor = lr_take(arena, lr_triangle(w->qp.capacity));
    w->qp.proposed = lr_take(arena, w->qp.capacity);
    w->path = lr_take(arena, stages * d->signals);
    w->start = lr_take(arena, offsets);
    w->candidate = lr_take(arena, offsets);
    w->step = lr_take(arena, offsets);
    w->other_slopes = lr_take(arena, d->terms * LR_MAX_FEATURES);
    w->allowed = lr_take(arena, d->inputs);
}

/* The most that one function takes from `temporary`. */
static int lr_temporary_size(const lr_data *d) {
    const int n = d->states;
    const int xi = d->input_at;
    const int both = d->known + d->inputs + 1;
    const int for_tail = 4 * xi * xi + 2 * d->gauges * xi + 4 * d->signals + 2 * xi;
    const int for_estimator = n * (n + d->terms + d->inputs) + d->outputs * (n + 1) + n +
                              lr_separation_size(d->outputs, d->tube_capacity);
    const int for_sweep = 5 * both * both + 3 * d->signals;
    const int for_goal = (d->horizon + d->delay + 2) * (3 * n + 2 * d->inputs + d->terms + 1);
    return lr_larger(lr_larger(for_tail, for_estimator), lr_larger(for_sweep, for_goal + 2 * n));
}

/* Points `w` at the memory of a run under one design, and returns the sizes in doubles. */
static lr_sizes lr_open(lr_work *w, const lr_design *design, lr_run *run, double *state) {
    lr_arena arena = {design->scratch, 0};
    lr_sizes sizes;
    memset(w, 0, sizeof *w);
    w->data = design->data;
    w->tracker = design->tracker;
    w->run = run;
    sizes.state = lr_take_state(w, state);
    sizes.kept = lr_take_kept(w, design->kept);
    lr_take_for_certificate(w, &arena);
    lr_take_for_search(w, &arena);
    w->temporary = lr_take(&arena, lr_temporary_size(w->data));
    sizes.scratch = arena.used;
    w->error.size = w->error.rows = w->data->states;
    w->error.count = run->error_count;
    w->error.allowance = w->data->process_noise.allowance;
    return sizes;
}

#endif
