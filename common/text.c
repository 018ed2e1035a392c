#include "common/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

#include "common/clock.h"

static bool is_printable(uint32_t point)
{
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool direction = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    bool surrogate = point >= 0xd800 && point <= 0xdfff;

    return !control && !direction && !surrogate && point <= 0x10ffff;
}

/* The length of the printable UTF-8 character that `bytes` start with, or 0. */
static size_t printable_length(const uint8_t *bytes, size_t left)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};

    if (bytes[0] < 0x80)
        return is_printable(bytes[0]);
    size_t length = (size_t)__builtin_clz(~((uint32_t)bytes[0] << 24));
    if (length < 2 || length > 4 || length > left)
        return 0;
    uint32_t point = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (bytes[i] & 0x3f);
    }
    return point >= least[length] && is_printable(point) ? length : 0;
}

void text_escape(struct buf *out, struct span bytes)
{
    for (size_t at = 0; at < bytes.size;) {
        size_t length = printable_length(bytes.data + at, bytes.size - at);
        if (bytes.data[at] == '\\')
            buf_put_u8(out, '\\');
        if (length)
            buf_put(out, bytes.data + at, length);
        else
            buf_printf(out, "\\x%02x", bytes.data[at]);
        at += length ? length : 1;
    }
}

void text_hex(struct buf *out, struct span bytes)
{
    static const uint8_t digits[] = "0123456789abcdef";

    for (size_t i = 0; i < bytes.size; i++) {
        buf_put_u8(out, digits[bytes.data[i] >> 4]);
        buf_put_u8(out, digits[bytes.data[i] & 15]);
    }
}

bool text_unhex(const char *hex, uint8_t *out, size_t size)
{
    for (size_t i = 0; i < 2 * size; i++) {
        int digit = tolower((unsigned char)hex[i]);
        if (!isxdigit(digit))
            return false;
        int value = isdigit(digit) ? digit - '0' : digit - 'a' + 10;
        out[i / 2] = (uint8_t)(i % 2 ? out[i / 2] | value : value << 4);
    }
    return hex[2 * size] == '\0';
}

struct shown shown(const char *name)
{
    struct shown result;
    uint8_t room[4 * sizeof(result.text) + 1];
    struct buf text = BUF_OVER(room);

    text_escape(&text, span_of(name, strnlen(name, sizeof(result.text))));
    if (text.size >= sizeof(result.text)) {
        text.size = sizeof(result.text) - sizeof("...");
        while ((text.data[text.size] & 0xc0) == 0x80)
            text.size--;
        buf_put(&text, "...", 3);
    }
    memcpy(result.text, text.data, text.size);
    result.text[text.size] = '\0';
    return result;
}

struct shown shown_size(uint64_t bytes)
{
    static const char *const units[] = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    struct shown result;
    double value = (double)bytes / 1024;
    size_t unit = 0;

    for (; value >= 1024; unit++)
        value /= 1024;
    if (bytes < 1024)
        snprintf(result.text, sizeof(result.text), "%" PRIu64 " B", bytes);
    else
        snprintf(result.text, sizeof(result.text), "%.1f %s", value, units[unit]);
    return result;
}

struct shown shown_time(int64_t nanos)
{
    struct shown result = {"?"};
    time_t seconds = time_from_nanos(nanos).tv_sec;
    struct tm local;

    if (localtime_r(&seconds, &local))
        strftime(result.text, sizeof(result.text), "%Y-%m-%d %H:%M:%S", &local);
    return result;
}
