/*
 * Lets the Python tests drive one store: store_client TIMEOUT_MILLIS. Each line of standard
 * input is a command and its arguments, between tabs, with data in hex. Each answer is a line with
 * an errno, a tab, and the result or the error's text. SIGUSR1 cancels the running command.
 */
#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>

#include "base/store/store.h"
#include "common/text.h"
#include "common/wait.h"
#include "tests/support/alloc.h"

enum {
    ARGUMENTS_MAX = 4,
    READERS = 16
};

static struct store *store;
static struct access settings;
static atomic_bool cancelled;
static uint64_t failing_allocation;

static uint64_t number(const char *text)
{
    return strtoull(text, NULL, 10);
}

static int unhex(const char *hex, struct buf *out)
{
    size_t size = strlen(hex) / 2;
    uint8_t *room = buf_extend(out, size);

    TRY(buf_check(out));
    return text_unhex(hex, room, size) ? 0 : fail(EINVAL, "not hex");
}

static int run_open(char **arguments, UNUSED struct buf *out)
{
    if (store)
        store_close(TAKE(store));
    return store_open(arguments[0], &settings, &store);
}

static int run_read(char **arguments, struct buf *out)
{
    size_t size = number(arguments[2]);
    SCOPED_FREE uint8_t *data = alloc_surely(size + 1);

    TRY(store_read(store, arguments[0], number(arguments[1]), data, size));
    text_hex(out, span_of(data, size));
    return 0;
}

static int run_get(char **arguments, struct buf *out)
{
    SCOPED_BUF data = {0};
    struct store_tag tag;

    buf_put_u8(&data, '>');
    TRY(buf_check(&data));
    TRY(store_get(store, arguments[0], number(arguments[1]), &data, &tag));
    text_hex(out, span_of(data.data + 1, data.size - 1));
    buf_printf(out, "\t%s", tag.text);
    return data.data[0] == '>' ? 0 : fail(EFAULT, "the get did not append");
}

static int run_put(char **arguments, UNUSED struct buf *out)
{
    SCOPED_BUF data = {0};
    struct store_tag tag;

    TRY(unhex(arguments[1], &data));
    if (!arguments[2])
        return store_put(store, arguments[0], buf_span(&data));
    snprintf(tag.text, sizeof(tag.text), "%s", arguments[2]);
    return store_put_if(store, arguments[0], buf_span(&data), &tag);
}

static int run_delete(char **arguments, UNUSED struct buf *out)
{
    return store_delete(store, arguments[0]);
}

static int run_probe(char **arguments, UNUSED struct buf *out)
{
    return store_probe(store, arguments[0], number(arguments[1]));
}

static int print_entry(void *out, const struct store_entry *entry)
{
    buf_printf(out, "%s\t%" PRIu64 "\t%" PRId64 "\t", entry->key, entry->size, entry->modified);
    return 0;
}

static int run_list(char **arguments, struct buf *out)
{
    return store_list(store, arguments[0], print_entry, out);
}

static int run_counts(UNUSED char **arguments, struct buf *out)
{
    struct store_counts counts = store_counts(store);

    buf_printf(out, "%" PRIu64 "\t%" PRIu64 "\t%" PRIu64, counts.requests, counts.bytes_sent,
               counts.bytes_received);
    return 0;
}

struct slice {
    pthread_t thread;
    const char *key;
    uint8_t *whole;
    size_t offset, size;
    struct error error;
};

static void *read_slice(void *context)
{
    struct slice *slice = context;

    error_save(&slice->error, store_read(store, slice->key, slice->offset,
                                         slice->whole + slice->offset, slice->size));
    return NULL;
}

/* Reads an object in slices, each on a thread of its own. */
static int run_gather(char **arguments, struct buf *out)
{
    size_t step = number(arguments[1]) / READERS;
    SCOPED_FREE uint8_t *whole = alloc_surely(step * READERS);
    struct slice slices[READERS];

    for (size_t i = 0; i < READERS; i++) {
        slices[i] = (struct slice){0, arguments[0], whole, i * step, step};
        if (pthread_create(&slices[i].thread, NULL, read_slice, &slices[i]))
            abort();
    }
    for (size_t i = 0; i < READERS; i++)
        pthread_join(slices[i].thread, NULL);
    for (size_t i = 0; i < READERS; i++)
        TRY(error_raise(&slices[i].error));
    text_hex(out, span_of(whole, step * READERS));
    return 0;
}

/* Makes the Nth allocation of the next command fail. */
static int run_starve(char **arguments, UNUSED struct buf *out)
{
    failing_allocation = number(arguments[0]);
    return 0;
}

static const struct {
    const char *name;
    int (*run)(char **arguments, struct buf *out);
} commands[] = {
    {"open", run_open},     {"read", run_read},     {"get", run_get},   {"put", run_put},
    {"delete", run_delete}, {"probe", run_probe},   {"list", run_list}, {"counts", run_counts},
    {"gather", run_gather}, {"starve", run_starve},
};

static int run_line(char *line, struct buf *out)
{
    const char *name = strsep(&line, "\t\n");
    char *arguments[ARGUMENTS_MAX];

    if (line)
        line[strcspn(line, "\n")] = '\0';
    for (size_t i = 0; i < ARGUMENTS_MAX; i++)
        arguments[i] = strsep(&line, "\t");
    if (!store && strcmp(name, "open") != 0)
        return fail(EINVAL, "no store is open");
    if (failing_allocation)
        alloc_fail(failing_allocation, false);
    failing_allocation = 0;
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(name, commands[i].name) == 0)
            return commands[i].run(arguments, out) ?: buf_check(out);
    return fail(EINVAL, "unknown command");
}

static void on_signal(UNUSED int signal)
{
    cancelled = true;
}

static bool is_cancelled(UNUSED struct waiter *waiter)
{
    return cancelled;
}

int main(int count, char **arguments)
{
    static struct waiter waiter = {.cancelled = is_cancelled};
    SCOPED_FREE char *line = NULL;
    size_t capacity = 0;

    if (count != 2)
        return 2;
    settings.timeout_millis = number(arguments[1]);
    wait_attach(&waiter);
    signal(SIGUSR1, on_signal);
    while (getline(&line, &capacity, stdin) > 0) {
        SCOPED_BUF out = {0};
        int rc = run_line(line, &out);
        alloc_heal();
        cancelled = false;
        printf("%d\t%s\n", -rc, rc ? error_text(rc) : buf_string(&out));
        fflush(stdout);
    }
    if (store)
        store_close(store);
    return 0;
}
