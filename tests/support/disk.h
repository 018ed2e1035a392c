/*
 * A simulated device. It keeps what a reader sees apart from what a power cut would leave, can fail
 * any call, can run out of room, and counts its traffic. Copies share their pages, so a test can
 * take one at every write.
 */
#pragma once

#include "common/bytes.h"
#include "delta/log/device.h"

enum {
    DISK_SECTOR = 512,
    DISK_PAGE = 4096,
    DISK_SLOT = 128 * 1024
};

enum disk_call {
    DISK_READ = 1 << 0,
    DISK_WRITE = 1 << 1,
    DISK_SYNC = 1 << 2,
    DISK_DISCARD = 1 << 3,
    DISK_RESERVE = 1 << 4,
    DISK_USAGE = 1 << 5,
    DISK_ANY_CALL = (1 << 6) - 1
};

struct disk_counts {
    uint64_t bytes_read;
    uint64_t bytes_written;
    uint64_t reads;
    uint64_t writes;
    uint64_t syncs;
    uint64_t discards;
    uint64_t failures;
    uint64_t pages_at_risk; /* changed since the last sync */
    uint64_t allocated;     /* bytes, now */
    uint64_t length;
};

struct disk;

/* A `capacity` makes it a block device, which keeps the bytes that are discarded. 0 is a file. */
struct disk *disk_new(uint64_t capacity);
void disk_free(struct disk *disk);
DEFINE_SCOPED(struct disk *, disk_free)
#define SCOPED_DISK SCOPED(disk_free_scoped) struct disk
/* Lives as long as the disk. Closing it does nothing. */
struct device *disk_device(struct disk *disk);

/* The disk as a killed process leaves it: what was not synced is readable, and still at risk. */
struct disk *disk_copy(struct disk *disk);
/*
 * The disk after a power cut. The seed picks what becomes of the sectors and discards that were not
 * synced: they survive, vanish, arrive out of order, tear, or leave their 4 KiB block garbled.
 */
struct disk *disk_after_cut(struct disk *disk, uint64_t seed);
/* Seeds with a fixed meaning. */
enum {
    CUT_LOSES_ALL,
    CUT_KEEPS_ALL
};

/* Calls `observe` after each write and discard, and before and after each sync. NULL ends it. */
typedef void disk_observer(void *context, struct disk *disk);
void disk_observe(struct disk *disk, disk_observer *observe, void *context);

/*
 * The `nth` of the `calls` from now fails with EIO; with `lasting`, so do all later ones. A failed
 * write leaves half its bytes. After a failed sync, as on Linux, what it should have saved stays
 * readable but no later sync saves it.
 */
void disk_fail(struct disk *disk, unsigned calls, uint64_t nth, bool lasting);
/* Whether another of those calls has followed the first that failed. */
bool disk_asked_again(struct disk *disk);
/* Ends the failures, and says whether there was one. */
bool disk_heal(struct disk *disk);
/* How much a file may occupy before its host answers ENOSPC. */
void disk_set_room(struct disk *disk, uint64_t bytes);
/* Changes bytes at rest, as decay does. */
void disk_damage(struct disk *disk, uint64_t offset, const void *data, size_t size);
/* Makes holes of the blocks of zeroes from an offset on, as a sparse copy of a file does. */
void disk_drop_zeroes(struct disk *disk, uint64_t from);
/* Makes a 4 KiB block unreadable, in this disk only, until it is written again. */
void disk_spoil(struct disk *disk, uint64_t offset);
/* Where some bytes first appear at or after `from`; UINT64_MAX if nowhere. */
uint64_t disk_find(struct disk *disk, uint64_t from, struct span bytes);

/* Equal for disks that read the same, and have the same length and holes. */
uint64_t disk_digest(struct disk *disk);
struct disk_counts disk_counts(struct disk *disk);
/* The bytes written to the 128 KiB that start at `slot` * 128 KiB. */
uint64_t disk_slot_wear(struct disk *disk, uint64_t slot);
