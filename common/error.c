#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local struct error last;
static void (*report_sink)(const char *message);

static void record(int rc, const char *cause, const char *format, va_list args)
    __attribute__((format(printf, 3, 0)));

/* Formats into a copy, because the arguments may point into the previous text. */
static void record(int rc, const char *cause, const char *format, va_list args)
{
    char text[ERROR_TEXT_MAX];

    vsnprintf(text, sizeof(text), format, args);
    size_t used = strlen(text);
    if (cause)
        snprintf(text + used, sizeof(text) - used, ": %s", cause);
    memcpy(last.text, text, strlen(text) + 1);
    last.code = rc;
}

void error_set(int code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    record(-code, NULL, format, args);
    va_end(args);
}

void error_set_plain(int code)
{
    last.code = -code;
    last.text[0] = '\0';
}

int error_set_errno(const char *format, ...)
{
    int code = errno ? errno : EIO;
    va_list args;

    va_start(args, format);
    record(-code, strerror(code), format, args);
    va_end(args);
    return -code;
}

void error_prefix(int rc, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    record(rc, error_text(rc), format, args);
    va_end(args);
}

const char *error_text(int rc)
{
    return last.code == rc && last.text[0] ? last.text : strerror(-rc);
}

void error_save(struct error *saved, int rc)
{
    saved->code = rc;
    snprintf(saved->text, sizeof(saved->text), "%s", rc ? error_text(rc) : "");
}

void error_save_last(struct error *saved)
{
    *saved = last;
}

int error_raise(const struct error *saved)
{
    if (saved->code)
        last = *saved;
    return saved->code;
}

void report(const char *format, ...)
{
    char text[ERROR_TEXT_MAX];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof(text), format, args);
    va_end(args);
    if (report_sink)
        report_sink(text);
    else
        fprintf(stderr, "deltafs: %s\n", text);
}

void report_set_sink(void (*sink)(const char *message))
{
    report_sink = sink;
}
