/* Line diffs: short ones must be shortest, and all must apply. */
#include "common/io.h"
#include "freeze/diff/hunks.h"
#include "tests/unit/shell.h"

static void assert_hunks(const char *before, const char *after, const char *expected)
{
    SCOPED_BUF out = {0};

    assert_ok(hunks_append(span_of_string(before), span_of_string(after), &out));
    assert_string_equal(buf_string(&out), expected);
}

static void test_form(UNUSED void **state)
{
    assert_hunks("a\n", "a\n", "");
    assert_hunks("", "a\n", "@@ -0,0 +1 @@\n+a\n");
    assert_hunks("a\nb\n", "", "@@ -1,2 +0,0 @@\n-a\n-b\n");
    assert_hunks("a\n", "a", "@@ -1 +1 @@\n-a\n+a\n\\ No newline at end of file\n");
    assert_hunks("0\n1\n2\n3\n4\n5\n6\n7\n8\n", "1\n2\n3\n4\n5\n6\n7\n",
                 "@@ -1,4 +1,3 @@\n-0\n 1\n 2\n 3\n@@ -6,4 +5,3 @@\n 5\n 6\n 7\n-8\n");
}

static void draw_text(uint64_t *seed, size_t lines, unsigned kinds, struct buf *text)
{
    while (lines--)
        buf_printf(text, "%c\n", 'a' + (int)(next_random(seed) % kinds));
}

enum {
    SHORT = 40
};

/* The longest common subsequence of lines that are two bytes each. */
static size_t common_lines(const struct buf *a, const struct buf *b)
{
    size_t best[SHORT + 1][SHORT + 1] = {0};

    for (size_t i = 0; i < a->size / 2; i++)
        for (size_t k = 0; k < b->size / 2; k++)
            best[i + 1][k + 1] = a->data[2 * i] == b->data[2 * k]
                                     ? best[i][k] + 1
                                     : max_u64(best[i][k + 1], best[i + 1][k]);
    return best[a->size / 2][b->size / 2];
}

static void test_shortest(UNUSED void **state)
{
    for (uint64_t seed = 1, round = 0; round < 3000; round++) {
        SCOPED_BUF a = {0};
        SCOPED_BUF b = {0};
        SCOPED_BUF out = {0};
        size_t edits = 0;
        draw_text(&seed, next_random(&seed) % SHORT, 1 + round % 6, &a);
        draw_text(&seed, next_random(&seed) % SHORT, 1 + round % 5, &b);
        assert_ok(hunks_append(buf_span(&a), buf_span(&b), &out));
        for (const char *at = buf_string(&out); (at = strchr(at, '\n')); at++)
            edits += at[1] == '+' || at[1] == '-';
        assert_int_equal(edits, (a.size + b.size) / 2 - 2 * common_lines(&a, &b));
    }
}

static void save(const char *path, const struct buf *text)
{
    FILE *file = fopen(path, "w");

    assert_non_null(file);
    assert_ok(io_write(fileno(file), text->data, text->size));
    fclose(file);
}

static void test_applies(UNUSED void **state)
{
    static const size_t lengths[][2] = {{30, 25}, {300, 5}, {5, 3000}, {9000, 8000}};

    for (uint64_t seed = 2, i = 0; i < COUNT_OF(lengths); i++) {
        SCOPED_BUF a = {0};
        SCOPED_BUF b = {0};
        SCOPED_BUF out = {0};
        draw_text(&seed, lengths[i][0], 4, &a);
        draw_text(&seed, lengths[i][1], 5, &b);
        assert_ok(hunks_append(buf_span(&a), buf_span(&b), &out));
        save("a", &a);
        save("b", &b);
        save("hunks", &out);
        sh("patch --quiet --fuzz=0 a hunks; cmp a b; test ! -e a.orig");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_form),
        cmocka_unit_test(test_shortest),
        scratch_test(test_applies),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
