/* Versions that are kept on request, each under a key of the catalog. Both need write_lock. */
#pragma once

#include "delta/volume.h"

int snapshot_keep_head(struct volume *volume, struct span key, uint64_t *version);
/* ENOENT if nothing is kept under the key. */
int snapshot_drop(struct volume *volume, struct span key);
