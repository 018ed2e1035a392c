/* Bytes as text that is safe on a terminal and in JSON. */
#pragma once

#include "common/bytes.h"

/*
 * Appends valid, printable UTF-8 as it is. A backslash is doubled; control characters, direction
 * overrides and stray bytes become \xHH. So the result is text, and names one byte string.
 */
void text_escape(struct buf *out, struct span bytes);
void text_hex(struct buf *out, struct span bytes);
/* False unless `hex` is exactly 2 * size hex digits. */
bool text_unhex(const char *hex, uint8_t *out, size_t size);

/* Text for a message, returned by value: fail(EIO, "%s is damaged", shown(name).text). */
struct shown {
    char text[1024];
};

/* An escaped name or path, cut with "..." if it is very long. */
struct shown shown(const char *name);
/* "1.5 MiB" */
struct shown shown_size(uint64_t bytes);
/* Local time, "2026-12-20 14:05:09". */
struct shown shown_time(int64_t nanos);
