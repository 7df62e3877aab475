/* Tests this compiler and this machine against a run that Python recorded. */
#include <stdio.h>

#include "../stem.h"

/* An IDE compiles every file in the folder, and has a main of its own. */
#ifdef STEM_EXAMPLE
int main(void) {
    static stem_state state;
    const double difference = stem_replay(&state);
    if (difference == 0) {
        puts("stem: every input equals Python's to the last bit.");
        return 0;
    }
    printf("stem: the inputs differ from Python's by up to %g. See README.md.\n", difference);
    return 1;
}
#endif
