/* The shared library behind binding.py. It adds no logic to the runtime. */
#ifdef _WIN32
#define LR_EXPORT __declspec(dllexport)
#else
#define LR_EXPORT __attribute__((visibility("default")))
#endif

#include "library.h"

#include "../../runtime/step.h"

void lr_controller_reset(lr_controller *controller) {
    lr_reset(controller->designs, &controller->run, controller->state);
}

int lr_controller_step(lr_controller *controller) {
    return lr_step(controller->designs, &controller->run, controller->state, controller->y,
                   &controller->request, controller->u);
}

void lr_controller_miss_step(lr_controller *controller) {
    lr_give_up(controller->designs[LR_NEWEST].data, &controller->run, LR_BAD_REQUEST);
}

lr_view lr_controller_view(lr_controller *controller) {
    lr_work w;
    lr_view view;
    /* The step has left its goal and its forecast in the scratch of the design in use. */
    lr_open(&w, &controller->designs[controller->run.slot], &controller->run, controller->state);
    w.request = &controller->request;
    lr_weigh_goal(&w);
    lr_start_shifted(&w);
    lr_roll_out(&w, w.start);
    view.offsets = w.stored.offsets;
    view.tube = w.stored.tube;
    view.measured = w.stored.measured;
    view.path = w.path;
    view.wanted = w.goal.wanted;
    view.cost = lr_cost(&w, w.goal.is_filter);
    view.error_centre = w.error.centre;
    view.error_box = w.error.box;
    view.error_generators = w.error.generators;
    view.slopes = w.stored.slopes;
    return view;
}

lr_sizes lr_query_sizes(const lr_data *data) { return lr_sizes_of(data); }

void lr_query_means(const lr_term *terms, int term_count, double *signals, int count, int width,
                    int mean_at) {
    for (int row = 0; row < count; row++, signals += width) {
        for (int t = 0; t < term_count; t++) {
            signals[mean_at + t] = lr_mean(&terms[t], signals);
        }
    }
}

void lr_query_enclosure(const lr_term *term, const double *box, double *bound, int finds_slopes) {
    if (finds_slopes) {
        lr_secant(term, (const lr_box *)box, bound);
    }
    lr_enclose(term, (const lr_box *)box, (lr_affine *)bound);
}

void lr_query_loop(const lr_design *design, const double *slopes, double *readout, double *next) {
    const lr_data *d = design->data;
    lr_run run = {0};
    lr_work w;
    lr_open(&w, design, &run, NULL);
    lr_map_loop(&w, slopes);
    lr_multiply(readout, d->gauge, w.map, d->gauges, d->signals, d->signals);
    lr_copy(next, w.next, d->input_at * d->signals);
}

int lr_query_tail(const lr_design *design, const double *start, int generators,
                  const double *offset, const double *slopes, double *reach, double *boxes) {
    const lr_data *d = design->data;
    lr_run run = {0};
    lr_work w;
    lr_open(&w, design, &run, NULL);
    lr_zonotope_clear(&w.set, d->signals, d->input_at, d->loop_noise.allowance);
    for (int i = 0; i < d->input_at; i++) {
        w.set.centre[i] = start[i * (generators + 1)];
    }
    for (int j = 1; j <= generators; j++) {
        lr_zonotope_add(&w.set, start + j, generators + 1, 1);
    }
    memcpy(w.reach, reach, (size_t)d->gauges * sizeof *w.reach);
    lr_bound_tail(&w, offset, slopes, &w.tail);
    memcpy(reach, w.tail.reach, (size_t)d->gauges * sizeof *w.reach);
    memcpy(boxes, w.tail.box, (size_t)d->terms * sizeof *w.tail.box);
    return w.tail.is_closed;
}
