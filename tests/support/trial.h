/*
 * Seeded trials. They return errors like the product does, so that cleanup runs and the cause gains
 * context on its way up to the one assertion in the test.
 */
#pragma once

#include "common/scope.h"

#define EXPECT(condition)                                                                          \
    do {                                                                                           \
        if (!(condition))                                                                          \
            return fail(EBADMSG, "%s:%d: expected %s", __FILE__, __LINE__, #condition);            \
    } while (0)

/* Like TRY, and puts the words before the cause. */
#define TRY_IN(call, ...)                                                                          \
    do {                                                                                           \
        int try_in_result_ = (call);                                                               \
        if (try_in_result_ != 0)                                                                   \
            return fail_in(try_in_result_, __VA_ARGS__);                                           \
    } while (0)

/* `quick`, or `thorough` when DELTAFS_TEST_LONG is set. */
uint64_t trial_scale(uint64_t quick, uint64_t thorough);
/*
 * Runs seeds 1 to `count`, or only DELTAFS_TEST_SEED, until one fails or returns STOP. Each seed is
 * printed as it starts, so the log names it after a crash too.
 */
typedef int trial_fn(void *context, uint64_t seed);
int trial_run(uint64_t count, trial_fn *trial, void *context);
/* Whether DELTAFS_TEST_SEED is set. A replay is too short for checks on a whole run's totals. */
bool trial_is_replay(void);
/* Prints a line during a replay only. */
void trial_trace(const char *format, ...) PRINTF_LIKE(1);
