/* Power cuts at every write and sync, and proof that the sweep notices a missing sync. */
#include "tests/unit/unit.h"

#include <inttypes.h>

#include "tests/volume/sweep.h"

enum {
    WORKLOADS_MIN = 5 /* one of each kind of volume */
};

static int sweep_until_enough(void *context, uint64_t seed)
{
    struct sweep_totals *totals = context;

    TRY(sweep_run(seed, SABOTAGE_NONE, totals));
    print_message("%" PRIu64 " states from %" PRIu64 " cuts\n", totals->states, totals->cuts);
    return seed >= WORKLOADS_MIN && totals->states >= trial_scale(10000, 1000000) ? STOP : 0;
}

static void every_cut_leaves_an_acknowledged_prefix(UNUSED void **state)
{
    static const enum step_kind required[] = {
        STEP_OPERATION, STEP_SYNC,  STEP_CLEAN,  STEP_REMOUNT,  STEP_FREEZE,
        STEP_FORGET,    STEP_BEGIN, STEP_COMMIT, STEP_ROLLBACK, STEP_SNAPSHOT};
    struct sweep_totals totals = {0};

    assert_ok(trial_run(UINT32_MAX, sweep_until_enough, &totals));
    for (int kind = 0; kind < STEP_KINDS; kind++)
        print_message("%8" PRIu64 " %s\n", totals.states_by_step[kind], step_name(kind));
    print_message("%8" PRIu64 " recovery\n%8" PRIu64 " with slots in reuse\n",
                  totals.states_in_recovery, totals.states_with_reuse);
    if (trial_is_replay())
        return;
    for (size_t i = 0; i < COUNT_OF(required); i++)
        assert_true(totals.states_by_step[required[i]] > 0);
    assert_true(totals.states_in_recovery > 0);
    assert_true(totals.states_with_reuse > 0);
}

static void one_removed_sync_is_caught(UNUSED void **state)
{
    int rc = sweep_run(1, SABOTAGE_ONE_ASKED_SYNC, &(struct sweep_totals){0});

    assert_int_not_equal(rc, 0);
    print_message("caught: %s\n", error_text(rc));
    assert_non_null(strstr(error_text(rc), "was acknowledged"));
}

static void removed_ordering_syncs_are_caught(UNUSED void **state)
{
    int rc = sweep_run(1, SABOTAGE_OWN_SYNCS, &(struct sweep_totals){0});

    assert_int_not_equal(rc, 0);
    print_message("caught: %s\n", error_text(rc));
    assert_non_null(strstr(error_text(rc), ": cut "));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_cut_leaves_an_acknowledged_prefix),
        cmocka_unit_test(one_removed_sync_is_caught),
        cmocka_unit_test(removed_ordering_syncs_are_caught),
    };

    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
