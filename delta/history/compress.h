/* Delta compression: turning rewritten data into aliases of what it replaced. */
#pragma once

#include "delta/volume.h"

/*
 * Goes through the events since the last time. Between batches it asks `pause`, if given, whether
 * to leave the rest for later. The space comes back at the next cleaning pass.
 */
int history_compress(struct volume *volume, bool (*pause)(void *context), void *context);
