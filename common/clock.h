/* Wall time for records, and monotonic time for deadlines. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#define NANOS_PER_SECOND INT64_C(1000000000)

/* Nanoseconds since 1970. */
int64_t clock_wall(void);
/* Both are monotonic. */
int64_t clock_nanos(void);
uint64_t clock_millis(void);
struct timespec time_from_nanos(int64_t nanos);
/* Waits on `cond` for at most `millis`, by the monotonic clock. */
void clock_wait(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t millis);

static inline bool time_equal(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}
