#include "common/ranges.h"

enum {
    DIGIT_BITS = 11,
    DIGITS = 1 << DIGIT_BITS
};

void ranges_free(struct ranges *set)
{
    free(set->items);
    *set = (struct ranges){0};
}

int ranges_add(struct ranges *set, uint64_t start, uint64_t length)
{
    if (length == 0)
        return 0;
    if (set->count && set->items[set->count - 1].end == start) {
        set->items[set->count - 1].end += length;
        return 0;
    }
    return ARRAY_PUSH(set, (struct range){start, start + length});
}

int ranges_add_all(struct ranges *set, const struct ranges *more)
{
    for (size_t i = 0; i < more->count; i++)
        TRY(ranges_add(set, more->items[i].start, more->items[i].end - more->items[i].start));
    return 0;
}

static int compare_starts(const void *a, const void *b)
{
    return compare_u64(((const struct range *)a)->start, ((const struct range *)b)->start);
}

/* Least significant digit first, skipping the digits that no two starts differ in. */
static bool radix_sort(struct ranges *set, uint64_t differing)
{
    SCOPED_FREE struct range *spare = malloc(set->count * sizeof(*spare));
    struct range *from = set->items, *to = spare;

    if (!spare)
        return false;
    for (unsigned shift = 0; shift < 64; shift += DIGIT_BITS) {
        size_t starts[DIGITS + 1] = {0};
        if ((differing >> shift) % DIGITS == 0)
            continue;
        for (size_t i = 0; i < set->count; i++)
            starts[(from[i].start >> shift) % DIGITS + 1]++;
        for (size_t digit = 1; digit < DIGITS; digit++)
            starts[digit] += starts[digit - 1];
        for (size_t i = 0; i < set->count; i++)
            to[starts[(from[i].start >> shift) % DIGITS]++] = from[i];
        struct range *sorted = to;
        to = from;
        from = sorted;
    }
    if (from != set->items)
        memcpy(set->items, from, set->count * sizeof(*from));
    return true;
}

static void sort(struct ranges *set)
{
    uint64_t differing = 0;
    bool sorted = true;

    for (size_t i = 1; i < set->count; i++) {
        differing |= set->items[i].start ^ set->items[0].start;
        sorted &= set->items[i - 1].start <= set->items[i].start;
    }
    if (!sorted && (set->count < DIGITS || !radix_sort(set, differing)))
        ARRAY_SORT(set, compare_starts);
}

void ranges_tidy(struct ranges *set)
{
    size_t kept = 0;

    sort(set);
    for (size_t i = 0; i < set->count; i++) {
        if (kept && set->items[i].start <= set->items[kept - 1].end)
            set->items[kept - 1].end = max_u64(set->items[kept - 1].end, set->items[i].end);
        else
            set->items[kept++] = set->items[i];
    }
    set->count = kept;
}

size_t ranges_seek(const struct ranges *set, uint64_t point)
{
    size_t low = 0, high = set->count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (set->items[middle].end <= point)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t ranges_overlap(const struct ranges *set, uint64_t start, uint64_t length)
{
    uint64_t end = start + length, total = 0;

    for (size_t i = ranges_seek(set, start); i < set->count && set->items[i].start < end; i++)
        total += min_u64(end, set->items[i].end) - max_u64(start, set->items[i].start);
    return total;
}

int ranges_intersect(struct ranges *set, const struct ranges *other)
{
    SCOPED_RANGES whole = *set;

    *set = (struct ranges){0};
    for (size_t i = 0; i < whole.count; i++) {
        struct range range = whole.items[i];
        for (size_t k = ranges_seek(other, range.start);
             k < other->count && other->items[k].start < range.end; k++) {
            uint64_t start = max_u64(range.start, other->items[k].start);
            TRY(ranges_add(set, start, min_u64(range.end, other->items[k].end) - start));
        }
    }
    return 0;
}

void ranges_encode(const struct ranges *set, struct buf *out)
{
    uint64_t position = 0;

    buf_put_varint(out, set->count);
    for (size_t i = 0; i < set->count; i++) {
        buf_put_varint(out, set->items[i].start - position);
        buf_put_varint(out, set->items[i].end - set->items[i].start);
        position = set->items[i].end;
    }
}

int ranges_decode(struct ranges *set, struct reader *in)
{
    uint64_t position = 0;

    for (uint64_t left = read_bounded(in, in->left); left && !in->failed; left--) {
        position += read_bounded(in, INT64_MAX - position);
        uint64_t length = read_bounded(in, INT64_MAX - position);
        TRY(ranges_add(set, position, length));
        position += length;
    }
    return read_check(in, "range list");
}
