/* Reads rows of (dt, y, u) from standard input, and writes (result, mean, cov) for each. */
#include <stdio.h>

#include "tracker.h"

int main(void)
{
    tracker_real row[1 + TRACKER_READINGS + TRACKER_INPUTS];
    tracker_state state;
    tracker_init(&state);
    while (fread(row, sizeof row, 1, stdin)) {
        const tracker_real *u = TRACKER_INPUTS ? row + 1 + TRACKER_READINGS : NULL;
        tracker_real result = (tracker_real)tracker_step(&state, row[0], row + 1, u);
        fwrite(&result, sizeof result, 1, stdout);
        fwrite(state.mean, sizeof state.mean, 1, stdout);
        fwrite(state.cov, sizeof state.cov, 1, stdout);
    }
    return 0;
}
