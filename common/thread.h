/* Starting a long-lived thread. */
#pragma once

#include <pthread.h>

/* The thread receives no signals. `name`, of at most 15 bytes, is what ps and perf show. */
int thread_start(const char *name, void *(*run)(void *argument), void *argument, pthread_t *thread);
