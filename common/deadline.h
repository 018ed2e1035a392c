/* A time limit on what a thread waits for. Until it ends, it replaces the thread's waiter. */
#pragma once

#include "common/clock.h"
#include "common/scope.h"
#include "common/wait.h"

struct deadline {
    struct waiter waiter;
    struct waiter *replaced;
    uint64_t millis;
};

static inline bool deadline_has_passed(struct waiter *waiter)
{
    return clock_millis() > CONTAINER_OF(waiter, struct deadline, waiter)->millis;
}

static inline void deadline_begin(struct deadline *deadline, uint64_t millis)
{
    deadline->waiter = (struct waiter){.cancelled = deadline_has_passed};
    deadline->millis = clock_millis() + millis;
    deadline->replaced = wait_attach(&deadline->waiter);
}

static inline void deadline_end(struct deadline *deadline)
{
    wait_attach(deadline->replaced);
}

#define SCOPED_DEADLINE SCOPED(deadline_end) struct deadline
