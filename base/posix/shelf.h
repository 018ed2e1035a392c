/*
 * A bounded cache of shared things, least recently used first out. An item that is pushed out
 * lives on until its last user lets go. Safe from any thread.
 */
#pragma once

#include <stdatomic.h>
#include <sys/queue.h>

#include "common/table.h"

/* The first member of what is cached. Its maker sets the first three fields, and users to 1. */
struct shelf_item {
    uint64_t key; /* not 0 */
    size_t weight;
    void (*destroy)(struct shelf_item *item);
    atomic_uint users;
    TAILQ_ENTRY(shelf_item) order; /* guarded by the shelf's lock */
};

struct shelf {
    size_t limit;         /* of the weights; the two latest items stay, however heavy */
    pthread_mutex_t lock; /* guards all below */
    struct table items;
    TAILQ_HEAD(, shelf_item) order;
    size_t weight;
};

void shelf_init(struct shelf *shelf, size_t limit);
/* Pushes every item out. The shelf stays usable, and holds no memory. */
void shelf_clear(struct shelf *shelf);
/* The item with the caller as one more user, or NULL. */
struct shelf_item *shelf_get(struct shelf *shelf, uint64_t key);
/* Replaces the item with the same key. The caller stays a user. */
int shelf_put(struct shelf *shelf, struct shelf_item *item);
void shelf_let_go(struct shelf_item *item);
