/* Versions that are kept on request: snapshots, and the one that a transaction may return to. */
#include "common/text.h"
#include "delta/bulk/restore.h"
#include "delta/catalog.h"
#include "delta/history/replay.h"
#include "delta/internal.h"

/* Under write_lock. The image is durable before the key that promises it. */
static int keep_head(struct volume *volume, struct span key, uint64_t *version)
{
    SCOPED_COMMIT commit = {.info.kind = EVENT_NOTE, .urgent = true};
    const struct state *head = volume_head(volume);

    TRY(volume_check_writable(volume));
    TRY(gate_check(&volume->gate));
    TRY(space_make_room(volume, &(struct demand){SLOT_LOG, SEGMENT_SIZE, 0, NEED_NORMAL, true}));
    TRY(checkpoint_add_image(volume, head));
    TRY(checkpoint_write(volume, head));
    *version = head->version;
    catalog_put_moment(&commit.records, key, &(struct moment){head->version, head->time});
    return commit_event(volume, &commit);
}

static int forget_key(struct volume *volume, struct span key)
{
    SCOPED_COMMIT commit = {.info.kind = EVENT_NOTE, .urgent = true};
    WRITE_LOCKED(volume);

    if (!catalog_moment(volume_head(volume), key, NULL))
        return fail_plain(ENOENT);
    put_catalog(&commit.records, key, NULL);
    return commit_event(volume, &commit);
}

static int snapshot_key(const char *name, struct catalog_key *room, struct span *key)
{
    if (!name_is_valid(name))
        return fail(EINVAL, "'%s' cannot name a snapshot: it must be a valid file name",
                    shown(name).text);
    *key = catalog_key(room, CATALOG_SNAPSHOT, span_of_string(name));
    return 0;
}

static int no_snapshot(const char *name)
{
    return fail(ENOENT, "there is no snapshot '%s'", shown(name).text);
}

int snapshot_create(struct volume *volume, const char *name, uint64_t *version)
{
    struct catalog_key room;
    struct span key;

    TRY(snapshot_key(name, &room, &key));
    {
        WRITE_LOCKED(volume);
        TRY(claim_wait(volume));
        if (catalog_moment(volume_head(volume), key, NULL))
            return fail(EEXIST, "there is a snapshot '%s' already", shown(name).text);
        TRY(keep_head(volume, key, version));
    }
    return volume_sync(volume);
}

int snapshot_delete(struct volume *volume, const char *name)
{
    struct catalog_key room;
    struct span key;

    TRY(snapshot_key(name, &room, &key));
    int rc = forget_key(volume, key);
    TRY(rc == -ENOENT ? no_snapshot(name) : rc);
    return volume_sync(volume);
}

int snapshot_find(struct volume *volume, const char *name, uint64_t *version)
{
    SCOPED_SHARED *head = states_head(&volume->states);
    struct catalog_key room;
    struct moment moment;
    struct span key;

    if (snapshot_key(name, &room, &key) != 0 || !catalog_moment(&head->state, key, &moment))
        return no_snapshot(name);
    *version = moment.version;
    return 0;
}

int snapshot_list(struct volume *volume, snapshot_fn *visit, void *context)
{
    SCOPED_SHARED *head = states_head(&volume->states);
    struct catalog_key room;
    struct span prefix = catalog_prefix(&room, CATALOG_SNAPSHOT);
    struct map_cursor cursor;

    MAP_EACH (&cursor, &head->state.catalog, prefix) {
        struct moment moment = moment_decode(cursor.value);
        struct name name =
            name_of(span_of(cursor.key.data + 1, min_u64(cursor.key.size - 1, NAME_SIZE_MAX)));
        if (name_is_valid(name.text))
            TRY(visit(context, &(struct snapshot){name.text, moment.version, moment.time}));
    }
    return 0;
}

int history_keep(struct volume *volume, uint64_t keeper, uint64_t *version)
{
    struct catalog_key room;
    WRITE_LOCKED(volume);

    TRY(claim_wait(volume));
    return keep_head(volume, catalog_numbered(&room, CATALOG_KEEPER, keeper, 0), version);
}

int history_let_go(struct volume *volume, uint64_t keeper)
{
    struct catalog_key room;
    int rc = forget_key(volume, catalog_numbered(&room, CATALOG_KEEPER, keeper, 0));

    return rc == -ENOENT ? 0 : rc;
}

int transaction_begin(struct volume *volume)
{
    struct catalog_key room;
    uint64_t version;

    {
        WRITE_LOCKED(volume);
        TRY(claim_wait(volume));
        if (volume->claim != CLAIM_NONE || catalog_transaction(volume_head(volume), NULL))
            return fail(EBUSY, "%s is running on this volume; try again when it has ended",
                        volume->claim == CLAIM_NONE ? "another atomic command" : "a freeze");
        TRY(keep_head(volume, catalog_prefix(&room, CATALOG_TRANSACTION), &version));
    }
    return volume_sync(volume);
}

static int no_transaction(void)
{
    return fail(EINVAL, "no transaction is open");
}

int transaction_commit(struct volume *volume)
{
    struct catalog_key room;
    int rc = forget_key(volume, catalog_prefix(&room, CATALOG_TRANSACTION));

    TRY(rc == -ENOENT ? no_transaction() : rc);
    return volume_sync(volume);
}

/* `begun` keeps the data that the draft names, until it is committed. */
static int draft_rollback(struct volume *volume, const struct state *now, struct draft *draft,
                          struct shared_state **begun)
{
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
    return restore_all(draft, now, &(*begun)->state);
}

int transaction_rollback(struct volume *volume)
{
    struct catalog_key room;

    {
        SCOPED_BULK bulk = {0};
        SCOPED_SHARED *begun = NULL;
        SCOPED_DRAFT draft = {0};
        TRY(bulk_begin(volume, &bulk));
        TRY(draft_rollback(volume, &bulk.before->state, &draft, &begun));
        put_catalog(draft_records(&draft), catalog_prefix(&room, CATALOG_TRANSACTION), NULL);
        int rc = draft_commit(&draft, EVENT_ROLLBACK);
        if (rc == -ENOSPC)
            return fail_in(rc, "the changes will be undone at the next mount");
        TRY(rc);
    }
    return volume_sync(volume);
}

/*
 * If the transaction has used up the room that undoing it takes, a small event first drops all
 * summaries, which frees what it wrote. Nobody sees that state, since the transaction stays open.
 */
static int roll_back_at_open(struct volume *volume)
{
    SCOPED_COMMIT reset = {.info.kind = EVENT_ROLLBACK, .urgent = true, .bulk = true};
    int rc = transaction_rollback(volume);

    if (rc != -ENOSPC)
        return rc;
    {
        WRITE_LOCKED(volume);
        put_reset(&reset.records, volume_head(volume)->base);
        TRY(commit_event(volume, &reset));
    }
    return transaction_rollback(volume);
}

int transaction_recover(struct volume *volume)
{
    SCOPED_SHARED *begun = NULL;
    SCOPED_DRAFT draft = {0};
    struct shared_state *undone;

    if (!catalog_transaction(volume_head(volume), NULL))
        return 0;
    if (!volume->read_only)
        return roll_back_at_open(volume);
    TRY(draft_rollback(volume, volume_head(volume), &draft, &begun));
    TRY(states_share(&volume->states, &draft.state, &undone));
    states_set_head(&volume->states, undone);
    return 0;
}
