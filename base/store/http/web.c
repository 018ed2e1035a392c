/* http:// and https://: a store behind any static web server or CDN. It can only be read. */
#include "base/store/http/client.h"
#include "common/text.h"

struct web_driver {
    struct driver driver;
    struct http_client *client;
    const char *url;
};

static struct web_driver *web_of(struct driver *driver)
{
    return CONTAINER_OF(driver, struct web_driver, driver);
}

static int fail_status(long status)
{
    if (status == 404 || status == 410)
        return driver_fail_missing();
    if (status == 401 || status == 403)
        return fail(EACCES,
                    "the server refuses it (HTTP %ld): check the URL, and that the store is public",
                    status);
    if (http_transient(status))
        return fail(EAGAIN, "the server answers HTTP %ld", status);
    return fail(EIO, "the server answers HTTP %ld", status);
}

static int web_get(struct driver *driver, struct store_call *call, struct store_fetch *fetch)
{
    struct web_driver *web = web_of(driver);
    SCOPED_BUF url = {0};
    SCOPED_HTTP_REPLY reply = {0};

    /* The URL is taken as a browser would take it: escapes stay, and spaces become escapes. */
    http_encode(&url, web->url, "%/:[]@!$&'()*+,;=");
    buf_put_u8(&url, '/');
    http_encode(&url, call->key, "/");
    struct http_request request = {"GET", buf_string(&url), .fetch = fetch,
                                   .follow_redirects = true};
    TRY(buf_check(&url));
    TRY(http_perform(web->client, call, &request, &reply));
    if (reply.status == 200 || reply.status == 206 || reply.status == 416)
        return http_finish_fetch(&reply, fetch);
    return fail_status(reply.status);
}

static void web_close(struct driver *driver)
{
    http_client_close(web_of(driver)->client);
    free(web_of(driver));
}

static const struct driver_ops web_ops = {.get = web_get, .close = web_close};

int web_driver_open(const struct driver_setup *setup, struct driver **driver)
{
    if (strcspn(setup->location, "/:") == 0)
        return fail(EINVAL, "%s names no host, as in https://host/path", shown(setup->url).text);
    /* A query may be a signature, so it is not repeated here. */
    if (strpbrk(setup->location, "?#"))
        return fail(EINVAL,
                    "a store's URL cannot have a query or a fragment: give the folder only");
    SCOPED_FREE struct web_driver *web = malloc(sizeof(*web));
    if (!web)
        return fail_memory();
    *web = (struct web_driver){.driver = {&web_ops}, .url = setup->url};
    TRY(http_client_open(setup, NULL, &web->client));
    *driver = &TAKE(web)->driver;
    return 0;
}
