/* The write-behind wrapper keeps the contract of a device. */
#include "tests/unit/unit.h"

#include "delta/log/behind.h"
#include "tests/support/disk.h"

enum {
    SLOTS = 24,
    SIZE = SLOTS * DISK_SLOT
};

static uint8_t model[SIZE], found[SIZE];

static void assert_holds_model(struct device *device, uint64_t offset, size_t size)
{
    assert_ok(device->ops->read(device, offset, found, size));
    assert_true(memcmp(found, model + offset, size) == 0);
}

static void assert_durable(struct disk *disk)
{
    SCOPED_DISK *cut = disk_after_cut(disk, CUT_LOSES_ALL);

    assert_holds_model(disk_device(cut), 0, SIZE);
}

static int write_filled(struct device *device, uint64_t offset, size_t size, uint8_t byte)
{
    memset(found, byte, size);
    TRY(device->ops->write(device, offset, found, size));
    memset(model + offset, byte, size);
    return 0;
}

static void test_reads_and_syncs_see_every_write(UNUSED void **state)
{
    SCOPED_DISK *disk = disk_new(0);
    SCOPED_DEVICE *device = disk_device(disk);
    uint64_t seed = 1;

    memset(model, 0, SIZE);
    assert_ok(device_write_behind(&device));
    for (int step = 1; step <= 600; step++) {
        uint64_t slot = next_random(&seed) % (SLOTS - 1) * DISK_SLOT;
        uint64_t inside = slot + next_random(&seed) % DISK_SLOT;
        assert_ok(write_filled(device, slot, DISK_SLOT, (uint8_t)step));
        if (step % 7 == 0)
            assert_ok(write_filled(device, inside, DISK_PAGE, (uint8_t)~step));
        assert_holds_model(device, inside, DISK_SLOT);
        if (step % 50 == 0) {
            assert_ok(device->ops->sync(device));
            assert_durable(disk);
        }
    }
}

static void test_a_failed_write_is_reported_and_not_lost(UNUSED void **state)
{
    SCOPED_DISK *disk = disk_new(0);
    SCOPED_DEVICE *device = disk_device(disk);
    uint64_t slot = 0;

    memset(model, 0, SIZE);
    assert_ok(device_write_behind(&device));
    disk_fail(disk, DISK_WRITE, 1, true);
    while (write_filled(device, slot * DISK_SLOT, DISK_SLOT, (uint8_t)(slot + 1)) == 0)
        assert_in_range(++slot, 1, SLOTS - 1);
    assert_int_equal(device_drain(device), -EIO);
    assert_int_equal(device->ops->sync(device), -EIO);
    assert_holds_model(device, 0, SIZE);

    assert_true(disk_heal(disk));
    assert_ok(device->ops->sync(device));
    assert_durable(disk);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_reads_and_syncs_see_every_write),
        cmocka_unit_test(test_a_failed_write_is_reported_and_not_lost),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
