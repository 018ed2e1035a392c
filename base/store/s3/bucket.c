#include "base/store/s3/bucket.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/store/s3/sign.h"
#include "common/text.h"

enum {
    CORRECTIONS_MAX = 3,
    SKEW_WORTH_FIXING_SECONDS = 240, /* the strictest servers allow five minutes */
    SECRET_START = 8
};

#define CODE_IN(error, ...) code_in(error, (const char *const[]){__VA_ARGS__, NULL})

static bool code_in(const struct s3_error *error, const char *const *codes)
{
    for (; *codes; codes++)
        if (strcmp(error->code, *codes) == 0)
            return true;
    return false;
}

static int parse_location(struct s3_bucket *bucket, const struct driver_setup *setup)
{
    size_t length = strspn(setup->location, DRIVER_ALPHANUMERIC "-._");
    const char *prefix = setup->location + length;

    if (length == 0 || length >= sizeof(bucket->name) || (prefix[0] && prefix[0] != '/'))
        return fail(EINVAL,
                    "%s names no bucket: write s3://bucket/prefix, and put any server of your own "
                    "in AWS_ENDPOINT_URL",
                    shown(setup->url).text);
    memcpy(bucket->name, setup->location, length);
    prefix += strspn(prefix, "/");
    if (strlen(prefix) + 2 > sizeof(bucket->prefix))
        return fail(ENAMETOOLONG, "%s: the prefix is too long", shown(setup->url).text);
    if (prefix[0])
        snprintf(bucket->prefix, sizeof(bucket->prefix), "%s/", prefix);
    return 0;
}

static int keep_environment(struct s3_bucket *bucket, char *const *environment)
{
    size_t count = 0, kept = 0;

    while (environment[count])
        count++;
    bucket->environment = calloc(count + 1, sizeof(char *));
    if (!bucket->environment)
        return fail_memory();
    for (size_t i = 0; i < count; i++) {
        if (strncmp(environment[i], "AWS_", 4) != 0 && strncmp(environment[i], "HOME=", 5) != 0)
            continue;
        bucket->environment[kept] = strdup(environment[i]);
        if (!bucket->environment[kept++])
            return fail_memory();
    }
    return 0;
}

int s3_bucket_init(struct s3_bucket *bucket, const struct driver_setup *setup)
{
    const struct s3_config *config = &bucket->config;

    pthread_mutex_init(&bucket->lock, NULL);
    bucket->meter = setup->meter;
    TRY(parse_location(bucket, setup));
    TRY(s3_config_load(setup->environment, &bucket->config));
    bucket->identity.credentials = config->credentials;
    memcpy(bucket->identity.region, config->region, S3_REGION_MAX);
    TRY(keep_environment(bucket, setup->environment));
    return http_client_open(setup, config->ca_bundle[0] ? config->ca_bundle : NULL,
                            &bucket->client);
}

void s3_bucket_free(struct s3_bucket *bucket)
{
    if (bucket->client)
        http_client_close(bucket->client);
    for (char **variable = bucket->environment; variable && *variable; variable++)
        free(*variable);
    free(bucket->environment);
    pthread_mutex_destroy(&bucket->lock);
}

static void put_path(struct buf *path, const struct s3_bucket *bucket, const char *key)
{
    buf_printf(path, "%s/", bucket->config.path);
    if (!s3_config_virtual(&bucket->config, bucket->name))
        buf_printf(path, "%s/", bucket->name);
    if (key) {
        http_encode(path, bucket->prefix, "/");
        http_encode(path, key, "/");
    }
}

static int send_once(struct s3_bucket *bucket, const struct s3_identity *identity,
                     struct store_call *call, const struct s3_request *request,
                     struct http_reply *reply)
{
    const struct s3_config *config = &bucket->config;
    SCOPED_BUF host = {0};
    SCOPED_BUF path = {0};
    SCOPED_BUF url = {0};
    SCOPED_BUF headers = {0};

    s3_config_host(config, bucket->name, identity->region, &host);
    put_path(&path, bucket, request->key);
    struct s3_signing signing = {
        .credentials = &identity->credentials,
        .region = identity->region,
        .now = time(NULL) + identity->clock_offset,
        .method = request->method,
        .host = buf_string(&host),
        .path = buf_string(&path),
        .query = request->query ?: "",
        .virtual_bucket = s3_config_virtual(config, bucket->name) ? bucket->name : NULL,
        .body = request->body,
    };
    buf_printf(&url, "%s://%s%s%s%s", config->secure ? "https" : "http", signing.host, signing.path,
               request->query ? "?" : "", signing.query);
    http_add_header(&headers, "Host", signing.host);
    if (request->condition)
        buf_put(&headers, request->condition, strlen(request->condition) + 1);
    if (identity->credentials.access_key[0])
        TRY((config->signature_v2 ? s3_sign_v2 : s3_sign_v4)(&signing, &headers));
    struct http_request http = {request->method, buf_string(&url), buf_span(&headers),
                                request->body, request->fetch};
    if (host.failed || path.failed || url.failed || headers.failed)
        return fail_memory();
    int rc = http_perform(bucket->client, call, &http, reply);
    return rc && rc != -EINTR ? fail_in(rc, "%s", signing.host) : rc;
}

/* A 200 reply can carry an <Error>. One that carries an object has an ETag. */
static bool refused(const struct s3_request *request, const struct http_reply *reply,
                    struct s3_error *error)
{
    if (request->fetch && (reply->status == 206 || reply->status == 416 ||
                           (reply->status == 200 && reply->tag.text[0])))
        return false;
    if (s3_parse_error(buf_span(&reply->document), error))
        return true;
    return request->fetch ? reply->status != 200 : reply->status / 100 != 2;
}

static bool learn_region(struct s3_bucket *bucket, const struct s3_identity *used,
                         const struct http_reply *reply, const struct s3_error *error)
{
    const char *region = reply->region[0] ? reply->region : error->region;

    if (!s3_region_valid(region) || strcmp(region, used->region) == 0)
        return false;
    if (reply->status != 301 && reply->status != 307 && reply->status != 400)
        return false;
    LOCKED(&bucket->lock);
    snprintf(bucket->identity.region, S3_REGION_MAX, "%s", region);
    return true;
}

static bool learn_clock(struct s3_bucket *bucket, const struct s3_identity *used,
                        const struct http_reply *reply)
{
    int64_t offset = reply->date - time(NULL);

    if (!reply->date || llabs(offset - used->clock_offset) < SKEW_WORTH_FIXING_SECONDS)
        return false;
    LOCKED(&bucket->lock);
    if (llabs(offset - bucket->identity.clock_offset) >= SKEW_WORTH_FIXING_SECONDS &&
        llabs(offset) >= SKEW_WORTH_FIXING_SECONDS)
        report("this machine's clock is %lld s %s the S3 server's: signing with the server's time",
               llabs(offset), offset > 0 ? "behind" : "ahead of");
    bucket->identity.clock_offset = offset;
    return true;
}

/* A mount outlives temporary credentials, and whatever renews them rewrites their file. */
static bool learn_credentials(struct s3_bucket *bucket, const struct s3_identity *used)
{
    struct s3_config fresh;

    if (s3_config_load(bucket->environment, &fresh) != 0 || !fresh.credentials.access_key[0] ||
        strcmp(fresh.credentials.origin, used->credentials.origin) != 0 ||
        memcmp(&fresh.credentials, &used->credentials, sizeof(fresh.credentials)) == 0)
        return false;
    LOCKED(&bucket->lock);
    bucket->identity.credentials = fresh.credentials;
    return true;
}

/* Whether the refusal has taught something that makes it worth sending the request again now. */
static bool learn(struct s3_bucket *bucket, const struct s3_identity *used,
                  const struct http_reply *reply, const struct s3_error *error)
{
    if (learn_region(bucket, used, reply, error))
        return true;
    if (reply->status != 400 && reply->status != 401 && reply->status != 403)
        return false;
    return (used->credentials.access_key[0] && learn_clock(bucket, used, reply)) ||
           learn_credentials(bucket, used);
}

static bool mentions(const char *text, const char *secret)
{
    return secret[0] && memmem(text, strlen(text), secret, strnlen(secret, SECRET_START));
}

/* The server's own words, unless they echo a credential. */
static struct shown describe(long status, const struct s3_error *error,
                             const struct s3_credentials *credentials)
{
    char text[sizeof(error->code) + sizeof(error->message) + 64];
    int plain = snprintf(text, sizeof(text), "the server answers HTTP %ld", status);

    snprintf(text + plain, sizeof(text) - (size_t)plain, "%s%s%s%s", error->code[0] ? " " : "",
             error->code, error->message[0] ? ": " : "", error->message);
    if (mentions(text + plain, credentials->access_key) ||
        mentions(text + plain, credentials->secret_key) ||
        mentions(text + plain, credentials->session_token))
        text[plain] = '\0';
    return shown(text);
}

static int fail_denied(const struct s3_error *error, const struct s3_credentials *credentials,
                       const char *answer)
{
    const char *origin = credentials->origin;

    if (!credentials->access_key[0])
        return fail(EACCES,
                    "access is denied, and no credentials were found: set AWS_ACCESS_KEY_ID and "
                    "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE");
    if (CODE_IN(error, "InvalidAccessKeyId"))
        return fail(EACCES,
                    "the server does not know the access key (InvalidAccessKeyId): check the "
                    "credentials in %s, and the endpoint",
                    origin);
    if (CODE_IN(error, "SignatureDoesNotMatch"))
        return fail(EACCES,
                    "the server rejects the secret key (SignatureDoesNotMatch): check the "
                    "credentials in %s",
                    origin);
    if (CODE_IN(error, "ExpiredToken", "InvalidToken", "TokenRefreshRequired"))
        return fail(EACCES, "the session token is not valid now (%s): renew the credentials in %s",
                    error->code, origin);
    if (CODE_IN(error, "RequestTimeTooSkewed"))
        return fail(EACCES, "this machine's clock is too far from the server's: set the time");
    return fail(EACCES, "access is denied (%s): check that the credentials in %s allow this",
                answer, origin);
}

static int fail_refused(const struct s3_bucket *bucket, const struct s3_request *request,
                        long status, const struct s3_error *error,
                        const struct s3_credentials *credentials)
{
    struct shown answer = describe(status, error, credentials);

    if (CODE_IN(error, "NoSuchBucket") || (status == 404 && !request->key))
        return fail(ENODEV, "there is no bucket \"%s\": create it, or check the name and endpoint",
                    bucket->name);
    if (request->condition && (status == 412 || status == 404))
        return driver_fail_changed();
    if (status == 404 && request->fetch)
        return driver_fail_missing();
    if (status == 507 || CODE_IN(error, "QuotaExceeded", "XMinioStorageFull"))
        return fail(ENOSPC, "the store is full (%s)", answer.text);
    if (status == 401 || status == 403 ||
        CODE_IN(error, "AccessDenied", "ExpiredToken", "InvalidToken", "TokenRefreshRequired"))
        return fail_denied(error, credentials, answer.text);
    /* The digests fail when a body was damaged on its way. */
    if (http_transient(status) || status == 409 || status == 200 ||
        CODE_IN(error, "RequestTimeout", "IncompleteBody", "BadDigest",
                "XAmzContentSHA256Mismatch"))
        return fail(EAGAIN, "%s", answer.text);
    if (status == 501 && request->condition)
        return fail(ENOTSUP,
                    "this server has no conditional writes, so a ref cannot be moved safely");
    if (status / 100 == 3)
        return fail(EIO, "the bucket is elsewhere (%s): check AWS_ENDPOINT_URL and AWS_REGION",
                    answer.text);
    return fail(EIO, "%s", answer.text);
}

static void copy_identity(struct s3_bucket *bucket, struct s3_identity *copy)
{
    LOCKED(&bucket->lock);
    *copy = bucket->identity;
}

int s3_bucket_request(struct s3_bucket *bucket, struct store_call *call,
                      const struct s3_request *request, struct http_reply *reply)
{
    for (int corrections = 0;; corrections++) {
        struct s3_identity identity;
        struct s3_error error;

        copy_identity(bucket, &identity);
        TRY(send_once(bucket, &identity, call, request, reply));
        if (!refused(request, reply, &error))
            return 0;
        if (reply->status == 404 && strcmp(request->method, "DELETE") == 0 &&
            !CODE_IN(&error, "NoSuchBucket"))
            return 0;
        if (corrections == CORRECTIONS_MAX || !learn(bucket, &identity, reply, &error))
            return fail_refused(bucket, request, reply->status, &error, &identity.credentials);
    }
}
