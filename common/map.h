/*
 * An ordered map of byte strings that is copied in constant time: a B+tree whose nodes are shared
 * between copies and duplicated on write. All zeroes is an empty map.
 *
 * One copy is used by one writer or by any number of readers. Different copies are independent,
 * whichever threads use them. A put or remove that fails leaves the map as it was.
 */
#pragma once

#include "common/bytes.h"

enum {
    MAP_KEY_MAX = 1024,
    MAP_DEPTH_MAX = 24
};

struct map_node;

struct map {
    struct map_node *root;
    size_t count;
    size_t bytes; /* of keys and values */
};

/* A position in a map. It and its spans are valid until that copy of the map changes. */
struct map_cursor {
    struct span key;
    struct span value;
    int depth; /* 0 when there is no entry here */
    const struct map_node *nodes[MAP_DEPTH_MAX];
    uint32_t indexes[MAP_DEPTH_MAX];
};

#define SCOPED_MAP SCOPED(map_free) struct map

struct map map_copy(const struct map *map);
void map_free(struct map *map);
/* Frees `map` and moves `with` into it. */
void map_replace(struct map *map, struct map *with);
/* `value` may be NULL. */
bool map_get(const struct map *map, struct span key, struct span *value);
/* The key and the value must not point into this copy of the map. */
int map_put(struct map *map, struct span key, struct span value);
int map_remove(struct map *map, struct span key);
/* On failure some of the entries may be gone. */
int map_remove_prefix(struct map *map, struct span prefix);

/* Moves to the first entry at or after `key`. Like map_next, it says whether there is one. */
bool map_seek(const struct map *map, struct span key, struct map_cursor *cursor);
bool map_next(struct map_cursor *cursor);

static inline bool map_within(const struct map_cursor *cursor, struct span prefix)
{
    return cursor->depth && span_starts_with(cursor->key, prefix);
}

/* Loops over the entries whose keys start with `prefix`. */
#define MAP_EACH(cursor, map, prefix)                                                              \
    for (map_seek(map, prefix, cursor); map_within(cursor, prefix); map_next(cursor))

/*
 * Visits, in order, each key under `prefix` whose values differ; a missing value is NULL. Leaves
 * that the two maps share are skipped unread.
 */
typedef int map_difference_fn(void *context, struct span key, const struct span *a,
                              const struct span *b);
int map_compare(const struct map *a, const struct map *b, struct span prefix,
                map_difference_fn *visit, void *context);
