/* The three directories that lead into the past, as a tree: .deltafs, snapshots and at. */
#pragma once

#include "delta/history.h"

enum {
    INDEX_TOP = 1,
    INDEX_SNAPSHOTS,
    INDEX_AT,
    INDEX_ELSEWHERE, /* listed for an entry that is the root of a view */
};

/* It has no files, and lookups in it give ENOENT for whatever leads elsewhere. */
struct index_tree {
    struct tree tree;
    struct volume *volume;
    struct timespec created;
};

void index_init(struct index_tree *index, struct volume *volume);
