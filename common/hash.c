#include "common/hash.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <sys/random.h>
#include <xxhash.h>

/* Debian's library picks the widest vector instructions at run time behind these names. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

static EVP_MD *sha256;
static pthread_once_t sha256_once = PTHREAD_ONCE_INIT;

/* Fetched once: EVP_sha256() looks the algorithm up again for every digest. */
static void sha256_fetch(void)
{
    sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
}

int hash_sha256(struct span data, struct hash *out)
{
    pthread_once(&sha256_once, sha256_fetch);
    if (!sha256 || !EVP_Digest(data.data, data.size, out->bytes, NULL, sha256, NULL))
        return fail(ENOMEM, "libcrypto cannot compute SHA-256");
    return 0;
}

int hash_hmac(struct span key, struct span data, struct hash *out)
{
    pthread_once(&sha256_once, sha256_fetch);
    if (!sha256 || !HMAC(sha256, key.data, (int)key.size, data.data, data.size, out->bytes, NULL))
        return fail(ENOMEM, "libcrypto cannot compute HMAC-SHA-256");
    return 0;
}

uint64_t checksum(struct span data, uint64_t seed)
{
    return XXH3_64bits_withSeed(data.data, data.size, seed);
}

int random_fill(void *out, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t got = getrandom((uint8_t *)out + done, size - done, 0);
        if (got < 0 && errno != EINTR)
            return fail_errno("cannot get random bytes");
        done += got > 0 ? (size_t)got : 0;
    }
    return 0;
}
