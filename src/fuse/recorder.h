/* Tells which recorded operation a request is part of, from the ancestry of its process. */
#pragma once

#include <stdatomic.h>
#include <sys/types.h>

#include "common/table.h"

struct recorder {
    atomic_bool active; /* whether `roots` has any */
    pthread_mutex_t lock;
    /* Both lead from a pid to an operation. They and the rest are guarded by `lock`. */
    struct table roots;
    struct table known; /* answers, which are dropped before their pids can come round again */
    uint64_t known_since;
    uint64_t changes; /* of `roots` */
};

#define RECORDER_INITIALIZER ((struct recorder){.lock = PTHREAD_MUTEX_INITIALIZER})

void recorder_free(struct recorder *recorder);
/* `root` and its descendants belong to the operation. It must adopt their orphans. */
int recorder_add(struct recorder *recorder, pid_t root, uint32_t operation);
void recorder_remove(struct recorder *recorder, pid_t root);
/* 0 for none. While nothing is recorded it costs one load. */
uint32_t recorder_find(struct recorder *recorder, pid_t pid);
