/*
 * What a thread's slow work owes to whoever asked for it. Code that may block for long calls
 * wait_begin() first and wait_check() at least every WAIT_POLL_MILLIS; long loops call
 * wait_check() too. The requester attaches a waiter to the thread to hear of one and drive the
 * other.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    WAIT_POLL_MILLIS = 50
};

/* Embed it to add context. Each operation may be NULL. */
struct waiter {
    bool (*cancelled)(struct waiter *waiter);
    /* The thread is about to wait for a network or a disk sync. May be called repeatedly. */
    void (*blocking)(struct waiter *waiter);
    /* `total` is 0 when unknown. Both count bytes. */
    void (*progress)(struct waiter *waiter, const char *phase, uint64_t done, uint64_t total);
};

/* Attaches a waiter, or NULL, to this thread and returns the one it replaces. */
struct waiter *wait_attach(struct waiter *waiter);
void wait_begin(void);
/* EINTR once the work has been cancelled. */
int wait_check(void);
void wait_progress(const char *phase, uint64_t done, uint64_t total);
/* Sleeps, unless cancelled. */
int wait_sleep(uint64_t millis);
