/* A wrong answer here can cost a freeze bytes, but never correctness: outputs are hashed. */
#include "src/fuse/recorder.h"

#include <stdio.h>

#include "common/clock.h"
#include "common/io.h"

enum {
    ANCESTORS_MAX = 256,
    KNOWN_MILLIS = 1000,
    STATUS_SIZE_MAX = 1 << 20,
};

void recorder_free(struct recorder *recorder)
{
    table_free(&recorder->roots);
    table_free(&recorder->known);
}

static void forget_known(struct recorder *recorder)
{
    table_free(&recorder->known);

    recorder->known_since = clock_millis();
}

static void roots_changed(struct recorder *recorder)
{
    forget_known(recorder);
    recorder->changes++;
    recorder->active = recorder->roots.count > 0;
}

int recorder_add(struct recorder *recorder, pid_t root, uint32_t operation)
{
    LOCKED(&recorder->lock);

    TRY(table_put(&recorder->roots, (uint64_t)root, operation));
    roots_changed(recorder);
    return 0;
}

void recorder_remove(struct recorder *recorder, pid_t root)
{
    LOCKED(&recorder->lock);

    table_remove(&recorder->roots, (uint64_t)root);
    roots_changed(recorder);
}

/* 0 if it cannot be told. Unlike `stat`, `status` does not wait for a process that is in exec. */
static pid_t parent_of(pid_t pid)
{
    static const char label[] = "\nPPid:";
    SCOPED_BUF status = {0};
    char path[32];

    snprintf(path, sizeof(path), "/proc/%d/status", pid);
    if (io_read_file(path, STATUS_SIZE_MAX, &status) != 0)
        return 0;
    const char *line = strstr(buf_string(&status), label);
    return line ? (pid_t)strtol(line + strlen(label), NULL, 10) : 0;
}

static bool recall(struct recorder *recorder, pid_t pid, uint32_t *operation, uint64_t *changes)
{
    LOCKED(&recorder->lock);

    if (clock_millis() - recorder->known_since > KNOWN_MILLIS)
        forget_known(recorder);
    const uint64_t *found = table_find(&recorder->roots, (uint64_t)pid);
    if (!found)
        found = table_find(&recorder->known, (uint64_t)pid);
    *operation = found ? (uint32_t)*found : 0;
    *changes = recorder->changes;
    return found;
}

static void remember(struct recorder *recorder, pid_t pid, uint32_t operation, uint64_t changes)
{
    LOCKED(&recorder->lock);

    if (changes == recorder->changes)
        (void)table_put(&recorder->known, (uint64_t)pid, operation); /* it can be found again */
}

uint32_t recorder_find(struct recorder *recorder, pid_t pid)
{
    uint32_t operation = 0;
    uint64_t changes, unused;

    if (!recorder->active || pid <= 0 || recall(recorder, pid, &operation, &changes))
        return operation;
    pid_t ancestor = pid;
    for (int depth = 0; depth < ANCESTORS_MAX; depth++) {
        ancestor = parent_of(ancestor);
        if (ancestor <= 0 || recall(recorder, ancestor, &operation, &unused))
            break;
    }
    remember(recorder, pid, operation, changes);
    return operation;
}
