#include "base/hashed/memory_cache.h"

#include <sys/queue.h>

#include "base/hashed/format/object.h"
#include "common/table.h"

struct item {
    TAILQ_ENTRY(item) link;
    struct hash key;
    bool pinned;
    size_t size;
    uint8_t bytes[];
};

TAILQ_HEAD(item_list, item);

struct memory_cache {
    struct cache cache;
    pthread_mutex_t lock; /* guards the rest */
    struct table items;
    struct item_list unpinned; /* oldest first */
    uint64_t bytes;
};

static struct memory_cache *memory_of(struct cache *cache)
{
    return CONTAINER_OF(cache, struct memory_cache, cache);
}

static struct item *find(struct memory_cache *memory, const struct hash *key)
{
    struct item *item = table_find_pointer(&memory->items, table_key_of(key->bytes));

    return item && hash_equal(&item->key, key) ? item : NULL;
}

static void forget(struct memory_cache *memory, struct item *item)
{
    if (!item->pinned)
        TAILQ_REMOVE(&memory->unpinned, item, link);
    table_remove(&memory->items, table_key_of(item->key.bytes));
    memory->bytes -= sizeof(*item) + item->size;
    free(item);
}

static void apply_use(struct memory_cache *memory, struct item *item, enum cache_use use)
{
    if (item->pinned)
        return;
    TAILQ_REMOVE(&memory->unpinned, item, link);
    item->pinned = use == CACHE_PIN;
    if (!item->pinned)
        TAILQ_INSERT_TAIL(&memory->unpinned, item, link);
}

static bool memory_get(struct cache *cache, const struct hash *key, UNUSED enum cache_use use,
                       struct buf *out)
{
    LOCKED(&memory_of(cache)->lock);
    const struct item *item = find(memory_of(cache), key);

    if (item)
        buf_put(out, item->bytes, item->size);
    return item;
}

static bool memory_touch(struct cache *cache, const struct hash *key, enum cache_use use)
{
    LOCKED(&memory_of(cache)->lock);
    struct item *item = find(memory_of(cache), key);

    if (item)
        apply_use(memory_of(cache), item, use);
    return item;
}

static struct item *insert(struct memory_cache *memory, const struct hash *key, struct span object)
{
    size_t size = sizeof(struct item) + object.size;

    while (memory->bytes + size > memory->cache.limit && !TAILQ_EMPTY(&memory->unpinned))
        forget(memory, TAILQ_FIRST(&memory->unpinned));
    if (memory->bytes + size > memory->cache.limit ||
        table_find(&memory->items, table_key_of(key->bytes)))
        return NULL;
    SCOPED_FREE struct item *item = malloc(size);
    if (!item || table_put_pointer(&memory->items, table_key_of(key->bytes), item) != 0)
        return NULL;
    *item = (struct item){.key = *key, .size = object.size};
    memcpy(item->bytes, object.data, object.size);
    TAILQ_INSERT_TAIL(&memory->unpinned, item, link);
    memory->bytes += size;
    return TAKE(item);
}

static int memory_put(struct cache *cache, const struct hash *key, struct span object,
                      enum cache_use use)
{
    struct memory_cache *memory = memory_of(cache);
    LOCKED(&memory->lock);
    struct item *item = find(memory, key);

    item = item ? item : insert(memory, key, object);
    if (item)
        apply_use(memory, item, use);
    return item || use != CACHE_PIN ? 0 : fail(ENOSPC, "the cache is full");
}

static void memory_drop(struct cache *cache, const struct hash *key)
{
    LOCKED(&memory_of(cache)->lock);
    struct item *item = find(memory_of(cache), key);

    if (item)
        forget(memory_of(cache), item);
}

int memory_cache_create(uint64_t limit, struct cache **cache)
{
    static const struct cache_ops ops = {memory_get, memory_touch, memory_put, memory_drop};
    struct memory_cache *memory = calloc(1, sizeof(*memory));

    if (!memory)
        return fail_memory();
    memory->cache = (struct cache){&ops, limit};
    pthread_mutex_init(&memory->lock, NULL);
    TAILQ_INIT(&memory->unpinned);
    *cache = &memory->cache;
    return 0;
}

void memory_cache_destroy(struct cache *cache)
{
    struct memory_cache *memory = memory_of(cache);

    table_free_with_values(&memory->items);
    pthread_mutex_destroy(&memory->lock);
    free(memory);
}
