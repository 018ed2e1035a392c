/* A hash table from non-zero 64-bit keys to 64-bit values. All zeroes is empty. Not locked. */
#pragma once

#include "common/scope.h"

struct table_cell {
    uint64_t key; /* 0 in an empty cell */
    uint64_t value;
};

struct table {
    struct table_cell *cells;
    size_t count;
    size_t capacity;
};

#define SCOPED_TABLE SCOPED(table_free) struct table

void table_free(struct table *table);
/* For a table whose values point at memory from malloc(). */
void table_free_with_values(struct table *table);
/* The key's value in place, valid until the next put or remove; NULL if absent. */
uint64_t *table_find(const struct table *table, uint64_t key);
int table_put(struct table *table, uint64_t key, uint64_t value);
/* Adds to the key's value, which starts as 0. */
int table_add(struct table *table, uint64_t key, uint64_t step);
void table_remove(struct table *table, uint64_t key);

/* For a table whose values are pointers. */
static inline void *table_cell_pointer(const struct table_cell *cell)
{
    return (void *)(uintptr_t)cell->value; /* NOLINT(performance-no-int-to-ptr) */
}

static inline void *table_find_pointer(const struct table *table, uint64_t key)
{
    uint64_t *value = table_find(table, key);

    return value ? table_cell_pointer(CONTAINER_OF(value, struct table_cell, value)) : NULL;
}

static inline int table_put_pointer(struct table *table, uint64_t key, void *pointer)
{
    return table_put(table, key, (uintptr_t)pointer);
}
/* The first entry after `cell`, or with NULL the first of all; NULL at the end. */
const struct table_cell *table_next(const struct table *table, const struct table_cell *cell);

/* Loops over the entries, in no particular order. */
#define TABLE_EACH(cell, table) for ((cell) = NULL; ((cell) = table_next(table, cell));)
