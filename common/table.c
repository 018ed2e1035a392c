/* Open addressing with linear probing; removal shifts the run back, so there are no tombstones. */
#include "common/table.h"

static size_t home_of(const struct table *table, uint64_t key)
{
    return (key * UINT64_C(0x9e3779b97f4a7c15)) >> (__builtin_clzll(table->capacity) + 1);
}

/* The key's cell, or the empty one where it would go. */
static struct table_cell *probe(const struct table *table, uint64_t key)
{
    size_t at = home_of(table, key);

    while (table->cells[at].key && table->cells[at].key != key)
        at = (at + 1) & (table->capacity - 1);
    return &table->cells[at];
}

void table_free(struct table *table)
{
    free(table->cells);
    *table = (struct table){0};
}

void table_free_with_values(struct table *table)
{
    const struct table_cell *cell;

    TABLE_EACH (cell, table)
        free(table_cell_pointer(cell));
    table_free(table);
}

uint64_t *table_find(const struct table *table, uint64_t key)
{
    struct table_cell *cell = table->count ? probe(table, key) : NULL;

    return cell && cell->key ? &cell->value : NULL;
}

static int grow(struct table *table)
{
    struct table grown = {.count = table->count, .capacity = max_u64(16, table->capacity * 2)};

    grown.cells = calloc(grown.capacity, sizeof(*grown.cells));
    if (!grown.cells)
        return fail_memory();
    for (size_t i = 0; i < table->capacity; i++)
        if (table->cells[i].key)
            *probe(&grown, table->cells[i].key) = table->cells[i];
    free(table->cells);
    *table = grown;
    return 0;
}

int table_put(struct table *table, uint64_t key, uint64_t value)
{
    if (table->count >= table->capacity / 4 * 3 && !table_find(table, key))
        TRY(grow(table));
    struct table_cell *cell = probe(table, key);
    table->count += !cell->key;
    *cell = (struct table_cell){key, value};
    return 0;
}

void table_remove(struct table *table, uint64_t key)
{
    if (!table_find(table, key))
        return;
    size_t mask = table->capacity - 1;
    size_t gap = (size_t)(probe(table, key) - table->cells);
    for (size_t at = (gap + 1) & mask; table->cells[at].key; at = (at + 1) & mask) {
        if (((at - home_of(table, table->cells[at].key)) & mask) >= ((at - gap) & mask)) {
            table->cells[gap] = table->cells[at];
            gap = at;
        }
    }
    table->cells[gap].key = 0;
    table->count--;
}

int table_add(struct table *table, uint64_t key, uint64_t step)
{
    const uint64_t *value = table_find(table, key);

    return table_put(table, key, (value ? *value : 0) + step);
}

const struct table_cell *table_next(const struct table *table, const struct table_cell *cell)
{
    for (size_t at = cell ? (size_t)(cell - table->cells) + 1 : 0; at < table->capacity; at++)
        if (table->cells[at].key)
            return &table->cells[at];
    return NULL;
}
