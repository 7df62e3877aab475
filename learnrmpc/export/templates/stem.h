/* The controller "stem", exported by learnrmpc @version@. README.md says how to run it.

@signals@
*/
#ifndef STEM_LEARNRMPC_H
#define STEM_LEARNRMPC_H

/* Controllers that meet in one source file share runtime/types.h. */
#ifndef LR_RUNTIME_ID
#define LR_RUNTIME_ID @runtime_id@
#elif LR_RUNTIME_ID != @runtime_id@
#error "These controllers come from different versions of learnrmpc. Export them all with one."
#endif

#include "runtime/types.h"

#ifdef __cplusplus
extern "C" {
#endif

#define STEM_OUTPUTS @outputs@ /* the length of y */
#define STEM_INPUTS @inputs@ /* of u */
#define STEM_STATES @states@ /* of x, and of a row of a reference or of limits */
#define STEM_MEASURED @measured@ /* of v, and of a row of a forecast */
#define STEM_HORIZON @horizon@
#define STEM_DELAY @delay@ /* the steps from returning an input until it acts */
#define STEM_REFERENCE_ROWS @reference_rows@ /* the most rows of a reference that are used */
#define STEM_SAMPLE_TIME @sample_time@ /* in the model's unit of time; 0 if it has none */

/* One run, with all its scratch. Make it static: it is too large for a stack. A copy is a
 * snapshot. Its fields are the controller's own. */
typedef struct {
    int is_reset;
    lr_run run;
    double memory[@doubles@];
} stem_state;

/* What a step is asked, beside the reading. Start from all zeros, and set what you need. */
typedef lr_request stem_request;

/* What the last step found. */
typedef struct {
    int events;                   /* bits of lr_event; 0 if there was nothing to notice */
    int limits_kept;              /* whether the plan in use keeps the request's moving limits */
    int certificates;             /* how many plans were tried, which is what takes the time */
    lr_obstacle obstacle;         /* why none was certified */
    double estimate[STEM_STATES]; /* of x, at the time of the reading */
} stem_report;

/* The input that the controller takes to have been applied before each run. */
extern const double stem_initial_input[STEM_INPUTS];

/* Starts a new run. Call it before the first step. */
void stem_reset(stem_state *state);

/* Takes one step. `y` is the reading, or NULL if it is lost; `request` may be NULL.
 * Returns an lr_status, and writes `u` unless that is negative. */
int stem_step(stem_state *state, const double *y, const stem_request *request, double *u);

stem_report stem_last_report(const stem_state *state);

/* Repeats a run that Python recorded, in `state`, and then resets that. Returns the largest
 * difference between an input and Python's, or infinity if a status differs. It should be 0. */
double stem_replay(stem_state *state);

#ifdef __cplusplus
}
#endif

#endif
