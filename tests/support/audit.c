/* The parts of the tree contract that a listing does not use, checked against one. */
#include <inttypes.h>

#include "common/text.h"
#include "tests/support/listing.h"
#include "tests/support/scratch.h"
#include "tests/support/trial.h"

struct audit {
    const struct listing *listing;
    struct tree *tree;
    const struct item *item;
    uint64_t position; /* the last cookie, or the end of the last extent */
    uint64_t total;    /* entries, names or bytes so far */
    uint64_t subdirectories;
};

static int take_next_entry(void *context, const struct entry *entry)
{
    struct audit *audit = context;
    struct attr attr;
    const struct item *child =
        listing_find(audit->listing, path_join(audit->item->path, entry->name).text);

    EXPECT(child && child->attr.ino == entry->ino);
    EXPECT(entry->type == (child->attr.mode & S_IFMT));
    EXPECT(entry->cookie == name_cookie(entry->name) && entry->cookie > audit->position);
    TRY(tree_lookup(audit->tree, audit->item->attr.ino, entry->name, &attr));
    attr.atime = child->attr.atime;
    EXPECT(attr_equal(&attr, &child->attr));
    audit->position = entry->cookie;
    audit->subdirectories += S_ISDIR(entry->type);
    return STOP;
}

/* Resumes the listing after every entry, as a kernel with a small buffer would. */
static int audit_directory(struct audit audit)
{
    uint64_t ino = audit.item->attr.ino;
    struct attr attr;
    int rc;

    do
        rc = tree_readdir(audit.tree, ino, audit.position, take_next_entry, &audit);
    while (rc == STOP);
    TRY(rc);
    EXPECT(audit.item->attr.nlink == 2 + audit.subdirectories);
    EXPECT(tree_lookup(audit.tree, ino, "no such name", &attr) == -ENOENT);
    return 0;
}

static int take_extent(void *context, uint64_t offset, uint64_t length)
{
    struct audit *audit = context;

    EXPECT(length && offset >= audit->position && offset + length <= audit->item->attr.size);
    audit->position = offset + length;
    audit->total += length;
    return 0;
}

static int audit_extents(struct audit audit)
{
    const struct attr *attr = &audit.item->attr;

    TRY(tree_extents(audit.tree, attr->ino, 0, FILE_SIZE_MAX, take_extent, &audit));
    if (audit.total != attr->allocated)
        return fail(EBADMSG, "%" PRIu64 " bytes are allocated, but the extents hold %" PRIu64,
                    attr->allocated, audit.total);
    return 0;
}

static int take_name(void *context, uint64_t dir, const char *name)
{
    struct audit *audit = context;
    const struct item *parent = listing_find_ino(audit->listing, dir);

    EXPECT(parent);
    const struct item *named = listing_find(audit->listing, path_join(parent->path, name).text);
    EXPECT(named && named->attr.ino == audit->item->attr.ino);
    audit->total++;
    return 0;
}

static int audit_names(struct audit audit)
{
    const struct attr *attr = &audit.item->attr;
    uint64_t paths = 0;

    for (size_t i = 0; i < audit.listing->count; i++)
        paths += audit.listing->items[i].attr.ino == attr->ino;
    EXPECT(paths == (S_ISDIR(attr->mode) ? 1 : attr->nlink));
    TRY(tree_names(audit.tree, attr->ino, take_name, &audit));
    EXPECT(audit.total == (attr->ino == ROOT_INO ? 0 : paths));
    return 0;
}

int listing_audit(const struct listing *listing, struct tree *tree)
{
    for (size_t i = 0; i < listing->count; i++) {
        struct audit audit = {listing, tree, &listing->items[i]};
        int rc = audit_names(audit);
        if (rc == 0 && S_ISDIR(audit.item->attr.mode))
            rc = audit_directory(audit);
        if (rc == 0 && S_ISREG(audit.item->attr.mode))
            rc = audit_extents(audit);
        if (rc)
            return fail_in(rc, "auditing /%s", shown(audit.item->path).text);
    }
    return 0;
}
