/* The framing of a stream. Each checksum seeds the next, so no block can be lost or moved. */
#include "freeze/stream/format.h"

#include <inttypes.h>

#include "common/clock.h"
#include "common/compress.h"
#include "common/hash.h"

enum {
    FORMAT_VERSION = 1,
    FEATURE_GUARDED = 1,
    MAGIC_SIZE = 8,
    HEADER_REST_SIZE = 36,
    BLOCK_HEAD_SIZE = 8,
    CHECKSUM_SIZE = 8,
    BLOCK_SIZE_WANTED = 1 << 20,
};

static const char magic[MAGIC_SIZE + 1] = "DFSSTRM\n";

static int frame_write(struct block_writer *writer)
{
    writer->chain = checksum(buf_span(&writer->frame), writer->chain);
    buf_put_u64(&writer->frame, writer->chain);
    TRY(buf_check(&writer->frame));
    TRY(sink_write(writer->out, buf_span(&writer->frame)));
    writer->bytes += writer->frame.size;
    buf_clear(&writer->frame);
    return 0;
}

int blocks_write_header(struct block_writer *writer, const struct stream_header *header)
{
    struct buf *frame = &writer->frame;

    buf_put(frame, magic, MAGIC_SIZE);
    buf_put_u32(frame, FORMAT_VERSION);
    buf_put_u32(frame, header->guarded ? FEATURE_GUARDED : 0);
    buf_put_u64(frame, header->from_lineage);
    buf_put_u64(frame, header->to_lineage);
    buf_put_u64(frame, header->from_version);
    buf_put_u32(frame, strlen(header->base));
    buf_put(frame, header->base, strlen(header->base));
    return frame_write(writer);
}

int blocks_flush(struct block_writer *writer)
{
    struct span payload = buf_span(&writer->records);
    SCOPED_BUF packed = {0};

    TRY(buf_check(&writer->records));
    TRY(compress_append(payload, writer->level, &packed));
    if (packed.size < payload.size)
        payload = buf_span(&packed);
    buf_put_u32(&writer->frame, payload.size);
    buf_put_u32(&writer->frame, writer->records.size);
    buf_put(&writer->frame, payload.data, payload.size);
    buf_clear(&writer->records);
    return frame_write(writer);
}

int blocks_advance(struct block_writer *writer)
{
    TRY(buf_check(&writer->records));
    return writer->records.size >= BLOCK_SIZE_WANTED ? blocks_flush(writer) : 0;
}

void block_writer_free(struct block_writer *writer)
{
    buf_free(&writer->records);
    buf_free(&writer->frame);
}

/* Adds `size` bytes to the frame; `part` reads them until the frame grows again. */
static int frame_read(struct block_reader *reader, size_t size, struct reader *part)
{
    uint8_t *room = buf_extend(&reader->frame, size);
    size_t got;

    if (!room)
        return fail_memory();
    TRY(source_read(reader->in, room, size, &got));
    reader->bytes += got;
    if (!reader->bytes)
        return fail(EIO, "the stream is empty; see whether its sender failed");
    if (got < size)
        return fail(EIO, "the stream is cut off after %" PRIu64 " bytes; send it again",
                    reader->bytes);
    *part = reader_of(span_of(room, size));
    return 0;
}

static int fail_damaged(const struct block_reader *reader)
{
    return fail(EIO,
                "the stream is damaged in the %zu bytes before byte %" PRIu64 "; send it again",
                reader->frame.size, reader->bytes);
}

/* Reads the rest of a frame and its checksum. */
static int frame_finish(struct block_reader *reader, size_t size, struct span *rest)
{
    struct reader part;

    TRY(frame_read(reader, size + CHECKSUM_SIZE, &part));
    *rest = read_bytes(&part, size);
    reader->chain =
        checksum(span_of(reader->frame.data, reader->frame.size - CHECKSUM_SIZE), reader->chain);
    return read_u64(&part) == reader->chain ? 0 : fail_damaged(reader);
}

int blocks_read_header(struct block_reader *reader, struct stream_header *header)
{
    struct reader in;
    struct span base;

    TRY(frame_read(reader, MAGIC_SIZE, &in));
    if (!span_equal(read_bytes(&in, MAGIC_SIZE), span_of_string(magic)))
        return fail(EIO, "the input is not a stream; make one with 'deltafs send'");
    TRY(frame_read(reader, HEADER_REST_SIZE, &in));
    uint32_t version = read_u32(&in), features = read_u32(&in);
    header->guarded = features & FEATURE_GUARDED;
    header->from_lineage = read_u64(&in);
    header->to_lineage = read_u64(&in);
    header->from_version = read_u64(&in);
    uint32_t base_size = read_u32(&in);
    if (base_size >= ADDRESS_MAX)
        return fail_damaged(reader);
    TRY(frame_finish(reader, base_size, &base));
    if (version != FORMAT_VERSION || features & ~FEATURE_GUARDED)
        return fail(ENOTSUP,
                    "the stream has a newer format (version %u, features %#x); "
                    "upgrade deltafs",
                    version, features);
    memcpy(header->base, base.data, base.size);
    header->base[base.size] = '\0';
    return 0;
}

int blocks_read(struct block_reader *reader, struct span *records)
{
    struct reader head;

    buf_clear(&reader->frame);
    TRY(frame_read(reader, BLOCK_HEAD_SIZE, &head));
    uint32_t stored = read_u32(&head), size = read_u32(&head);
    if (!stored || stored > size || size > BLOCK_SIZE_MAX)
        return fail_damaged(reader);
    TRY(frame_finish(reader, stored, records));
    if (stored == size)
        return 0;

    buf_clear(&reader->records);
    if (!buf_extend(&reader->records, size))
        return fail_memory();
    TRY(compress_expand(*records, reader->records.data, size));
    *records = buf_span(&reader->records);
    return 0;
}

int blocks_read_end(struct block_reader *reader)
{
    uint8_t extra;
    size_t got;

    TRY(source_read(reader->in, &extra, 1, &got));
    if (got)
        return fail(EIO,
                    "the input goes on after the stream's end at byte %" PRIu64
                    "; receive one stream at a time",
                    reader->bytes);
    return 0;
}

void block_reader_free(struct block_reader *reader)
{
    buf_free(&reader->records);
    buf_free(&reader->frame);
}

/* Seconds wrap around, so that any two times have a difference. */
static int64_t seconds_between(struct timespec from, struct timespec to)
{
    return (int64_t)((uint64_t)to.tv_sec - (uint64_t)from.tv_sec);
}

static double time_distance(struct timespec from, struct timespec to)
{
    double seconds = (double)seconds_between(from, to), nanos = (double)(to.tv_nsec - from.tv_nsec);

    return (1 + seconds * seconds) * (1 + nanos * nanos);
}

static void put_time(struct buf *out, struct recent_times *recent, size_t slot,
                     struct timespec time)
{
    size_t best = slot;

    for (size_t i = 0; i < COUNT_OF(recent->times); i++)
        if (time_distance(recent->times[i], time) < time_distance(recent->times[best], time))
            best = i;
    buf_put_varint(out, best);
    buf_put_signed(out, seconds_between(recent->times[best], time));
    buf_put_signed(out, time.tv_nsec - recent->times[best].tv_nsec);
    recent->times[slot] = time;
}

static struct timespec read_recent_time(struct reader *in, struct recent_times *recent, size_t slot)
{
    struct timespec near = recent->times[read_bounded(in, COUNT_OF(recent->times) - 1)];
    uint64_t seconds = (uint64_t)near.tv_sec + (uint64_t)read_signed(in);
    uint64_t nanos = (uint64_t)near.tv_nsec + (uint64_t)read_signed(in);

    read_require(in, nanos < NANOS_PER_SECOND);
    return recent->times[slot] = (struct timespec){(time_t)seconds, (long)nanos};
}

void stream_put_attr(struct buf *out, struct recent_times *recent, const struct attr *attr)
{
    attr_encode(&(struct attr){0, attr->mode, attr->uid, attr->gid, attr->nlink, attr->rdev,
                               attr->size, attr->size},
                out);
    put_time(out, recent, 0, attr->atime);
    put_time(out, recent, 1, attr->mtime);
    put_time(out, recent, 2, attr->ctime);
}

void stream_read_attr(struct reader *in, struct recent_times *recent, struct attr *attr)
{
    attr_decode(attr, in);
    attr->atime = read_recent_time(in, recent, 0);
    attr->mtime = read_recent_time(in, recent, 1);
    attr->ctime = read_recent_time(in, recent, 2);
}
