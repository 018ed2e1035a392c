/* A message's head has a checksum of its own, so that a damaged length is never waited for. */
#include "freeze/ship/wire.h"

#include "common/compress.h"
#include "common/hash.h"
#include "common/text.h"

enum {
    HEAD_SIZE = 13,
    CHECK_SIZE = 4,
    LEVEL = 12,
    READ_STEP = 1 << 20,
};

void wire_free(struct wire *wire)
{
    buf_free(&wire->body);
}

static uint32_t chain_on(uint32_t *chain, struct span bytes)
{
    return *chain = (uint32_t)checksum(bytes, *chain);
}

static int send_frame(struct wire *wire, enum message_type type, struct span stored, size_t size)
{
    SCOPED_BUF frame = {0};
    LOCKED(&wire->send_lock);
    uint32_t chain = wire->sent_chain;

    buf_put_u8(&frame, type);
    buf_put_u32(&frame, stored.size);
    buf_put_u32(&frame, size);
    buf_put_u32(&frame, chain_on(&chain, buf_span(&frame)));
    if (stored.size) {
        buf_put(&frame, stored.data, stored.size);
        buf_put_u32(&frame, chain_on(&chain, stored));
    }
    TRY(buf_check(&frame));
    wire->sent_chain = chain;
    return sink_write(wire->out, buf_span(&frame));
}

int wire_send(struct wire *wire, enum message_type type, const struct buf *body)
{
    SCOPED_BUF packed = {0};

    if (!body)
        return send_frame(wire, type, (struct span){0}, 0);
    TRY(buf_check(body));
    if (body->size > MESSAGE_BYTES_MAX)
        return fail(EMSGSIZE, "a message would be over %d MiB", MESSAGE_BYTES_MAX >> 20);
    TRY(compress_append(buf_span(body), LEVEL, &packed));
    return send_frame(wire, type, buf_span(packed.size < body->size ? &packed : body), body->size);
}

static int read_more(struct wire *wire, struct buf *into, size_t size)
{
    for (size_t got; size; size -= got) {
        size_t step = min_u64(size, READ_STEP);
        uint8_t *room = buf_extend(into, step);

        if (!room)
            return fail_memory();
        TRY(source_read(wire->in, room, step, &got));
        if (got < step)
            return fail(ECONNRESET, "the other side has gone");
    }
    return 0;
}

/* Reads `size` bytes and the checksum that follows them. */
static int read_checked(struct wire *wire, size_t size, struct buf *into)
{
    buf_clear(into);
    TRY(read_more(wire, into, size + CHECK_SIZE));
    into->size = size;
    struct reader check = reader_of(span_of(into->data + size, CHECK_SIZE));
    if (read_u32(&check) != chain_on(&wire->received_chain, buf_span(into)))
        return fail(EPROTO, "what the other side sent is damaged, or is not deltafs's protocol");
    return 0;
}

static int receive_frame(struct wire *wire)
{
    SCOPED_BUF bytes = {0};

    TRY(read_checked(wire, HEAD_SIZE - CHECK_SIZE, &bytes));
    struct reader head = reader_of(buf_span(&bytes));
    uint8_t type = read_u8(&head);
    uint32_t stored = read_u32(&head), size = read_u32(&head);
    read_require(&head, type > 0 && type < MESSAGE_TYPES);
    read_require(&head, stored <= size && size <= MESSAGE_BYTES_MAX && !stored == !size);
    TRY(read_check(&head, "message"));
    wire->type = type;
    buf_clear(&wire->body);
    if (stored == size)
        return size ? read_checked(wire, size, &wire->body) : 0;
    TRY(read_checked(wire, stored, &bytes));
    if (!buf_extend(&wire->body, size))
        return fail_memory();
    return compress_expand(buf_span(&bytes), wire->body.data, size);
}

int wire_receive(struct wire *wire, struct reader *body)
{
    do
        TRY(receive_frame(wire));
    while (wire->type == MESSAGE_BUSY);
    *body = reader_of(buf_span(&wire->body));
    if (wire->type == MESSAGE_FAILED)
        return fail(EREMOTEIO, "%s", shown(buf_string(&wire->body)).text);
    return 0;
}

int wire_expect(struct wire *wire, enum message_type type, struct reader *body)
{
    TRY(wire_receive(wire, body));
    if (wire->type != type)
        return fail(EPROTO, "message %d came where %d was due", wire->type, type);
    return 0;
}

static int wire_sink_write(struct sink *sink, struct span bytes)
{
    struct wire *wire = CONTAINER_OF(sink, struct wire_sink, sink)->wire;

    return bytes.size ? send_frame(wire, MESSAGE_STREAM, bytes, bytes.size) : 0;
}

struct wire_sink wire_sink(struct wire *wire)
{
    return (struct wire_sink){{wire_sink_write}, wire};
}

static int wire_source_read(struct source *source, void *out, size_t size, size_t *got)
{
    struct wire_source *stream = CONTAINER_OF(source, struct wire_source, source);

    for (*got = 0; *got < size && !stream->ended;) {
        size_t step = min_u64(size - *got, stream->part.left);

        if (step) {
            read_into(&stream->part, (uint8_t *)out + *got, step);
            *got += step;
        } else {
            TRY(wire_expect(stream->wire, MESSAGE_STREAM, &stream->part));
            stream->ended = !stream->part.left;
        }
    }
    return 0;
}

struct wire_source wire_source(struct wire *wire, struct reader first)
{
    return (struct wire_source){{wire_source_read}, wire, first, !first.left};
}
