/*
 * Failing allocations. Programs that use the test support are linked with --wrap for malloc and its
 * relatives, so the product needs no hook. Shared libraries keep the real allocator. The countdown
 * belongs to one thread.
 */
#pragma once

#include "common/scope.h"

/* The `nth` allocation from now fails, counting from 1; with `lasting`, so do all later ones. */
void alloc_fail(uint64_t nth, bool lasting);
/* Whether another allocation has followed the first that failed. */
bool alloc_asked_again(void);
/* Ends the failures, and says whether there was one. */
bool alloc_heal(void);

/* For the test's own equipment: never made to fail. They abort when memory really runs out. */
void *alloc_surely(size_t size);
void *alloc_resize_surely(void *memory, size_t size);
