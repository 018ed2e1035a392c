/* The codecs that every format shares: what decodes must encode and decode to the same value. */
#include "base/tree.h"
#include "common/ranges.h"
#include "tests/fuzz/fuzz.h"

static void check_attr(struct span input)
{
    struct reader in = reader_of(input);
    struct attr first = {0}, second = {0};
    SCOPED_BUF encoded = {0};

    attr_decode(&first, &in);
    if (in.failed)
        return;
    attr_encode(&first, &encoded);
    in = reader_of(buf_span(&encoded));
    attr_decode(&second, &in);
    FUZZ_OK(read_finish(&in, "attributes"));
    FUZZ_REQUIRE(attr_equal(&first, &second));
}

static void check_ranges(struct span input)
{
    struct reader in = reader_of(input);
    SCOPED_RANGES set = {0};

    if (ranges_decode(&set, &in) != 0 || in.failed)
        return;
    for (size_t i = 0; i < set.count; i++) {
        FUZZ_REQUIRE(set.items[i].start <= set.items[i].end);
        FUZZ_REQUIRE(i == 0 || set.items[i - 1].end <= set.items[i].start);
    }
}

void fuzz_run(struct span input)
{
    check_attr(input);
    check_ranges(input);
}

void fuzz_seeds(void)
{
    SCOPED_BUF seed = {0};
    SCOPED_RANGES set = {0};

    attr_encode(&(struct attr){.mode = S_IFREG | 0644, .nlink = 1, .size = MiB, .atime = {1, 2}},
                &seed);
    fuzz_seed(buf_span(&seed));
    buf_clear(&seed);
    FUZZ_OK(ranges_add(&set, 5, 10));
    FUZZ_OK(ranges_add(&set, GiB, MiB));
    ranges_encode(&set, &seed);
    fuzz_seed(buf_span(&seed));
}
