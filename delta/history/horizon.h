/* Moving the horizon, as the history policy and the space allow. Both run under write_lock. */
#pragma once

#include "delta/volume.h"

/* Applies the policy, and keeps at most `allowance` bytes of history. */
int horizon_advance(struct volume *volume, uint64_t allowance);
/* An estimate of the bytes that the policy would let go now. */
uint64_t horizon_surplus(const struct volume *volume);
