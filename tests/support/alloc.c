/* The wrappers that the linker puts in place of the allocator. */
#include "tests/support/alloc.h"

#include <string.h>

#include "tests/support/recycle.h"

static _Thread_local struct {
    uint64_t countdown; /* 0 when no failure is to come */
    bool lasting;
    bool struck;
    bool asked_again;
} fault;

void alloc_fail(uint64_t nth, bool lasting)
{
    fault.countdown = nth;
    fault.lasting = lasting;
    fault.struck = fault.asked_again = false;
}

bool alloc_asked_again(void)
{
    return fault.asked_again;
}

bool alloc_heal(void)
{
    bool struck = fault.struck;

    alloc_fail(0, false);
    return struck;
}

static bool must_fail(void)
{
    bool due = fault.countdown && --fault.countdown == 0;

    fault.asked_again |= fault.struck;
    if (!due && !(fault.struck && fault.lasting))
        return false;
    fault.struck = true;
    errno = ENOMEM;
    return true;
}

/* The labels give the functions the symbol names that the linker expects. */
#define DECLARE(type, name, parameters)                                                            \
    type real_##name parameters __asm__("__real_" #name);                                          \
    type wrap_##name parameters __asm__("__wrap_" #name)

DECLARE(void, free, (void *memory));
DECLARE(void *, malloc, (size_t size));
DECLARE(void *, calloc, (size_t count, size_t size));
DECLARE(void *, realloc, (void *memory, size_t size));

void wrap_free(void *memory)
{
    real_free(recycle_keep(memory));
}

static void *allocate(size_t size)
{
    return recycle_take(size) ?: real_malloc(size);
}

void *wrap_malloc(size_t size)
{
    return must_fail() ? NULL : allocate(size);
}

void *wrap_calloc(size_t count, size_t size)
{
    size_t total;

    if (must_fail())
        return NULL;
    void *memory = __builtin_mul_overflow(count, size, &total) ? NULL : recycle_take(total);
    return memory ? memset(memory, 0, total) : real_calloc(count, size);
}

void *wrap_realloc(void *memory, size_t size)
{
    size_t old_size = recycle_size_of(memory);

    if (must_fail())
        return NULL;
    if (!old_size)
        return memory ? real_realloc(memory, size) : allocate(size);
    void *moved = allocate(size);
    if (moved) {
        memcpy(moved, memory, min_u64(old_size, size));
        wrap_free(memory);
    }
    return moved;
}

#define WRAP(type, name, parameters, arguments)                                                    \
    DECLARE(type, name, parameters);                                                               \
    type wrap_##name parameters                                                                    \
    {                                                                                              \
        return must_fail() ? NULL : real_##name arguments;                                         \
    }

WRAP(void *, reallocarray, (void *memory, size_t count, size_t size), (memory, count, size))
WRAP(void *, aligned_alloc, (size_t alignment, size_t size), (alignment, size))
WRAP(char *, strdup, (const char *string), (string))
WRAP(char *, strndup, (const char *string, size_t size), (string, size))

void *alloc_resize_surely(void *memory, size_t size)
{
    void *resized = real_realloc(memory, max_u64(size, 1));

    if (!resized)
        abort();
    return resized;
}

void *alloc_surely(size_t size)
{
    return alloc_resize_surely(NULL, size);
}
