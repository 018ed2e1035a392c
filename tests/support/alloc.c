/* The wrappers that the linker puts in place of the allocator. */
#include "tests/support/alloc.h"

static _Thread_local struct {
    uint64_t countdown; /* 0 when no failure is to come */
    bool lasting;
    bool struck;
} fault;

void alloc_fail(uint64_t nth, bool lasting)
{
    fault.countdown = nth;
    fault.lasting = lasting;
    fault.struck = false;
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

    if (!due && !(fault.struck && fault.lasting))
        return false;
    fault.struck = true;
    errno = ENOMEM;
    return true;
}

/* The labels give the functions the symbol names that the linker expects. */
#define WRAP(type, name, parameters, arguments)                                                    \
    type real_##name parameters __asm__("__real_" #name);                                          \
    type wrap_##name parameters __asm__("__wrap_" #name);                                          \
    type wrap_##name parameters                                                                    \
    {                                                                                              \
        return must_fail() ? NULL : real_##name arguments;                                         \
    }

WRAP(void *, malloc, (size_t size), (size))
WRAP(void *, calloc, (size_t count, size_t size), (count, size))
WRAP(void *, realloc, (void *memory, size_t size), (memory, size))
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
