/* A small base of either kind, and volumes over it on simulated disks. Failures abort. */
#pragma once

#include "delta/edit.h"
#include "tests/support/disk.h"
#include "tests/support/scratch.h"

enum {
    SAMPLE_DATA_SIZE = 300000
};

/*
 * Holds "data" of SAMPLE_DATA_SIZE random bytes, "dir/text", "link" and "gone", with fixed times.
 */
struct path sample_directory(const struct path *scratch, const char *name);
/* Publishes such a directory to a store in `scratch`, and gives the store's URL. */
struct path sample_store(const struct path *scratch);

struct sample {
    struct disk *disk;
    struct volume *volume;
};

#define SCOPED_SAMPLE SCOPED(sample_close) struct sample

/* A new volume that keeps all its history. */
struct sample sample_open(const char *base);
void sample_close(struct sample *sample);
/* Gives the volume a lineage, as if it had come to its state by a stream. */
void sample_assume(struct volume *volume, uint64_t lineage);

/* The inode at a path. */
uint64_t sample_ino(struct volume *volume, const char *path);
/* Writes to a file in the root, which is created if need be. */
void sample_write(struct volume *volume, uint32_t operation, const char *name, uint64_t offset,
                  struct span data);
/* Makes one change of every kind to the sample's tree, with times that are not fixed. */
void sample_change(struct volume *volume);
