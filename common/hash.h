/* SHA-256 names content, XXH3 checks local bytes, and the kernel supplies randomness. */
#pragma once

#include "common/bytes.h"

enum {
    HASH_SIZE = 32
};

struct hash {
    uint8_t bytes[HASH_SIZE];
};

static inline bool hash_equal(const struct hash *a, const struct hash *b)
{
    return memcmp(a->bytes, b->bytes, HASH_SIZE) == 0;
}

int hash_sha256(struct span data, struct hash *out);
int hash_hmac(struct span key, struct span data, struct hash *out);
/* XXH3, 64 bits. */
uint64_t checksum(struct span data, uint64_t seed);
int random_fill(void *out, size_t size);
