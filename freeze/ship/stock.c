/* Outputs are paired by their hash, whatever their names; failing that, by size and then path. */
#include "freeze/ship/stock.h"

#include "base/hashed/format/object.h"
#include "freeze/ship/parity.h"

struct supply {
    struct stock *stock;
    struct edit *edit;
    uint64_t ino;
    uint64_t source;
    uint64_t done; /* the offset that has been reached */
};

/* The client has data here, so a hole in the replay's file must become zeroes. */
static int supply_zeroes_until(struct supply *supply, uint64_t end)
{
    static const uint8_t zeroes[4096];

    while (supply->done < end) {
        size_t size = min_u64(end - supply->done, sizeof(zeroes));

        TRY(edit_write(supply->edit, supply->ino, supply->done, span_of(zeroes, size)));
        supply->done += size;
    }
    return 0;
}

static int supply_extent(void *context, uint64_t offset, uint64_t length)
{
    struct supply *supply = context;

    TRY(supply_zeroes_until(supply, offset));
    supply->done += length;
    return edit_copy(supply->edit, supply->ino, offset, length, supply->stock->view, supply->source,
                     offset);
}

static int supply_range(struct supplier *supplier, uint64_t token, struct edit *edit, uint64_t ino,
                        uint64_t offset, uint64_t length)
{
    struct stock *stock = CONTAINER_OF(supplier, struct stock, supplier);
    enum verdict verdict = token < stock->wanted.count ? stock->wanted.items[token].verdict : 0;

    if ((verdict != VERDICT_EQUAL && verdict != VERDICT_REPAIRED) ||
        offset + length > stock->wanted.items[token].size)
        return fail(EPROTO, "the stream asks for content that no replay has made");

    const struct pairing *pairing = &stock->pairings[token];
    struct supply supply = {stock, edit, ino, pairing->made->ino, offset};
    TRY(tree_extents(view_tree(stock->view), supply.source, offset, length, supply_extent,
                     &supply));
    TRY(supply_zeroes_until(&supply, offset + length));
    for (size_t i = 0; i < pairing->patch_count; i++) {
        const struct patch *patch = &stock->patches.items[pairing->first_patch + i];

        if (patch->offset >= offset && patch->offset < offset + length)
            TRY(edit_write(edit, ino, patch->offset, span_of(&patch->byte, 1)));
    }
    return 0;
}

void stock_clear(struct stock *stock)
{
    view_close_scoped(&stock->view);
    free(stock->made.items);
    free(stock->wanted.items);
    free(stock->pairings);
    free(stock->patches.items);
    *stock = (struct stock){{supply_range}};
}

int stock_take(struct stock *stock, struct volume *volume, struct view *before)
{
    TRY(view_open(volume, VERSION_NOW, &stock->view));
    return outputs_list(before, stock->view, NULL, &stock->made);
}

/* The outputs made, under three keys. Each leads to an index. */
struct catalog {
    struct table by_hash;
    struct table by_place; /* size and path */
    struct table by_size;  /* of those whose path is not wanted */
};

static void catalog_free(struct catalog *catalog)
{
    table_free(&catalog->by_hash);
    table_free(&catalog->by_place);
    table_free(&catalog->by_size);
}

static uint64_t place_key(const struct output *output)
{
    return (output->size << 32 ^ (uint32_t)output->path_checksum) | UINT64_C(1) << 63;
}

static int catalog_fill(struct catalog *catalog, const struct stock *stock)
{
    SCOPED_TABLE wanted_places = {0};

    for (size_t i = 0; i < stock->wanted.count; i++)
        TRY(table_put(&wanted_places, place_key(&stock->wanted.items[i]), 0));
    for (size_t i = 0; i < stock->made.count; i++) {
        const struct output *made = &stock->made.items[i];

        TRY(table_put(&catalog->by_hash, table_key_of(made->hash.bytes), i));
        TRY(table_put(&catalog->by_place, place_key(made), i));
        if (!table_find(&wanted_places, place_key(made)))
            TRY(table_put(&catalog->by_size, made->size, i));
    }
    return 0;
}

static const struct output *find_sized(const struct stock *stock, const struct table *table,
                                       uint64_t key, uint64_t size)
{
    const uint64_t *index = table_find(table, key);

    return index && stock->made.items[*index].size == size ? &stock->made.items[*index] : NULL;
}

static enum verdict judge(const struct stock *stock, const struct catalog *catalog,
                          const struct output *wanted, const struct output **made)
{
    *made = find_sized(stock, &catalog->by_hash, table_key_of(wanted->hash.bytes), wanted->size);
    if (*made && hash_equal(&(*made)->hash, &wanted->hash))
        return VERDICT_EQUAL;
    if (wanted->size <= PARITY_SIZE)
        return VERDICT_MISSING;
    *made = find_sized(stock, &catalog->by_place, place_key(wanted), wanted->size);
    if (!*made)
        *made = find_sized(stock, &catalog->by_size, wanted->size, wanted->size);
    return *made ? VERDICT_SIMILAR : VERDICT_MISSING;
}

static int pair_up(struct stock *stock)
{
    SCOPED(catalog_free) struct catalog catalog = {0};

    stock->pairings = calloc(stock->wanted.count + 1, sizeof(*stock->pairings));
    if (!stock->pairings)
        return fail_memory();
    TRY(catalog_fill(&catalog, stock));
    for (size_t i = 0; i < stock->wanted.count; i++) {
        struct output *wanted = &stock->wanted.items[i];

        wanted->verdict = judge(stock, &catalog, wanted, &stock->pairings[i].made);
    }
    return 0;
}

int stock_match_all(struct stock *stock, const struct hash *digest, bool *equal)
{
    struct hash own;

    TRY(outputs_digest(&stock->made, &own));
    *equal = hash_equal(&own, digest);
    if (!*equal)
        return 0;
    for (size_t i = 0; i < stock->made.count; i++)
        TRY(ARRAY_PUSH(&stock->wanted, stock->made.items[i]));
    return pair_up(stock);
}

int stock_match_each(struct stock *stock, struct reader *in)
{
    TRY(outputs_decode(&stock->wanted, in));
    return pair_up(stock);
}

struct repair {
    struct stock *stock;
    struct reader *parity;
    struct parity_codec codec;
    struct buf original;
};

static void repair_free(struct repair *repair)
{
    parity_codec_free(&repair->codec);
    buf_free(&repair->original);
}

static int repair_block(void *context, uint64_t offset, uint8_t *block, size_t size)
{
    struct repair *repair = context;
    struct span parity = read_bytes(repair->parity, PARITY_SIZE);

    TRY(read_check(repair->parity, "parity"));
    buf_clear(&repair->original);
    buf_put(&repair->original, block, size);
    TRY(buf_check(&repair->original));
    TRY(parity_repair(&repair->codec, block, size, parity.data));
    for (size_t i = 0; i < size; i++)
        if (block[i] != repair->original.data[i])
            TRY(ARRAY_PUSH(&repair->stock->patches, (struct patch){offset + i, block[i]}));
    return 0;
}

int stock_repair(struct stock *stock, size_t index, struct reader *parity)
{
    SCOPED(repair_free) struct repair repair = {stock, parity};
    struct output *wanted = &stock->wanted.items[index];
    struct pairing *pairing = &stock->pairings[index];
    struct hash hash;

    pairing->first_patch = stock->patches.count;
    int rc = output_hash(view_tree(stock->view), pairing->made, repair_block, &repair, &hash);
    pairing->patch_count = stock->patches.count - pairing->first_patch;
    wanted->verdict = !rc && hash_equal(&hash, &wanted->hash) ? VERDICT_REPAIRED : VERDICT_MISSING;
    return rc == -EBADMSG ? 0 : rc;
}
