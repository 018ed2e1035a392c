/* A transaction is an unlisted snapshot that the next open returns to. */
#pragma once

#include "delta/volume.h"

/*
 * At an open: rolls back a transaction that was cut short. A volume that is only read does so in
 * memory, and one that has no room for it becomes such a volume.
 */
int transaction_recover(struct volume *volume);
