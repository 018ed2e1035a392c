/* VCDIFF, with xdelta3 as the decoder and as the measure of size. */
#include "tests/unit/shell.h"

#include "base/posix/posix.h"
#include "common/io.h"
#include "freeze/vcdiff/vcdiff.h"

static void save(const char *name, struct span bytes)
{
    FILE *file = fopen(name, "wb");

    assert_non_null(file);
    assert_true(!bytes.size || fwrite(bytes.data, bytes.size, 1, file) == 1);
    assert_int_equal(fclose(file), 0);
}

static struct vcdiff_file file_named(struct tree *tree, const char *name)
{
    struct attr attr;

    assert_ok(tree_resolve(tree, name, &attr));
    return (struct vcdiff_file){tree, attr.ino, attr.size};
}

/* The size of a delta that xdelta3 has applied correctly. */
static size_t round_trip(const struct buf *source, const struct buf *target)
{
    SCOPED_TREE *tree = NULL;
    SCOPED_BUF delta = {0};
    struct buf_sink out = sink_into(&delta);

    save("source", buf_span(source));
    save("target", buf_span(target));
    assert_ok(posix_open(".", &tree));
    struct vcdiff_file from = file_named(tree, "source"), to = file_named(tree, "target");
    assert_ok(vcdiff_write(&from, &to, &out.sink));
    save("delta", buf_span(&delta));
    sh("xdelta3 -d -D -R -f -s source delta result; cmp result target; rm result");
    return delta.size;
}

static void put_random(struct buf *buf, size_t size, unsigned alphabet, uint64_t *seed)
{
    uint8_t *room = size ? buf_extend(buf, size) : NULL;

    for (size_t i = 0; room && i < size; i++)
        room[i] = (uint8_t)(next_random(seed) % alphabet);
}

static void empty_files_and_runs(UNUSED void **state)
{
    SCOPED_BUF empty = {0};
    SCOPED_BUF zeroes = {0};
    uint64_t seed = 1;

    put_random(&zeroes, MiB, 1, &seed);
    round_trip(&empty, &empty);
    round_trip(&zeroes, &empty);
    assert_in_range(round_trip(&empty, &zeroes), 1, 32);
    assert_in_range(round_trip(&zeroes, &zeroes), 1, 32);
}

/* Small alphabets and short pieces reach every code and address mode. */
static void random_edits_decode(UNUSED void **state)
{
    for (uint64_t round = 0; round < 40; round++) {
        uint64_t seed = round;
        unsigned alphabet = 2 + next_random(&seed) % 30;
        SCOPED_BUF source = {0};
        SCOPED_BUF target = {0};

        put_random(&source, 100 + next_random(&seed) % 20000, alphabet, &seed);
        for (int piece = 0; piece < 3000; piece++) {
            size_t from = next_random(&seed) % (source.size - 60) / 50 * 50;

            put_random(&target, next_random(&seed) % 6, 256, &seed);
            buf_put(&target, source.data + from, next_random(&seed) % (piece % 8 ? 8 : 60));
        }
        assert_true(round_trip(&source, &target) < target.size);
    }
}

static void content_is_followed_across_windows(UNUSED void **state)
{
    SCOPED_BUF source = {0};
    SCOPED_BUF target = {0};
    uint64_t seed = 1;

    put_random(&source, 44 * MiB, 256, &seed);
    buf_put(&target, source.data, 3 * MiB);
    buf_put(&target, source.data + 14 * MiB + 1, 9 * MiB);
    buf_put(&target, "inserted", 8);
    buf_put(&target, source.data + 35 * MiB, 9 * MiB);
    assert_in_range(round_trip(&source, &target), 1, 200);
}

static void new_text_is_as_small_as_with_xdelta3(UNUSED void **state)
{
    SCOPED_BUF source = {0};
    SCOPED_BUF target = {0};
    SCOPED_BUF theirs = {0};

    assert_ok(io_read_file("/usr/include/stdio.h", MiB, &source));
    assert_ok(io_read_file("/usr/include/wchar.h", MiB, &target));
    size_t ours = round_trip(&source, &target);
    sh("xdelta3 -e -S none -s source target theirs");
    assert_ok(io_read_file("theirs", MiB, &theirs));
    assert_in_range(ours, 1, theirs.size * 5 / 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(empty_files_and_runs),
        scratch_test(random_edits_decode),
        scratch_test(content_is_followed_across_windows),
        scratch_test(new_text_is_as_small_as_with_xdelta3),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
