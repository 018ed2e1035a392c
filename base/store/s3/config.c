/*
 * Settings follow the AWS command line's order: a variable, then the credentials file, then the
 * config file. No error repeats a value that could be a secret.
 */
#include "base/store/s3/config.h"

#include <pwd.h>
#include <stdio.h>
#include <strings.h>

#include "base/store/driver.h"
#include "base/store/s3/ini.h"
#include "common/io.h"
#include "common/text.h"

#define FILE_MAX (4 * MiB)
#define SPACES " \t\r\n"

struct sources {
    char *const *environment;
    char profile[256];
    struct ini credentials;
    struct ini config;
};

static void sources_free(struct sources *sources)
{
    ini_free(&sources->credentials);
    ini_free(&sources->config);
}

/* Copies a setting, which may be NULL, without the spaces or line ending around it. */
#define COPY_SETTING(field, value, name) copy_setting(field, sizeof(field), value, name)

static int copy_setting(char *out, size_t capacity, const char *value, const char *name)
{
    value = value ? value + strspn(value, SPACES) : "";
    size_t length = strlen(value);

    while (length && strchr(SPACES, value[length - 1]))
        length--;
    if (length >= capacity)
        return fail(EINVAL, "the %s is longer than %zu bytes", name, capacity - 1);
    for (size_t i = 0; i < length; i++)
        if ((uint8_t)value[i] < ' ')
            return fail(EINVAL, "the %s has a control character in it", name);
    memcpy(out, value, length);
    out[length] = '\0';
    return 0;
}

/* Appends a path, with a leading "~/" spelled out. */
static void expand_home(char *const *environment, const char *path, struct buf *out)
{
    const char *home = DRIVER_VARIABLE(environment, "HOME");
    struct passwd entry, *user = NULL;
    char room[4096];

    if (strncmp(path, "~/", 2) != 0) {
        buf_printf(out, "%s", path);
        return;
    }
    if (!home && getpwuid_r(geteuid(), &entry, room, sizeof(room), &user) == 0 && user)
        home = user->pw_dir;
    buf_printf(out, "%s%s", home ?: "", path + 1);
}

static int load_file(char *const *environment, const char *variable, const char *usual,
                     struct ini *ini)
{
    const char *named = DRIVER_VARIABLE(environment, variable);
    SCOPED_BUF path = {0};
    SCOPED_BUF bytes = {0};

    expand_home(environment, named ?: usual, &path);
    const char *name = buf_string(&path);
    TRY(buf_check(&path));
    int rc = io_read_file(name, FILE_MAX, &bytes);
    /* HOME is often someone else's after su or setpriv. */
    if (rc == -ENOENT || rc == -ENOTDIR || (rc == -EACCES && !named))
        return 0;
    TRY(rc);
    rc = ini_parse(buf_span(&bytes), ini);
    return rc ? fail_in(rc, "%s", shown(name).text) : 0;
}

static bool has_profile(const struct ini *ini, const char *profile)
{
    return ini_has_section(ini, "", profile) || ini_has_section(ini, "profile", profile);
}

static int load_sources(struct sources *sources)
{
    char *const *environment = sources->environment;
    const char *named = DRIVER_VARIABLE(environment, "AWS_PROFILE", "AWS_DEFAULT_PROFILE");

    TRY(COPY_SETTING(sources->profile, named ?: "default", "profile's name"));
    TRY(load_file(environment, "AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials",
                  &sources->credentials));
    TRY(load_file(environment, "AWS_CONFIG_FILE", "~/.aws/config", &sources->config));
    if (strcmp(sources->profile, "default") == 0 ||
        has_profile(&sources->credentials, sources->profile) ||
        has_profile(&sources->config, sources->profile))
        return 0;
    return fail(
        EINVAL,
        "there is no profile \"%s\" in the AWS credentials or config file: check AWS_PROFILE",
        shown(sources->profile).text);
}

/* People mix up the two files' spellings of a section, so either is taken in both. */
static const char *find_in(const struct ini *ini, const char *profile, const char *key)
{
    return ini_find(ini, "profile", profile, key) ?: ini_find(ini, "", profile, key);
}

static const char *find(const struct sources *sources, const char *key)
{
    return find_in(&sources->credentials, sources->profile, key)
               ?: find_in(&sources->config, sources->profile, key);
}

static int set_credentials(struct s3_credentials *out, const char *access_key,
                           const char *secret_key, const char *token)
{
    TRY(COPY_SETTING(out->access_key, access_key, "access key"));
    TRY(COPY_SETTING(out->secret_key, secret_key, "secret key"));
    TRY(COPY_SETTING(out->session_token, token, "session token"));
    if (!out->access_key[0] != !out->secret_key[0])
        return fail(EINVAL, "%s has only half of the credentials: set %s too", out->origin,
                    out->access_key[0] ? "AWS_SECRET_ACCESS_KEY" : "AWS_ACCESS_KEY_ID");
    return 0;
}

/* Going on without what such a profile asks for would act as the wrong identity. */
static int refuse_indirect(const struct sources *sources, bool has_keys)
{
    static const char *const keys[] = {"role_arn", "credential_process", "sso_session",
                                       "sso_start_url"};

    for (size_t i = 0; i < (has_keys ? 1 : COUNT_OF(keys)); i++)
        if (find(sources, keys[i]))
            return fail(ENOTSUP,
                        "the profile \"%s\" gets its credentials through %s, which deltafs cannot "
                        "do: run eval \"$(aws configure export-credentials --format env)\" first",
                        shown(sources->profile).text, keys[i]);
    return 0;
}

/* All three parts come from one place. */
static int load_credentials(const struct sources *sources, struct s3_credentials *out)
{
    char *const *environment = sources->environment;
    const char *access_key = DRIVER_VARIABLE(environment, "AWS_ACCESS_KEY_ID");
    const char *secret_key = DRIVER_VARIABLE(environment, "AWS_SECRET_ACCESS_KEY");
    const char *profile = sources->profile;

    if (access_key || secret_key) {
        snprintf(out->origin, sizeof(out->origin), "the environment");
        return set_credentials(
            out, access_key, secret_key,
            DRIVER_VARIABLE(environment, "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN"));
    }
    const struct ini *ini = &sources->credentials;
    if (!find_in(ini, profile, "aws_access_key_id") &&
        !find_in(ini, profile, "aws_secret_access_key"))
        ini = &sources->config;
    access_key = find_in(ini, profile, "aws_access_key_id");
    TRY(refuse_indirect(sources, access_key));
    snprintf(out->origin, sizeof(out->origin), "the profile \"%.256s\"", shown(profile).text);
    return set_credentials(out, access_key, find_in(ini, profile, "aws_secret_access_key"),
                           find_in(ini, profile, "aws_session_token")
                               ?: find_in(ini, profile, "aws_security_token"));
}

static void cut_suffix(char *text, const char *suffix)
{
    size_t length = strlen(text), size = strlen(suffix);

    if (length >= size && strcmp(text + length - size, suffix) == 0)
        text[length - size] = '\0';
}

static int parse_endpoint(const char *url, struct s3_config *config)
{
    const char *host = strstr(url, "://");

    config->secure = strncasecmp(url, "http://", 7) != 0;
    if (!url[0])
        return 0;
    if (strpbrk(url, "@?#"))
        return fail(EINVAL, "the S3 endpoint cannot hold a user, a password or a query");
    bool known_scheme = !host || !config->secure || strncasecmp(url, "https://", 8) == 0;
    host = host ? host + 3 : url;
    size_t length = strspn(host, DRIVER_ALPHANUMERIC "-._:[]");
    const char *path = host + length;
    if (!known_scheme || length == 0 || length >= sizeof(config->host) ||
        (path[0] && path[0] != '/') || path[strspn(path, DRIVER_ALPHANUMERIC "-._~/")])
        return fail(EINVAL, "the S3 endpoint \"%s\" is not a URL like https://s3.example.com:9000",
                    shown(url).text);
    memcpy(config->host, host, length);
    cut_suffix(config->host, config->secure ? ":443" : ":80");
    TRY(COPY_SETTING(config->path, path, "S3 endpoint's path"));
    cut_suffix(config->path, "/");
    return 0;
}

static int load_endpoint(const struct sources *sources, struct s3_config *config)
{
    const char *services = find(sources, "services");
    const char *found =
        DRIVER_VARIABLE(sources->environment, "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL");
    char url[1024];

    if (!found && services && !ini_has_section(&sources->config, "services", services))
        return fail(EINVAL, "the AWS config file has no section [services %s]",
                    shown(services).text);
    if (!found && services)
        found = ini_find(&sources->config, "services", services, "s3.endpoint_url");
    found = found ?: find(sources, "s3.endpoint_url") ?: find(sources, "endpoint_url");
    TRY(COPY_SETTING(url, found, "S3 endpoint"));
    return parse_endpoint(url, config);
}

static int load_region(const struct sources *sources, struct s3_config *config)
{
    const char *found = DRIVER_VARIABLE(sources->environment, "AWS_REGION", "AWS_DEFAULT_REGION");

    TRY(COPY_SETTING(config->region, found ?: find(sources, "region") ?: "us-east-1", "region"));
    if (!s3_region_valid(config->region))
        return fail(EINVAL, "\"%s\" is not the name of a region, such as eu-west-1",
                    shown(config->region).text);
    return 0;
}

static int load_addressing(const struct sources *sources, struct s3_config *config)
{
    static const char *const names[] = {"auto", "path", "virtual"};
    const char *found = DRIVER_VARIABLE(sources->environment, "DELTAFS_S3_ADDRESSING");
    char style[64];

    found = found ?: find(sources, "s3.addressing_style") ?: find(sources, "addressing_style");
    TRY(COPY_SETTING(style, found ?: "auto", "addressing style"));
    for (config->addressing = 0; config->addressing < COUNT_OF(names); config->addressing++)
        if (strcasecmp(style, names[config->addressing]) == 0)
            return 0;
    return fail(EINVAL, "\"%s\" is not an S3 addressing style: use auto, path or virtual",
                shown(style).text);
}

static int load_signature(const struct sources *sources, struct s3_config *config)
{
    const char *found = DRIVER_VARIABLE(sources->environment, "DELTAFS_S3_SIGNATURE");
    const char *configured = find(sources, "s3.signature_version");
    char version[64];

    if (!found)
        found = configured && strcasecmp(configured, "s3") == 0 ? "v2" : "v4";
    TRY(COPY_SETTING(version, found, "signature version"));
    const char *digit = version + (version[0] == 'v' || version[0] == 'V');
    config->signature_v2 = strcmp(digit, "2") == 0;
    if (!config->signature_v2 && strcmp(digit, "4") != 0)
        return fail(EINVAL, "DELTAFS_S3_SIGNATURE is \"%s\": use v4 or v2", shown(version).text);
    return 0;
}

static int load_ca_bundle(const struct sources *sources, struct s3_config *config)
{
    const char *found = DRIVER_VARIABLE(sources->environment, "AWS_CA_BUNDLE");
    SCOPED_BUF path = {0};

    expand_home(sources->environment, found ?: find(sources, "ca_bundle") ?: "", &path);
    TRY(COPY_SETTING(config->ca_bundle, buf_string(&path), "CA bundle's path"));
    return buf_check(&path);
}

int s3_config_load(char *const *environment, struct s3_config *config)
{
    SCOPED(sources_free) struct sources sources = {.environment = environment};

    memset(config, 0, sizeof(*config));
    TRY(load_sources(&sources));
    TRY(load_credentials(&sources, &config->credentials));
    TRY(load_endpoint(&sources, config));
    TRY(load_region(&sources, config));
    TRY(load_addressing(&sources, config));
    TRY(load_signature(&sources, config));
    return load_ca_bundle(&sources, config);
}

bool s3_region_valid(const char *region)
{
    size_t length = strspn(region, DRIVER_ALPHANUMERIC "-_");

    return length && length < S3_REGION_MAX && !region[length];
}

/* A dot in the name would not match AWS's wildcard certificate. */
bool s3_config_virtual(const struct s3_config *config, const char *bucket)
{
    if (config->addressing != S3_ADDRESSING_AUTO)
        return config->addressing == S3_ADDRESSING_VIRTUAL;
    size_t length = strspn(bucket, "abcdefghijklmnopqrstuvwxyz0123456789-");
    return !config->host[0] && length <= 63 && !bucket[length];
}

void s3_config_host(const struct s3_config *config, const char *bucket, const char *region,
                    struct buf *out)
{
    if (s3_config_virtual(config, bucket))
        buf_printf(out, "%s.", bucket);
    if (config->host[0])
        buf_printf(out, "%s", config->host);
    else
        buf_printf(out, "s3.%s.amazonaws.com%s", region, strncmp(region, "cn-", 3) ? "" : ".cn");
}
