/* A shipped freeze inside one process: the surrogate is a thread, and a replay is a function. */
#pragma once

#include "freeze/ship/ship.h"

struct session {
    /* Stands for the sandbox. */
    int (*replay)(struct volume *volume, const struct invocation *invocation);
    const char *to; /* as freeze_options has it */
    /* With `cut`, the link ends at byte `at` of one direction; with `flip`, that byte is wrong. */
    struct {
        bool cut;
        bool flip;
        bool from_surrogate;
        uint64_t at;
    } fault;

    /* The results. */
    struct ship_report report;
    struct publish_result result;
    struct buf from_client;
    struct buf from_surrogate;
};

#define SCOPED_SESSION SCOPED(session_free) struct session

void session_free(struct session *session);
/* What ship_freeze() returns. */
int session_freeze(struct session *session, struct volume *volume);

/* Records a command of one word that writes `data` to the file of that name. */
int session_record(struct volume *volume, const char *name, struct span data);
