/* The ordered map against a plain array, with copies taken along the way. */
#include "tests/unit/unit.h"

#include "common/map.h"

enum {
    KEYS = 6000,
    COPIES = 6,
    VALUE_MAX = 5000
};

struct model {
    struct map map;
    int sizes[KEYS]; /* -1 when absent */
};

static struct span key_of(uint8_t key[2], int number)
{
    key[0] = (uint8_t)(number >> 8);
    key[1] = (uint8_t)number;
    return span_of(key, 2);
}

static int number_of(struct span key)
{
    return key.data[0] << 8 | key.data[1];
}

static void change_at_random(struct model *model, uint64_t *seed, unsigned removal_percent)
{
    static uint8_t value[VALUE_MAX];
    uint8_t key[2];
    int number = (int)(next_random(seed) % KEYS);

    if (next_random(seed) % 100 < removal_percent) {
        assert_ok(map_remove(&model->map, key_of(key, number)));
        model->sizes[number] = -1;
        return;
    }
    size_t size = next_random(seed) % (next_random(seed) % 50 ? 90 : VALUE_MAX);
    memset(value, (int)size, size);
    assert_ok(map_put(&model->map, key_of(key, number), span_of(value, size)));
    model->sizes[number] = (int)size;
}

static void check(const struct model *model)
{
    struct map_cursor cursor;
    size_t count = 0;
    uint8_t key[2];

    map_seek(&model->map, span_of("", 0), &cursor);
    for (int number = 0; number < KEYS; number++) {
        int size = model->sizes[number];
        assert_int_equal(map_get(&model->map, key_of(key, number), NULL), size >= 0);
        if (size < 0)
            continue;
        assert_int_equal(number_of(cursor.key), number);
        assert_int_equal(cursor.value.size, size);
        assert_true(size == 0 || cursor.value.data[size - 1] == (uint8_t)size);
        map_next(&cursor);
        count++;
    }
    assert_int_equal(cursor.depth, 0);
    assert_int_equal(model->map.count, count);
}

static int patch_sizes(void *context, struct span key, const struct span *a, const struct span *b)
{
    int *sizes = context;

    assert_int_equal(sizes[number_of(key)], a ? (int)a->size : -1);
    sizes[number_of(key)] = b ? (int)b->size : -1;
    return 0;
}

static void copies_stay_apart(UNUSED void **state)
{
    static struct model live, copies[COPIES];
    uint64_t seed = 1;

    memset(live.sizes, -1, sizeof(live.sizes));
    for (unsigned round = 0; round < COPIES; round++) {
        for (int i = 0; i < (round % 2 ? 40 : 30000); i++)
            change_at_random(&live, &seed, round * 22);
        copies[round] = live;
        copies[round].map = map_copy(&live.map);
    }
    assert_ok(map_remove_prefix(&live.map, span_of("", 0)));
    assert_null(live.map.root);
    assert_int_equal(live.map.bytes, 0);
    for (int i = 0; i < COPIES; i++) {
        check(&copies[i]);
        if (i + 1 < COPIES) {
            assert_ok(map_compare(&copies[i].map, &copies[i + 1].map, span_of("", 0), patch_sizes,
                                  copies[i].sizes));
            assert_memory_equal(copies[i].sizes, copies[i + 1].sizes, sizeof(live.sizes));
        }
        map_free(&copies[i].map);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(copies_stay_apart)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
