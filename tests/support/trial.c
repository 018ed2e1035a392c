/* Running and replaying seeded trials. */
#include "tests/support/trial.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

uint64_t trial_scale(uint64_t quick, uint64_t thorough)
{
    const char *setting = getenv("DELTAFS_TEST_LONG");

    return setting && *setting && *setting != '0' ? thorough : quick;
}

bool trial_is_replay(void)
{
    return getenv("DELTAFS_TEST_SEED") != NULL;
}

int trial_run(uint64_t count, trial_fn *trial, void *context)
{
    const char *chosen = getenv("DELTAFS_TEST_SEED");
    uint64_t first = chosen ? strtoull(chosen, NULL, 10) : 1;
    uint64_t last = chosen ? first : count;

    for (uint64_t seed = first; seed <= last; seed++) {
        fprintf(stderr, "seed %" PRIu64 "\n", seed);
        int rc = trial(context, seed);
        if (rc == STOP)
            break;
        TRY_IN(rc, "replay with DELTAFS_TEST_SEED=%" PRIu64, seed);
    }
    return 0;
}

void trial_trace(const char *format, ...)
{
    va_list args;

    if (!trial_is_replay())
        return;
    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    fputc('\n', stderr);
}
