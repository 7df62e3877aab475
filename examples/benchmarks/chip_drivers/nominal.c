/* Step k of cvxpygen's solver, with its default settings. Returns whether it failed. */
#include <string.h>

#include "cpg_solve.h"
#include "cpg_workspace.h"

int step(int k, const double *x, const double *target, double *u) {
    (void)k;
    for (int i = 0; i < 2; i++) {
        cpg_update_start(i, x[i]);
        cpg_update_target(i, target[i]);
    }
    cpg_solve();
    *u = CPG_Result.prim->u[0];
    return strcmp(CPG_Result.info->status, "solved") != 0;
}
