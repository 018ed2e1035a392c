/* Objects are the chunks and nodes inside packs: their stored form, and references to them. */
#pragma once

#include "base/hashed/format/keys.h"

enum {
    OBJECT_SIZE_MAX = 128 * 1024,
    OBJECT_STORED_MAX = OBJECT_SIZE_MAX + SEAL_OVERHEAD,
    PACK_ID_SIZE = 16,
    PACK_SIZE_MAX = 64 << 20,
};

_Static_assert((int)OBJECT_STORED_MAX <= (int)CACHE_OBJECT_MAX, "a cache must take any object");

struct pack_id {
    uint8_t bytes[PACK_ID_SIZE];
};

struct object_ref {
    struct hash hash; /* of the plain bytes */
    struct pack_id pack;
    uint32_t offset; /* in the pack */
    uint32_t stored; /* bytes there; 0 for a chunk of zeroes, which has only a size */
    uint32_t size;   /* plain bytes */
};

static inline int pack_id_compare(const struct pack_id *a, const struct pack_id *b)
{
    return memcmp(a, b, PACK_ID_SIZE);
}

/* Stands for a hash or a pack id in a `struct table`. */
static inline uint64_t table_key_of(const uint8_t *digest)
{
    uint64_t key;

    memcpy(&key, digest, sizeof(key));
    return key | 1;
}

void object_ref_encode(const struct object_ref *ref, struct buf *out);
int object_ref_decode(struct span encoded, struct object_ref *ref);

int object_hash(const struct keys *keys, struct span plain, struct hash *hash);
/* Appends the stored form: compressed if that is smaller, then sealed if there are keys. */
int object_encode(const struct keys *keys, struct span plain, struct buf *out);
/* Gives exactly `size` plain bytes, which nothing has verified yet. */
int object_decode(const struct keys *keys, struct span stored, void *out, size_t size);
/* Decodes into `ref->size` bytes; EIO unless they have the reference's hash. */
int object_verify(const struct keys *keys, const struct object_ref *ref, struct span stored,
                  void *out);
