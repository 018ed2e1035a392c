#include "src/fuse/index.h"

#include <stdio.h>

#include "common/clock.h"

struct index_entry {
    char name[NAME_SIZE_MAX + 1];
    uint64_t ino;
    uint64_t cookie;
};

typedef ARRAY(struct index_entry) index_entries;

/* The mode keeps other users out even where the kernel answers from its caches. */
static int index_getattr(struct tree *tree, uint64_t ino, struct attr *attr)
{
    struct timespec time = CONTAINER_OF(tree, struct index_tree, tree)->created;

    *attr = (struct attr){.ino = ino,
                          .mode = S_IFDIR | S_IRUSR | S_IXUSR,
                          .uid = geteuid(),
                          .gid = getegid(),
                          .nlink = 1, /* "unknown", so that find does not count on it */
                          .atime = time,
                          .mtime = time,
                          .ctime = time};
    return 0;
}

static int index_lookup(struct tree *tree, uint64_t dir, const char *name, struct attr *attr)
{
    if (dir == INDEX_TOP && strcmp(name, "snapshots") == 0)
        return index_getattr(tree, INDEX_SNAPSHOTS, attr);
    if (dir == INDEX_TOP && strcmp(name, "at") == 0)
        return index_getattr(tree, INDEX_AT, attr);
    return fail_plain(ENOENT);
}

static int add_entry(index_entries *entries, const char *name, uint64_t ino)
{
    struct index_entry entry = {.ino = ino, .cookie = name_cookie(name)};

    snprintf(entry.name, sizeof(entry.name), "%s", name);
    return ARRAY_PUSH(entries, entry);
}

static int add_snapshot(void *context, const struct snapshot *snapshot)
{
    return add_entry(context, snapshot->name, INDEX_ELSEWHERE);
}

static int compare_entries(const void *a, const void *b)
{
    return compare_u64(((const struct index_entry *)a)->cookie,
                       ((const struct index_entry *)b)->cookie);
}

/* at/ lists nothing: it takes any way of naming a version. */
static int index_readdir(struct tree *tree, uint64_t dir, uint64_t after, entry_fn *visit,
                         void *context)
{
    SCOPED_ARRAY index_entries entries = {0};

    if (dir == INDEX_TOP) {
        TRY(add_entry(&entries, "base", INDEX_ELSEWHERE));
        TRY(add_entry(&entries, "snapshots", INDEX_SNAPSHOTS));
        TRY(add_entry(&entries, "at", INDEX_AT));
    } else if (dir == INDEX_SNAPSHOTS) {
        TRY(snapshot_list(CONTAINER_OF(tree, struct index_tree, tree)->volume, add_snapshot,
                          &entries));
    }
    ARRAY_SORT(&entries, compare_entries);
    for (size_t i = 0; i < entries.count; i++) {
        const struct index_entry *entry = &entries.items[i];
        if (entry->cookie > after)
            TRY(visit(context, &(struct entry){entry->name, entry->ino, S_IFDIR, entry->cookie}));
    }
    return 0;
}

static int index_xattrs(UNUSED struct tree *tree, UNUSED uint64_t ino, UNUSED xattr_fn *visit,
                        UNUSED void *context)
{
    return 0;
}

static int index_names(UNUSED struct tree *tree, uint64_t ino, name_fn *visit, void *context)
{
    return ino == INDEX_TOP ? 0 : visit(context, INDEX_TOP, ino == INDEX_AT ? "at" : "snapshots");
}

void index_init(struct index_tree *index, struct volume *volume)
{
    static const struct tree_ops ops = {.getattr = index_getattr,
                                        .lookup = index_lookup,
                                        .readdir = index_readdir,
                                        .xattrs = index_xattrs,
                                        .names = index_names};

    *index = (struct index_tree){{&ops}, volume, time_from_nanos(clock_wall())};
}
