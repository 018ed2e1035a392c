/* Starting a thread, and getting it out of a system call. */
#pragma once

#include <pthread.h>

/* The thread receives no signals. `name`, of at most 15 bytes, is what ps and perf show. */
int thread_start(const char *name, void *(*run)(void *argument), void *argument, pthread_t *thread);

/* Lets thread_wake() reach this thread. */
void thread_allow_waking(void);
/* Ends its present system call with EINTR. One that is only about to start needs another try. */
void thread_wake(pthread_t thread);
