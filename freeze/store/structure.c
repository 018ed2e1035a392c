/*
 * One pass, with memory only for directories. Entries and back-references must be the same set:
 * each side adds up a salted checksum of its members, and the sums must be equal.
 */
#include "freeze/store/structure.h"

#include "common/table.h"

#define REACHES_ROOT UINT64_MAX

/* What the records of one inode add up to. */
struct tally {
    struct attr attr; /* a mode of 0 if there was no inode record */
    uint64_t names;
    uint64_t subdirectories;
    uint64_t allocated;
    uint64_t reached; /* the end of the last extent */
    bool misplaced;
};

struct structure {
    const struct root *root;
    structure_problem_fn *visit;
    void *context;
    uint64_t salt;
    struct tally tally;
    uint64_t inodes;
    uint64_t bytes;
    uint64_t balance;
    struct table parents; /* of directories */
    bool has_root;
};

int structure_create(const struct root *root, structure_problem_fn *visit, void *context,
                     struct structure **structure)
{
    *structure = malloc(sizeof(**structure));
    if (!*structure)
        return fail_memory();
    **structure = (struct structure){root, visit, context};
    return random_fill(&(*structure)->salt, sizeof((*structure)->salt));
}

void structure_destroy(struct structure *structure)
{
    table_free(&structure->parents);
    free(structure);
}

static const char *fault_of(const struct tally *tally, uint64_t next_ino)
{
    const struct attr *attr = &tally->attr;

    if (!attr->mode || tally->misplaced)
        return "it has records that do not fit its type";
    if (attr->ino >= next_ino)
        return "its number is not below the base's next free one";
    if (S_ISDIR(attr->mode) && tally->names != (attr->ino != ROOT_INO))
        return "the directory has no name, or several";
    if (attr->nlink != (S_ISDIR(attr->mode) ? 2 + tally->subdirectories : tally->names) ||
        !attr->nlink)
        return "its link count is wrong";
    if (S_ISREG(attr->mode) && (tally->reached > attr->size || tally->allocated != attr->allocated))
        return "its extents do not fit its size";
    return NULL;
}

static void end_inode(struct structure *structure)
{
    const struct tally *tally = &structure->tally;
    const char *fault = fault_of(tally, structure->root->next_ino);

    if (tally->attr.ino == PROFILE_INO)
        return;
    if (fault)
        structure->visit(structure->context, tally->attr.ino, fault);
    structure->has_root |= tally->attr.ino == ROOT_INO && S_ISDIR(tally->attr.mode);
    structure->inodes++;
    structure->bytes += tally->allocated;
}

static uint64_t link_checksum(const struct structure *structure, uint64_t dir, const char *name,
                              uint64_t ino, uint32_t mode)
{
    uint64_t numbers[] = {dir, ino, mode & S_IFMT};

    return checksum(span_of_string(name),
                    checksum(span_of(numbers, sizeof(numbers)), structure->salt));
}

static void check_profile(struct structure *structure, const struct record *record)
{
    struct read_range reads[PROFILE_READS_MAX];
    size_t count;
    int rc = profile_decode(record->value, reads, &count);

    if (rc)
        structure->visit(structure->context, 0, error_text(rc));
}

int structure_add(struct structure *structure, const struct record *record)
{
    struct tally *tally = &structure->tally;

    if (record->ino != tally->attr.ino) {
        end_inode(structure);
        *tally = (struct tally){.attr.ino = record->ino};
    }
    if (record->kind == RECORD_INODE) {
        tally->attr = record->attr;
    } else if (record->kind == RECORD_NAME) {
        tally->names++;
        structure->balance -=
            link_checksum(structure, record->number, record->name, record->ino, tally->attr.mode);
        if (S_ISDIR(tally->attr.mode))
            TRY(table_put(&structure->parents, record->ino, record->number));
    } else if (record->kind == RECORD_ENTRY) {
        tally->misplaced |= !S_ISDIR(tally->attr.mode);
        tally->subdirectories += S_ISDIR(record->entry.type);
        structure->balance += link_checksum(structure, record->ino, record->name, record->entry.ino,
                                            record->entry.type);
    } else if (record->kind == RECORD_EXTENT) {
        tally->misplaced |= !S_ISREG(tally->attr.mode) || record->number < tally->reached;
        tally->reached = record->number + record->chunk.size;
        tally->allocated += record->chunk.size;
    } else if (record->kind == RECORD_PROFILE) {
        check_profile(structure, record);
    }
    return 0;
}

/* Marks the way up as it goes, so that no directory is climbed twice. */
static bool reaches_root(struct table *parents, uint64_t dir)
{
    size_t steps = 0;

    for (uint64_t at = dir; at != ROOT_INO && at != REACHES_ROOT; steps++) {
        const uint64_t *parent = table_find(parents, at);
        if (!parent || steps > parents->count)
            return false;
        at = *parent;
    }
    while (steps--) {
        uint64_t *parent = table_find(parents, dir);
        dir = *parent;
        *parent = REACHES_ROOT;
    }
    return true;
}

static bool all_reach_root(struct table *parents)
{
    const struct table_cell *cell;

    TABLE_EACH (cell, parents)
        if (!reaches_root(parents, cell->key))
            return false;
    return true;
}

void structure_finish(struct structure *structure)
{
    end_inode(structure);
    if (!structure->has_root || !all_reach_root(&structure->parents))
        structure->visit(structure->context, 0, "not every directory is below the root");
    if (structure->balance)
        structure->visit(structure->context, 0, "the entries and the inodes' names disagree");
    if (structure->inodes != structure->root->inodes || structure->bytes != structure->root->bytes)
        structure->visit(structure->context, 0, "the root's totals are wrong");
}
