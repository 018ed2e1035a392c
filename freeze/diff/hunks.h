/* Two texts compared line by line. */
#pragma once

#include "common/bytes.h"

/* Appends the hunks of a unified diff with three lines of context; nothing if they are equal. */
int hunks_append(struct span before, struct span after, struct buf *out);
