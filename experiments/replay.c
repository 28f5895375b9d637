/* Reads rows of (dt, y, u) from standard input, and writes (result, mean, cov) for each.
   With LAPS defined, it replays them that often, and prints the nanoseconds per step. */
#include <stdio.h>
#include <time.h>

#include "tracker.h"

#define WIDTH (1 + TRACKER_READINGS + TRACKER_INPUTS)

static tracker_real rows[100000][WIDTH];

static int step(tracker_state *state, const tracker_real *row)
{
    return tracker_step(state, row[0], row + 1, TRACKER_INPUTS ? row + 1 + TRACKER_READINGS : NULL);
}

int main(void)
{
    const size_t count = fread(rows, sizeof rows[0], sizeof rows / sizeof rows[0], stdin);
    tracker_state state;
#ifdef LAPS
    const clock_t began = clock();
    for (int lap = 0; lap < LAPS; lap++) {
        tracker_init(&state);
        for (size_t k = 0; k < count; k++) step(&state, rows[k]);
    }
    printf("%f\n", 1e9 * (double)(clock() - began) / CLOCKS_PER_SEC / LAPS / (double)count);
#else
    tracker_init(&state);
    for (size_t k = 0; k < count; k++) {
        const tracker_real result = (tracker_real)step(&state, rows[k]);
        fwrite(&result, sizeof result, 1, stdout);
        fwrite(state.mean, sizeof state.mean, 1, stdout);
        fwrite(state.cov, sizeof state.cov, 1, stdout);
    }
#endif
    return 0;
}
