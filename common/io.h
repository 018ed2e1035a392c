/* Whole reads and writes on descriptors. The errors say what failed; callers add the name. */
#pragma once

#include "common/bytes.h"

/* Both read until `size` bytes or the end of the file; `got` says which. */
int io_read(int fd, void *out, size_t size, size_t *got);
int io_read_at(int fd, uint64_t offset, void *out, size_t size, size_t *got);
int io_write(int fd, const void *data, size_t size);
int io_write_at(int fd, uint64_t offset, const void *data, size_t size);
/* Appends a whole file to `out`; EFBIG past `limit`. Its errors name the path. */
int io_read_file(const char *path, size_t limit, struct buf *out);
/* Makes the creation or renaming of `path` durable. */
int io_sync_parent(const char *path);
