/* The thread pool. */
#include "tests/unit/unit.h"

#include <stdatomic.h>

#include "common/pool.h"
#include "common/wait.h"

static int add_index(void *sum, size_t index)
{
    *(atomic_size_t *)sum += index;
    return 0;
}

static void every_index_runs_once(UNUSED void **state)
{
    for (size_t count = 0; count < 100; count += 1 + count / 2) {
        atomic_size_t sum = 0;
        assert_ok(pool_each(4, count, add_index, &sum));
        assert_int_equal(sum, count * (count - 1) / 2);
    }
}

static int fail_first(UNUSED void *context, size_t index)
{
    if (index == 0)
        return fail_plain(EDOM);
    return index % 2 ? 0 : wait_sleep(3600 * 1000);
}

/* Often the failure comes before the other threads have started. */
static void a_failure_cancels_the_rest_and_is_the_result(UNUSED void **state)
{
    for (int round = 0; round < 1000; round++)
        assert_int_equal(pool_each(3, round % 100 ? 2 : 3, fail_first, NULL), -EDOM);
}

struct counted_job {
    struct job job;
    atomic_int *ended;
};

static void sleep_long(struct job *job)
{
    if (wait_sleep(3600 * 1000) == -EINTR)
        ++*CONTAINER_OF(job, struct counted_job, job)->ended;
}

static void destroying_lets_every_job_end(UNUSED void **state)
{
    struct counted_job jobs[10];
    struct pool *pool = NULL;
    atomic_int ended = 0;

    assert_ok(pool_create(2, &pool));
    for (size_t i = 0; i < COUNT_OF(jobs); i++) {
        jobs[i] = (struct counted_job){{sleep_long}, &ended};
        assert_ok(pool_submit(pool, &jobs[i].job));
    }
    pool_destroy(pool);
    assert_int_equal(ended, COUNT_OF(jobs));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_index_runs_once),
        cmocka_unit_test(a_failure_cancels_the_rest_and_is_the_result),
        cmocka_unit_test(destroying_lets_every_job_end),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
