#include "tests/support/recycle.h"

#include <string.h>

enum {
    BLOCK_SIZE_MIN = 120 * 1024,
    BLOCK_SIZE_MAX = 16 << 20,
    QUARANTINE = 32 << 20, /* bytes that must be freed after a block before it is used again */
    BYTES_MAX = 4 * QUARANTINE,
    BLOCKS_MAX = 1024
};

/* The sanitizer's own functions, which are NULL without it. */
void poison(const void *memory, size_t size) __asm__("__asan_poison_memory_region")
    __attribute__((weak));
void unpoison(const void *memory, size_t size) __asm__("__asan_unpoison_memory_region")
    __attribute__((weak));
int is_poisoned(const void *memory) __asm__("__asan_address_is_poisoned") __attribute__((weak));
size_t allocated_size(const void *memory) __asm__("__sanitizer_get_allocated_size")
    __attribute__((weak));

struct block {
    void *memory;
    size_t size;
    uint64_t ripe_at; /* in terms of `freed` */
};

static struct {
    pthread_mutex_t lock;            /* guards the rest */
    struct block blocks[BLOCKS_MAX]; /* oldest first */
    size_t count;
    uint64_t bytes;
    uint64_t freed; /* ever */
} kept = {PTHREAD_MUTEX_INITIALIZER};

static bool is_kept_size(size_t size)
{
    return poison && size >= BLOCK_SIZE_MIN && size <= BLOCK_SIZE_MAX;
}

static void *remove_block(size_t index)
{
    struct block block = kept.blocks[index];

    memmove(kept.blocks + index, kept.blocks + index + 1, (--kept.count - index) * sizeof(block));
    kept.blocks[kept.count].memory = NULL; /* or it would hide a leak */
    kept.bytes -= block.size;
    unpoison(block.memory, block.size);
    return block.memory;
}

void *recycle_take(size_t size)
{
    if (!is_kept_size(size))
        return NULL;
    LOCKED(&kept.lock);
    for (size_t i = 0; i < kept.count && kept.blocks[i].ripe_at <= kept.freed; i++)
        if (kept.blocks[i].size == size)
            return remove_block(i);
    return NULL;
}

size_t recycle_size_of(const void *memory)
{
    return poison && memory ? allocated_size(memory) : 0;
}

void *recycle_keep(void *memory)
{
    size_t size = recycle_size_of(memory);

    if (!is_kept_size(size))
        return memory;
    if (is_poisoned(memory))
        abort(); /* it is freed twice */
    poison(memory, size);
    LOCKED(&kept.lock);
    void *surplus = kept.count == BLOCKS_MAX || kept.bytes > BYTES_MAX ? remove_block(0) : NULL;
    kept.freed += size;
    kept.bytes += size;
    kept.blocks[kept.count++] = (struct block){memory, size, kept.freed + QUARANTINE};
    return surplus;
}
