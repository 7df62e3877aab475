/* Step k of the exported cart. Returns whether it failed. */
#include "cart.h"

int step(int k, const double *x, const double *target, double *u) {
    static cart_state state;
    const cart_request request = {.reference = target, .reference_rows = 1};
    if (k == 0) {
        cart_reset(&state);
    }
    return cart_step(&state, x, &request, u) < 0;
}
