#include "common/io.h"

#include <fcntl.h>
#include <libgen.h>

#include "common/wait.h"

static const uint64_t at_position = UINT64_MAX;

/* Decides whether a call that failed with errno is tried again. */
static int resume(const char *verb)
{
    return errno == EINTR ? wait_check() : fail_errno("cannot %s", verb);
}

int io_read_at(int fd, uint64_t offset, void *out, size_t size, size_t *got)
{
    for (*got = 0; *got < size;) {
        uint8_t *to = (uint8_t *)out + *got;
        ssize_t step = offset == at_position ? read(fd, to, size - *got)
                                             : pread(fd, to, size - *got, (off_t)(offset + *got));
        if (step == 0)
            break;
        if (step < 0)
            TRY(resume("read"));
        else
            *got += (size_t)step;
    }
    return 0;
}

int io_read(int fd, void *out, size_t size, size_t *got)
{
    return io_read_at(fd, at_position, out, size, got);
}

int io_write_at(int fd, uint64_t offset, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        const uint8_t *from = (const uint8_t *)data + done;
        ssize_t step = offset == at_position
                           ? write(fd, from, size - done)
                           : pwrite(fd, from, size - done, (off_t)(offset + done));
        if (step == 0)
            return fail(ENOSPC, "cannot write: the device takes no more");
        if (step < 0)
            TRY(resume("write"));
        else
            done += (size_t)step;
        /* A signal shows as a short write once a pipe has taken some of the bytes. */
        if (offset == at_position && done < size)
            TRY(wait_check());
    }
    return 0;
}

int io_write(int fd, const void *data, size_t size)
{
    return io_write_at(fd, at_position, data, size);
}

int io_read_file(const char *path, size_t limit, struct buf *out)
{
    const size_t step = 64 * KiB;
    size_t start = out->size;
    SCOPED_FD int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return fail_errno("%s", path);
    for (size_t got = step; got == step;) {
        uint8_t *room = buf_extend(out, step);
        if (!room)
            return fail_memory();
        int rc = io_read(fd, room, step, &got);
        out->size -= step - got;
        if (rc)
            return fail_in(rc, "%s", path);
        if (out->size - start > limit)
            return fail(EFBIG, "%s is larger than %zu bytes", path, limit);
    }
    return 0;
}

int io_sync_parent(const char *path)
{
    SCOPED_FREE char *copy = strdup(path);
    if (!copy)
        return fail_memory();
    SCOPED_FD int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 || fsync(fd) < 0)
        return fail_errno("cannot sync the directory of %s", path);
    return 0;
}
