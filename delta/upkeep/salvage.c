/*
 * Salvage. Lost data becomes holes. Records state results, so the events after lost ones still make
 * sense, but names and counts may no longer agree; those are mended before the copy.
 */
#include <inttypes.h>

#include "delta/bulk/draft.h"
#include "delta/internal.h"
#include "delta/ops/change.h"
#include "delta/upkeep/copy.h"
#include "delta/upkeep/damage.h"

struct mending {
    struct draft *draft;
    const struct findings *findings;
};

static int punch_loss(void *context, uint64_t ino, const struct extent *part)
{
    const struct mending *mending = context;
    struct summary file;

    if (!summary_find(&mending->draft->state, ino, &file)) {
        put_drop(draft_records(mending->draft), ino);
        return draft_apply(mending->draft);
    }
    finding(mending->findings, ino,
            "%" PRIu64 " bytes at offset %" PRIu64 " are lost, and read as zeroes", part->length,
            part->start);
    file.attr.allocated = sub_floor(file.attr.allocated, part->length);
    summary_punch(&file, part->start, part->length, draft_records(mending->draft));
    put_summary(draft_records(mending->draft), &file);
    return draft_apply(mending->draft);
}

static int mend_data(struct mending *mending, const struct state *state)
{
    SCOPED_RANGES named = {0};
    SCOPED_RANGES damaged = {0};

    TRY(state_mark(state, 0, &named));
    ranges_tidy(&named);
    TRY(damage_find(mending->draft->view.volume, &named, &damaged));
    return damage_locate(state, &damaged, punch_loss, mending);
}

static bool lacks_target(const struct state *state, const struct summary *summary)
{
    return S_ISLNK(summary->attr.mode) && !summary->under.base &&
           !state_count_keys(state, summary->attr.ino, RECORD_TARGET);
}

/* Removes an entry whose inode is gone, or that is one name too many for a directory. */
static int mend_entry(void *context, const struct record *record)
{
    const struct mending *mending = context;
    struct draft *draft = mending->draft;
    struct summary child;
    struct link link;
    bool found;

    if (record->kind != RECORD_ENTRY || link_decode(record->value, &link) != 0 || !link.ino)
        return 0;
    /* With the base out of reach, an entry is trusted. */
    if (view_find(&draft->view, link.ino, &child, &found) != 0)
        return 0;
    bool whole = found && child.attr.nlink && !lacks_target(&draft->state, &child);
    if (whole &&
        (!S_ISDIR(link.type) || state_count_keys(&draft->state, link.ino, RECORD_NAME) == 1))
        return 0;
    finding(mending->findings, record->ino, "an entry that lost events had left behind is removed");
    if (found && !whole)
        put_removal(draft_records(draft), &child);
    link.ino = 0;
    put_link(draft_records(draft), record->ino, name_of(record->name).text, &link);
    return draft_apply(draft);
}

static int mend_name(void *context, uint64_t ino)
{
    const struct mending *mending = context;
    struct draft *draft = mending->draft;
    struct summary summary, root;
    char name[64];

    if (!summary_find(&draft->state, ino, &summary) || !summary_is_linked(&summary) ||
        (summary.flags & SUMMARY_IN_BASE) || state_count_keys(&draft->state, ino, RECORD_NAME))
        return 0;
    if (lacks_target(&draft->state, &summary)) {
        finding(mending->findings, ino, "a symlink has lost its name and its target");
        put_removal(draft_records(draft), &summary);
        return draft_apply(draft);
    }
    snprintf(name, sizeof(name), "lost+found.%" PRIu64, ino);
    TRY(draft_link(draft, ROOT_INO, name, ino));
    finding(mending->findings, ino, "its name was lost");
    TRY(view_summary(&draft->view, ROOT_INO, &root));
    root.attr.nlink += S_ISDIR(summary.attr.mode);
    return draft_store(draft, &root);
}

static int count_subdirectory(void *count, const struct entry *entry)
{
    *(uint32_t *)count += S_ISDIR(entry->type);
    return 0;
}

static int count_range(void *bytes, UNUSED uint64_t offset, uint64_t length)
{
    *(uint64_t *)bytes += length;
    return 0;
}

/* Only what does not depend on the base is counted again. */
static int mend_counts(void *context, uint64_t ino)
{
    struct draft *draft = ((const struct mending *)context)->draft;
    struct summary summary;
    struct attr *attr = &summary.attr;

    if (!summary_find(&draft->state, ino, &summary) || !summary_is_linked(&summary))
        return 0;
    if (S_ISDIR(attr->mode) && !summary.under.base) {
        attr->nlink = 2;
        TRY(tree_readdir(&draft->view.tree, ino, 0, count_subdirectory, &attr->nlink));
    } else if (!S_ISDIR(attr->mode)) {
        uint64_t names = state_count_keys(&draft->state, ino, RECORD_NAME);
        attr->nlink = (uint32_t)max_u64(names, summary.flags & SUMMARY_IN_BASE ? attr->nlink : 0);
    }
    if (S_ISREG(attr->mode))
        put_overlay(draft_records(draft), ino,
                    &(struct extent){attr->size, EXTENT_END - attr->size});
    if (S_ISREG(attr->mode) && !summary.under.base) {
        attr->allocated = 0;
        TRY(tree_extents(&draft->view.tree, ino, 0, attr->size, count_range, &attr->allocated));
    }
    put_summary(draft_records(draft), &summary);
    return draft_apply(draft);
}

static int see_entry(UNUSED void *context, UNUSED uint64_t dir, UNUSED const struct entry *entry)
{
    return 0;
}

static int record_place(void *context, const struct record *record)
{
    struct draft *draft = ((const struct mending *)context)->draft;
    struct base_file file = {0};
    struct summary summary;

    if (record->kind == RECORD_OVERLAY && record->extent.kind == EXTENT_BASE)
        file = record->extent.file;
    if (record->kind == RECORD_INODE && summary_find(&draft->state, record->ino, &summary))
        file = summary.under;
    if (file.base != draft->state.base)
        return 0;
    /* A file that the base no longer has is for fsck to name. */
    int rc =
        places_record(draft->view.volume, &draft->state, file.base, file.ino, draft_records(draft));
    return rc == -ENOMEM ? rc : draft_apply(draft);
}

/* A lost event may have been the one that said where a POSIX base has a file. A walk finds it. */
static int mend_places(struct mending *mending, const struct state *state)
{
    SCOPED_BASE *base = NULL;
    int rc = base_acquire(mending->draft->view.volume, state->base, &base);

    if (rc || base->hashed)
        return rc == -ENOMEM ? rc : 0;
    rc = tree_walk(base->tree, ROOT_INO, see_entry, NULL);
    return rc == -ENOMEM || rc == -EINTR ? rc : state_records(state, record_place, mending);
}

static int mend_tree(struct mending *mending)
{
    SCOPED_STATE before = state_fork(&mending->draft->state);

    TRY(mend_places(mending, &before));
    TRY(state_records(&before, mend_entry, mending));
    TRY(state_inodes(&before, mend_name, mending));
    return state_inodes(&before, mend_counts, mending);
}

struct relay {
    problem_fn *visit;
    void *context;
    bool heard;
};

static void relay_problem(void *context, const char *path, const char *problem)
{
    struct relay *relay = context;

    relay->heard = true;
    relay->visit(relay->context, path, problem);
}

int volume_salvage(struct device *device, const struct access *access, struct device *target,
                   problem_fn *visit, void *context)
{
    struct relay relay = {visit, context};
    SCOPED_VOLUME *volume = NULL;
    SCOPED_DRAFT draft = {0};

    TRY(volume_open_damaged(device, access, &(struct salvage){relay_problem, &relay}, &volume));
    TRY(gate_check(&volume->gate));
    draft_begin(&draft, volume, volume_head(volume));
    struct findings findings = {&draft.view, visit, context};
    struct mending mending = {&draft, &findings};
    if (relay.heard)
        TRY(mend_tree(&mending));
    SCOPED_STATE mended = state_fork(&draft.state);
    TRY(mend_data(&mending, &mended));
    return copy_state(volume, &draft.state, target, &(struct clone_options){0});
}
