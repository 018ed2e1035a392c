/* The reference: drawn calls, and whole trees, carried out in a plain directory by the kernel. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/xattr.h>

#include "common/io.h"
#include "tests/support/operation.h"

static int outcome(int result, const char *path)
{
    return result < 0 ? fail_errno("%s", shown(path).text) : 0;
}

static int make(const char *path, const struct attr *values, const char *target, mode_t mask)
{
    mode_t previous = umask(mask);
    int result;

    if (S_ISDIR(values->mode))
        result = mkdir(path, values->mode & ALLPERMS);
    else if (S_ISLNK(values->mode))
        result = symlink(target, path);
    else
        result = mknod(path, values->mode, values->rdev);
    umask(previous);
    return outcome(result, path);
}

static int set_times(const char *path, const struct attr *values)
{
    struct timespec times[] = {values->atime, values->mtime};

    return outcome(utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW), path);
}

/* Spelled out in calls that tmpfs has too. */
static int allocate(const struct operation *operation, int fd)
{
    off_t offset = (off_t)operation->offset;
    off_t length = (off_t)operation->length;

    if (operation->flags & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        TRY(outcome(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length),
                    operation->path.text));
    if (!(operation->flags & FALLOC_FL_KEEP_SIZE) && lseek(fd, 0, SEEK_END) < offset + length)
        TRY(outcome(ftruncate(fd, offset + length), operation->path.text));
    return 0;
}

static int copy_range(const struct operation *operation, const char *source, int to)
{
    SCOPED_FD int from = open(source, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
    SCOPED_FREE void *data = malloc(operation->length);
    size_t got;

    TRY(outcome(from, source));
    if (!data)
        return fail_memory();
    TRY(io_read_at(from, operation->source_offset, data, operation->length, &got));
    return io_write_at(to, operation->offset, data, got);
}

static int change_data(const struct operation *operation, const char *path, const char *source)
{
    SCOPED_FD int fd = open(path, O_WRONLY | O_NOFOLLOW | O_CLOEXEC);

    TRY(outcome(fd, path));
    switch (operation->kind) {
    case OP_TRUNCATE:
        return outcome(ftruncate(fd, (off_t)operation->values.size), path);
    case OP_WRITE:
        return io_write_at(fd, operation->offset, operation->data.data, operation->data.size);
    case OP_FALLOCATE:
        return allocate(operation, fd);
    default:
        return copy_range(operation, source, fd);
    }
}

int operation_on_directory(const struct operation *operation, const char *root)
{
    struct path full_path = path_join(root, operation->path.text);
    struct path full_source = path_join(root, operation->source.text);
    const char *path = full_path.text;
    const char *source = full_source.text;
    const struct attr *values = &operation->values;
    const struct buf *data = &operation->data;

    switch (operation->kind) {
    case OP_MAKE:
        return make(path, values, (const char *)data->data, operation->flags);
    case OP_LINK:
        return outcome(link(source, path), path);
    case OP_UNLINK:
        return outcome(unlink(path), path);
    case OP_RMDIR:
        return outcome(rmdir(path), path);
    case OP_RENAME:
        return outcome(renameat2(AT_FDCWD, source, AT_FDCWD, path, operation->flags), path);
    case OP_CHMOD:
        return outcome(chmod(path, values->mode), path);
    case OP_CHOWN:
        return outcome(lchown(path, values->uid, values->gid), path);
    case OP_UTIMES:
        return set_times(path, values);
    case OP_SETXATTR:
        return outcome(lsetxattr(path, operation->xattr, data->size ? (void *)data->data : "",
                                 data->size, (int)operation->flags),
                       path);
    case OP_REMOVEXATTR:
        return outcome(lremovexattr(path, operation->xattr), path);
    default:
        return change_data(operation, path, source);
    }
}

struct file_copy {
    struct tree *tree;
    uint64_t ino;
    int fd;
};

static int copy_extent(void *context, uint64_t offset, uint64_t length)
{
    const struct file_copy *copy = context;
    SCOPED_FREE void *data = malloc(length);

    if (!data)
        return fail_memory();
    TRY(tree_read(copy->tree, copy->ino, offset, data, length));
    return io_write_at(copy->fd, offset, data, length);
}

static int fill_inode(const char *path, struct tree *tree, struct attr attr)
{
    char target[LINK_SIZE_MAX + 1] = "";

    if (S_ISLNK(attr.mode))
        TRY(tree_readlink(tree, attr.ino, target));
    attr.mode |= S_IRWXU;
    TRY(make(path, &attr, target, 0));
    if (!S_ISREG(attr.mode))
        return 0;
    SCOPED_FD int fd = open(path, O_WRONLY | O_CLOEXEC);
    TRY(outcome(fd, path));
    TRY(outcome(ftruncate(fd, (off_t)attr.size), path));
    return tree_extents(tree, attr.ino, 0, attr.size, copy_extent,
                        &(struct file_copy){tree, attr.ino, fd});
}

static int copy_xattr(void *context, const char *name, struct span value)
{
    const char *path = context;

    return outcome(lsetxattr(path, name, value.size ? (const void *)value.data : "", value.size, 0),
                   path);
}

static int fill_metadata(char *path, struct tree *tree, const struct attr *attr)
{
    TRY(outcome(lchown(path, attr->uid, attr->gid), path));
    TRY(tree_xattrs(tree, attr->ino, copy_xattr, path));
    if (!S_ISLNK(attr->mode))
        TRY(outcome(chmod(path, attr->mode & ALLPERMS), path));
    return set_times(path, attr);
}

int directory_fill(const char *root, struct tree *tree, const struct listing *listing)
{
    for (size_t i = 1; i < listing->count; i++) {
        const struct item *item = &listing->items[i];
        const struct item *first = listing_find_ino(listing, item->attr.ino);
        struct path path = path_join(root, item->path);
        if (first == item)
            TRY(fill_inode(path.text, tree, item->attr));
        else
            TRY(outcome(link(path_join(root, first->path).text, path.text), path.text));
    }
    /* Last, so that nothing inherits from its directory or disturbs a time. */
    for (size_t i = 0; i < listing->count; i++)
        TRY(fill_metadata(path_join(root, listing->items[i].path).text, tree,
                          &listing->items[i].attr));
    return 0;
}
