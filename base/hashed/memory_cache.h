/* A cache in memory, for a base that is read without a volume. It forgets the oldest first. */
#pragma once

#include "base/cache.h"

int memory_cache_create(uint64_t limit, struct cache **cache);
void memory_cache_destroy(struct cache *cache);
DEFINE_SCOPED(struct cache *, memory_cache_destroy)
#define SCOPED_MEMORY_CACHE SCOPED(memory_cache_destroy_scoped) struct cache
