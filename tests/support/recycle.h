/*
 * AddressSanitizer maps and unmaps every block from about 128 KiB, which is a segment's size, and
 * the page faults then cost more than all else that a test does. So under it such blocks are kept,
 * poisoned, and given out again. They keep their exact size and rest for as long as in its own
 * quarantine, so it finds the same errors; it only names the block's first owner in the report.
 * Without that sanitizer nothing is kept. Safe from any thread.
 */
#pragma once

#include "common/scope.h"

/* A kept block of this size, or NULL. */
void *recycle_take(size_t size);
/* The size of a block that is in use; 0 without the sanitizer, and for NULL. */
size_t recycle_size_of(const void *memory);
/* Takes a block that is no longer in use. Gives what to free instead: it, an older one, or NULL. */
void *recycle_keep(void *memory);
