/* Making the tree, or a part of it, what it was. */
#pragma once

#include "delta/bulk/draft.h"

/* Drafts only what differs, so undoing one write to a huge file takes as little as the write. */
int restore_summary(struct draft *draft, const struct state *source, uint64_t ino);
/* Drafts the return of the whole tree to a state over the same base. It reads no base. */
int restore_all(struct draft *draft, const struct state *now, const struct state *source);
/* Drafts the return of a normal path to `source`, or with NULL its removal. */
int restore_path(struct draft *draft, struct view *now, struct view *source, const char *path);
