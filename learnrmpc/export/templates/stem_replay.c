/* A run that Python recorded, to test a compiler and a chip with. The controller works without it. */
#include "stem.h"

#include <math.h>

typedef struct {
    const double *y;
    const stem_request *request;
    int status;
    const double *u;
} stem_recorded_step;

@recorded@

static const stem_recorded_step stem_recorded[] = {
@steps@
};

double stem_replay(stem_state *state) {
    double largest = 0;
    stem_reset(state);
    for (size_t k = 0; k < sizeof stem_recorded / sizeof *stem_recorded; k++) {
        const stem_recorded_step *step = &stem_recorded[k];
        double u[STEM_INPUTS];
        const int status = stem_step(state, step->y, step->request, u);
        if (status != step->status) {
            largest = HUGE_VAL;
            break;
        }
        for (int j = 0; status >= 0 && j < STEM_INPUTS; j++) {
            const double difference = fabs(u[j] - step->u[j]);
            if (!(difference <= largest)) {
                largest = difference < HUGE_VAL ? difference : HUGE_VAL;
            }
        }
    }
    stem_reset(state);
    return largest;
}
