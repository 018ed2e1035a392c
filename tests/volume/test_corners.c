/* Corners that random workloads do not reach: last slots, bad sectors and scattered files. */
#include "tests/unit/unit.h"

#include <stdio.h>

#include "tests/support/rig.h"

static void begin(struct rig *rig, uint64_t size)
{
    struct rig_plan plan = {.size = size, .settings = {GiB, {HISTORY_OFF}}};

    assert_ok(rig_begin(rig, &plan, &(uint64_t){1}));
}

static void a_transaction_that_fills_the_volume_rolls_back(UNUSED void **state)
{
    const uint64_t pieces = 20000;
    SCOPED_RIG rig = {0};
    uint64_t scattered, filler, offset = 0;
    struct attr attr;
    int rc = 0;

    begin(&rig, 8 * MiB);
    assert_ok(rig_create(&rig, "scattered", &scattered));
    for (uint64_t i = 0; i < pieces; i++)
        assert_ok(rig_write(&rig, scattered, i * 16, 8, 1));
    assert_ok(transaction_begin(rig.volume));
    assert_ok(rig_write(&rig, scattered, 0, 8, 2));
    assert_ok(rig_create(&rig, "filler", &filler));
    while (rc == 0)
        rc = rig_write(&rig, filler, offset += 4 * KiB, 4 * KiB, 3);
    assert_int_equal(rc, -ENOSPC);

    assert_ok(rig_remount(&rig));
    assert_int_equal(tree_resolve(rig_tree(&rig), "filler", &attr), -ENOENT);
    for (uint64_t i = 0; i < pieces; i += 99)
        assert_ok(rig_verify(rig_tree(&rig), scattered, i * 16, 8, 1));
    assert_ok(rig_put(&rig, "after", MiB, 4, NULL));
}

static void many_deletions_on_a_full_host_leave_a_way_out(UNUSED void **state)
{
    const int files = 1500;
    SCOPED_RIG rig = {0};
    char name[32];

    assert_ok(rig_prepare(&rig, &(struct rig_plan){.settings = {GiB}}, &(uint64_t){1}));
    for (int i = 0; i < files; i++) {
        snprintf(name, sizeof(name), "file-%d", i);
        assert_ok(rig_put_in_base(&rig, name, 0, 0));
    }
    assert_ok(rig_format(&rig));
    assert_ok(rig_put(&rig, "large", 2 * MiB, 1, NULL));
    disk_set_room(rig.disk, disk_counts(rig.disk).allocated);
    for (int i = 0; i < files; i++) {
        snprintf(name, sizeof(name), "file-%d", i);
        assert_ok(volume_unlink(rig.volume, &rig_caller, ROOT_INO, name));
    }
    assert_ok(rig_remount(&rig));
    assert_ok(volume_unlink(rig.volume, &rig_caller, ROOT_INO, "large"));
    assert_ok(rig_put(&rig, "after", 256 * KiB, 2, NULL));
    assert_ok(rig_check(&rig));
}

static void no_single_block_takes_the_tree_after_a_clean(UNUSED void **state)
{
    static const uint8_t zeroes[DISK_PAGE];
    SCOPED_RIG rig = {0};
    struct attr attr;

    begin(&rig, 0);
    assert_ok(rig_put(&rig, "file", 100, 1, NULL));
    assert_ok(volume_clean(rig.volume));
    assert_ok(rig_close(&rig));
    for (uint64_t offset = DISK_PAGE; offset < disk_counts(rig.disk).length; offset += DISK_PAGE) {
        SCOPED_RIG twin = rig_twin(&rig, disk_copy(rig.disk));
        disk_damage(twin.disk, offset, zeroes, sizeof(zeroes));
        assert_ok(rig_open(&twin));
        assert_ok(tree_resolve(rig_tree(&twin), "file", &attr));
    }
}

/* A disk with one sector that cannot be read. It also counts its reads. */
struct worn {
    struct device device;
    struct device_ops ops;
    struct device *disk;
    uint64_t bad;
    uint64_t reads;
};

static struct device *disk_under(struct device *device)
{
    return CONTAINER_OF(device, struct worn, device)->disk;
}

static int worn_read(struct device *device, uint64_t offset, void *out, size_t size)
{
    struct worn *worn = CONTAINER_OF(device, struct worn, device);

    worn->reads++;
    if (worn->bad >= offset && worn->bad - offset < size)
        return fail(EIO, "a bad sector");
    return worn->disk->ops->read(worn->disk, offset, out, size);
}

static int worn_write(struct device *device, uint64_t offset, const void *data, size_t size)
{
    return disk_under(device)->ops->write(disk_under(device), offset, data, size);
}

static int worn_sync(struct device *device)
{
    return disk_under(device)->ops->sync(disk_under(device));
}

static int worn_discard(struct device *device, uint64_t offset, uint64_t size)
{
    return disk_under(device)->ops->discard(disk_under(device), offset, size);
}

static int worn_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    return disk_under(device)->ops->reserve(disk_under(device), offset, size);
}

static int worn_usage(struct device *device, struct device_usage *usage)
{
    return disk_under(device)->ops->usage(disk_under(device), usage);
}

static void wear(struct rig *rig, struct worn *worn, uint64_t bad)
{
    assert_ok(rig_close(rig));
    *worn = (struct worn){
        {&worn->ops, "worn"},
        {worn_read, worn_write, worn_sync, worn_discard, worn_reserve, NULL, worn_usage},
        disk_device(rig->disk),
        bad};
    rig->wrapper = &worn->device;
    assert_ok(rig_open(rig));
}

static void a_bad_sector_costs_only_its_own_data(UNUSED void **state)
{
    struct worn worn;
    SCOPED_RIG rig = {0};
    uint64_t hit, churn;

    begin(&rig, 8 * MiB);
    assert_ok(rig_put(&rig, "hit", 8 * KiB, 1, &hit));
    assert_ok(rig_put(&rig, "spared", 8 * KiB, 2, NULL));
    assert_ok(rig_create(&rig, "churn", &churn));
    assert_ok(volume_sync(rig.volume));
    wear(&rig, &worn, rig_locate(&rig, 0, 1));
    assert_int_equal(rig_verify_path(&rig, "hit", 1), -EIO);
    for (uint64_t round = 0; round < 30; round++)
        assert_ok(rig_write(&rig, churn, 0, MiB, round + 3));
    assert_ok(volume_clean(rig.volume));
    assert_ok(rig_verify_path(&rig, "spared", 2));
    for (uint64_t block = 1; block < 31; block++)
        wear(&rig, &worn, block * DISK_PAGE);
    assert_ok(rig_verify_path(&rig, "spared", 2));
}

static void clean_gathers_a_scattered_file(UNUSED void **state)
{
    const uint64_t blocks = 2048, block = 4 * KiB;
    struct worn worn;
    SCOPED_RIG rig = {0};
    uint64_t ino;

    begin(&rig, 0);
    assert_ok(rig_create(&rig, "file", &ino));
    for (uint64_t i = 0; i < blocks; i++)
        assert_ok(rig_write(&rig, ino, i * 701 % blocks * block, block, 1));
    assert_ok(volume_clean(rig.volume));
    wear(&rig, &worn, UINT64_MAX);
    worn.reads = 0;
    assert_ok(rig_verify_path(&rig, "file", 1));
    assert_in_range(worn.reads, 1, blocks / 4);
}

static void a_removed_journal_stays_removed_after_a_kill(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    struct attr attr;

    begin(&rig, 0);
    assert_ok(rig_put(&rig, "journal", 512, 1, NULL));
    assert_ok(volume_sync(rig.volume));
    assert_ok(volume_unlink(rig.volume, &rig_caller, ROOT_INO, "journal"));
    rig_swap_disk(&rig, disk_copy(rig.disk));
    assert_ok(rig_open(&rig));
    assert_int_equal(tree_resolve(rig_tree(&rig), "journal", &attr), -ENOENT);
}

static int ignore_base(UNUSED void *context, UNUSED const char *address)
{
    return 0;
}

static void forget_wipes_what_history_no_longer_names(UNUSED void **state)
{
    SCOPED_RIG rig = {0};

    begin(&rig, 8 * MiB);
    assert_ok(rig_put(&rig, "secret", 512 * KiB, 7, NULL));
    assert_ok(volume_unlink(rig.volume, &rig_caller, ROOT_INO, "secret"));
    assert_ok(volume_clean(rig.volume));
    assert_int_not_equal(rig_locate(&rig, 0, 7), UINT64_MAX);
    assert_int_equal(history_forget(rig.volume, "secret", ignore_base, NULL), -ENOENT);
    assert_int_equal(rig_locate(&rig, 0, 7), UINT64_MAX);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_transaction_that_fills_the_volume_rolls_back),
        cmocka_unit_test(many_deletions_on_a_full_host_leave_a_way_out),
        cmocka_unit_test(no_single_block_takes_the_tree_after_a_clean),
        cmocka_unit_test(a_bad_sector_costs_only_its_own_data),
        cmocka_unit_test(clean_gathers_a_scattered_file),
        cmocka_unit_test(a_removed_journal_stays_removed_after_a_kill),
        cmocka_unit_test(forget_wipes_what_history_no_longer_names),
    };

    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
