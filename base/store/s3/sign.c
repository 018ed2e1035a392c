#include "base/store/s3/sign.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <stdio.h>

#include "base/store/http/client.h"
#include "common/hash.h"
#include "common/text.h"

struct v4 {
    const struct s3_signing *signing;
    char day[16];
    char moment[24];
    const char *signed_headers;
};

static int put_digest(struct buf *out, struct span data)
{
    struct hash hash;

    TRY(hash_sha256(data, &hash));
    text_hex(out, span_of(hash.bytes, HASH_SIZE));
    return 0;
}

static void put_scope(struct buf *out, const struct v4 *v4)
{
    buf_printf(out, "%s/%s/s3/aws4_request", v4->day, v4->signing->region);
}

static int put_string_to_sign(struct buf *out, const struct v4 *v4, const char *payload)
{
    const struct s3_signing *signing = v4->signing;
    const char *token = signing->credentials->session_token;
    SCOPED_BUF request = {0};

    buf_printf(&request, "%s\n%s\n%s\n", signing->method, signing->path, signing->query);
    buf_printf(&request, "host:%s\nx-amz-content-sha256:%s\nx-amz-date:%s\n", signing->host,
               payload, v4->moment);
    if (token[0])
        buf_printf(&request, "x-amz-security-token:%s\n", token);
    buf_printf(&request, "\n%s\n%s", v4->signed_headers, payload);
    TRY(buf_check(&request));

    buf_printf(out, "AWS4-HMAC-SHA256\n%s\n", v4->moment);
    put_scope(out, v4);
    buf_put_u8(out, '\n');
    TRY(put_digest(out, buf_span(&request)));
    return buf_check(out);
}

/* Each part is signed with the result of the one before. */
static int put_signature(struct buf *out, const struct v4 *v4, struct span string_to_sign)
{
    const struct s3_credentials *credentials = v4->signing->credentials;
    const struct span parts[] = {span_of_string(v4->signing->region), span_of_string("s3"),
                                 span_of_string("aws4_request"), string_to_sign};
    char secret[sizeof(credentials->secret_key) + 4];
    struct hash key;

    snprintf(secret, sizeof(secret), "AWS4%s", credentials->secret_key);
    TRY(hash_hmac(span_of_string(secret), span_of_string(v4->day), &key));
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        struct hash previous = key;
        TRY(hash_hmac(span_of(previous.bytes, HASH_SIZE), parts[i], &key));
    }
    text_hex(out, span_of(key.bytes, HASH_SIZE));
    return 0;
}

int s3_sign_v4(const struct s3_signing *signing, struct buf *headers)
{
    const char *token = signing->credentials->session_token;
    struct v4 v4 = {.signing = signing};
    SCOPED_BUF payload = {0};
    SCOPED_BUF string_to_sign = {0};
    struct tm utc = {0};

    v4.signed_headers = token[0] ? "host;x-amz-content-sha256;x-amz-date;x-amz-security-token"
                                 : "host;x-amz-content-sha256;x-amz-date";
    gmtime_r(&signing->now, &utc);
    strftime(v4.day, sizeof(v4.day), "%Y%m%d", &utc);
    strftime(v4.moment, sizeof(v4.moment), "%Y%m%dT%H%M%SZ", &utc);
    TRY(put_digest(&payload, signing->body));
    const char *payload_hash = buf_string(&payload);
    TRY(buf_check(&payload));
    TRY(put_string_to_sign(&string_to_sign, &v4, payload_hash));

    http_add_header(headers, "x-amz-content-sha256", payload_hash);
    http_add_header(headers, "x-amz-date", v4.moment);
    if (token[0])
        http_add_header(headers, "x-amz-security-token", token);
    buf_printf(headers, "Authorization: AWS4-HMAC-SHA256 Credential=%s/",
               signing->credentials->access_key);
    put_scope(headers, &v4);
    buf_printf(headers, ", SignedHeaders=%s, Signature=", v4.signed_headers);
    TRY(put_signature(headers, &v4, buf_span(&string_to_sign)));
    buf_put_u8(headers, 0);
    return buf_check(headers);
}

int s3_md5(struct span body, struct s3_md5 *out)
{
    if (!EVP_Digest(body.data, body.size, out->bytes, NULL, EVP_md5(), NULL))
        return fail(EIO, "libcrypto cannot compute MD5");
    EVP_EncodeBlock((uint8_t *)out->text, out->bytes, sizeof(out->bytes));
    return 0;
}

/* Spelled out here because strftime() would follow the locale. */
static void format_http_date(time_t now, char *out, size_t capacity)
{
    static const char days[] = "SunMonTueWedThuFriSat";
    static const char months[] = "JanFebMarAprMayJunJulAugSepOctNovDec";
    struct tm utc = {0};

    gmtime_r(&now, &utc);
    snprintf(out, capacity, "%.3s, %02d %.3s %d %02d:%02d:%02d GMT", &days[3 * utc.tm_wday],
             utc.tm_mday, &months[3 * utc.tm_mon], utc.tm_year + 1900, utc.tm_hour, utc.tm_min,
             utc.tm_sec);
}

int s3_sign_v2(const struct s3_signing *signing, struct buf *headers)
{
    const struct s3_credentials *credentials = signing->credentials;
    struct s3_md5 md5 = {0};
    SCOPED_BUF text = {0};
    uint8_t digest[20], signature[29];
    char date[80];

    format_http_date(signing->now, date, sizeof(date));
    http_add_header(headers, "x-amz-date", date);
    if (signing->body.size) {
        TRY(s3_md5(signing->body, &md5));
        http_add_header(headers, "Content-MD5", md5.text);
    }
    buf_printf(&text, "%s\n%s\n\n\nx-amz-date:%s\n", signing->method, md5.text, date);
    if (credentials->session_token[0]) {
        http_add_header(headers, "x-amz-security-token", credentials->session_token);
        buf_printf(&text, "x-amz-security-token:%s\n", credentials->session_token);
    }
    if (signing->virtual_bucket)
        buf_printf(&text, "/%s", signing->virtual_bucket);
    buf_printf(&text, "%s", signing->path);
    TRY(buf_check(&text));
    if (!HMAC(EVP_sha1(), credentials->secret_key, (int)strlen(credentials->secret_key), text.data,
              text.size, digest, NULL))
        return fail(EIO, "libcrypto cannot compute HMAC-SHA1");
    EVP_EncodeBlock(signature, digest, sizeof(digest));
    buf_printf(headers, "Authorization: AWS %s:%s%c", credentials->access_key, signature, 0);
    return buf_check(headers);
}
