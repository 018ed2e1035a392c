/* Copying a state into a new volume: what clone and salvage share. */
#pragma once

#include "delta/summary/state.h"
#include "delta/upkeep.h"

/* The caller keeps the state's data from the cleaner. */
int copy_state(struct volume *volume, const struct state *state, struct device *target,
               const struct clone_options *options);
