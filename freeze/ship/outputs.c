/* Finding, hashing and coding the outputs between two versions. */
#include "freeze/ship/outputs.h"

#include <openssl/evp.h>

#include "common/wait.h"
#include "freeze/ship/parity.h"

enum {
    CHANGED_SHARE_MIN = 16 /* one part in this many */
};

int output_blocks(struct tree *tree, const struct output *output, block_fn *visit, void *context)
{
    SCOPED_FREE uint8_t *block = malloc(PARITY_BLOCK_SIZE);

    if (!block)
        return fail_memory();
    for (uint64_t offset = 0; offset < output->size; offset += PARITY_BLOCK_SIZE) {
        size_t size = min_u64(output->size - offset, PARITY_BLOCK_SIZE);

        TRY(wait_check());
        TRY(tree_read(tree, output->ino, offset, block, size));
        TRY(visit(context, offset, block, size));
    }
    return 0;
}

struct hashing {
    EVP_MD_CTX *digest;
    block_fn *visit;
    void *context;
};

static void hashing_free(struct hashing *hashing)
{
    EVP_MD_CTX_free(hashing->digest);
}

static int hash_block(void *context, uint64_t offset, uint8_t *block, size_t size)
{
    struct hashing *hashing = context;

    if (hashing->visit)
        TRY(hashing->visit(hashing->context, offset, block, size));
    return EVP_DigestUpdate(hashing->digest, block, size) ? 0 : fail_memory();
}

int output_hash(struct tree *tree, const struct output *output, block_fn *visit, void *context,
                struct hash *hash)
{
    SCOPED(hashing_free) struct hashing hashing = {EVP_MD_CTX_new(), visit, context};

    if (!hashing.digest || !EVP_DigestInit_ex(hashing.digest, EVP_sha256(), NULL))
        return fail_memory();
    TRY(output_blocks(tree, output, hash_block, &hashing));
    return EVP_DigestFinal_ex(hashing.digest, hash->bytes, NULL) ? 0 : fail_memory();
}

struct listing {
    struct changes *changes;
    const struct ranges *inodes;
    struct outputs *outputs;
    uint64_t ino;
    uint64_t changed; /* bytes of its data */
};

static int count_extent(void *context, UNUSED uint64_t offset, uint64_t length)
{
    struct listing *listing = context;

    listing->changed += length;
    return 0;
}

static int count_range(void *context, uint64_t offset, uint64_t length)
{
    struct listing *listing = context;

    return tree_extents(listing->changes->to, listing->ino, offset, length, count_extent, listing);
}

static int list_inode(void *context, uint64_t ino)
{
    struct listing *listing = context;
    struct tree *tree = listing->changes->to;
    SCOPED_BUF path = {0};
    struct attr attr;

    if (listing->inodes && !ranges_overlap(listing->inodes, ino, 1))
        return 0;
    int rc = tree_getattr(tree, ino, &attr);
    if (rc || !S_ISREG(attr.mode))
        return rc == -ESTALE ? 0 : rc;
    listing->ino = ino;
    listing->changed = 0;
    TRY(changes_ranges(listing->changes, ino, count_range, listing));
    if (listing->changed <= attr.size / CHANGED_SHARE_MIN)
        return 0;

    TRY(tree_path(tree, ino, &path));
    struct output output = {ino, attr.size, checksum(buf_span(&path), 0)};
    TRY(output_hash(tree, &output, NULL, NULL, &output.hash));
    return ARRAY_PUSH(listing->outputs, output);
}

static int compare_paths(const void *a, const void *b)
{
    return compare_u64(((const struct output *)a)->path_checksum,
                       ((const struct output *)b)->path_checksum);
}

int outputs_list(struct view *from, struct view *to, const struct ranges *inodes,
                 struct outputs *outputs)
{
    SCOPED_CHANGES *changes = NULL;

    TRY(view_changes(from, to, &changes));
    TRY(changes_inodes(changes, list_inode, &(struct listing){changes, inodes, outputs}));
    ARRAY_SORT(outputs, compare_paths);
    return 0;
}

int outputs_digest(const struct outputs *outputs, struct hash *digest)
{
    SCOPED_BUF hashes = {0};

    for (size_t i = 0; i < outputs->count; i++)
        buf_put(&hashes, outputs->items[i].hash.bytes, HASH_SIZE);
    TRY(buf_check(&hashes));
    return hash_sha256(buf_span(&hashes), digest);
}

void outputs_encode(const struct outputs *outputs, struct buf *out)
{
    for (size_t i = 0; i < outputs->count; i++) {
        buf_put_varint(out, outputs->items[i].size);
        buf_put_u32(out, (uint32_t)outputs->items[i].path_checksum);
        buf_put(out, outputs->items[i].hash.bytes, HASH_SIZE);
    }
}

int outputs_decode(struct outputs *outputs, struct reader *in)
{
    while (in->left) {
        struct output output = {.size = read_bounded(in, FILE_SIZE_MAX)};

        output.path_checksum = read_u32(in);
        read_into(in, output.hash.bytes, HASH_SIZE);
        TRY(read_check(in, "list of outputs"));
        TRY(ARRAY_PUSH(outputs, output));
    }
    return 0;
}
