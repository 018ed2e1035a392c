/* For tests of real directories: each runs in a scratch directory that it shapes with sh. */
#pragma once

#include <stdio.h>

#include "common/bytes.h"
#include "tests/unit/unit.h"

/* Fails the test unless the commands succeed. */
static inline void sh(const char *commands)
{
    SCOPED_BUF script = {0};

    buf_printf(&script, "set -e; %s", commands);
    if (system(buf_string(&script)) != 0) // NOLINT(cert-env33-c)
        fail_msg("failed: %s", commands);
}

static inline int enter_scratch(void **state)
{
    char *path = strdup("/tmp/deltafs-test-XXXXXX");

    *state = path;
    return path && mkdtemp(path) ? chdir(path) : -1;
}

static inline int leave_scratch(void **state)
{
    SCOPED_FREE char *path = *state;
    SCOPED_BUF command = {0};

    buf_printf(&command, "chmod -R u+rwX %s; rm -rf %s", path, path);
    sh(buf_string(&command));
    return chdir("/");
}

#define scratch_test(test) cmocka_unit_test_setup_teardown(test, enter_scratch, leave_scratch)
