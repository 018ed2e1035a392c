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
    /* These keep the chapters, and the data that they name, from the cleaner. */
    struct pin blobs;
    struct pin pin;
};

#define SCOPED_REPLAY SCOPED(replay_free) struct replay

void replay_free(struct replay *replay);
/* Under write_lock. The stretch must lie within history, or be one image. */
int replay_select(struct volume *volume, uint64_t from, uint64_t to, struct replay *replay);
/* The same, and pins it so that the lock can be dropped. */
int replay_pin(struct volume *volume, uint64_t from, uint64_t to, struct replay *replay);
/* Builds the state at `from`. */
int replay_start(const struct replay *replay, struct state *state);
/* Visits the events after `from`. */
int replay_events(const struct replay *replay, logged_fn *visit, void *context);

/* Under write_lock: the oldest version that may be shown, snapshots aside. */
uint64_t replay_oldest(const struct volume *volume);
/* The state at any kept version, in memory. */
int replay_state(struct volume *volume, uint64_t version, struct shared_state **shared);
