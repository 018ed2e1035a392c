#include "base/hashed/format/object.h"

#include "common/compress.h"

enum {
    COMPRESSION_LEVEL = 3
};

void object_ref_encode(const struct object_ref *ref, struct buf *out)
{
    buf_put_varint(out, ref->size);
    buf_put_varint(out, ref->stored);
    if (!ref->stored)
        return;
    buf_put_varint(out, ref->offset);
    buf_put(out, &ref->pack, PACK_ID_SIZE);
    buf_put(out, &ref->hash, HASH_SIZE);
}

int object_ref_decode(struct span encoded, struct object_ref *ref)
{
    struct reader in = reader_of(encoded);

    *ref = (struct object_ref){.size = (uint32_t)read_bounded(&in, OBJECT_SIZE_MAX)};
    ref->stored = (uint32_t)read_bounded(&in, ref->size + SEAL_OVERHEAD);
    read_require(&in, ref->size > 0);
    if (ref->stored) {
        ref->offset = (uint32_t)read_bounded(&in, PACK_SIZE_MAX - ref->stored);
        read_into(&in, &ref->pack, PACK_ID_SIZE);
        read_into(&in, &ref->hash, HASH_SIZE);
    }
    return read_finish(&in, "object reference");
}

int object_hash(const struct keys *keys, struct span plain, struct hash *hash)
{
    return keys ? hash_hmac(span_of(&keys->naming, HASH_SIZE), plain, hash)
                : hash_sha256(plain, hash);
}

static int shrink(struct span plain, struct buf *out)
{
    size_t start = out->size;

    TRY(compress_append(plain, COMPRESSION_LEVEL, out));
    if (out->size - start >= plain.size) {
        out->size = start;
        buf_put(out, plain.data, plain.size);
    }
    return buf_check(out);
}

int object_encode(const struct keys *keys, struct span plain, struct buf *out)
{
    SCOPED_BUF payload = {0};

    if (!keys)
        return shrink(plain, out);
    TRY(shrink(plain, &payload));
    return keys_seal(keys, buf_span(&payload), out);
}

int object_decode(const struct keys *keys, struct span stored, void *out, size_t size)
{
    SCOPED_BUF payload = {0};

    if (keys) {
        TRY(keys_unseal(keys, stored, &payload));
        stored = buf_span(&payload);
    }
    if (stored.size != size)
        return compress_expand(stored, out, size);
    memcpy(out, stored.data, size);
    return 0;
}

int object_verify(const struct keys *keys, const struct object_ref *ref, struct span stored,
                  void *out)
{
    struct hash found;

    TRY(object_decode(keys, stored, out, ref->size));
    TRY(object_hash(keys, span_of(out, ref->size), &found));
    return hash_equal(&found, &ref->hash) ? 0 : fail(EIO, "its hash does not match");
}
