/*
 * Keeping the kernel's caches true when the tree changes by other means than its own requests.
 *
 * Dropping an entry waits for the directory's lock, and dropping pages for theirs. Requests hold
 * those locks, so both are done only by a thread that holds no lock and owes no reply.
 */
#include "src/fuse/request.h"

void caches_drop_attributes(struct mount *mount, uint64_t id)
{
    fuse_lowlevel_notify_inval_inode(mount->session, id, -1, 0);
}

bool caches_drop_inode(struct mount *mount, uint64_t id)
{
    return fuse_lowlevel_notify_inval_inode(mount->session, id, 0, 0) != -ENOENT;
}

static int drop_entry(void *context, uint64_t dir, const char *name)
{
    struct mount *mount = context;

    fuse_lowlevel_notify_inval_entry(mount->session, dir, name, strlen(name));
    return 0;
}

static void entry_changed(struct volume_watcher *watcher, uint64_t dir, const char *name)
{
    drop_entry(CONTAINER_OF(watcher, struct mount, watcher), dir, name);
}

static void inode_changed(struct volume_watcher *watcher, uint64_t ino)
{
    struct mount *mount = CONTAINER_OF(watcher, struct mount, watcher);

    {
        LOCKED(&mount->lock);
        if (table_put(&mount->rewritten, ino, 1) != 0)
            report("out of memory: reopen files that were open for appending");
    }
    if (caches_drop_inode(mount, ino))
        return;
    /*
     * It is held, yet unknown to the kernel: a reply with its old attributes may be on the way.
     * Dropping its names waits until that lookup is over.
     */
    tree_names(mount->tree, ino, drop_entry, mount);
    caches_drop_inode(mount, ino);
}

void caches_watch(struct mount *mount)
{
    mount->watcher = (struct volume_watcher){entry_changed, inode_changed};
    volume_watch(mount->volume, &mount->watcher);
}

bool caches_size_is_doubtful(struct mount *mount, uint64_t id)
{
    LOCKED(&mount->lock);
    return table_find(&mount->rewritten, id) != NULL;
}

void caches_trust_size(struct mount *mount, uint64_t id)
{
    LOCKED(&mount->lock);
    table_remove(&mount->rewritten, id);
}

static int drop_past_inode(void *context, uint64_t id)
{
    caches_drop_inode(context, id);
    return 0;
}

void mount_release_past(struct mount *mount)
{
    past_close_views(mount->past);
}

int mount_refresh_past(struct mount *mount)
{
    past_close_views(mount->past);
    return past_ids(mount->past, drop_past_inode, mount);
}
