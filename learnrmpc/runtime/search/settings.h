/* The search's tuning. Everything in this folder only proposes, so no value here can cost safety.
 */
#ifndef LR_SETTINGS_H
#define LR_SETTINGS_H

typedef struct {
    /* The work */
    int first_effort;     /* certificates from each start, in the first step of a run */
    int sweeps;           /* QPs before each certificate */
    int first_sweeps;     /* and before the first from a new start */
    int iterations;       /* of a QP, for each of its unknowns */
    double linear_enough; /* a path this near to its prediction, in sizes, needs no further QP */
    double cost_surprise; /* a rise of the cost that the limits force may be this much above the
                             QP's */
    double backtrack;     /* the share of a step to try next, if it costs too much */
    int backtracks;
    double hopeless; /* in sizes: a tube that breaks a limit by more teaches nothing */

    /* The two numbers that carry over */
    double least_price;
    double raised_price; /* the least after a rise */
    double most_price;
    double price_rise; /* when a tail fails */
    double price_fall; /* when a plan is certified */
    double least_share;
    double share_rise; /* when a plan is certified */
    double share_fall; /* when one fails again */

    /* The QP's rows, in each limit's size */
    double tube_room;  /* the next tube may be wider than the last by this share */
    double state_room; /* for what the linear model misses */
    double deepest;    /* a margin takes at most this share of the room in the middle */
    double tolerance;
    double immovable; /* a row that moves this little beside an input is left out */

    /* How far a row gives way, as a share of how far it pushes */
    double input_softness;
    double state_softness;
    double given_softness;  /* moving limits that no plan has kept yet */
    double broken_softness; /* limits that the state is beyond already */

    /* The tail's slopes */
    double ample_room; /* with this much to spare, a narrower tail would gain nothing */
    double stale;      /* a slope is kept while its error is below this share of what W adds */

    /* The goal */
    double discount; /* from stage to stage, when pressing toward an aim that U cannot hold */
    double least_urgency;
    double anchor;         /* the weight of keeping q_N, where it moves nothing */
    double furthest_wish;  /* in input sizes; a filter's wish from further out pulls no harder */
    double furthest_input; /* a move from further out would round by more than eta */
    double almost;         /* a QP this near to a filter's wish, in sizes, means it exactly */
} lr_settings;

static const lr_settings lr_tuning = {
    .first_effort = 12,
    .sweeps = 3,
    .first_sweeps = 6,
    .iterations = 3,
    .linear_enough = 3e-3,
    .cost_surprise = 1.5,
    .backtrack = 0.3,
    .backtracks = 3,
    .hopeless = 100,

    .least_price = 1e-4,
    .raised_price = 0.03,
    .most_price = 1e3,
    .price_rise = 4,
    .price_fall = 1.2,
    .least_share = 1e-3,
    .share_rise = 4,
    .share_fall = 0.3,

    .tube_room = 0.03,
    .state_room = 1e-5,
    .deepest = 0.95,
    .tolerance = 1e-7,
    .immovable = 1e-9,

    .input_softness = 1e-11,
    .state_softness = 1e-9,
    .given_softness = 1e-5,
    .broken_softness = 1e-2,

    .ample_room = 0.03,
    .stale = 0.1,

    .discount = 0.09,
    .least_urgency = 0.0025,
    .anchor = 1e-6,
    .furthest_wish = 4,
    .furthest_input = 100,
    .almost = 0.01,
};

#endif
