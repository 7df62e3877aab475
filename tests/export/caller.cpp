// Two controllers in one C++ program. It prints what the tests compare with Python.
#include <cmath>
#include <cstdio>

#include "cart.h"
#include "pendulum.h"

static cart_state cart;
static cart_state snapshot;
static pendulum_state pendulum;

// One step from `snapshot`, toward a reference of `rows` rows.
static void follow(int rows) {
    const double y[CART_OUTPUTS] = {-0.5};
    const double v[CART_MEASURED] = {0.05};
    const double reference[][CART_STATES] = {{-0.45, NAN}, {-0.4, NAN}, {-0.3, NAN}};
    const double upper[CART_STATES] = {2.0, NAN};
    cart_request request = {};
    double u[CART_INPUTS];
    request.reference = reference[0];
    request.reference_rows = rows;
    request.upper = upper;
    request.upper_rows = 1;
    request.forecast = v;
    request.forecast_rows = 1;
    cart = snapshot;
    cart_step(&cart, y, &request, u);
    cart_step(&cart, nullptr, &request, u);
    const cart_report report = cart_last_report(&cart);
    std::printf("rows_%d %a %a %a %d %d\n", rows, u[0], report.estimate[0], report.estimate[1],
                report.events, report.limits_kept);
}

int main() {
    const double outside[PENDULUM_OUTPUTS] = {9, 0};
    const double unreadable[PENDULUM_OUTPUTS] = {NAN, 0};
    double u[PENDULUM_INPUTS] = {7};
    std::printf("unready %d\n", pendulum_step(&pendulum, outside, nullptr, u));
    std::printf("replays %g %g\n", cart_replay(&cart), pendulum_replay(&pendulum));
    std::printf("outside %d\n", pendulum_step(&pendulum, outside, nullptr, u));
    std::printf("unreadable %d\n", pendulum_step(&pendulum, unreadable, nullptr, u));
    std::printf("untouched %g\n", u[0]);
    std::printf("no_forecast %d\n", cart_step(&cart, cart_initial_input, nullptr, u));
    cart_reset(&snapshot);
    follow(1);
    follow(3);
}
