/* The simulated disk itself: a sweep proves nothing unless its cuts really lose and mix writes. */
#include "tests/unit/unit.h"

#include "tests/support/disk.h"

enum {
    OLD = 1,
    NEW = 2
};

static int fill_page(struct disk *disk, uint64_t index, int value)
{
    uint8_t page[DISK_PAGE];

    memset(page, value, sizeof(page));
    return disk_device(disk)->ops->write(disk_device(disk), index * DISK_PAGE, page, sizeof(page));
}

static int sync_disk(struct disk *disk)
{
    return disk_device(disk)->ops->sync(disk_device(disk));
}

static size_t count_bytes(struct disk *disk, uint64_t index, int value)
{
    uint8_t page[DISK_PAGE];
    size_t count = 0;

    assert_ok(disk_device(disk)->ops->read(disk_device(disk), index * DISK_PAGE, page, DISK_PAGE));
    for (size_t i = 0; i < sizeof(page); i++)
        count += page[i] == value;
    return count;
}

static void cuts_keep_what_was_synced_and_do_anything_to_the_rest(UNUSED void **state)
{
    SCOPED_DISK *disk = disk_new(0);
    bool reordered = false, torn = false, torn_in_sector = false, garbled = false, undone = false;

    for (uint64_t index = 0; index < 4; index++)
        assert_ok(fill_page(disk, index, OLD));
    assert_ok(sync_disk(disk));
    assert_ok(fill_page(disk, 1, NEW));
    assert_ok(disk_device(disk)->ops->discard(disk_device(disk), 3 * (uint64_t)DISK_PAGE, GiB));
    assert_ok(fill_page(disk, 2, NEW));
    for (uint64_t seed = 0; seed < 300; seed++) {
        SCOPED_DISK *after = disk_after_cut(disk, seed);
        size_t old = count_bytes(after, 1, OLD), fresh = count_bytes(after, 1, NEW);
        bool last_arrived = count_bytes(after, 2, NEW) == DISK_PAGE;
        assert_int_equal(count_bytes(after, 0, OLD), DISK_PAGE);
        reordered |= old == DISK_PAGE && last_arrived;
        undone |= count_bytes(after, 3, OLD) == DISK_PAGE && last_arrived;
        torn |= old && fresh && old + fresh == DISK_PAGE && old % DISK_SECTOR == 0;
        torn_in_sector |= old + fresh == DISK_PAGE && old % DISK_SECTOR != 0;
        garbled |= old + fresh < DISK_PAGE;
    }
    assert_true(reordered && torn && torn_in_sector && garbled && undone);
}

static void a_failed_sync_loses_its_writes_for_good(UNUSED void **state)
{
    SCOPED_DISK *disk = disk_new(0);

    assert_ok(fill_page(disk, 0, NEW));
    disk_fail(disk, DISK_SYNC, 1, false);
    assert_int_equal(sync_disk(disk), -EIO);
    assert_ok(sync_disk(disk));
    assert_int_equal(count_bytes(disk, 0, NEW), DISK_PAGE);
    SCOPED_DISK *after = disk_after_cut(disk, CUT_KEEPS_ALL);
    assert_int_equal(count_bytes(after, 0, NEW), 0);
}

static void a_full_host_takes_only_overwrites(UNUSED void **state)
{
    SCOPED_DISK *disk = disk_new(0);

    disk_set_room(disk, DISK_PAGE);
    assert_ok(fill_page(disk, 5, OLD));
    assert_int_equal(fill_page(disk, 0, NEW), -ENOSPC);
    assert_ok(fill_page(disk, 5, NEW));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cuts_keep_what_was_synced_and_do_anything_to_the_rest),
        cmocka_unit_test(a_failed_sync_loses_its_writes_for_good),
        cmocka_unit_test(a_full_host_takes_only_overwrites),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
