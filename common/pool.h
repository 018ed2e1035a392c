/*
 * Threads that take jobs in the order given. They start when first needed and receive no signals.
 * Inside a job, wait_check() gives EINTR once the pool is being destroyed, and
 * wait_progress() reaches whoever waits in pool_finish() or pool_each().
 */
#pragma once

#include "common/scope.h"

struct pool;

/* Work that nobody waits for. Embed it; `run` may free it. */
struct job {
    void (*run)(struct job *job);
    struct job *next; /* the pool's */
};

/* Work whose result is collected. Embed it; the fields after `run` are the pool's. */
struct task {
    int (*run)(struct task *task);
    struct job job;
    struct pool *pool;
    bool done; /* guarded by the pool's lock */
    struct error error;
};

/* The processors that this process may use. */
unsigned pool_cores(void);
int pool_create(unsigned threads, struct pool **pool);
/* Cancels the jobs, lets each of them run to its end, and joins the threads. */
void pool_destroy(struct pool *pool);
DEFINE_SCOPED(struct pool *, pool_destroy)
#define SCOPED_POOL SCOPED(pool_destroy_scoped) struct pool

/* On success the job will run. Both fail only if the pool has no thread, or is being destroyed. */
int pool_submit(struct pool *pool, struct job *job);
int pool_start(struct pool *pool, struct task *task);
/* The task's result. If this thread is cancelled first it is EINTR, and the task runs on. */
int pool_finish(struct task *task);

/*
 * Calls `run` for each index below `count`, on up to `threads` threads of its own. The first
 * failure, or the cancellation of this thread, cancels the rest. Nothing runs after it returns.
 */
typedef int index_fn(void *context, size_t index);
int pool_each(unsigned threads, size_t count, index_fn *run, void *context);
