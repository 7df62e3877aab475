/* What a plan should come close to: a target, a reference, or a filter's wanted input.
 *
 * The cost is the sum over the stages of  urgency_k |(known, u)_k - wanted_k|^2  under a weight,
 * where a state with no wish does not count. The last stage stands for all that follows.
 */
#ifndef LR_GOAL_H
#define LR_GOAL_H

#include "clip.h"

/* m depends on the equilibrium that is being worked out, so that takes a few passes. */
#define LR_PASSES 3

/* m at the point (x, a). */
static void lr_means_at(const lr_work *w, const double *point, double *means) {
    const lr_data *d = w->data;
    lr_copy(w->row + d->estimate_at, point, d->states);
    lr_copy(w->row + d->acting_at, point + d->states, d->inputs);
    for (int t = 0; t < d->terms; t++) {
        means[t] = lr_mean(&d->term[t], w->row);
    }
}

/* (known, u) for resting at the point (x, u). */
static void lr_at_rest(const lr_data *d, const double *point, double *wanted) {
    lr_copy(wanted, point, d->states);
    for (int i = d->states; i < d->known + d->inputs; i += d->inputs) {
        lr_copy(wanted + i, point + d->states, d->inputs);
    }
}

static void lr_clamp_inputs(const lr_data *d, double *point) {
    for (int j = d->states; j < d->states + d->inputs; j++) {
        point[j] = lr_clamp(point[j], d->wish_range[j]);
    }
}

/* About the equilibrium (x, u) that is nearest to the estimate, whatever the limits on x. */
static void lr_steady_near(const lr_work *w, double *point, double *given) {
    const lr_data *d = w->data;
    const int size = d->states + d->terms + 1;
    lr_copy(point, w->known, d->states);
    lr_zero(point + d->states, d->inputs);
    lr_copy(given, w->known, d->states);
    given[size - 1] = 1;
    for (int pass = 0; pass < LR_PASSES; pass++) {
        lr_means_at(w, point, given + d->states);
        lr_apply(point, d->holding.steady, given, d->states + d->inputs, size);
    }
    lr_clamp_inputs(d, point);
}

/* Completes the reference to rows of (x, u): values for the free states, and inputs that follow it.
 * Each row has a steady input, which would hold it. Where the rows are a path that the model can
 * follow within U, the inputs that do so replace those. */
static void lr_complete(const lr_work *w, const lr_tracker *tracker, double *points,
                        lr_arena *arena) {
    const lr_data *d = w->data;
    const int n = d->states;
    const int width = n + d->inputs;
    const int size = n + d->terms + 1;
    const int rows = tracker->rows;
    double *given = lr_take(arena, rows * size);
    double *extra = lr_take(arena, rows * width);
    lr_zero(points, rows * width);
    lr_zero(extra, rows * width);
    for (int r = 0; r < rows; r++) {
        for (int i = 0; i < n; i++) {
            const double wish = lr_held(w->request->reference, w->request->reference_rows, n, r, i);
            const int is_wished = tracker->is_wished[r * n + i];
            given[r * size + i] = is_wished ? lr_clamp(wish, d->wish_range[i]) : w->known[i];
        }
        given[r * size + size - 1] = 1;
        lr_copy(points + r * width, given + r * size, n);
    }
    for (int pass = 0; pass < tracker->passes; pass++) {
        for (int r = 0; r < rows; r++) {
            lr_means_at(w, points + r * width, given + r * size + n);
        }
        /* A jump takes inputs far beyond U. Clipping those would leave kicks the wrong way. */
        double demand = 1;
        if (rows > 1) {
            lr_apply(extra, tracker->moving, given, rows * width, rows * size);
        }
        for (int r = 0; r < rows - 1; r++) {
            for (int j = 0; j < d->inputs; j++) {
                demand = lr_max(demand, fabs(extra[r * width + n + j]) / d->scale[d->input_at + j]);
            }
        }
        for (int r = 0; r < rows; r++) {
            double *point = points + r * width;
            const int is_held = r == rows - 1 && pass == tracker->passes - 1;
            lr_apply(point, tracker->steady + r * width * size, given + r * size, width, size);
            lr_add(point, 1 / (demand * demand), extra + r * width, is_held ? n : width);
            lr_clamp_inputs(d, point);
            for (int i = 0; i < n; i++) {
                point[i] = tracker->is_wished[r * n + i] ? given[r * size + i] : point[i];
            }
        }
    }
}

/* The input that is returned at stage k acts on row k + delay. */
static void lr_follow_reference(lr_work *w, const lr_tracker *tracker) {
    const lr_data *d = w->data;
    const int n = d->states;
    const int width = n + d->inputs;
    const int last = tracker->rows - 1;
    lr_arena arena = {w->temporary, 0};
    double *points = lr_take(&arena, tracker->rows * width);
    lr_complete(w, tracker, points, &arena);
    for (int k = 0; k <= d->horizon; k++) {
        double *wanted = w->goal.wanted + k * (d->known + d->inputs);
        lr_copy(wanted, points + lr_smaller(k, last) * width, n);
        lr_copy(wanted + d->known, points + lr_smaller(k + d->delay, last) * width + n, d->inputs);
        for (int age = 1, i = n; i < d->known; age++, i += d->inputs) {
            const int row = lr_larger(lr_smaller(k + d->delay - age, last), 0);
            lr_copy(wanted + i, points + row * width + n, d->inputs);
        }
    }
}

static void lr_stay_at(lr_work *w, const double *point) {
    const lr_data *d = w->data;
    for (int k = 0; k <= d->horizon; k++) {
        lr_at_rest(d, point, w->goal.wanted + k * (d->known + d->inputs));
    }
}

/* Adds a move of (x, u) to what is wanted at stage k. */
static void lr_move_wanted(lr_work *w, int k, const double *move) {
    const lr_data *d = w->data;
    const int both = d->known + d->inputs;
    lr_at_rest(d, move, w->row);
    lr_add(w->goal.wanted + k * both, 1, w->row, both);
}

/* The move of (x, u) that balances v at stage k. Goals are worked out for the middle of its set. */
static void lr_balance_measured(const lr_work *w, const lr_tracker *tracker, int k, double *move) {
    const lr_data *d = w->data;
    for (int i = 0; i < d->states + d->inputs; i++) {
        move[i] = 0;
        for (int j = 0; j < d->measured; j++) {
            const double v = w->forecast[k * d->measured + j] - lr_middle(d->measured_range[j]);
            move[i] += tracker->by_measured[i * d->measured + j] * v;
        }
    }
}

/* `offset_free`: moves the goal to where the true state meets it, under the mean innovation. */
static void lr_balance_load(lr_work *w) {
    const lr_data *d = w->data;
    const int n = d->states;
    const int width = n + d->inputs;
    lr_arena arena = {w->temporary, 0};
    double *move = lr_take(&arena, width);
    double *point = lr_take(&arena, width);
    double *before = lr_take(&arena, d->terms);
    double *change = lr_take(&arena, d->terms);
    double *constant = lr_take(&arena, n);
    lr_apply(w->goal.drift, d->L, w->load, n, d->outputs);
    lr_apply(move, d->move_by_load, w->load, width, d->outputs);

    /* m is not the same at the moved goal. */
    lr_copy(point, w->goal.wanted, n);
    lr_copy(point + n, w->goal.wanted + d->known, d->inputs);
    lr_means_at(w, point, before);
    lr_add(point, 1, move, width);
    lr_means_at(w, point, change);
    lr_add(change, -1, before, d->terms);
    lr_apply(constant, d->G, change, n, d->terms);
    lr_apply(point, d->move_by_constant, constant, width, n);
    lr_add(move, 1, point, width);
    for (int k = 0; k <= d->horizon; k++) {
        lr_move_wanted(w, k, move);
    }
}

/* Chooses the weights, and returns the tracker that goes with the request.
 *
 * Where U cannot hold the aim for ever, each plan must retreat in its later stages. The usual cost
 * would have it start at once. The pressing weight prices the departure from the policy instead,
 * and most at stage 0, so that the retreat stays ahead. */
static const lr_tracker *lr_weigh_goal(lr_work *w) {
    const lr_data *d = w->data;
    const lr_request *request = w->request;
    const lr_tracker *tracker = request->reference ? w->tracker : &d->holding;
    lr_goal *goal = &w->goal;
    goal->is_filter = request->wanted && lr_all_finite(request->wanted, d->inputs);
    const int is_pressing = d->pressing_weight && !goal->is_filter && !request->reference;
    goal->is_wished = tracker->is_wished;
    goal->rows = tracker->rows;
    goal->stage_weight = is_pressing ? d->pressing_weight : d->stage_weight;
    goal->last_weight = tracker->last_weight;
    goal->urgency[0] = 1;
    for (int k = 1; k <= d->horizon; k++) {
        const double less =
            lr_max(lr_tuning.discount * goal->urgency[k - 1], lr_tuning.least_urgency);
        goal->urgency[k] = !is_pressing ? 1 : k < d->horizon ? less : 0;
    }
    return tracker;
}

static void lr_set_goal(lr_work *w) {
    const lr_data *d = w->data;
    const lr_request *request = w->request;
    const lr_tracker *tracker = lr_weigh_goal(w);
    lr_goal *goal = &w->goal;
    double *point = w->temporary;
    lr_zero(goal->drift, d->states);
    if (goal->is_filter) { /* its plans should come to rest, wherever that is */
        lr_steady_near(w, point, point + d->states + d->inputs);
        lr_stay_at(w, point);
        lr_copy(w->allowed, request->wanted, d->inputs);
        lr_nearest_allowed(w, w->allowed);
    } else if (request->reference) {
        lr_follow_reference(w, tracker);
    } else {
        lr_stay_at(w, d->aim);
    }
    for (int k = 0; d->measured && k <= d->horizon; k++) {
        lr_balance_measured(w, tracker, k, point);
        lr_move_wanted(w, k, point);
    }
    if (goal->is_filter) {
        lr_copy(goal->wanted + d->known, request->wanted, d->inputs);
        lr_pull_toward(d, goal->wanted + d->known, w->allowed, lr_tuning.furthest_wish);
    } else if (d->offset_free) {
        lr_balance_load(w);
    }
}

/* The weight of stage k, on (known, u), as a square matrix whose rows are `stride` apart. */
static void lr_stage_weight(const lr_work *w, int k, double *weight, int stride) {
    const lr_data *d = w->data;
    const lr_goal *goal = &w->goal;
    const int both = d->known + d->inputs;
    const int size = k < d->horizon ? both : d->known;
    const double *base = k < d->horizon ? goal->stage_weight : goal->last_weight;
    const int *is_wished = goal->is_wished + lr_smaller(k, goal->rows - 1) * d->states;
    lr_zero(weight, both * stride);
    if (k == 0 && goal->is_filter) {
        for (int j = d->known; j < both; j++) {
            weight[j * stride + j] = d->filter_weight * (1 + *w->kept.price);
        }
        return;
    }
    for (int i = 0; i < size; i++) {
        lr_add(weight + i * stride, goal->urgency[k], base + i * size, size);
    }
    for (int i = 0; k < d->horizon && i < d->states; i++) {
        for (int j = 0; !is_wished[i] && j < size; j++) {
            weight[i * stride + j] = weight[j * stride + i] = 0;
        }
    }
}

#endif
