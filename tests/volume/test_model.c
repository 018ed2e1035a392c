/* Random steps of every kind against a plain directory, over both kinds of base. */
#include "tests/unit/unit.h"

#include "tests/volume/model.h"

enum {
    STEPS = 500
};

static int take_turn(struct model *model)
{
    static const struct {
        int (*action)(struct model *model);
        unsigned per_thousand;
    } actions[] = {
        {model_step, 130},
        {model_use_handle, 60},
        {model_visit_past, 60},
        {model_diff, 20},
        {model_clone, 10},
        {model_apply, 8},
        {model_freeze_under_writers, 4},
    };
    uint64_t draw = random_below(&model->seed, 1000);

    for (size_t i = 0; i < COUNT_OF(actions); i++) {
        if (draw < actions[i].per_thousand)
            return actions[i].action(model);
        draw -= actions[i].per_thousand;
    }
    return model_operate(model);
}

static struct rig_plan plan_for(bool hashed, uint64_t seed)
{
    static const struct rig_plan plans[] = {
        {.settings = {GiB, {HISTORY_ALL}}},
        {.size = 8 * MiB, .settings = {MiB, {HISTORY_SIZE, 256 * MiB}}},
        {.settings = {0, {HISTORY_OFF}}},
        {.size = 8 * MiB, .block_device = true, .settings = {GiB, {HISTORY_SIZE, MiB}}},
    };
    struct rig_plan plan = plans[seed % COUNT_OF(plans)];

    plan.hashed = hashed;
    plan.appetite = (struct appetite){.paths = 30, .bytes = 700 * KiB, .write_max = 200 * KiB};
    return plan;
}

static int run_model(void *hashed, uint64_t seed)
{
    struct rig_plan plan = plan_for(*(bool *)hashed, seed);
    SCOPED_MODEL model = {0};

    TRY(model_begin(&model, &plan, seed));
    for (int i = 0; i < STEPS; i++)
        TRY_IN(take_turn(&model), "step %d", i);
    model_close_handles(&model);
    TRY(rig_close(&model.rig));
    return rig_check(&model.rig);
}

static void follows_a_directory_over_a_posix_base(UNUSED void **state)
{
    assert_ok(trial_run(trial_scale(6, 300), run_model, &(bool){false}));
}

static void follows_a_directory_over_a_hashed_base(UNUSED void **state)
{
    assert_ok(trial_run(trial_scale(4, 300), run_model, &(bool){true}));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(follows_a_directory_over_a_posix_base),
        cmocka_unit_test(follows_a_directory_over_a_hashed_base),
    };

    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
