/* Full volumes and full hosts, giving space back, write amplification, and what an open reads. */
#include "tests/unit/unit.h"

#include <inttypes.h>
#include <stdio.h>

#include "tests/support/rig.h"

enum {
    BLOCK = 4096,
    ROOM = 16 << 20
};

/* A fixed volume of ROOM bytes, or a growing one on a host that has that much. */
static void begin_confined(struct rig *rig, bool fixed, enum history_kind history)
{
    struct rig_plan plan = {.hashed = true,
                            .size = fixed ? ROOM : 0,
                            .settings = {GiB, {history, 256 * MiB}},
                            .rare_checkpoints = true};

    assert_ok(rig_prepare(rig, &plan, &(uint64_t){1}));
    disk_set_room(rig->disk, ROOM);
    assert_ok(rig_format(rig));
}

static uint64_t available(const struct rig *rig)
{
    struct volume_space space;

    assert_ok(volume_space(rig->volume, &space));
    assert_true(space.available <= space.total && space.total <= ROOM);
    return space.available;
}

/* Appends until ENOSPC, and gives the size that the file has reached. */
static uint64_t fill(const struct rig *rig, const char *name, uint64_t seed)
{
    uint64_t ino, size = 0;
    struct attr attr;
    int rc;

    assert_ok(rig_create(rig, name, &ino));
    for (uint64_t step = 64 * KiB; step >= BLOCK; step /= 4) {
        while ((rc = rig_write(rig, ino, size, step, seed)) == 0)
            size += step;
        if (rc != -ENOSPC)
            assert_ok(rc);
    }
    assert_ok(tree_getattr(rig_tree(rig), ino, &attr));
    assert_int_equal(attr.size, size);
    return size;
}

/* What df promises fits, and little more does. */
static uint64_t fill_as_promised(const struct rig *rig, const char *name, uint64_t seed)
{
    uint64_t promised = available(rig);
    uint64_t size = fill(rig, name, seed);

    assert_in_range(size, promised - promised / 50, promised + promised / 10 + 256 * KiB);
    assert_in_range(available(rig), 0, 256 * KiB);
    return size;
}

static void unlink_name(const struct rig *rig, const char *name)
{
    assert_ok(volume_unlink(rig->volume, &rig_caller, ROOT_INO, name));
}

static void check_deleting_makes_room(bool fixed, enum history_kind history)
{
    SCOPED_RIG rig = {0};

    begin_confined(&rig, fixed, history);
    uint64_t first = fill_as_promised(&rig, "file", 0);
    assert_true(first > ROOM * 2 / 3);
    for (uint64_t round = 1; round <= 4; round++) {
        assert_ok(volume_sync(rig.volume));
        if (round & 1)
            assert_ok(volume_clean(rig.volume));
        if (round & 2)
            assert_ok(rig_remount(&rig));
        assert_ok(rig_verify_path(&rig, "file", round - 1));
        unlink_name(&rig, "file");
        assert_true(fill_as_promised(&rig, "file", round) > first - first / 10);
    }
    assert_ok(rig_close(&rig));
    assert_ok(rig_check(&rig));
}

static void a_full_volume_recovers_by_deleting(UNUSED void **state)
{
    check_deleting_makes_room(true, HISTORY_OFF);
    check_deleting_makes_room(true, HISTORY_SIZE);
}

static void a_full_host_recovers_by_deleting(UNUSED void **state)
{
    check_deleting_makes_room(false, HISTORY_OFF);
    check_deleting_makes_room(false, HISTORY_SIZE);
}

static void a_full_volume_or_host_recovers_by_freezing(UNUSED void **state)
{
    for (int fixed = 0; fixed < 2; fixed++) {
        SCOPED_RIG rig = {0};
        begin_confined(&rig, fixed, HISTORY_SIZE);
        uint64_t first = fill(&rig, "frozen", 1);
        assert_ok(rig_freeze(&rig));
        assert_true(fill_as_promised(&rig, "later", 2) > first - first / 10);
        assert_ok(rig_remount(&rig));
        assert_ok(rig_verify_path(&rig, "frozen", 1));
        assert_ok(rig_verify_path(&rig, "later", 2));
        assert_ok(rig_check(&rig));
    }
}

static void a_full_volume_recovers_by_discarding_or_rolling_back(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    SCOPED_VIEW *base = NULL;

    begin_confined(&rig, true, HISTORY_SIZE);
    uint64_t first = fill(&rig, "file", 1);
    assert_ok(view_open(rig.volume, VERSION_BASE, &base));
    assert_ok(history_restore(rig.volume, base, "", EVENT_DISCARD));
    view_close(TAKE(base));
    assert_ok(transaction_begin(rig.volume));
    assert_true(fill(&rig, "file", 2) > first - first / 10);
    assert_ok(transaction_rollback(rig.volume));
    assert_ok(transaction_begin(rig.volume));
    assert_true(fill(&rig, "file", 3) > first - first / 10);
    assert_ok(rig_remount(&rig));
    assert_true(fill(&rig, "file", 4) > first - first / 10);
    assert_ok(rig_check(&rig));
}

static void a_snapshot_keeps_its_space_until_it_is_deleted(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    SCOPED_VIEW *view = NULL;
    uint64_t ino, version;

    begin_confined(&rig, true, HISTORY_SIZE);
    assert_ok(rig_put(&rig, "kept", 6 * MiB, 1, &ino));
    assert_ok(snapshot_create(rig.volume, "snapshot", &version));
    unlink_name(&rig, "kept");
    assert_in_range(fill_as_promised(&rig, "filler", 2), MiB, ROOM - 6 * MiB);
    assert_ok(view_open(rig.volume, version, &view));
    assert_ok(rig_verify(view_tree(view), ino, 0, 6 * MiB, 1));
    view_close(TAKE(view));
    assert_ok(snapshot_delete(rig.volume, "snapshot"));
    assert_ok(rig_put(&rig, "more", 5 * MiB, 3, NULL));
}

/* A long name that does not compress. */
static struct shown numbered(unsigned number)
{
    struct shown name;
    uint8_t noise[100];
    SCOPED_BUF text = {0};

    random_bytes(&(uint64_t){number}, noise, sizeof(noise));
    text_hex(&text, span_of(noise, sizeof(noise)));
    snprintf(name.text, sizeof(name.text), "%s", buf_string(&text));
    return name;
}

/* Here the checkpoint is what fills the volume, and each deletion must be logged. */
static void a_volume_full_of_names_can_be_emptied(UNUSED void **state)
{
    for (int fixed = 0; fixed < 2; fixed++) {
        SCOPED_RIG rig = {0};
        unsigned count = 0;
        uint64_t ino;
        int rc;
        begin_confined(&rig, fixed, HISTORY_SIZE);
        while ((rc = rig_create(&rig, numbered(count).text, &ino)) == 0)
            count++;
        assert_int_equal(rc, -ENOSPC);
        assert_true(count > 3000);
        assert_ok(rig_remount(&rig));
        while (count--)
            unlink_name(&rig, numbered(count).text);
        assert_true(fill(&rig, "file", 1) > ROOM * 2 / 3);
        assert_ok(rig_check(&rig));
    }
}

enum {
    NAMES = 2000
};

/* Many names and one file, which leaves just the room that a transaction asks for. */
static void begin_when_nearly_full(struct rig *rig, bool fixed, struct listing *before)
{
    struct attr file;
    int rc;

    begin_confined(rig, fixed, HISTORY_SIZE);
    for (unsigned i = 0; i < NAMES; i++)
        assert_ok(rig_put(rig, numbered(i).text, 8, i, NULL));
    fill(rig, "file", 1);
    assert_ok(tree_resolve(rig_tree(rig), "file", &file));
    assert_int_equal(transaction_begin(rig->volume), -ENOSPC);
    do {
        file.size -= 256 * KiB;
        assert_ok(volume_setattr(rig->volume, &rig_caller, file.ino, &file, ATTR_SIZE, NULL));
        rc = transaction_begin(rig->volume);
    } while (rc == -ENOSPC);
    assert_ok(rc);
    assert_true(file.size > ROOM / 2);
    assert_ok(listing_of_tree(rig_tree(rig), before));
}

/* With the names gone a checkpoint is small, and data takes the room that they will need again. */
static void swap_names_for_data(const struct rig *rig)
{
    for (unsigned i = 0; i < NAMES; i++)
        unlink_name(rig, numbered(i).text);
    assert_ok(volume_clean(rig->volume));
    fill(rig, "filler", 2);
    assert_ok(volume_sync(rig->volume));
}

static void check_undone(struct rig *rig, const struct listing *before)
{
    assert_false(rig_in_transaction(rig));
    assert_ok(listing_expect(before, rig_tree(rig), SAME_INOS | SAME_MTIMES));
    rig_swap_disk(rig, disk_after_cut(rig->disk, CUT_LOSES_ALL));
    assert_ok(rig_open(rig));
    assert_ok(listing_expect(before, rig_tree(rig), SAME_INOS | SAME_MTIMES));
    unlink_name(rig, "file");
    assert_ok(rig_put(rig, "afterwards", MiB, 3, NULL));
    assert_ok(rig_check(rig));
}

/* The next open is cut off at one write or sync after another, and the one after must work. */
static void check_undone_after_crashes(const struct rig *rig, const struct listing *before)
{
    for (uint64_t nth = 1;; nth += trial_scale(5, 1)) {
        SCOPED_RIG crashed = rig_twin(rig, disk_after_cut(rig->disk, CUT_KEEPS_ALL));
        disk_fail(crashed.disk, DISK_WRITE | DISK_SYNC, nth, true);
        int rc = rig_open(&crashed);
        if (!disk_heal(crashed.disk)) {
            assert_ok(rc);
            check_undone(&crashed, before);
            return;
        }
        rig_swap_disk(&crashed, disk_after_cut(crashed.disk, nth));
        assert_ok(rig_open(&crashed));
        assert_false(rig_in_transaction(&crashed));
        assert_ok(rig_verify_path(&crashed, numbered(nth).text, nth));
        unlink_name(&crashed, "file");
    }
}

static void a_transaction_that_could_begin_can_be_undone(UNUSED void **state)
{
    for (int fixed = 0; fixed < 2; fixed++) {
        SCOPED_RIG rig = {0};
        SCOPED_LISTING before = {0};
        begin_when_nearly_full(&rig, fixed, &before);
        swap_names_for_data(&rig);
        check_undone_after_crashes(&rig, &before);
        assert_ok(transaction_rollback(rig.volume));
        check_undone(&rig, &before);
    }
}

/* A copy that was made without its reserve, or a host that cannot keep one. */
static void with_no_room_to_undo_it_a_volume_opens_for_reading(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    SCOPED_LISTING before = {0};
    uint64_t ino;

    begin_confined(&rig, false, HISTORY_SIZE);
    assert_ok(rig_put(&rig, "file", KiB, 1, NULL));
    assert_ok(listing_of_tree(rig_tree(&rig), &before));
    assert_ok(transaction_begin(rig.volume));
    unlink_name(&rig, "file");
    assert_ok(rig_close(&rig));
    disk_drop_zeroes(rig.disk, DISK_SLOT);
    disk_set_room(rig.disk, 0);
    assert_ok(rig_open(&rig));
    assert_ok(listing_expect(&before, rig_tree(&rig), SAME_INOS | SAME_MTIMES));
    assert_int_equal(rig_create(&rig, "refused", &ino), -EROFS);
    disk_set_room(rig.disk, ROOM);
    assert_ok(rig_remount(&rig));
    check_undone(&rig, &before);
}

/* It may be refused, but must not leave a tree whose checkpoint no longer fits. */
static void a_revert_that_brings_back_too_much_leaves_a_way_out(UNUSED void **state)
{
    for (int fixed = 0; fixed < 2; fixed++) {
        SCOPED_RIG rig = {0};
        SCOPED_VIEW *empty = NULL;
        SCOPED_VIEW *named = NULL;
        struct attr dir, file;
        int rc;
        begin_confined(&rig, fixed, HISTORY_OFF);
        assert_ok(volume_make(rig.volume, &rig_caller, ROOT_INO, "dir",
                              &(struct new_inode){S_IFDIR | 0755}, &dir));
        assert_ok(view_open(rig.volume, VERSION_NOW, &empty));
        for (unsigned i = 0; i < NAMES; i++)
            assert_ok(volume_make(rig.volume, &rig_caller, dir.ino, numbered(i).text,
                                  &(struct new_inode){S_IFREG | 0644}, NULL));
        assert_ok(view_open(rig.volume, VERSION_NOW, &named));
        assert_ok(history_restore(rig.volume, empty, "dir", EVENT_REVERT));
        fill(&rig, "file", 1);
        assert_ok(tree_resolve(rig_tree(&rig), "file", &file));
        while ((rc = history_restore(rig.volume, named, "dir", EVENT_REVERT)) == -ENOSPC) {
            file.size -= 128 * KiB;
            assert_ok(volume_setattr(rig.volume, &rig_caller, file.ino, &file, ATTR_SIZE, NULL));
        }
        assert_ok(rc);
        unlink_name(&rig, "file");
        assert_ok(rig_put(&rig, "afterwards", MiB, 3, NULL));
    }
}

/* Someone else takes all that the host has left, at any moment of a segment's life. */
static void a_host_that_fills_suddenly_loses_nothing(UNUSED void **state)
{
    for (uint64_t size = 3 * MiB; size < 3 * MiB + 128 * KiB; size += 40 * KiB) {
        SCOPED_RIG rig = {0};
        begin_confined(&rig, false, HISTORY_SIZE);
        assert_ok(rig_put(&rig, "early", size, 1, NULL));
        assert_ok(rig_put(&rig, "spare", 2 * MiB, 2, NULL));
        uint64_t ino;
        assert_ok(rig_create(&rig, "late", &ino));
        disk_set_room(rig.disk, 0);
        assert_int_equal(rig_write(&rig, ino, 0, ROOM, 3), -ENOSPC);
        assert_ok(volume_sync(rig.volume));
        unlink_name(&rig, "spare");
        assert_ok(rig_remount(&rig));
        assert_ok(rig_verify_path(&rig, "early", 1));
        disk_set_room(rig.disk, ROOM);
        assert_ok(rig_put(&rig, "afterwards", 4 * MiB, 4, NULL));
        assert_ok(rig_check(&rig));
    }
}

static void an_emptied_volume_gives_its_space_back(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    uint64_t size = trial_scale(64 * MiB, GiB);

    assert_ok(rig_begin(&rig, &(struct rig_plan){.rare_checkpoints = true}, &(uint64_t){1}));
    for (unsigned i = 0; i < size / (32 * KiB); i++)
        assert_ok(rig_put(&rig, numbered(i).text, 32 * KiB, i, NULL));
    assert_ok(volume_sync(rig.volume));
    assert_true(disk_counts(rig.disk).allocated >= size);
    for (unsigned i = 0; i < size / (32 * KiB); i++)
        unlink_name(&rig, numbered(i).text);
    assert_ok(volume_clean(rig.volume));
    print_message("after %s: %s\n", shown_size(size).text,
                  shown_size(disk_counts(rig.disk).allocated).text);
    assert_in_range(disk_counts(rig.disk).allocated, 1, 4 * MiB - 1);
}

static void a_file_that_was_open_at_a_crash_is_reclaimed(UNUSED void **state)
{
    SCOPED_RIG rig = {0};
    struct attr attr;
    uint64_t ino;

    begin_confined(&rig, true, HISTORY_OFF);
    assert_ok(rig_put(&rig, "open", 10 * MiB, 1, &ino));
    assert_ok(volume_hold(rig.volume, ino, NULL));
    unlink_name(&rig, "open");
    assert_ok(volume_clean(rig.volume));
    assert_ok(rig_verify(rig_tree(&rig), ino, 0, 10 * MiB, 1));
    rig_swap_disk(&rig, disk_after_cut(rig.disk, CUT_KEEPS_ALL));
    assert_ok(rig_open(&rig));
    assert_int_equal(tree_getattr(rig_tree(&rig), ino, &attr), -ESTALE);
    assert_ok(rig_put(&rig, "next", 10 * MiB, 2, NULL));
}

static void check_wear(struct disk *disk, uint64_t size)
{
    uint64_t slots = size / DISK_SLOT, least = UINT64_MAX, most = 0;
    uint64_t mean = disk_counts(disk).bytes_written / slots;

    /* The first slot holds the label and the anchors. */
    for (uint64_t slot = 1; slot < slots; slot++) {
        least = min_u64(least, disk_slot_wear(disk, slot));
        most = max_u64(most, disk_slot_wear(disk, slot));
    }
    print_message("writes per slot: least %.1f, mean %.1f, most %.1f, first slot %.1f\n",
                  (double)least / DISK_SLOT, (double)mean / DISK_SLOT, (double)most / DISK_SLOT,
                  (double)disk_slot_wear(disk, 0) / DISK_SLOT);
    assert_in_range(least, mean / 2, mean);
    assert_in_range(most, mean, mean * 2);
    assert_in_range(disk_slot_wear(disk, 0), 0, mean * 2);
}

static void check_overwrites(enum history_kind history)
{
    uint64_t size = trial_scale(32 * MiB, 256 * MiB), laps = trial_scale(4, 20);
    uint64_t blocks = size * 7 / 10 / BLOCK, seed = 1, ino;
    struct rig_plan plan = {
        .size = size, .settings = {GiB, {history, 256 * MiB}}, .rare_checkpoints = true};
    SCOPED_FREE uint32_t *writes = calloc(blocks, sizeof(*writes));
    SCOPED_RIG rig = {0};

    assert_non_null(writes);
    assert_ok(rig_begin(&rig, &plan, &seed));
    assert_ok(rig_put(&rig, "file", blocks * BLOCK, 0, &ino));
    uint64_t before = disk_counts(rig.disk).bytes_written;
    for (uint64_t i = 0; i < laps * size / BLOCK; i++) {
        uint64_t block = random_below(&seed, blocks);
        assert_ok(rig_write(&rig, ino, block * BLOCK, BLOCK, ++writes[block]));
    }
    assert_ok(rig_remount(&rig));
    double factor = (double)(disk_counts(rig.disk).bytes_written - before) / (double)(laps * size);
    print_message("%s, history %s: write amplification %.2f\n", shown_size(size).text,
                  history == HISTORY_OFF ? "off" : "default", factor);
    for (uint64_t block = 0; block < blocks; block++)
        assert_ok(rig_verify(rig_tree(&rig), ino, block * BLOCK, BLOCK, writes[block]));
    assert_ok(rig_check(&rig));
    check_wear(rig.disk, size);
    assert_true(factor <= 3.0);
}

static void random_overwrites_at_70_percent_cost_little_and_spread(UNUSED void **state)
{
    check_overwrites(HISTORY_OFF);
    check_overwrites(HISTORY_SIZE);
}

static uint64_t bytes_read_by_open(const struct rig *rig)
{
    assert_ok(volume_sync(rig->volume));
    SCOPED_RIG twin = rig_twin(rig, disk_after_cut(rig->disk, CUT_LOSES_ALL));
    assert_ok(rig_open(&twin));
    assert_int_equal(rig_version(&twin), rig_version(rig));
    return disk_counts(twin.disk).bytes_read;
}

/* The worst of cuts that are spread over the 80 MiB after `size`, so over a checkpoint's span. */
static void check_open_at(const struct rig *rig, uint64_t ino, uint64_t *written, uint64_t size)
{
    static uint8_t filler[MiB];
    struct volume_usage usage;
    uint64_t worst = 0;

    memset(filler, 'x', sizeof(filler));
    for (; *written < size + 80 * MiB; *written += MiB) {
        assert_ok(volume_write(rig->volume, &rig_caller, ino, *written, span_of(filler, MiB)));
        if (*written >= size && *written % (trial_scale(16, 2) * MiB) == 0)
            worst = max_u64(worst, bytes_read_by_open(rig));
    }
    assert_ok(volume_usage(rig->volume, &usage));
    assert_true(usage.disk_bytes >= size);
    print_message("%s: an open reads at most %s; the checkpoint has %s\n", shown_size(size).text,
                  shown_size(worst).text, shown_size(usage.metadata_bytes).text);
    assert_in_range(worst, 1, 64 * MiB + usage.metadata_bytes + MiB);
}

static void an_open_reads_a_checkpoint_and_a_bounded_log(UNUSED void **state)
{
    struct rig_plan plan = {.settings = VOLUME_DEFAULT_SETTINGS, .rare_checkpoints = true};
    SCOPED_RIG rig = {0};
    uint64_t ino, written = 0;

    assert_ok(rig_begin(&rig, &plan, &(uint64_t){1}));
    assert_ok(rig_create(&rig, "file", &ino));
    check_open_at(&rig, ino, &written, GiB);
    if (trial_scale(false, true))
        check_open_at(&rig, ino, &written, 10 * GiB);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_full_volume_recovers_by_deleting),
        cmocka_unit_test(a_full_host_recovers_by_deleting),
        cmocka_unit_test(a_full_volume_or_host_recovers_by_freezing),
        cmocka_unit_test(a_full_volume_recovers_by_discarding_or_rolling_back),
        cmocka_unit_test(a_snapshot_keeps_its_space_until_it_is_deleted),
        cmocka_unit_test(a_volume_full_of_names_can_be_emptied),
        cmocka_unit_test(a_transaction_that_could_begin_can_be_undone),
        cmocka_unit_test(with_no_room_to_undo_it_a_volume_opens_for_reading),
        cmocka_unit_test(a_revert_that_brings_back_too_much_leaves_a_way_out),
        cmocka_unit_test(a_host_that_fills_suddenly_loses_nothing),
        cmocka_unit_test(an_emptied_volume_gives_its_space_back),
        cmocka_unit_test(a_file_that_was_open_at_a_crash_is_reclaimed),
        cmocka_unit_test(random_overwrites_at_70_percent_cost_little_and_spread),
        cmocka_unit_test(an_open_reads_a_checkpoint_and_a_bounded_log),
    };

    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
