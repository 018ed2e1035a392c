/*
 * Finding the daemon of a mount or of a volume file.
 *
 * A daemon listens on an abstract socket, which needs no directory and so is reached from any
 * chroot, mount or user namespace. Its name holds a random id that nobody can take first. The id is
 * found in two ways: every directory of the mount answers a query for CONTROL_XATTR with it, and
 * the daemon locks the byte at that offset in the volume file. The id is no secret; both ends check
 * who the other is.
 */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "common/bytes.h"

#define CONTROL_XATTR "system.deltafs.control"

struct control_address {
    uint64_t id;
    dev_t device;        /* of the mount */
    char path[PATH_MAX]; /* of the directory that was asked, within the tree */
};

int control_new_id(uint64_t *id);
/* The value of CONTROL_XATTR. */
void control_encode_address(uint64_t id, dev_t device, struct span path, struct buf *out);
/* ENODEV if the directory is not in a DeltaFS mount. */
int control_ask_mount(const char *dir, struct control_address *address);

/* Marks a volume file with the id for as long as `fd` stays open. */
int control_mark_volume(const char *path, uint64_t id, int *fd);
/* The id is 0 if no daemon has marked the file. */
int control_ask_volume(const char *path, uint64_t *id);
