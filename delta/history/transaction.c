#include "delta/history/transaction.h"

#include "delta/bulk/restore.h"
#include "delta/catalog.h"
#include "delta/history/replay.h"
#include "delta/history/snapshot.h"
#include "delta/internal.h"

static int open_transaction(struct volume *volume)
{
    struct catalog_key key;
    uint64_t version;
    WRITE_LOCKED(volume);

    TRY(claim_wait(volume));
    if (volume->claim != CLAIM_NONE || catalog_transaction(volume_head(volume), NULL))
        return fail(EBUSY, "%s is running on this volume; try again when it has ended",
                    volume->claim == CLAIM_NONE ? "another atomic command" : "a freeze");
    space_expect_transaction(volume);
    int rc = snapshot_keep_head(volume, catalog_prefix(&key, CATALOG_TRANSACTION), &version);
    space_note_transaction(volume);
    return rc;
}

int transaction_begin(struct volume *volume)
{
    TRY(open_transaction(volume));
    return volume_sync(volume);
}

static int no_transaction(void)
{
    return fail(EINVAL, "no transaction is open");
}

static int keep_changes(struct volume *volume)
{
    struct catalog_key key;
    WRITE_LOCKED(volume);

    volume->space.undo_image = 0; /* ending it may use the room that was held for that */
    int rc = snapshot_drop(volume, catalog_prefix(&key, CATALOG_TRANSACTION));
    space_note_transaction(volume);
    return rc == -ENOENT ? no_transaction() : rc;
}

int transaction_commit(struct volume *volume)
{
    TRY(keep_changes(volume));
    return volume_sync(volume);
}

/* `begun` keeps the data that the draft names, until it is committed. */
static int draft_rollback(struct volume *volume, const struct state *now, struct draft *draft,
                          struct shared_state **begun)
{
    struct catalog_key key;
    struct moment moment;

    if (!catalog_transaction(now, &moment))
        return no_transaction();
    TRY(replay_state(volume, moment.version, begun));
    if ((*begun)->state.base != now->base)
        return fail(EUCLEAN, "%s is damaged: its transaction spans bases",
                    volume->log.device->name);
    draft_begin(draft, volume, now);
    /* The event is logged even if nothing has changed, and must leave the lineage as it was. */
    put_counter(draft_records(draft), COUNTER_LINEAGE, (*begun)->state.counters[COUNTER_LINEAGE]);
    put_catalog(draft_records(draft), catalog_prefix(&key, CATALOG_TRANSACTION), NULL);
    return restore_all(draft, now, &(*begun)->state);
}

static int undo_changes(struct volume *volume)
{
    SCOPED_BULK bulk = {0};
    SCOPED_SHARED *begun = NULL;
    SCOPED_DRAFT draft = {0};

    TRY(bulk_begin(volume, &bulk));
    TRY(draft_rollback(volume, &bulk.before->state, &draft, &begun));
    TRY(draft_commit(&draft, EVENT_ROLLBACK));
    WRITE_LOCKED(volume);
    space_note_transaction(volume);
    return 0;
}

int transaction_rollback(struct volume *volume)
{
    TRY(undo_changes(volume));
    return volume_sync(volume);
}

static int undo_in_memory(struct volume *volume)
{
    SCOPED_SHARED *begun = NULL;
    SCOPED_DRAFT draft = {0};

    TRY(draft_rollback(volume, volume_head(volume), &draft, &begun));
    draft.commit.info.kind = EVENT_ROLLBACK;
    return commit_in_memory(volume, &draft.commit);
}

int transaction_recover(struct volume *volume)
{
    if (!catalog_transaction(volume_head(volume), NULL))
        return 0;
    if (!volume->read_only) {
        int rc = undo_changes(volume);
        if (rc != -ENOSPC)
            return rc ? rc : volume_sync(volume);
        report("%s, so an interrupted atomic command cannot be undone on it, and it is read-only; "
               "make room and mount it again, or clone it",
               error_text(rc));
        volume->read_only = true;
    }
    return undo_in_memory(volume);
}
