/* Where a bucket is and who asks for it, from the AWS_* variables and the profiles in ~/.aws. */
#pragma once

#include "common/bytes.h"

enum {
    S3_REGION_MAX = 64,
    S3_HOST_MAX = 256
};

/* With an empty access key, requests are anonymous. */
struct s3_credentials {
    char access_key[256];
    char secret_key[256];
    char session_token[8192];
    char origin[320]; /* where they were found, for messages */
};

enum s3_addressing {
    S3_ADDRESSING_AUTO,
    S3_ADDRESSING_PATH,
    S3_ADDRESSING_VIRTUAL
};

struct s3_config {
    struct s3_credentials credentials;
    char region[S3_REGION_MAX];
    bool secure;
    char host[S3_HOST_MAX]; /* of the endpoint, with any port; empty for AWS itself */
    char path[256];         /* of the endpoint: empty, or like "/storage/s3" */
    enum s3_addressing addressing;
    bool signature_v2;
    char ca_bundle[4096];
};

int s3_config_load(char *const *environment, struct s3_config *config);
bool s3_region_valid(const char *region);
/* Whether the bucket's name goes in the host, as opposed to the path. */
bool s3_config_virtual(const struct s3_config *config, const char *bucket);
/* Appends the host that serves a bucket in a region. */
void s3_config_host(const struct s3_config *config, const char *bucket, const char *region,
                    struct buf *out);
