/*
 * What a fuzz target defines. The same file is linked with libFuzzer (libfuzzer.c) or, in every
 * ordinary build, with a small seeded mutator (replay.c).
 */
#pragma once

#include "common/bytes.h"

/* Runs one input. Refusing it is fine; a crash, a leak, a hang or a failed requirement is not. */
void fuzz_run(struct span input);
/* Makes valid inputs with the product's own encoders and passes each to fuzz_seed(). */
void fuzz_seeds(void);

/* Copies one starting input. */
void fuzz_seed(struct span input);

_Noreturn void fuzz_fail(const char *file, int line, const char *what, int rc);

#define FUZZ_REQUIRE(condition)                                                                    \
    ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition, 0))

/* For a call that must succeed; the report carries the error's own words. */
#define FUZZ_OK(call)                                                                              \
    do {                                                                                           \
        int fuzz_result_ = (call);                                                                 \
        if (fuzz_result_ != 0)                                                                     \
            fuzz_fail(__FILE__, __LINE__, #call, fuzz_result_);                                    \
    } while (0)
