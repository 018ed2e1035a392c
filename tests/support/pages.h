/* The bytes of a simulated disk: a table of shared 4 KiB pages that never change once made. */
#pragma once

#include "tests/support/disk.h"

struct page {
    _Atomic unsigned users;
    _Atomic uint64_t digest; /* 0 until it is first needed */
    uint8_t bytes[DISK_PAGE];
};

/* All zeroes is empty. A missing page is a hole. */
struct pages {
    struct page **items;
    uint64_t count;
    uint64_t allocated; /* pages that are no holes */
    uint64_t length;    /* bytes, to the end of the furthest write */
};

/* These three take NULL for a hole. */
struct page *page_share(struct page *page);
void page_release(struct page *page);
const uint8_t *page_bytes(const struct page *page);

struct page *pages_get(const struct pages *pages, uint64_t index);
/* Takes over the caller's share of the page. */
void pages_set(struct pages *pages, uint64_t index, struct page *page);
/* Replaces bytes that lie within one page. */
void pages_patch(struct pages *pages, uint64_t offset, const void *data, size_t size);
struct pages pages_copy(const struct pages *pages);
uint64_t pages_digest(const struct pages *pages);
void pages_free(struct pages *pages);
