/*
 * Where two trees that share inode numbers may differ, found without walking them. Whatever is not
 * listed is equal; what is listed may turn out equal too. Freeze, diff, apply, send and revert all
 * start from this. A number means the same inode, of the same type, in both trees.
 */
#pragma once

#include "base/tree.h"

struct changes;

struct changes_ops {
    /* Ascending. An inode may be missing (ESTALE) from either tree, or from both. */
    int (*inodes)(struct changes *changes, ino_fn *visit, void *context);
    /* Names in a directory that either tree holds. Without it in `from`: all names in `to`. */
    int (*entries)(struct changes *changes, uint64_t dir, name_fn *visit, void *context);
    /*
     * Ranges of a regular file of `to`, ascending and below its size, whose bytes or holes may not
     * be those at the same offsets in `from`. All that lies past the size in `from` is listed.
     */
    int (*ranges)(struct changes *changes, uint64_t ino, range_fn *visit, void *context);
    void (*close)(struct changes *changes);
};

struct changes {
    const struct changes_ops *ops;
    struct tree *from;
    struct tree *to;
};

static inline int changes_inodes(struct changes *changes, ino_fn *visit, void *context)
{
    return changes->ops->inodes(changes, visit, context);
}

static inline int changes_entries(struct changes *changes, uint64_t dir, name_fn *visit,
                                  void *context)
{
    return changes->ops->entries(changes, dir, visit, context);
}

static inline int changes_ranges(struct changes *changes, uint64_t ino, range_fn *visit,
                                 void *context)
{
    return changes->ops->ranges(changes, ino, visit, context);
}

static inline void changes_close(struct changes *changes)
{
    changes->ops->close(changes);
}

DEFINE_SCOPED(struct changes *, changes_close)
#define SCOPED_CHANGES SCOPED(changes_close_scoped) struct changes
