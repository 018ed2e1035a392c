/*
 * Each event is applied to the true state, which says what to leave out, and then to the new one.
 */
#include "delta/history/censor.h"

#include "delta/internal.h"
#include "delta/ops/acl.h"
#include "delta/summary/summary.h"

struct censor {
    struct log *log;
    const struct table *victims;
    struct state truth;
    struct state state;
    struct table parents; /* directories that have held a hidden one */
    struct buf event;
    struct buf journal;
    struct chapters result;
    const struct chapter_list *images; /* the old ones */
    size_t next_image;
};

static void censor_free(struct censor *censor)
{
    state_free(&censor->truth);
    state_free(&censor->state);
    table_free(&censor->parents);
    buf_free(&censor->event);
    buf_free(&censor->journal);
    chapters_free(&censor->result);
}

/* A directory of the base stays, emptied of what the volume added, or its base entries would
 * return. */
static bool is_hidden(const struct censor *censor, uint64_t ino)
{
    const uint64_t *type = table_find(censor->victims, ino);
    struct summary summary;

    if (!type || !S_ISDIR(*type))
        return type;
    return summary_find(&censor->truth, ino, &summary) && !(summary.flags & SUMMARY_IN_BASE);
}

static bool links_hidden_directory(const struct censor *censor, struct span value)
{
    struct link link;

    return link_decode(value, &link) == 0 && S_ISDIR(link.type) && is_hidden(censor, link.ino);
}

static int note_parent(void *context, const struct record *record)
{
    struct censor *censor = context;
    bool hides = record->kind == RECORD_ENTRY && record->present &&
                 links_hidden_directory(censor, record->value);

    return hides ? table_put(&censor->parents, record->ino, 0) : 0;
}

/*
 * A hidden inode keeps only those names in the base that it still had. With all of them it is the
 * base's again. If it may have lost some, an empty one stands in, so that its link count is true.
 */
static void put_remains(struct censor *censor, const struct summary *summary)
{
    const struct attr *attr = &summary->attr;
    uint64_t names =
        sub_floor(attr->nlink, state_count_keys(&censor->truth, attr->ino, RECORD_NAME));

    if (!summary_is_linked(summary) || !(summary->flags & SUMMARY_IN_BASE) || names == 0) {
        put_removal(&censor->event, summary);
        return;
    }
    put_drop(&censor->event, attr->ino);
    if (!(*table_find(censor->victims, attr->ino) & VICTIM_LINKED))
        return;
    struct summary empty = {.attr = {attr->ino, attr->mode, attr->uid, attr->gid, (uint32_t)names,
                                     attr->rdev, S_ISREG(attr->mode) ? 0 : attr->size},
                            .flags = SUMMARY_IN_BASE,
                            .revision = summary->revision,
                            .under = summary->under,
                            .original = summary->original};
    put_summary(&censor->event, &empty);
    put_xattr(&censor->event, &empty, ACL_ACCESS_XATTR, NULL); /* it may not fit this mode */
}

static int pass_inode(struct censor *censor, const struct record *record)
{
    struct key key;
    struct span entries = key_prefix(&key, record->ino, RECORD_ENTRY);
    struct map_cursor cursor;
    struct summary summary;

    if (!record->present)
        return put_record(&censor->event, record);
    TRY(summary_decode(record->ino, record->value, &summary));
    if (is_hidden(censor, record->ino)) {
        put_remains(censor, &summary);
        return 0;
    }
    if (table_find(&censor->parents, record->ino))
        MAP_EACH (&cursor, &censor->truth.summaries, entries)
            summary.attr.nlink -=
                summary.attr.nlink > 2 && links_hidden_directory(censor, cursor.value);
    put_summary(&censor->event, &summary);
    return 0;
}

/* Even a record that forgets a name holds that name, so it stays only if it has work to do. */
static int pass_entry(struct censor *censor, const struct record *record)
{
    struct name name = name_of(record->name);
    struct link link = {0}, old;

    if (record->present)
        TRY(link_decode(record->value, &link));
    if (link.ino && is_hidden(censor, link.ino))
        link.ino = 0;
    if (link.ino || link.shadows || link_find(&censor->state, record->ino, name.text, &old))
        put_link(&censor->event, record->ino, name.text, &link);
    return 0;
}

static int pass_record(void *context, const struct record *record)
{
    struct censor *censor = context;

    if (record->kind == RECORD_INODE)
        return pass_inode(censor, record);
    if (record->kind < RECORD_DROP && is_hidden(censor, record->ino))
        return 0;
    /* A directory that stays keeps its mode, and so the ACL that goes with that. */
    if (record->kind == RECORD_XATTR && record->value.size &&
        table_find(censor->victims, record->ino) &&
        !span_equal(record->name, span_of_string(ACL_ACCESS_XATTR)))
        return 0;
    return record->kind == RECORD_ENTRY ? pass_entry(censor, record)
                                        : put_record(&censor->event, record);
}

static int pass_and_apply(void *context, const struct record *record)
{
    struct censor *censor = context;

    buf_clear(&censor->event);
    TRY(pass_record(censor, record));
    return state_apply_records(&censor->state, &censor->event);
}

static int add_image(struct censor *censor)
{
    struct chapter image;

    TRY(image_write(censor->log, &censor->state, &image));
    censor->next_image++;
    return chapter_list_put(&censor->result.images, &image);
}

static int censor_image(struct censor *censor, const struct chapter *image)
{
    state_free(&censor->truth);
    state_free(&censor->state);
    censor->truth = (struct state){0};
    TRY(image_load(censor->log, image, &censor->truth));
    censor->state = (struct state){.version = image->version, .time = image->time};
    TRY(state_records(&censor->truth, note_parent, censor));
    TRY(state_records(&censor->truth, pass_and_apply, censor));
    return add_image(censor);
}

static int censor_event(void *context, const struct event *event)
{
    struct censor *censor = context;
    struct event_info info = event->info;
    struct event passed;

    if (info.version <= censor->truth.version)
        return 0;
    TRY(journal_apply(&censor->truth, event));
    TRY(records_each(event->records, note_parent, censor));
    if (table_find(censor->victims, info.ino)) {
        bool inside = info.kind >= EVENT_SETATTR && info.kind <= EVENT_COPY;
        info = (struct event_info){info.version, info.time, inside ? EVENT_NOTE : info.kind};
    }
    buf_clear(&censor->event);
    event_encode_head(&info, &censor->event);
    TRY(records_each(event->records, pass_record, censor));
    TRY(buf_check(&censor->event));
    TRY(event_decode(buf_span(&censor->event), &passed));
    TRY(journal_apply(&censor->state, &passed));
    TRY(journal_add(&censor->journal, passed.bytes));
    bool imaged = censor->next_image < censor->images->count &&
                  censor->images->items[censor->next_image].version == info.version;
    return imaged ? add_image(censor) : 0;
}

static int censor_journal(struct censor *censor, const struct chapter *journal)
{
    struct chapter written;

    buf_clear(&censor->journal);
    TRY(chapter_each(censor->log, journal, censor_event, censor));
    TRY(journal_write(censor->log, buf_span(&censor->journal), &censor->state, &written));
    return chapter_list_put(&censor->result.journals, &written);
}

static int make_room(struct volume *volume)
{
    const struct chapters *chapters = &volume->chapters;
    uint64_t size = chapters_replay_size(chapters, 0, UINT64_MAX) + chapters->pending.size;

    for (size_t i = 0; i < chapters->images.count; i++)
        size += chapters->images.items[i].blob.size;
    return space_make_room(volume, &(struct demand){SLOT_COLD, 2 * size, 0, NEED_URGENT, true});
}

int censor_history(struct volume *volume, const struct table *victims)
{
    struct chapters *chapters = &volume->chapters;
    SCOPED(censor_free) struct censor censor = {&volume->log, victims, .images = &chapters->images};
    SCOPED_SHARED *head = NULL;

    TRY(make_room(volume));
    TRY(chapters_flush(chapters, &volume->log, volume_head(volume)));
    for (size_t i = 0; i < chapters->images.count; i++)
        if (chapters->images.items[i].version <= chapters->horizon)
            TRY(censor_image(&censor, &chapters->images.items[i]));
    for (size_t i = 0; i < chapters->journals.count; i++)
        TRY(censor_journal(&censor, &chapters->journals.items[i]));
    if (censor.state.version != volume_head(volume)->version)
        return fail(EUCLEAN, "%s is damaged: its history does not lead to the present",
                    volume->log.device->name);
    /* In a clone the events do not lead to the catalog, which it got whole. */
    struct map catalog = map_copy(&volume_head(volume)->catalog);
    map_replace(&censor.state.catalog, &catalog);
    TRY(add_image(&censor));
    TRY(states_share(&volume->states, &censor.state, &head));

    struct chapters old = *chapters;
    censor.result.horizon = old.horizon;
    censor.result.compressed_version = old.compressed_version;
    *chapters = censor.result;
    censor.result = old;
    /* Later events build on the new state, so they must not follow the old checkpoint. */
    int rc = checkpoint_write(volume, &head->state);
    if (rc) {
        censor.result = *chapters;
        *chapters = old;
        return rc;
    }
    states_set_head(&volume->states, TAKE(head));
    return 0;
}
