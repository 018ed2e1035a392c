#include "common/bytes.h"

#include <endian.h>
#include <stdarg.h>
#include <stdio.h>

enum {
    VARINT_MAX = 10
};

void buf_free(struct buf *buf)
{
    if (!buf->borrowed)
        free(buf->data);
    *buf = (struct buf){0};
}

static bool buf_grow(struct buf *buf, size_t extra)
{
    if (extra > SIZE_MAX / 4 - buf->size)
        return false;
    size_t capacity = max_u64(max_u64(buf->size + extra, buf->capacity * 2), 64);
    uint8_t *data = realloc(buf->borrowed ? NULL : buf->data, capacity);
    if (!data)
        return false;
    if (buf->borrowed && buf->data)
        memcpy(data, buf->data, buf->size);
    buf->data = data;
    buf->capacity = capacity;
    buf->borrowed = false;
    return true;
}

uint8_t *buf_extend(struct buf *buf, size_t size)
{
    if (!buf->failed && (!buf->data || size > buf->capacity - buf->size))
        buf->failed = !buf_grow(buf, size);
    if (buf->failed)
        return NULL;
    buf->size += size;
    return buf->data + buf->size - size;
}

void buf_put(struct buf *buf, const void *data, size_t size)
{
    uint8_t *room = size ? buf_extend(buf, size) : NULL;

    if (room)
        memcpy(room, data, size);
}

void buf_put_u8(struct buf *buf, uint8_t value)
{
    buf_put(buf, &value, sizeof(value));
}

void buf_put_u32(struct buf *buf, uint32_t value)
{
    value = htole32(value);
    buf_put(buf, &value, sizeof(value));
}

void buf_put_u64(struct buf *buf, uint64_t value)
{
    value = htole64(value);
    buf_put(buf, &value, sizeof(value));
}

void buf_put_key64(struct buf *buf, uint64_t value)
{
    value = htobe64(value);
    buf_put(buf, &value, sizeof(value));
}

void buf_put_varint(struct buf *buf, uint64_t value)
{
    size_t size = (size_t)(70 - __builtin_clzll(value | 1)) / 7;
    uint8_t *out = buf_extend(buf, size);

    if (!out)
        return;
    for (; value >= 0x80; value >>= 7)
        *out++ = (uint8_t)(value | 0x80);
    *out = (uint8_t)value;
}

void buf_put_signed(struct buf *buf, int64_t value)
{
    buf_put_varint(buf, ((uint64_t)value << 1) ^ (value < 0 ? UINT64_MAX : 0));
}

void buf_put_span(struct buf *buf, struct span span)
{
    buf_put_varint(buf, span.size);
    buf_put(buf, span.data, span.size);
}

void buf_put_time(struct buf *buf, struct timespec time)
{
    buf_put_signed(buf, time.tv_sec);
    buf_put_varint(buf, (uint64_t)time.tv_nsec);
}

void buf_printf(struct buf *buf, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    size_t size = (size_t)vsnprintf(NULL, 0, format, args);
    va_end(args);
    char *room = size < SIZE_MAX ? (char *)buf_extend(buf, size + 1) : NULL;
    if (!room) {
        buf->failed = true;
        return;
    }
    va_start(args, format);
    vsnprintf(room, size + 1, format, args);
    va_end(args);
    buf->size--;
}

const char *buf_string(struct buf *buf)
{
    buf_put_u8(buf, 0);
    if (buf->failed)
        return "";
    buf->size--;
    return (const char *)buf->data;
}

void read_require(struct reader *reader, bool valid)
{
    if (!valid) {
        reader->failed = true;
        reader->left = 0;
    }
}

struct span read_bytes(struct reader *reader, size_t size)
{
    read_require(reader, size <= reader->left);
    if (reader->failed || size == 0)
        return span_of("", 0);
    reader->next += size;
    reader->left -= size;
    return span_of(reader->next - size, size);
}

void read_into(struct reader *reader, void *out, size_t size)
{
    struct span bytes = read_bytes(reader, size);

    if (bytes.size == size)
        memcpy(out, bytes.data, size);
    else
        memset(out, 0, size);
}

uint8_t read_u8(struct reader *reader)
{
    uint8_t value;

    read_into(reader, &value, sizeof(value));
    return value;
}

uint32_t read_u32(struct reader *reader)
{
    uint32_t value;

    read_into(reader, &value, sizeof(value));
    return le32toh(value);
}

uint64_t read_u64(struct reader *reader)
{
    uint64_t value;

    read_into(reader, &value, sizeof(value));
    return le64toh(value);
}

uint64_t read_key64(struct reader *reader)
{
    uint64_t value;

    read_into(reader, &value, sizeof(value));
    return be64toh(value);
}

uint64_t read_varint(struct reader *reader)
{
    uint64_t value = 0;
    size_t limit = min_u64(reader->left, VARINT_MAX);

    for (size_t i = 0; i < limit; i++) {
        uint8_t byte = reader->next[i];
        if (i == VARINT_MAX - 1 && byte > 1)
            break;
        value |= (uint64_t)(byte & 0x7f) << (7 * i);
        if (byte < 0x80) {
            reader->next += i + 1;
            reader->left -= i + 1;
            return value;
        }
    }
    read_require(reader, false);
    return 0;
}

uint64_t read_bounded(struct reader *reader, uint64_t limit)
{
    uint64_t value = read_varint(reader);

    read_require(reader, value <= limit);
    return reader->failed ? 0 : value;
}

int64_t read_signed(struct reader *reader)
{
    uint64_t value = read_varint(reader);

    return (int64_t)((value >> 1) ^ (value & 1 ? UINT64_MAX : 0));
}

struct span read_span(struct reader *reader, size_t limit)
{
    return read_bytes(reader, read_bounded(reader, limit));
}

void read_string(struct reader *reader, char *out, size_t capacity)
{
    struct span text = read_span(reader, capacity - 1);

    read_require(reader, !memchr(text.data, 0, text.size));
    memcpy(out, text.data, text.size);
    out[text.size] = '\0';
}

struct timespec read_time(struct reader *reader)
{
    struct timespec time;

    time.tv_sec = read_signed(reader);
    time.tv_nsec = (long)read_bounded(reader, 999999999);
    return time;
}

int read_check(const struct reader *reader, const char *what)
{
    return reader->failed ? fail(EIO, "malformed %s", what) : 0;
}

int read_finish(const struct reader *reader, const char *what)
{
    return reader->left ? fail(EIO, "malformed %s: stray bytes at its end", what)
                        : read_check(reader, what);
}

int array_reserve(void *items_pointer, size_t *capacity, size_t wanted, size_t item_size)
{
    void *items;

    if (wanted <= *capacity)
        return 0;
    size_t grown = max_u64(max_u64(wanted, *capacity + *capacity / 2), 8);
    if (grown > SIZE_MAX / 2 / item_size)
        return fail_memory();
    memcpy(&items, items_pointer, sizeof(items));
    items = realloc(items, grown * item_size);
    if (!items)
        return fail_memory();
    memcpy(items_pointer, &items, sizeof(items));
    *capacity = grown;
    return 0;
}
