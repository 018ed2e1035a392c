#include "common/compress.h"

#include <zstd.h>
#include <zstd_errors.h>

static pthread_key_t packer_key, expander_key;
static pthread_once_t keys_once = PTHREAD_ONCE_INIT;

static void packer_free(void *context)
{
    ZSTD_freeCCtx(context);
}

static void expander_free(void *context)
{
    ZSTD_freeDCtx(context);
}

static void keys_create(void)
{
    pthread_key_create(&packer_key, packer_free);
    pthread_key_create(&expander_key, expander_free);
}

int compress_append(struct span plain, int level, struct buf *out)
{
    pthread_once(&keys_once, keys_create);
    if (!pthread_getspecific(packer_key))
        pthread_setspecific(packer_key, ZSTD_createCCtx());
    ZSTD_CCtx *context = pthread_getspecific(packer_key);
    size_t bound = ZSTD_compressBound(plain.size);
    uint8_t *room = context ? buf_extend(out, bound) : NULL;
    if (!room)
        return fail_memory();

    size_t size = ZSTD_compressCCtx(context, room, bound, plain.data, plain.size, level);
    out->size -= bound;
    if (ZSTD_isError(size))
        return fail(ENOMEM, "cannot compress: %s", ZSTD_getErrorName(size));
    out->size += size;
    return 0;
}

int compress_expand(struct span packed, void *out, size_t size)
{
    pthread_once(&keys_once, keys_create);
    if (!pthread_getspecific(expander_key))
        pthread_setspecific(expander_key, ZSTD_createDCtx());
    ZSTD_DCtx *context = pthread_getspecific(expander_key);
    if (!context)
        return fail_memory();

    size_t got = ZSTD_decompressDCtx(context, out, size, packed.data, packed.size);
    if (ZSTD_getErrorCode(got) == ZSTD_error_memory_allocation)
        return fail_memory();
    if (ZSTD_isError(got))
        return fail(EIO, "malformed compressed data: %s", ZSTD_getErrorName(got));
    return got == size ? 0 : fail(EIO, "compressed data holds %zu bytes, not %zu", got, size);
}
