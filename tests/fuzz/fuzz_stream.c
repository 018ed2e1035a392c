/*
 * Receiving. An input is tried as a whole stream, and as the records of a block with good
 * checksums. A refusal changes nothing, and what is accepted leaves a sound volume.
 */
#include "delta/upkeep.h"
#include "freeze/stream/format.h"
#include "freeze/stream/stream.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/sample.h"

static struct path scratch;

static void remove_scratch(void)
{
    scratch_remove(&scratch);
}

static const char *base_path(void)
{
    static struct path base;

    if (!base.text[0]) {
        FUZZ_OK(scratch_make(&scratch));
        FUZZ_REQUIRE(atexit(remove_scratch) == 0);
        base = sample_directory(&scratch, "base");
    }
    return base.text;
}

static void refuse_problem(UNUSED void *context, UNUSED const char *path, const char *problem)
{
    fuzz_fail(__FILE__, __LINE__, problem, 0);
}

static void receive(struct volume *volume, struct span stream)
{
    struct span_source in = source_over(stream);
    struct volume_info before, after;

    volume_describe(volume, &before);
    int rc = stream_receive(volume, &in.source, NULL, NULL);
    volume_describe(volume, &after);
    FUZZ_REQUIRE(after.version == before.version + (rc == 0));
    if (!rc)
        FUZZ_OK(volume_check(volume, refuse_problem, NULL));
}

void fuzz_run(struct span input)
{
    SCOPED_SAMPLE sample = sample_open(base_path());
    SCOPED_VIEW *view = NULL;
    SCOPED_BUF stream = {0};
    struct buf_sink out = sink_into(&stream);
    SCOPED(block_writer_free) struct block_writer writer = {&out.sink, 1};

    receive(sample.volume, input);
    if (input.size < 2)
        return;
    FUZZ_OK(view_open(sample.volume, VERSION_NOW, &view));
    FUZZ_OK(blocks_write_header(
        &writer, &(struct stream_header){input.data[0] & 1, view_info(view)->lineage, 1}));
    buf_put(&writer.records, input.data + 1, input.size - 1);
    FUZZ_OK(blocks_flush(&writer));
    receive(sample.volume, buf_span(&stream));
}

static void seed_from(const char *base)
{
    SCOPED_SAMPLE sample = sample_open(base);
    SCOPED_VIEW *from = NULL;
    SCOPED_VIEW *to = NULL;
    SCOPED_BUF bytes = {0};
    SCOPED_BUF seed = {0};
    struct stream_header header;
    struct span records;

    sample_change(sample.volume);
    FUZZ_OK(view_open(sample.volume, VERSION_BASE, &from));
    FUZZ_OK(view_open(sample.volume, VERSION_NOW, &to));
    struct buf_sink out = sink_into(&bytes);
    FUZZ_OK(stream_send(from, to, NULL, &out.sink, NULL));
    fuzz_seed(buf_span(&bytes));

    struct span_source in = source_over(buf_span(&bytes));
    SCOPED(block_reader_free) struct block_reader reader = {&in.source};
    FUZZ_OK(blocks_read_header(&reader, &header));
    FUZZ_OK(blocks_read(&reader, &records));
    buf_put_u8(&seed, header.guarded);
    buf_put(&seed, records.data, records.size);
    fuzz_seed(buf_span(&seed));
}

void fuzz_seeds(void)
{
    seed_from(base_path());
    seed_from(sample_store(&scratch).text);
}
