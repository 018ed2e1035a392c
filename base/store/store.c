/* The front of every store: picks the driver, checks keys, and names the object in each error. */
#include "base/store/store.h"

#include <strings.h>

#include "base/store/driver.h"
#include "common/text.h"
#include "common/wait.h"

struct store {
    struct driver *driver;
    char *url;
    uint64_t timeout_millis;
    struct driver_meter meter;
};

static const struct {
    const char *scheme;
    driver_open_fn *open;
} transports[] = {
    {"file://", file_driver_open},
    {"s3://", s3_driver_open},
    {"http://", web_driver_open},
    {"https://", web_driver_open},
};

const char *const store_file_variables[] = {"AWS_SHARED_CREDENTIALS_FILE",
                                            "AWS_CONFIG_FILE",
                                            "AWS_CA_BUNDLE",
                                            "CURL_CA_BUNDLE",
                                            "SSL_CERT_FILE",
                                            NULL};

const char *store_directory(const char *url)
{
    static const char *const starts[] = {"file:///", "file://localhost/"};

    for (size_t i = 0; i < COUNT_OF(starts); i++)
        if (strncasecmp(url, starts[i], strlen(starts[i])) == 0)
            return url + strlen(starts[i]) - 1;
    return NULL;
}

static int open_driver(struct store *store, char *const *environment)
{
    for (size_t i = 0; i < COUNT_OF(transports); i++) {
        size_t length = strlen(transports[i].scheme);
        if (strncasecmp(store->url, transports[i].scheme, length) != 0)
            continue;
        for (size_t end = strlen(store->url); end > length + 1 && store->url[end - 1] == '/';)
            store->url[--end] = '\0';
        struct driver_setup setup = {store->url, store->url + length, environment, &store->meter};
        return transports[i].open(&setup, &store->driver);
    }
    return fail(EINVAL,
                "%s is not a store: use file:///path, s3://bucket/prefix or https://host/path",
                shown(store->url).text);
}

/* A volume records its store's URL, so the URL must hold no secret. */
static int refuse_password(const char *url)
{
    const char *host = strstr(url, "://");

    if (!host)
        return 0;
    /* A secret key may have slashes in it, so an '@' anywhere after "user:" counts. */
    host += strlen("://");
    const char *colon = memchr(host, ':', strcspn(host, "/"));
    bool port =
        colon && (host[0] == '[' || strspn(colon + 1, "0123456789") == strcspn(colon + 1, "/"));
    if (memchr(host, '@', strcspn(host, "/")) || (colon && !port && strchr(colon, '@')))
        return fail(EINVAL, "a store's URL cannot hold a user or a password: "
                            "put credentials in the environment or in ~/.aws");
    return 0;
}

int store_open(const char *url, const struct access *access, struct store **store)
{
    TRY(refuse_password(url));
    SCOPED_STORE *opened = calloc(1, sizeof(*opened));
    if (!opened)
        return fail_memory();
    opened->url = strdup(url);
    if (!opened->url)
        return fail_memory();
    opened->timeout_millis =
        access && access->timeout_millis ? access->timeout_millis : STORE_TIMEOUT_MILLIS;
    TRY(open_driver(opened, access && access->environment ? access->environment : environ));
    TRY(retry_driver_wrap(&opened->driver));
    *store = TAKE(opened);
    return 0;
}

void store_close(struct store *store)
{
    if (store->driver)
        driver_close(store->driver);
    free(store->url);
    free(store);
}

const char *store_url(const struct store *store)
{
    return store->url;
}

struct store_counts store_counts(const struct store *store)
{
    return (struct store_counts){store->meter.requests, store->meter.bytes_sent,
                                 store->meter.bytes_received};
}

static int begin_call(const struct store *store, const char *key, struct store_call *call)
{
    *call = (struct store_call){.key = key, .timeout_millis = store->timeout_millis};
    if (!driver_key_valid(key))
        return fail(EINVAL, "%s: \"%s\" is not a valid object name", shown(store->url).text,
                    shown(key).text);
    wait_begin();
    return wait_check();
}

static int end_call(const struct store *store, const struct store_call *call, int rc)
{
    if (rc == 0 || rc == -EINTR)
        return rc;
    return fail_in(rc, "%s/%s", shown(store->url).text, shown(call->key).text);
}

static int require_writable(const struct store *store, const char *verb)
{
    if (store->driver->ops->put)
        return 0;
    return fail(EROFS, "%s: a web server cannot be %s: use the s3:// or file:// URL of this store",
                shown(store->url).text, verb);
}

int store_read(struct store *store, const char *key, uint64_t offset, void *out, size_t size)
{
    struct store_fetch fetch = {.offset = offset, .out = out, .size = size};
    struct store_call call;

    TRY(begin_call(store, key, &call));
    if (size == 0)
        return 0;
    if (size > INT64_MAX || offset > INT64_MAX - size)
        return end_call(store, &call, fail(EIO, "no object holds such a range"));
    return end_call(store, &call, store->driver->ops->get(store->driver, &call, &fetch));
}

int store_get(struct store *store, const char *key, size_t limit, struct buf *out,
              struct store_tag *tag)
{
    struct store_fetch fetch = {.size = limit, .whole = out, .start = out->size, .tag = tag};
    struct store_call call;

    TRY(begin_call(store, key, &call));
    int rc = store->driver->ops->get(store->driver, &call, &fetch);
    if (rc)
        out->size = fetch.start;
    if (rc && tag)
        *tag = (struct store_tag){0};
    return end_call(store, &call, rc);
}

int store_probe(struct store *store, const char *key, uint64_t timeout_millis)
{
    uint8_t first;
    struct store_fetch fetch = {.out = &first, .size = 1};
    struct store_call call;

    TRY(begin_call(store, key, &call));
    call.timeout_millis = timeout_millis;
    return end_call(store, &call, store->driver->ops->get(store->driver, &call, &fetch));
}

int store_put_if(struct store *store, const char *key, struct span data,
                 const struct store_tag *expected)
{
    struct store_call call;

    TRY(require_writable(store, "written"));
    TRY(begin_call(store, key, &call));
    return end_call(store, &call, store->driver->ops->put(store->driver, &call, data, expected));
}

int store_put(struct store *store, const char *key, struct span data)
{
    return store_put_if(store, key, data, NULL);
}

int store_delete(struct store *store, const char *key)
{
    struct store_call call;

    TRY(require_writable(store, "written"));
    TRY(begin_call(store, key, &call));
    return end_call(store, &call, store->driver->ops->remove(store->driver, &call));
}

static int list_page(struct store *store, const char *prefix, const char *from,
                     struct store_page *page)
{
    struct store_call call = {.key = prefix, .timeout_millis = store->timeout_millis};

    wait_begin();
    TRY(wait_check());
    int rc = store->driver->ops->list(store->driver, &call, from, page);
    if (rc == 0 && from && page->next && strcmp(from, page->next) == 0)
        rc = fail(EIO, "the server repeats one page of the listing");
    return end_call(store, &call, rc);
}

int store_list(struct store *store, const char *prefix, store_entry_fn *visit, void *context)
{
    SCOPED_FREE char *from = NULL;

    TRY(require_writable(store, "listed"));
    do {
        SCOPED(store_page_free) struct store_page page = {0};
        TRY(list_page(store, prefix, from, &page));
        for (size_t i = 0; i < page.entries.count; i++)
            TRY(visit(context, &page.entries.items[i]));
        free(from);
        from = TAKE(page.next);
    } while (from);
    return 0;
}
