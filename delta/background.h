/*
 * The two threads of a mounted volume. One syncs, so that every change is durable within five
 * seconds. The other cleans, and compresses once the volume has been quiet. Both sleep without a
 * timer when there is nothing to do.
 */
#pragma once

#include "delta/volume.h"

int background_start(struct volume *volume);
void background_stop(struct volume *volume);
/* Under write_lock, after anything was appended. `displaced` bytes of files were replaced by it. */
void background_notice(struct volume *volume, uint64_t displaced);
