/* The copy/insert encoder. */
#include "tests/unit/unit.h"

#include "common/match.h"

struct tally {
    struct span source;
    struct span target;
    size_t min_length;
    size_t copies;
    size_t copied;
    struct match last;
};

static int check_copy(void *context, const struct match *match)
{
    struct tally *tally = context;

    assert_true(match->length >= tally->min_length);
    assert_true(match->target >= tally->last.target + tally->last.length);
    assert_true(match->target + match->length <= tally->target.size);
    assert_true(match->source + match->length <= tally->source.size);
    assert_memory_equal(tally->target.data + match->target, tally->source.data + match->source,
                        match->length);
    tally->copies++;
    tally->copied += match->length;
    tally->last = *match;
    return 0;
}

static struct tally scan(const struct buf *source, const struct buf *target, size_t min_length)
{
    struct tally tally = {buf_span(source), buf_span(target), min_length};
    SCOPED_MATCH_INDEX index = {0};

    assert_ok(match_index_build(&index, tally.source, min_length));
    assert_ok(match_scan(&index, tally.target, check_copy, &tally));
    return tally;
}

static void put_random(struct buf *buf, size_t size, unsigned alphabet, uint64_t *seed)
{
    while (size--)
        buf_put_u8(buf, (uint8_t)(next_random(seed) % alphabet));
}

static void shifted_content_is_found_to_the_byte(UNUSED void **state)
{
    for (size_t min_length = 4; min_length <= 4096; min_length *= 4) {
        uint64_t seed = min_length;
        SCOPED_BUF source = {0};
        SCOPED_BUF target = {0};

        put_random(&source, 300000, 255, &seed);
        buf_put(&target, source.data + 200001, 99999);
        buf_put(&target, "\xff\xff\xff", 3);
        buf_put(&target, source.data + 7, 100000);
        struct tally tally = scan(&source, &target, min_length);
        assert_int_equal(tally.copies, 2);
        assert_int_equal(tally.copied, target.size - 3);
    }
}

static void a_copy_is_found_deep_in_new_data(UNUSED void **state)
{
    uint64_t seed = 1;
    SCOPED_BUF source = {0};
    SCOPED_BUF target = {0};

    put_random(&source, MiB, 128, &seed);
    put_random(&target, MiB, 256, &seed);
    assert_int_equal(scan(&source, &target, 32).copies, 0);
    memcpy(target.data + 900001, source.data + 12345, 1024);
    assert_in_range(scan(&source, &target, 32).copied, 1024, 1028);
}

static void repeated_content_keeps_its_shift(UNUSED void **state)
{
    SCOPED_BUF source = {0};
    SCOPED_BUF target = {0};

    for (int i = 0; i < 10000; i++)
        buf_put(&source, "0123456789", 10);
    buf_put(&target, source.data, source.size);
    target.data[50000] = 'x';
    struct tally tally = scan(&source, &target, 16);
    assert_int_equal(tally.copies, 2);
    assert_int_equal(tally.last.source, 50001);
}

static void random_edits_give_true_copies(UNUSED void **state)
{
    for (uint64_t round = 0; round < 2000; round++) {
        uint64_t seed = round;
        unsigned alphabet = 1 + next_random(&seed) % 4;
        SCOPED_BUF source = {0};
        SCOPED_BUF target = {0};

        put_random(&source, next_random(&seed) % 600, alphabet, &seed);
        for (uint64_t pieces = next_random(&seed) % 6; pieces > 0; pieces--) {
            size_t from = next_random(&seed) % (source.size + 1);

            put_random(&target, next_random(&seed) % 9, alphabet, &seed);
            if (from < source.size)
                buf_put(&target, source.data + from, next_random(&seed) % (source.size - from));
        }
        scan(&source, &target, 4 + next_random(&seed) % 60);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shifted_content_is_found_to_the_byte),
        cmocka_unit_test(a_copy_is_found_deep_in_new_data),
        cmocka_unit_test(repeated_content_keeps_its_shift),
        cmocka_unit_test(random_edits_give_true_copies),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
