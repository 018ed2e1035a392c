/* Operations as notes of the volume. docs/shipping-protocol.md has their keys and values. */
#include "freeze/ship/operation.h"

#include "common/clock.h"

enum {
    NOTE_FORMAT = 1,
    STRINGS_MAX = 256 << 10,
    TOUCHED_MAX = 256 << 10,
    KEPT_OPERATIONS_MAX = 16, /* each kept version is more work for the cleaner */
};

/* Held from choosing an id until its note is there. */
static pthread_mutex_t numbering_lock = PTHREAD_MUTEX_INITIALIZER;

static void put_terminated(struct buf *out, const char *string)
{
    buf_put_span(out, span_of(string, strlen(string) + 1));
}

static struct span read_strings(struct reader *in, size_t limit)
{
    struct span strings = read_span(in, limit);

    read_require(in, !strings.size || strings.data[strings.size - 1] == '\0');
    return in->failed ? (struct span){0} : strings;
}

static const char *read_path(struct reader *in)
{
    struct span path = read_strings(in, PATH_MAX);

    read_require(in, path.size && strlen((const char *)path.data) == path.size - 1);
    return in->failed ? "" : (const char *)path.data;
}

void invocation_encode(const struct invocation *invocation, struct buf *out)
{
    put_terminated(out, invocation->mount_dir);
    put_terminated(out, invocation->dir);
    buf_put_span(out, invocation->arguments);
    buf_put_span(out, invocation->environment);
    buf_put_varint(out, invocation->umask);
    buf_put_varint(out, invocation->uid);
    buf_put_varint(out, invocation->gid);
    for (size_t i = 0; i < STANDARD_STREAMS; i++) {
        put_terminated(out, invocation->streams[i].path);
        buf_put_varint(out, invocation->streams[i].appends);
        buf_put_varint(out, invocation->streams[i].offset);
    }
    buf_put_varint(out, (uint64_t)invocation->status);
}

void invocation_decode(struct invocation *invocation, struct reader *in)
{
    invocation->mount_dir = read_path(in);
    invocation->dir = read_path(in);
    invocation->arguments = read_strings(in, STRINGS_MAX);
    invocation->environment = read_strings(in, STRINGS_MAX);
    invocation->umask = (uint32_t)read_bounded(in, ACCESSPERMS);
    invocation->uid = (uint32_t)read_bounded(in, UINT32_MAX - 1);
    invocation->gid = (uint32_t)read_bounded(in, UINT32_MAX - 1);
    for (size_t i = 0; i < STANDARD_STREAMS; i++) {
        invocation->streams[i].path = read_path(in);
        invocation->streams[i].appends = read_bounded(in, 1);
        invocation->streams[i].offset = read_bounded(in, FILE_SIZE_MAX);
    }
    invocation->status = (int)read_bounded(in, UINT8_MAX);
    read_require(in, invocation->mount_dir[0] == '/' && invocation->arguments.size > 0);
}

struct shown invocation_shown(const struct invocation *invocation)
{
    SCOPED_BUF line = {0};

    STRING_EACH (word, invocation->arguments)
        buf_printf(&line, "%s%s", line.size ? " " : "", word);
    return shown(buf_string(&line));
}

static int save(struct volume *volume, const struct operation *operation)
{
    uint8_t room[8];
    SCOPED_BUF key = BUF_OVER(room);
    SCOPED_BUF note = {0};

    buf_put_key64(&key, operation->id);
    buf_put_varint(&note, NOTE_FORMAT);
    buf_put_signed(&note, operation->time);
    buf_put_varint(&note, operation->before);
    buf_put_varint(&note, operation->after);
    buf_put_varint(&note, operation->events);
    invocation_encode(&operation->invocation, &note);
    buf_put_span(&note, operation->touched);
    TRY(buf_check(&note));
    struct span value = buf_span(&note);
    return note_set(volume, NOTE_OPERATION, buf_span(&key), &value);
}

static int load_note(void *context, struct span key, struct span value)
{
    struct operations *operations = context;
    struct reader key_in = reader_of(key);
    struct operation operation = {.id = (uint32_t)read_key64(&key_in)};
    SCOPED_FREE void *note = malloc(value.size + 1);

    if (!note)
        return fail_memory();
    struct reader in = reader_of(span_of(memcpy(note, value.data, value.size), value.size));
    read_require(&in, read_varint(&in) == NOTE_FORMAT && operation.id);
    operation.time = read_signed(&in);
    operation.before = read_varint(&in);
    operation.after = read_varint(&in);
    operation.events = read_varint(&in);
    invocation_decode(&operation.invocation, &in);
    operation.touched = read_span(&in, TOUCHED_MAX);
    TRY(read_finish(&in, "recorded operation"));
    TRY(ARRAY_RESERVE(&operations->notes, operations->notes.count + 1));
    operations->notes.items[operations->notes.count++] = TAKE(note);
    return ARRAY_PUSH(&operations->list, operation);
}

static int base_version(struct volume *volume, uint64_t *version)
{
    SCOPED_VIEW *base = NULL;

    TRY(view_open(volume, VERSION_BASE, &base));
    *version = view_info(base)->version;
    return 0;
}

int operations_load(struct volume *volume, struct operations *operations)
{
    uint64_t since;
    size_t kept = 0;

    TRY(base_version(volume, &since));
    TRY(note_list(volume, NOTE_OPERATION, load_note, operations));
    for (size_t i = 0; i < operations->list.count; i++)
        if (operations->list.items[i].before >= since)
            operations->list.items[kept++] = operations->list.items[i];
    operations->list.count = kept;
    return 0;
}

void operations_free(struct operations *operations)
{
    for (size_t i = 0; i < operations->notes.count; i++)
        free(operations->notes.items[i]);
    free(operations->notes.items);
    free(operations->list.items);
}

/* The name under which the version before or after an operation is kept. */
static uint64_t keeper_of(uint32_t id, bool after)
{
    return (uint64_t)id << 1 | after;
}

static int forget(struct volume *volume, uint32_t id)
{
    uint8_t room[8];
    SCOPED_BUF key = BUF_OVER(room);

    TRY(history_let_go(volume, keeper_of(id, false)));
    TRY(history_let_go(volume, keeper_of(id, true)));
    buf_put_key64(&key, id);
    return note_set(volume, NOTE_OPERATION, buf_span(&key), NULL);
}

int operations_forget(struct volume *volume, uint64_t version)
{
    SCOPED_OPERATIONS all = {0};

    TRY(note_list(volume, NOTE_OPERATION, load_note, &all));
    for (size_t i = 0; i < all.list.count; i++)
        if (all.list.items[i].before < version)
            TRY(forget(volume, all.list.items[i].id));
    return 0;
}

/* Those that began on an earlier base can no longer be replayed. */
static int forget_frozen(struct volume *volume)
{
    uint64_t since;

    TRY(base_version(volume, &since));
    return operations_forget(volume, since);
}

/* The present version, kept from the history policy if the operation is among the oldest. */
static int mark_version(struct volume *volume, uint32_t id, bool after, uint64_t *version)
{
    SCOPED_OPERATIONS all = {0};
    struct volume_info info;

    TRY(note_list(volume, NOTE_OPERATION, load_note, &all));
    volume_describe(volume, &info);
    *version = info.version;
    if (info.settings.history.kind == HISTORY_ALL ||
        (all.list.count >= KEPT_OPERATIONS_MAX && id > all.list.items[KEPT_OPERATIONS_MAX - 1].id))
        return 0;
    return history_keep(volume, keeper_of(id, after), version);
}

int operation_begin(struct volume *volume, struct operation *operation)
{
    SCOPED_OPERATIONS earlier = {0};
    LOCKED(&numbering_lock);

    if (operation->invocation.arguments.size > STRINGS_MAX ||
        operation->invocation.environment.size > STRINGS_MAX)
        return fail(E2BIG, "the arguments or the environment are over %d KiB; record a script",
                    STRINGS_MAX >> 10);
    TRY(forget_frozen(volume));
    TRY(operations_load(volume, &earlier));
    operation->id = earlier.list.count ? earlier.list.items[earlier.list.count - 1].id + 1 : 1;
    operation->time = clock_wall();
    TRY(mark_version(volume, operation->id, false, &operation->before));
    return save(volume, operation);
}

struct tally {
    struct operation *operation;
    struct ranges inodes;
    uint64_t last_ino;
};

static void tally_free(struct tally *tally)
{
    ranges_free(&tally->inodes);
}

static int tally_event(void *context, const struct event_info *event)
{
    struct tally *tally = context;

    if (event->operation != tally->operation->id)
        return 0;
    tally->operation->events++;
    if (event->ino == tally->last_ino)
        return 0;
    tally->last_ino = event->ino;
    return ranges_add(&tally->inodes, event->ino, 1);
}

int operation_end(struct volume *volume, struct operation *operation)
{
    SCOPED(tally_free) struct tally tally = {operation};
    SCOPED_BUF touched = {0};
    uint64_t horizon;
    int64_t horizon_time;

    TRY(mark_version(volume, operation->id, true, &operation->after));
    TRY(history_events(volume, operation->before, tally_event, &tally));
    history_horizon(volume, &horizon, &horizon_time);
    ranges_tidy(&tally.inodes);
    ranges_encode(&tally.inodes, &touched);
    TRY(buf_check(&touched));

    struct operation ended = *operation;
    if (horizon <= operation->before && touched.size <= TOUCHED_MAX)
        ended.touched = buf_span(&touched);
    TRY(save(volume, &ended));
    return forget_frozen(volume);
}

int operation_touched(const struct operation *operation, struct ranges *inodes)
{
    struct reader in = reader_of(operation->touched);

    if (!operation->touched.size)
        return ranges_add(inodes, 0, UINT64_MAX);
    TRY(ranges_decode(inodes, &in));
    return read_finish(&in, "recorded operation");
}
