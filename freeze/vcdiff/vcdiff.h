/* One file's change as VCDIFF (RFC 3284): the default code table, and no extension. */
#pragma once

#include "base/tree.h"
#include "common/flow.h"

/* A regular file in a tree. With size 0 the rest is unused, so all zeroes is an absent file. */
struct vcdiff_file {
    struct tree *tree;
    uint64_t ino;
    uint64_t size;
};

/*
 * Writes what turns `source` into `target`. Memory stays below 100 MiB for files of any size, so
 * content is followed while it moves by up to 16 MiB from one window of 8 MiB to the next.
 */
int vcdiff_write(const struct vcdiff_file *source, const struct vcdiff_file *target,
                 struct sink *out);
