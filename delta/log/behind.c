#include "delta/log/behind.h"

#include "common/thread.h"
#include "delta/log/log.h"

enum {
    QUEUE_LENGTH = 16,
    BATCH = 4 /* waking the thread for fewer would cost more than it saves */
};

struct queued {
    uint64_t offset;
    uint8_t bytes[SEGMENT_SIZE];
};

/* Lock order: adding, writing, lock. */
struct behind {
    struct device device;
    struct device *inner;
    pthread_t thread;
    pthread_mutex_t adding;  /* held while an entry is filled */
    pthread_mutex_t writing; /* held while the oldest entry is written */
    pthread_mutex_t lock;
    pthread_cond_t wanted;
    /* Guarded by `lock`. The entries from `written` up to `added` do not change. */
    uint64_t added;
    uint64_t written;
    bool called;
    bool stopping;
    struct queued queue[QUEUE_LENGTH];
};

static struct behind *behind_of(struct device *device)
{
    return CONTAINER_OF(device, struct behind, device);
}

static uint64_t read_count(struct behind *behind, const uint64_t *count)
{
    LOCKED(&behind->lock);
    return *count;
}

/* Sees to it that the first `count` entries ever added are written. */
static int write_until(struct behind *behind, uint64_t count)
{
    while (read_count(behind, &behind->written) < count) {
        LOCKED(&behind->writing);
        uint64_t oldest = read_count(behind, &behind->written);
        if (oldest >= count)
            break;
        const struct queued *entry = &behind->queue[oldest % QUEUE_LENGTH];
        TRY(behind->inner->ops->write(behind->inner, entry->offset, entry->bytes, SEGMENT_SIZE));
        LOCKED(&behind->lock);
        behind->written++;
    }
    return 0;
}

static int write_all(struct behind *behind)
{
    return write_until(behind, read_count(behind, &behind->added));
}

static void *write_when_called(void *argument)
{
    struct behind *behind = argument;

    for (bool stopping = false; !stopping;) {
        write_all(behind); /* whoever needs it done tries again, and gets the error */
        LOCKED(&behind->lock);
        while (!behind->called && !behind->stopping)
            pthread_cond_wait(&behind->wanted, &behind->lock);
        behind->called = false;
        stopping = behind->stopping;
    }
    return NULL;
}

static bool overlaps(const struct queued *entry, uint64_t offset, uint64_t size)
{
    return entry->offset < offset ? offset - entry->offset < SEGMENT_SIZE
                                  : entry->offset - offset < size;
}

/* With the lock held: the count of entries up to the last one that touches a range, or 0. */
static uint64_t count_covering(const struct behind *behind, uint64_t offset, uint64_t size)
{
    for (uint64_t count = behind->added; count > behind->written; count--) {
        if (overlaps(&behind->queue[(count - 1) % QUEUE_LENGTH], offset, size))
            return count;
    }
    return 0;
}

/* Before anything else is done to a range. */
static int settle(struct behind *behind, uint64_t offset, uint64_t size)
{
    pthread_mutex_lock(&behind->lock);
    uint64_t count = count_covering(behind, offset, size);
    pthread_mutex_unlock(&behind->lock);
    return write_until(behind, count);
}

/* With the lock held, so that no entry leaves the queue between the read and the patching. */
static int read_through_queue(struct behind *behind, uint64_t offset, uint8_t *out, size_t size)
{
    TRY(behind->inner->ops->read(behind->inner, offset, out, size));
    for (uint64_t i = behind->written; i < behind->added; i++) {
        const struct queued *entry = &behind->queue[i % QUEUE_LENGTH];
        uint64_t from = max_u64(offset, entry->offset);
        uint64_t to = min_u64(offset + size, entry->offset + SEGMENT_SIZE);
        if (from < to)
            memcpy(out + (from - offset), entry->bytes + (from - entry->offset), to - from);
    }
    return 0;
}

static int behind_read(struct device *device, uint64_t offset, void *out, size_t size)
{
    struct behind *behind = behind_of(device);

    {
        LOCKED(&behind->lock);
        if (count_covering(behind, offset, size))
            return read_through_queue(behind, offset, out, size);
    }
    return behind->inner->ops->read(behind->inner, offset, out, size);
}

static int enqueue(struct behind *behind, uint64_t offset, const void *data)
{
    LOCKED(&behind->adding);
    uint64_t added = read_count(behind, &behind->added);
    struct queued *entry = &behind->queue[added % QUEUE_LENGTH];

    TRY(write_until(behind, sub_floor(added + 1, QUEUE_LENGTH)));
    entry->offset = offset;
    memcpy(entry->bytes, data, SEGMENT_SIZE);
    LOCKED(&behind->lock);
    if (++behind->added - behind->written >= BATCH) {
        behind->called = true;
        pthread_cond_signal(&behind->wanted);
    }
    return 0;
}

static int behind_write(struct device *device, uint64_t offset, const void *data, size_t size)
{
    struct behind *behind = behind_of(device);

    if (size == SEGMENT_SIZE)
        return enqueue(behind, offset, data);
    TRY(settle(behind, offset, size));
    return behind->inner->ops->write(behind->inner, offset, data, size);
}

static int behind_sync(struct device *device)
{
    struct behind *behind = behind_of(device);

    TRY(write_all(behind));
    return behind->inner->ops->sync(behind->inner);
}

static int behind_discard(struct device *device, uint64_t offset, uint64_t size)
{
    struct behind *behind = behind_of(device);

    TRY(settle(behind, offset, size));
    return behind->inner->ops->discard(behind->inner, offset, size);
}

static int behind_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    struct behind *behind = behind_of(device);

    TRY(settle(behind, offset, size));
    return behind->inner->ops->reserve(behind->inner, offset, size);
}

static void behind_write_back(struct device *device)
{
    struct device *inner = behind_of(device)->inner;

    if (inner->ops->write_back)
        inner->ops->write_back(inner);
}

/* The log writes only where it has reserved, so what is queued is counted already. */
static int behind_usage(struct device *device, struct device_usage *usage)
{
    struct device *inner = behind_of(device)->inner;

    return inner->ops->usage(inner, usage);
}

/* What is still queued was never synced, and may go as any such write may. */
static void behind_close(struct device *device)
{
    struct behind *behind = behind_of(device);

    {
        LOCKED(&behind->lock);
        behind->stopping = true;
        pthread_cond_signal(&behind->wanted);
    }
    pthread_join(behind->thread, NULL);
    device_close(behind->inner);
    free(behind);
}

int device_drain(struct device *device)
{
    return device->ops->write == behind_write ? write_all(behind_of(device)) : 0;
}

int device_write_behind(struct device **device)
{
    static const struct device_ops ops = {
        .read = behind_read,
        .write = behind_write,
        .sync = behind_sync,
        .discard = behind_discard,
        .reserve = behind_reserve,
        .write_back = behind_write_back,
        .usage = behind_usage,
        .close = behind_close,
    };
    SCOPED_FREE struct behind *behind = calloc(1, sizeof(*behind));

    if (!behind)
        return fail_memory();
    behind->inner = *device;
    behind->device = (struct device){&ops, behind->inner->name, behind->inner->capacity};
    pthread_mutex_init(&behind->adding, NULL);
    pthread_mutex_init(&behind->writing, NULL);
    pthread_mutex_init(&behind->lock, NULL);
    pthread_cond_init(&behind->wanted, NULL);
    TRY(thread_start("writer", write_when_called, behind, &behind->thread));
    *device = &TAKE(behind)->device;
    return 0;
}
