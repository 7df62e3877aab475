/* The controller "stem": the runtime's step, on the data of one design. */

/* A fused multiply-add is as safe, but its last bit differs from Python's. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__) && !defined(__STRICT_ANSI__)
#pragma GCC optimize("fp-contract=off")
#endif

#include "stem.h"

#include "runtime/step.h"

/* -fsingle-precision-constant would round the data, and defines no macro to tell it by. */
typedef char stem_needs_double_constants[sizeof 1.0 == sizeof(double) ? 1 : -1];

/* A design, and where its arrays start in the state's memory. */
typedef struct {
    const lr_data *data;
    const lr_tracker *one_row;
    const lr_tracker *preview;
    size_t kept;
    size_t scratch;
} stem_slot;

/* The data follow the functions. */
static const stem_slot *stem_slot_at(int slot);

/* The state holds no pointer, so each call finds the designs' memory anew. */
static void stem_open(lr_design *designs, stem_state *state, const stem_request *request) {
    const int has_preview = request && request->reference_rows > 1;
    for (int i = 0; i < LR_SLOTS; i++) {
        const stem_slot *slot = stem_slot_at(i);
        memset(&designs[i], 0, sizeof designs[i]);
        designs[i].data = slot->data;
        designs[i].tracker = has_preview ? slot->preview : slot->one_row;
        designs[i].kept = state->memory + slot->kept;
        designs[i].scratch = state->memory + slot->scratch;
    }
}

void stem_reset(stem_state *state) {
    lr_design designs[LR_SLOTS];
    memset(state, 0, sizeof *state);
    stem_open(designs, state, NULL);
    lr_reset(designs, &state->run, state->memory);
    state->is_reset = 1;
}

int stem_step(stem_state *state, const double *y, const stem_request *request, double *u) {
    lr_design designs[LR_SLOTS];
    if (!state->is_reset) {
        return LR_RUN_ENDED;
    }
    stem_open(designs, state, request);
    return lr_step(designs, &state->run, state->memory, y, request, u);
}

stem_report stem_last_report(const stem_state *state) {
    stem_report report;
    report.events = state->run.events;
    report.limits_kept = state->run.limits_kept;
    report.certificates = state->run.certificates;
    report.obstacle = state->run.obstacle;
    lr_copy(report.estimate, state->memory, STEM_STATES); /* the memory starts with it */
    return report;
}

/* The guarantee rests on these numbers. To change one, change the design and export it again. */

const double stem_initial_input[STEM_INPUTS] = {@initial_input@};

@constants@

static const stem_slot stem_slots[LR_SLOTS] = {
@slots@
};

static const stem_slot *stem_slot_at(int slot) { return &stem_slots[slot]; }
