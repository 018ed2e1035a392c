/*
 * The control channel: frames, with descriptors, between a command and a mount's daemon.
 *
 * The command sends FRAME_CALL. The daemon then sends notices and requests, each request being
 * answered with FRAME_RESULT, and ends with a FRAME_RESULT of its own. The command cancels by
 * shutting down its sending side, or by dying. Waits can be cancelled through common/wait.h.
 */
#pragma once

#include <sys/socket.h>

#include "common/bytes.h"

enum frame_kind {
    FRAME_RESULT = 1, /* numbers: 0 or a negative errno, a value; body: the cause, or a value */
    FRAME_CALL,       /* body: the command line; descriptors: pipes for its output and input */
    FRAME_WATCH,      /* answered at once with whether it is mounted, and again at the very end */
    FRAME_MESSAGE,    /* body: a line for stderr */
    FRAME_PROGRESS,   /* numbers: done, total; body: the phase */
    /* Requests, one for each of the operations in src/cli/client.h. */
    FRAME_ASK,
    FRAME_PATH,
    FRAME_RUN_PROGRAM,
    FRAME_START_HELPER,
    FRAME_END_HELPER,
    FRAME_ZONE_OFFSET,
};

enum {
    FRAME_BODY_MAX = 8 << 20,
    FRAME_FDS_MAX = 2
};

/* It owns its body and its descriptors. */
struct frame {
    enum frame_kind kind;
    int64_t numbers[2];
    struct buf body;
    int fds[FRAME_FDS_MAX];
    size_t fd_count;
};

#define SCOPED_FRAME SCOPED(frame_free) struct frame

void frame_free(struct frame *frame);
/* Makes a frame the FRAME_RESULT of `rc`; a failure replaces its body with the cause. */
void frame_set_result(struct frame *frame, int rc);
/* The error that a FRAME_RESULT carries, with its cause. */
int frame_result(struct frame *frame);

/* Both give ECONNRESET once the other end has gone. */
int channel_send(int channel, const struct frame *frame);
int channel_receive(int channel, struct frame *frame);
/* Who is at the other end. Its pid is 0 if it is in a pid namespace that this one cannot see. */
int channel_peer(int channel, struct ucred *peer);
/* Whether the other end has stopped sending. */
bool channel_is_shut(int channel);

int channel_listen(uint64_t id, int *listener);
/* Admits only this process's user and root; others are told so, and give EPERM here. */
int channel_accept(int listener, int *channel, struct ucred *peer);
/*
 * ECONNREFUSED if nothing listens. A daemon is `trusted` if it runs as this user or as root. Any
 * other is refused, except that root may reach one that runs as `owner`.
 */
int channel_connect(uint64_t id, uid_t owner, int *channel, bool *trusted);
