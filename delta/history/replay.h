/* Reading a stretch of history without holding the write lock meanwhile. */
#pragma once

#include "delta/history/chapters.h"
#include "delta/states.h"

struct replay {
    struct log *log;
    uint64_t from; /* the stretch is the state at `from`, and the events up to `to` */
    uint64_t to;
    struct chapter image;
    ARRAY(struct chapter) journals;
    struct buf pending;
    struct pin blobs; /* keeps the chapters from the cleaner */
};

#define SCOPED_REPLAY SCOPED(replay_free) struct replay

void replay_free(struct replay *replay);
/* Under write_lock. The stretch must lie within history, or be one image. */
int replay_select(struct volume *volume, uint64_t from, uint64_t to, struct replay *replay);
/*
 * The same, and pins its events so that the lock can be dropped. The data that they name is not
 * pinned: history may fill most of a volume, and must give way to a writer even while it is read.
 */
int replay_pin(struct volume *volume, uint64_t from, uint64_t to, struct replay *replay);
/* The same, and adds that data to a set, for a caller that pins it. */
int replay_pin_marking(struct volume *volume, uint64_t from, uint64_t to, struct replay *replay,
                       struct ranges *data);
/* Builds the state at `from`. */
int replay_start(const struct replay *replay, struct state *state);
/* Visits the events after `from`. */
int replay_events(const struct replay *replay, logged_fn *visit, void *context);

/* Under write_lock: the oldest version that may be shown, snapshots aside. */
uint64_t replay_oldest(const struct volume *volume);
/* The state at any kept version, in memory. */
int replay_state(struct volume *volume, uint64_t version, struct shared_state **shared);
