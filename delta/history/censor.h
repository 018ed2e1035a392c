/* Writing history again as if some inodes had never been. */
#pragma once

#include "common/table.h"
#include "delta/volume.h"

/*
 * Under write_lock. `victims` gives the type of each inode, and none may be in the tree now. Every
 * version keeps its number. What a base holds of a victim still shows in the past.
 */
int censor_history(struct volume *volume, const struct table *victims);
