/* A set of numbers held as ranges. All zeroes is empty. */
#pragma once

#include "common/bytes.h"

/* [start, end) */
struct range {
    uint64_t start;
    uint64_t end;
};

struct ranges {
    struct range *items;
    size_t count;
    size_t capacity;
};

#define SCOPED_RANGES SCOPED(ranges_free) struct ranges

void ranges_free(struct ranges *set);
/* Both add in any order. */
int ranges_add(struct ranges *set, uint64_t start, uint64_t length);
int ranges_add_all(struct ranges *set, const struct ranges *more);
/* Sorts the ranges and joins those that touch. The functions below need a tidy set. */
void ranges_tidy(struct ranges *set);
/* The index of the first range that ends after `point`; `count` if none does. */
size_t ranges_seek(const struct ranges *set, uint64_t point);
/* How much of [start, start + length) is in the set. */
uint64_t ranges_overlap(const struct ranges *set, uint64_t start, uint64_t length);
/* Removes from `set` what `other` lacks. */
int ranges_intersect(struct ranges *set, const struct ranges *other);
/* A varint count, then for each range the gap before it and its length. */
void ranges_encode(const struct ranges *set, struct buf *out);
int ranges_decode(struct ranges *set, struct reader *in);
