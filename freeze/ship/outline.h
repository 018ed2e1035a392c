/*
 * The outline of a new base: the little that someone who has its old base and its content needs in
 * order to rebuild its new nodes and chunks. It spares the client downloading what it has written.
 * Nothing rests on it being right, because what is rebuilt is kept under its own hash.
 */
#pragma once

#include "base/hashed/reader.h"
#include "delta/history.h"

/* `view` lies on the old base and shows what `published` does. */
int outline_encode(struct view *view, struct hashed *published, struct buf *out);
/* Puts the root, the nodes and the chunks in the cache. `keys` are those of an encrypted base. */
int outline_rebuild(struct view *view, struct reader *in, const struct keys *keys,
                    struct cache *cache);
