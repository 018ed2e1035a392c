/* The helpers that all drivers share, so that they count and complain alike. */
#include "base/store/driver.h"

#include <inttypes.h>

bool driver_key_valid(const char *key)
{
    size_t length = strlen(key);

    return length && length < STORE_KEY_MAX && key[0] != '/' && key[0] != '.' &&
           key[length - 1] != '/' && !strstr(key, "//") && !strstr(key, "/.");
}

void driver_count(struct driver_meter *meter, uint64_t sent, uint64_t received)
{
    meter->requests++;
    meter->bytes_sent += sent;
    meter->bytes_received += received;
}

int driver_fail_short(const struct store_fetch *fetch)
{
    return fail(EIO, "the object is cut short: it ends before byte %" PRIu64,
                fetch->offset + fetch->size);
}

int driver_fail_large(const struct store_fetch *fetch)
{
    return fail(EFBIG, "the object is larger than the %zu bytes it may have", fetch->size);
}

int driver_fail_missing(void)
{
    return fail(ENOENT, "no such object");
}

int driver_fail_changed(void)
{
    return fail(ESTALE, "someone else has changed the object");
}

int store_page_add(struct store_page *page, struct store_entry entry)
{
    TRY(ARRAY_RESERVE(&page->entries, page->entries.count + 1));
    entry.key = strdup(entry.key);
    if (!entry.key)
        return fail_memory();
    page->entries.items[page->entries.count++] = entry;
    return 0;
}

void store_page_free(struct store_page *page)
{
    for (size_t i = 0; i < page->entries.count; i++)
        free((char *)page->entries.items[i].key);
    free(page->entries.items);
    free(page->next);
    *page = (struct store_page){0};
}
