#include "base/posix/shelf.h"

enum {
    ALWAYS_KEPT = 2
};

void shelf_init(struct shelf *shelf, size_t limit)
{
    *shelf = (struct shelf){.limit = limit, .lock = PTHREAD_MUTEX_INITIALIZER};
    TAILQ_INIT(&shelf->order);
}

void shelf_let_go(struct shelf_item *item)
{
    if (atomic_fetch_sub(&item->users, 1) == 1)
        item->destroy(item);
}

static void take_off(struct shelf *shelf, struct shelf_item *item)
{
    table_remove(&shelf->items, item->key);
    TAILQ_REMOVE(&shelf->order, item, order);
    shelf->weight -= item->weight;
}

static struct shelf_item *take_oldest(struct shelf *shelf, size_t limit, size_t kept)
{
    LOCKED(&shelf->lock);
    if (!shelf->items.count)
        table_free(&shelf->items);
    if (shelf->weight <= limit || shelf->items.count <= kept)
        return NULL;
    struct shelf_item *oldest = TAILQ_FIRST(&shelf->order);
    take_off(shelf, oldest);
    return oldest;
}

/* Destroying an item may wait for a filesystem, so it happens outside the lock. */
static void trim(struct shelf *shelf, size_t limit, size_t kept)
{
    for (struct shelf_item *item; (item = take_oldest(shelf, limit, kept));)
        shelf_let_go(item);
}

void shelf_clear(struct shelf *shelf)
{
    trim(shelf, 0, 0);
}

struct shelf_item *shelf_get(struct shelf *shelf, uint64_t key)
{
    LOCKED(&shelf->lock);
    struct shelf_item *item = table_find_pointer(&shelf->items, key);

    if (item) {
        atomic_fetch_add(&item->users, 1);
        TAILQ_REMOVE(&shelf->order, item, order);
        TAILQ_INSERT_TAIL(&shelf->order, item, order);
    }
    return item;
}

static int insert(struct shelf *shelf, struct shelf_item *item, struct shelf_item **replaced)
{
    LOCKED(&shelf->lock);
    *replaced = table_find_pointer(&shelf->items, item->key);
    if (*replaced)
        take_off(shelf, *replaced);
    TRY(table_put_pointer(&shelf->items, item->key, item));
    atomic_fetch_add(&item->users, 1);
    TAILQ_INSERT_TAIL(&shelf->order, item, order);
    shelf->weight += item->weight;
    return 0;
}

int shelf_put(struct shelf *shelf, struct shelf_item *item)
{
    struct shelf_item *replaced;
    int rc = insert(shelf, item, &replaced);

    if (replaced)
        shelf_let_go(replaced);
    trim(shelf, shelf->limit, ALWAYS_KEPT);
    return rc;
}
