/* A mounted volume that also takes commands: a mount and its control channel, on threads. */
#pragma once

#include "src/fuse/mount.h"

struct service;

/*
 * Mounts an open volume on `dir`, in this process's mount namespace, and returns when it is ready.
 * It sets `control_id` and `find_version` itself. `dir` may be the volume's own POSIX base, which
 * the volume has open already. Enter namespaces before opening the volume, since both start
 * threads.
 */
int service_start(struct volume *volume, const char *dir, const struct mount_options *options,
                  struct service **service);
struct mount *service_mount(struct service *service);
/* Cancels running commands, unmounts and ends the threads. The volume stays open. */
void service_stop(struct service *service);
/* The same, and closes both and the mounted view. Whoever waits in umount hears the result. */
int service_finish(struct service *service, struct volume *volume, struct device *device);
DEFINE_SCOPED(struct service *, service_stop)
#define SCOPED_SERVICE SCOPED(service_stop_scoped) struct service
