/*
 * Runs a command that someone else sent. It gets namespaces of its own with no network, sees only
 * the system's programs and libraries, holds no capability, and can write only to the replay's
 * tree and a private /tmp.
 */
#pragma once

#include "freeze/ship/operation.h"

struct sandbox {
    const char *tree;           /* the mount that appears at the invocation's path */
    const char *const *exposed; /* more paths to show read-only; ends with NULL */
    const char *const *hidden;  /* files that stay unreadable even if they are shown; likewise */
    uint64_t time_limit_millis;
};

/*
 * Runs `program` with the invocation's arguments, and returns once all its processes are gone.
 * `status` is as a shell gives it. ETIMEDOUT past the limit; nothing runs unless the whole sandbox
 * stands.
 */
int sandbox_run(const struct sandbox *sandbox, const char *program,
                const struct invocation *invocation, int *status);

/* In the sandbox's new mount and pid namespaces: builds its root and moves there. */
int sandbox_enter_root(const struct sandbox *sandbox, const char *mount_dir);
/* Fills an empty buffer with a filter of the system calls that reach past the namespaces. */
int sandbox_compile_filter(struct buf *program);
/* Gives up all capabilities, and those calls, for good. */
int sandbox_drop_privileges(struct span filter);
/* Makes this process and its descendants the first that the kernel kills when memory runs out. */
int sandbox_volunteer(void);
/* In the sandbox's user namespace, just before the program starts: limits processes and memory. */
int sandbox_limit(void);
