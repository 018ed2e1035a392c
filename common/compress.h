/* zstd, with one context of each kind per thread. */
#pragma once

#include "common/bytes.h"

/* Appends one zstd frame to `out`. */
int compress_append(struct span plain, int level, struct buf *out);
/* Expands to exactly `size` bytes; anything else is EIO. */
int compress_expand(struct span packed, void *out, size_t size);
