#include "common/clock.h"

static int64_t clock_read(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return now.tv_sec * NANOS_PER_SECOND + now.tv_nsec;
}

int64_t clock_wall(void)
{
    return clock_read(CLOCK_REALTIME);
}

int64_t clock_nanos(void)
{
    return clock_read(CLOCK_MONOTONIC);
}

uint64_t clock_millis(void)
{
    return (uint64_t)clock_nanos() / 1000000;
}

struct timespec time_from_nanos(int64_t nanos)
{
    struct timespec time = {nanos / NANOS_PER_SECOND, nanos % NANOS_PER_SECOND};

    if (time.tv_nsec < 0) {
        time.tv_sec--;
        time.tv_nsec += NANOS_PER_SECOND;
    }
    return time;
}

void clock_wait(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t millis)
{
    struct timespec until = time_from_nanos(clock_nanos() + (int64_t)millis * 1000000);

    pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, &until);
}
