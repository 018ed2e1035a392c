/* Seeded randomness. The whole state is one number, so a failure can be replayed from it. */
#pragma once

#include "common/bytes.h"

/* What each draw adds to the seed, so a test can skip ahead. */
#define RANDOM_STRIDE UINT64_C(0x9e3779b97f4a7c15)

/* SplitMix64. */
static inline uint64_t next_random(uint64_t *seed)
{
    uint64_t mixed = *seed += RANDOM_STRIDE;

    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94d049bb133111eb);
    return mixed ^ mixed >> 31;
}

/* 0 when `limit` is 0. */
static inline uint64_t random_below(uint64_t *seed, uint64_t limit)
{
    return limit ? next_random(seed) % limit : 0;
}

static inline bool random_chance(uint64_t *seed, unsigned percent)
{
    return random_below(seed, 100) < percent;
}

static inline void random_bytes(uint64_t *seed, void *out, size_t size)
{
    for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
        uint64_t word = next_random(seed);
        memcpy((uint8_t *)out + at, &word, min_u64(sizeof(word), size - at));
    }
}
