/* Shared pages, counted so that copies of a disk can be freed in any order and by any thread. */
#include "tests/support/pages.h"

#include <malloc.h>
#include <stdatomic.h>
#include <string.h>

#include "common/hash.h"
#include "tests/support/alloc.h"

/* One for each byte value. Their count stays 0, which marks them as never freed. */
static struct page uniform_pages[UINT8_MAX + 1];

__attribute__((constructor)) static void fill_uniform_pages(void)
{
    for (int value = 0; value <= UINT8_MAX; value++)
        memset(uniform_pages[value].bytes, value, DISK_PAGE);
}

/* Disks come and go by the thousand; giving their memory to the kernel each time is slow. */
__attribute__((constructor)) static void keep_freed_memory(void)
{
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
}

/* Pages of one repeated byte are shared, so gigabytes of filler take little memory. */
static struct page *page_new(const uint8_t bytes[DISK_PAGE])
{
    if (memcmp(bytes, uniform_pages[bytes[0]].bytes, DISK_PAGE) == 0)
        return &uniform_pages[bytes[0]];
    struct page *page = alloc_surely(sizeof(*page));
    atomic_init(&page->users, 1);
    atomic_init(&page->digest, 0);
    memcpy(page->bytes, bytes, DISK_PAGE);
    return page;
}

struct page *page_share(struct page *page)
{
    if (page && page->users)
        page->users++;
    return page;
}

void page_release(struct page *page)
{
    if (page && page->users && --page->users == 0)
        free(page);
}

const uint8_t *page_bytes(const struct page *page)
{
    return page ? page->bytes : uniform_pages[0].bytes;
}

struct page *pages_get(const struct pages *pages, uint64_t index)
{
    return index < pages->count ? pages->items[index] : NULL;
}

static void grow(struct pages *pages, uint64_t count)
{
    pages->items = alloc_resize_surely(pages->items, count * sizeof(void *));
    while (pages->count < count)
        pages->items[pages->count++] = NULL;
}

void pages_set(struct pages *pages, uint64_t index, struct page *page)
{
    if (index >= pages->count)
        grow(pages, index + 1 + index / 8);
    if (pages->items[index])
        pages->allocated--;
    if (page)
        pages->allocated++;
    page_release(pages->items[index]);
    pages->items[index] = page;
}

void pages_patch(struct pages *pages, uint64_t offset, const void *data, size_t size)
{
    uint8_t bytes[DISK_PAGE];
    uint64_t index = offset / DISK_PAGE;

    if (size < DISK_PAGE) {
        memcpy(bytes, page_bytes(pages_get(pages, index)), DISK_PAGE);
        memcpy(bytes + offset % DISK_PAGE, data, size);
        data = bytes;
    }
    pages_set(pages, index, page_new(data));
    pages->length = max_u64(pages->length, offset + size);
}

struct pages pages_copy(const struct pages *pages)
{
    struct pages copy = *pages;

    copy.items = alloc_surely(pages->count * sizeof(void *));
    for (uint64_t i = 0; i < pages->count; i++)
        copy.items[i] = page_share(pages->items[i]);
    return copy;
}

uint64_t pages_digest(const struct pages *pages)
{
    uint64_t digest = pages->length;

    for (uint64_t i = 0; i < pages->count; i++) {
        struct page *page = pages->items[i];
        if (!page)
            continue;
        if (!page->digest)
            page->digest = checksum(span_of(page->bytes, DISK_PAGE), 0);
        digest = checksum(span_of((uint64_t[]){i, page->digest}, 2 * sizeof(uint64_t)), digest);
    }
    return digest;
}

void pages_free(struct pages *pages)
{
    for (uint64_t i = 0; i < pages->count; i++)
        page_release(pages->items[i]);
    free(pages->items);
    *pages = (struct pages){0};
}
