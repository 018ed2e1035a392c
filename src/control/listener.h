/* The daemon's end of the control channel: a thread for each connection that is admitted. */
#pragma once

#include "src/control/channel.h"

struct listener;

/* The channel is closed afterwards, unless the function takes it with take_fd(). */
typedef void connection_fn(void *context, int *channel, const struct ucred *peer);

int listener_start(uint64_t id, connection_fn *serve, void *context, struct listener **listener);
/* Shuts the connections that remain, and waits for their threads. */
void listener_stop(struct listener *listener);
