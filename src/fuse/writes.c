/* Requests that change the tree, and fsync. Each is one call to the volume. */
#include <stdio.h>

#include "common/wait.h"
#include "delta/ops/acl.h"
#include "src/fuse/request.h"

/* The reply to a copy counts in 32 bits. */
#define COPY_MAX (UINT32_MAX & ~(MiB - 1))

/* A change to one inode or directory, and who asks for it. */
struct change {
    struct mount *mount;
    struct volume *volume;
    struct caller caller;
};

static int begin(fuse_req_t req, uint64_t id, struct change *change)
{
    struct mount *mount = request_mount(req);

    if (id_is_past(id) || mount->options.read_only)
        return fail_plain(EROFS);
    *change = (struct change){mount, mount->volume, request_caller(req)};
    return 0;
}

/* Removing .deltafs, or renaming it or over it, must not reach the volume. */
static int begin_entry(fuse_req_t req, uint64_t dir, const char *name, struct change *change)
{
    struct attr attr;

    TRY(begin(req, dir, change));
    if (dir == ROOT_INO && strcmp(name, PAST_NAME) == 0 &&
        tree_lookup(change->mount->tree, dir, name, &attr) == -ENOENT)
        return fail_plain(EROFS);
    return 0;
}

static int reply_entry(fuse_req_t req, const struct change *change, const struct attr *attr)
{
    uint64_t generation;

    TRY(volume_hold(change->volume, attr->ino, &generation));
    struct fuse_entry_param entry = entry_of(change->mount, attr, generation);
    fuse_reply_entry(req, &entry);
    return 0;
}

static int make(fuse_req_t req, uint64_t dir, const char *name, const struct new_inode *inode)
{
    struct change change;
    struct attr attr;

    TRY(begin_entry(req, dir, name, &change));
    TRY(volume_make(change.volume, &change.caller, dir, name, inode, &attr));
    return reply_entry(req, &change, &attr);
}

static void on_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    request_finish(req, make(req, dir, name, &(struct new_inode){mode, rdev}));
}

static void on_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    request_finish(req, make(req, dir, name, &(struct new_inode){S_IFDIR | (mode & ALLPERMS)}));
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    request_finish(req,
                   make(req, dir, name, &(struct new_inode){S_IFLNK | ACCESSPERMS, 0, target}));
}

static int add_link(fuse_req_t req, uint64_t id, uint64_t dir, const char *name)
{
    struct change change;
    struct attr attr;

    TRY(begin_entry(req, dir, name, &change));
    if (id_is_past(id))
        return fail_plain(EXDEV);
    TRY(volume_link(change.volume, &change.caller, id, dir, name, &attr));
    return reply_entry(req, &change, &attr);
}

static void on_link(fuse_req_t req, fuse_ino_t id, fuse_ino_t dir, const char *name)
{
    request_finish(req, add_link(req, id, dir, name));
}

static void on_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct change change;
    int rc = begin_entry(req, dir, name, &change);

    request_reply(req, rc ? rc : volume_unlink(change.volume, &change.caller, dir, name));
}

static void on_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct change change;
    int rc = begin_entry(req, dir, name, &change);

    request_reply(req, rc ? rc : volume_rmdir(change.volume, &change.caller, dir, name));
}

/*
 * The kernel keeps a moved directory's listing, with its old "..". No request holds a listing's
 * pages, so they can be dropped before the reply.
 */
static void relist_if_directory(struct mount *mount, uint64_t dir, const char *name)
{
    struct attr attr;

    if (tree_lookup(mount->tree, dir, name, &attr) == 0 && S_ISDIR(attr.mode))
        caches_drop_inode(mount, attr.ino);
}

static int move(fuse_req_t req, uint64_t from_dir, const char *from_name, uint64_t to_dir,
                const char *to_name, unsigned flags)
{
    struct change change;

    TRY(begin_entry(req, from_dir, from_name, &change));
    TRY(begin_entry(req, to_dir, to_name, &change));
    TRY(volume_rename(change.volume, &change.caller, from_dir, from_name, to_dir, to_name, flags));
    if (from_dir == to_dir)
        return 0;
    relist_if_directory(change.mount, to_dir, to_name);
    if (flags & RENAME_EXCHANGE)
        relist_if_directory(change.mount, from_dir, from_name);
    return 0;
}

static void on_rename(fuse_req_t req, fuse_ino_t from_dir, const char *from_name, fuse_ino_t to_dir,
                      const char *to_name, unsigned flags)
{
    request_reply(req, move(req, from_dir, from_name, to_dir, to_name, flags));
}

static unsigned fields_of(int wanted)
{
    return (wanted & FUSE_SET_ATTR_MODE ? ATTR_MODE : 0) |
           (wanted & FUSE_SET_ATTR_UID ? ATTR_UID : 0) |
           (wanted & FUSE_SET_ATTR_GID ? ATTR_GID : 0) |
           (wanted & FUSE_SET_ATTR_SIZE ? ATTR_SIZE : 0) |
           (wanted & FUSE_SET_ATTR_ATIME ? ATTR_ATIME : 0) |
           (wanted & FUSE_SET_ATTR_MTIME ? ATTR_MTIME : 0);
}

static struct attr values_of(const struct stat *status, int wanted)
{
    const struct timespec now = {.tv_nsec = UTIME_NOW};

    return (struct attr){.mode = status->st_mode,
                         .uid = status->st_uid,
                         .gid = status->st_gid,
                         .size = (uint64_t)status->st_size,
                         .atime = wanted & FUSE_SET_ATTR_ATIME_NOW ? now : status->st_atim,
                         .mtime = wanted & FUSE_SET_ATTR_MTIME_NOW ? now : status->st_mtim};
}

static int set_attributes(fuse_req_t req, uint64_t id, const struct stat *status, int wanted)
{
    struct attr values = values_of(status, wanted);
    unsigned fields = fields_of(wanted);
    struct change change;
    struct attr attr;

    TRY(begin(req, id, &change));
    change.caller.clear_setid = wanted & FUSE_SET_ATTR_KILL_SUID;
    if (!fields) {
        /* Anyone may call chown(-1, -1). For the owner it clears setuid as any chown does. */
        TRY(tree_getattr(change.mount->tree, id, &values));
        if (!S_ISDIR(values.mode) && (change.caller.uid == values.uid || change.caller.uid == 0)) {
            fields = ATTR_UID;
            change.caller.clear_setid = true;
        }
    }
    TRY(volume_setattr(change.volume, &change.caller, id, &values, fields, &attr));
    struct stat result = stat_of(change.mount, &attr);
    fuse_reply_attr(req, &result, id_timeout(id));
    return 0;
}

static void on_setattr(fuse_req_t req, fuse_ino_t id, struct stat *status, int wanted,
                       UNUSED struct fuse_file_info *file)
{
    request_finish(req, set_attributes(req, id, status, wanted));
}

static bool names_acl(const char *name)
{
    return strcmp(name, ACL_ACCESS_XATTR) == 0 || strcmp(name, ACL_DEFAULT_XATTR) == 0;
}

/* The kernel checks no permission for system.* names other than those of ACLs. */
static int begin_xattr(fuse_req_t req, uint64_t id, const char *name, struct change *change)
{
    if (span_starts_with(span_of_string(name), span_of_string("system.")) && !names_acl(name))
        return fail_plain(EOPNOTSUPP);
    return begin(req, id, change);
}

static void on_setxattr(fuse_req_t req, fuse_ino_t id, const char *name, const char *value,
                        size_t size, int flags)
{
    struct change change;
    int rc = begin_xattr(req, id, name, &change);

    if (rc == 0)
        rc = volume_setxattr(change.volume, &change.caller, id, name, span_of(value, size), flags);
    request_reply(req, rc);
}

static void on_removexattr(fuse_req_t req, fuse_ino_t id, const char *name)
{
    struct change change;
    int rc = begin_xattr(req, id, name, &change);

    if (rc == 0)
        rc = volume_removexattr(change.volume, &change.caller, id, name);
    request_reply(req, rc);
}

/* The kernel does not expect a change of data to change the mode, so it must be told. */
static bool will_clear_setid(const struct change *change, uint64_t id)
{
    struct attr attr;

    return change->caller.clear_setid &&
           (tree_getattr(change->mount->tree, id, &attr) != 0 || attr.mode & (S_ISUID | S_ISGID));
}

/* The kernel appends at the size that it remembers, even after it was told to drop that. */
static int find_end(const struct change *change, uint64_t id, uint64_t *offset)
{
    struct attr attr;

    if (!caches_size_is_doubtful(change->mount, id))
        return 0;
    TRY(tree_getattr(change->mount->tree, id, &attr));
    if (attr.size == *offset)
        caches_trust_size(change->mount, id);
    *offset = attr.size;
    return 0;
}

/* The kernel follows an O_SYNC write with an fsync itself, as long as ASYNC_DIO stays off. */
static int write_data(fuse_req_t req, uint64_t id, struct span data, uint64_t asked, bool append)
{
    struct change change;
    uint64_t offset = asked;

    TRY(begin(req, id, &change));
    if (append)
        TRY(find_end(&change, id, &offset));
    bool mode_changes = will_clear_setid(&change, id);
    TRY(volume_write(change.volume, &change.caller, id, offset, data));
    if (mode_changes)
        caches_drop_attributes(change.mount, id);
    fuse_reply_write(req, data.size);
    if (offset != asked) {
        wait_begin();
        caches_drop_inode(change.mount, id);
    }
    return 0;
}

static void on_write(fuse_req_t req, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    request_finish(req, write_data(req, id, span_of(data, size), (uint64_t)offset,
                                   !file->writepage && file->flags & O_APPEND));
}

static int allocate(fuse_req_t req, uint64_t id, int mode, uint64_t offset, uint64_t length)
{
    struct change change;

    TRY(begin(req, id, &change));
    change.caller.clear_setid = change.caller.uid != 0;
    bool mode_changes = will_clear_setid(&change, id);
    TRY(volume_fallocate(change.volume, &change.caller, id, mode, offset, length));
    if (mode_changes)
        caches_drop_attributes(change.mount, id);
    return 0;
}

static void on_fallocate(fuse_req_t req, fuse_ino_t id, int mode, off_t offset, off_t length,
                         UNUSED struct fuse_file_info *file)
{
    request_reply(req, allocate(req, id, mode, (uint64_t)offset, (uint64_t)length));
}

static int copy(fuse_req_t req, uint64_t from, uint64_t from_offset, uint64_t to,
                uint64_t to_offset, uint64_t length)
{
    struct change change;
    uint64_t copied;

    TRY(begin(req, to, &change));
    if (id_is_past(from))
        return fail_plain(EXDEV); /* the kernel then copies the bytes itself */
    change.caller.clear_setid = change.caller.uid != 0;
    bool mode_changes = will_clear_setid(&change, to);
    TRY(volume_copy(change.volume, &change.caller, from, from_offset, to, to_offset,
                    min_u64(length, COPY_MAX), &copied));
    if (mode_changes)
        caches_drop_attributes(change.mount, to);
    fuse_reply_write(req, copied);
    return 0;
}

static void on_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                               UNUSED struct fuse_file_info *from_file, fuse_ino_t to,
                               off_t to_offset, UNUSED struct fuse_file_info *to_file,
                               size_t length, UNUSED int flags)
{
    request_finish(req, copy(req, from, (uint64_t)from_offset, to, (uint64_t)to_offset, length));
}

static void on_fsync(fuse_req_t req, UNUSED fuse_ino_t id, UNUSED int data_only,
                     UNUSED struct fuse_file_info *file)
{
    struct mount *mount = request_mount(req);

    request_reply(req, mount->options.read_only ? 0 : volume_sync(mount->volume));
}

void writes_install(struct fuse_lowlevel_ops *ops)
{
    ops->mknod = on_mknod;
    ops->mkdir = on_mkdir;
    ops->symlink = on_symlink;
    ops->link = on_link;
    ops->unlink = on_unlink;
    ops->rmdir = on_rmdir;
    ops->rename = on_rename;
    ops->setattr = on_setattr;
    ops->setxattr = on_setxattr;
    ops->removexattr = on_removexattr;
    ops->write = on_write;
    ops->fallocate = on_fallocate;
    ops->copy_file_range = on_copy_file_range;
    ops->fsync = on_fsync;
    ops->fsyncdir = on_fsync;
}
