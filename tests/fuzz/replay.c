/*
 * Runs a fuzz target without libFuzzer: on the files named, or else on its seeds and on a fixed
 * series of mutations of them. The series ends early after a second, so slow targets stay cheap.
 */
#include <stdio.h>

#include "common/clock.h"
#include "common/io.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/random.h"

enum {
    MUTANTS_MIN = 50,
    MUTANTS_MAX = 20000,
    BUDGET_MILLIS = 1000,
    EDITS_MAX = 4,
    RUN_MAX = 16
};

static ARRAY(struct buf) seeds;

void fuzz_seed(struct span input)
{
    struct buf copy = {0};

    buf_put(&copy, input.data, input.size);
    FUZZ_OK(buf_check(&copy));
    FUZZ_OK(ARRAY_PUSH(&seeds, copy));
}

/* An allocation of the exact size lets AddressSanitizer see a read past the end. */
static void run_exact(struct span input)
{
    SCOPED_FREE uint8_t *copy = malloc(max_u64(input.size, 1));

    FUZZ_REQUIRE(copy);
    if (input.size)
        memcpy(copy, input.data, input.size);
    fuzz_run(span_of(copy, input.size));
}

static void mutate(struct buf *input, uint64_t *seed)
{
    size_t at = random_below(seed, input->size);
    size_t run = 1 + random_below(seed, min_u64(RUN_MAX, input->size - at));

    switch (random_below(seed, 6)) {
    case 0:
        input->data[at] ^= (uint8_t)(1U << random_below(seed, 8));
        break;
    case 1:
        input->data[at] = (uint8_t)next_random(seed);
        break;
    case 2:
        memset(input->data + at, random_chance(seed, 50) ? 0xff : 0, run);
        break;
    case 3:
        memmove(input->data + at, input->data + random_below(seed, input->size - run + 1), run);
        break;
    case 4:
        memmove(input->data + at, input->data + at + run, input->size - at - run);
        input->size -= run;
        break;
    default:
        input->size = at;
    }
}

static void run_mutant(uint64_t seed)
{
    SCOPED_BUF input = {0};
    const struct buf *original = &seeds.items[seed % seeds.count];

    buf_put(&input, original->data, original->size);
    FUZZ_OK(buf_check(&input));
    for (uint64_t edits = 1 + random_below(&seed, EDITS_MAX); edits && input.size; edits--)
        mutate(&input, &seed);
    run_exact(buf_span(&input));
}

static void run_series(void)
{
    unsigned done = 0;

    FUZZ_REQUIRE(seeds.count);
    run_exact(span_of_string(""));
    for (size_t i = 0; i < seeds.count; i++)
        run_exact(buf_span(&seeds.items[i]));
    uint64_t deadline = clock_millis() + BUDGET_MILLIS;
    while (done < MUTANTS_MIN || (done < MUTANTS_MAX && clock_millis() < deadline))
        run_mutant(done++);
    printf("%zu seeds, %u mutants\n", seeds.count, done);
}

static void run_file(const char *path)
{
    SCOPED_BUF input = {0};

    FUZZ_OK(io_read_file(path, GiB, &input));
    run_exact(buf_span(&input));
}

static void ignore_report(UNUSED const char *message)
{
}

int main(int argc, char **argv)
{
    report_set_sink(ignore_report);
    fuzz_seeds();
    for (int i = 1; i < argc; i++)
        run_file(argv[i]);
    if (argc == 1)
        run_series();
    return 0;
}
