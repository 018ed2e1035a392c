/*
 * The one error convention. A function returns 0 or a negative errno. The cause is kept per
 * thread, gains context on its way up, and is printed once by whoever stops the error.
 */
#pragma once

#include <errno.h>

#define PRINTF_LIKE(at) __attribute__((format(printf, at, (at) + 1)))

enum {
    ERROR_TEXT_MAX = 2048
};

/* An error that is carried to another thread, or kept for later. */
struct error {
    int code; /* 0 or a negative errno */
    char text[ERROR_TEXT_MAX];
};

void error_set(int code, const char *format, ...) PRINTF_LIKE(2);
void error_set_plain(int code);
int error_set_errno(const char *format, ...) PRINTF_LIKE(1);
void error_prefix(int rc, const char *format, ...) PRINTF_LIKE(2);

static inline int error_negative(int rc)
{
    return rc < 0 ? rc : -EIO;
}

/* Each of these is the negative errno to return. `code` and `rc` are evaluated twice. */
#define fail(code, ...) (error_set((code), __VA_ARGS__), -(code))
/* For an answer that needs no words, such as ENOENT from a lookup. */
#define fail_plain(code) (error_set_plain(code), -(code))
#define fail_memory() fail_plain(ENOMEM)
/* Takes the code from errno and appends its description. */
#define fail_errno(...) error_negative(error_set_errno(__VA_ARGS__))
/* Puts "context: " before the cause of rc. */
#define fail_in(rc, ...) (error_prefix((rc), __VA_ARGS__), error_negative(rc))

/* The cause of rc, valid until this thread's next error. */
const char *error_text(int rc);
void error_save(struct error *saved, int rc);
/* Saves this thread's latest error, for a cleanup that must not replace it. */
void error_save_last(struct error *saved);
int error_raise(const struct error *saved);

/* Returns from the calling function unless `call` gives 0. */
#define TRY(call)                                                                                  \
    do {                                                                                           \
        int try_result_ = (call);                                                                  \
        if (try_result_ != 0)                                                                      \
            return try_result_;                                                                    \
    } while (0)

/* A visitor returns STOP to end an iteration early; the iteration then returns STOP too. */
enum {
    STOP = 1
};

static inline int ignore_stop(int rc)
{
    return rc > 0 ? 0 : rc;
}

/* A message that has no caller to return to. Goes to stderr unless a sink was set at start-up. */
void report(const char *format, ...) PRINTF_LIKE(1);
void report_set_sink(void (*sink)(const char *message));
