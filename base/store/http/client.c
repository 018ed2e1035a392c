/* The connections of one store: how each is set up, and the idle ones that wait for reuse. */
#include "base/store/http/client.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "base/store/http/transfer.h"
#include "base/store/http/trust.h"
#include "common/text.h"

enum {
    IDLE_MAX = 64,
    REDIRECTS_MAX = 8,
    BUFFER_SIZE = 256 * 1024
};

struct http_client {
    struct driver_meter *meter;
    struct trust *trust;
    struct buf http_proxy, https_proxy, no_proxy; /* strings */
    pthread_mutex_t lock;
    struct http_connection *idle; /* guarded by lock; the most recently used comes first */
    size_t idle_count;            /* guarded by lock */
};

DEFINE_SCOPED(struct http_client *, http_client_close)

static pthread_once_t curl_once = PTHREAD_ONCE_INIT;
static CURLcode curl_state;

static void start_curl(void)
{
    curl_state = curl_global_init(CURL_GLOBAL_DEFAULT);
}

/* Closes a whole list. */
static void close_connections(struct http_connection *connection)
{
    for (struct http_connection *next; connection; connection = next) {
        next = connection->next;
        curl_easy_cleanup(connection->easy);
        curl_multi_cleanup(connection->multi);
        free(connection);
    }
}

DEFINE_SCOPED(struct http_connection *, close_connections)

/* The kernel takes little more than it can send, so that a slow upload does not look silent. */
static curl_socket_t on_open_socket(UNUSED void *context, UNUSED curlsocktype purpose,
                                    struct curl_sockaddr *address)
{
    int fd = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
    int unsent = BUFFER_SIZE / 2;

    if (fd < 0)
        return CURL_SOCKET_BAD;
    setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof(unsent));
    return fd;
}

static int configure(const struct http_client *client, CURL *easy)
{
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    /* Without this, abandoning a transfer waits for its name lookup to time out. */
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(easy, CURLOPT_MAXREDIRS, (long)REDIRECTS_MAX);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, (long)BUFFER_SIZE);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
    if (curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https") ||
        curl_easy_setopt(easy, CURLOPT_USERAGENT, "deltafs/" DELTAFS_VERSION) ||
        curl_easy_setopt(easy, CURLOPT_NOPROXY, client->no_proxy.data))
        return fail_memory();
    return trust_apply(client->trust, easy);
}

static struct http_connection *take_idle(struct http_client *client)
{
    LOCKED(&client->lock);
    struct http_connection *connection = client->idle;

    if (connection) {
        client->idle = TAKE(connection->next);
        client->idle_count--;
    }
    return connection;
}

/* The caller closes `connection` even on failure. */
static int borrow(struct http_client *client, struct http_connection **connection)
{
    *connection = take_idle(client);
    if (*connection)
        return 0;
    struct http_connection *fresh = *connection = calloc(1, sizeof(*fresh));
    if (!fresh)
        return fail_memory();
    fresh->multi = curl_multi_init();
    fresh->easy = curl_easy_init();
    return fresh->multi && fresh->easy ? configure(client, fresh->easy) : fail_memory();
}

static void give_back(struct http_client *client, struct http_connection **connection)
{
    LOCKED(&client->lock);

    if (client->idle_count == IDLE_MAX)
        return;
    (*connection)->next = client->idle;
    client->idle = TAKE(*connection);
    client->idle_count++;
}

static void drop_idle(struct http_client *client)
{
    for (struct http_connection *connection; (connection = take_idle(client));)
        close_connections(connection);
}

int http_perform(struct http_client *client, struct store_call *call,
                 const struct http_request *request, struct http_reply *reply)
{
    SCOPED(close_connections_scoped) struct http_connection *connection = NULL;
    bool secure = strncasecmp(request->url, "https:", 6) == 0;
    const struct buf *proxy = secure ? &client->https_proxy : &client->http_proxy;

    http_reply_free(reply);
    TRY(borrow(client, &connection));
    if (curl_easy_setopt(connection->easy, CURLOPT_PROXY, proxy->data))
        return fail_memory();
    int rc = http_transfer(connection, call, request, reply, client->meter);
    if (rc == 0)
        give_back(client, &connection);
    if (rc != -ETIMEDOUT)
        return rc;
    /* Whatever silenced this connection, such as a new address, has silenced its siblings. */
    drop_idle(client);
    return driver_fail_silent();
}

/* libcurl would read these from the process, but a daemon may act in a caller's environment. */
static int read_proxies(struct http_client *client, char *const *environment)
{
    const char *any = DRIVER_VARIABLE(environment, "all_proxy", "ALL_PROXY");
    const char *http = DRIVER_VARIABLE(environment, "http_proxy");
    const char *https = DRIVER_VARIABLE(environment, "https_proxy", "HTTPS_PROXY");
    const char *except = DRIVER_VARIABLE(environment, "no_proxy", "NO_PROXY");

    buf_printf(&client->http_proxy, "%s%c", http ?: any ?: "", 0);
    buf_printf(&client->https_proxy, "%s%c", https ?: any ?: "", 0);
    if (except && strcmp(except, "*") == 0)
        buf_printf(&client->no_proxy, "*%c", 0);
    else
        buf_printf(&client->no_proxy, "localhost,127.0.0.0/8,::1,%s%c", except ?: "", 0);
    TRY(buf_check(&client->http_proxy));
    TRY(buf_check(&client->https_proxy));
    return buf_check(&client->no_proxy);
}

int http_client_open(const struct driver_setup *setup, const char *ca_bundle,
                     struct http_client **client)
{
    pthread_once(&curl_once, start_curl);
    if (curl_state)
        return fail(EIO, "cannot start libcurl: %s", curl_easy_strerror(curl_state));
    SCOPED(http_client_close_scoped) struct http_client *opened = malloc(sizeof(*opened));
    if (!opened)
        return fail_memory();
    *opened = (struct http_client){.meter = setup->meter, .lock = PTHREAD_MUTEX_INITIALIZER};
    TRY(read_proxies(opened, setup->environment));
    TRY(trust_open(ca_bundle
                       ?: DRIVER_VARIABLE(setup->environment, "AWS_CA_BUNDLE", "CURL_CA_BUNDLE",
                                          "SSL_CERT_FILE"),
                   &opened->trust));
    *client = TAKE(opened);
    return 0;
}

void http_client_close(struct http_client *client)
{
    close_connections(client->idle);
    if (client->trust)
        trust_close(client->trust);
    buf_free(&client->http_proxy);
    buf_free(&client->https_proxy);
    buf_free(&client->no_proxy);
    free(client);
}

void http_reply_free(struct http_reply *reply)
{
    buf_free(&reply->document);
    *reply = (struct http_reply){0};
}

bool http_transient(long status)
{
    return status == 408 || status == 429 ||
           (status >= 500 && status != 501 && status != 505 && status != 507);
}

void http_add_header(struct buf *headers, const char *name, const char *value)
{
    buf_printf(headers, "%s: %s%c", name, value, 0);
}

void http_encode(struct buf *out, const char *text, const char *keep)
{
    for (; *text; text++) {
        if (strchr(DRIVER_ALPHANUMERIC "-._~", *text) || strchr(keep, *text))
            buf_put_u8(out, (uint8_t)*text);
        else
            buf_printf(out, "%%%02X", (uint8_t)*text);
    }
}
