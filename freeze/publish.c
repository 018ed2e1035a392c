#include "freeze/publish.h"

#include "freeze/write/copy.h"

/* With less room than this above a base's numbers, its successor starts again from the bottom. */
#define NUMBERS_NEEDED (UINT64_C(1) << 40)

/* The base that the ref names, if its numbers can be used again. */
static int open_previous(struct writer *writer, const struct access *access,
                         struct hashed **previous)
{
    SCOPED_HASHED *head = NULL;

    if (hash_is_zero(&writer->head))
        return 0;
    TRY(hashed_open(writer->to.store, &writer->head, access, NULL, &head));
    TRY(hashed_load(head));
    if (head->root.next_ino <= INO_MAX - NUMBERS_NEEDED)
        *previous = TAKE(head);
    return 0;
}

static int publish_once(struct tree *source, const char *to, const struct publish_options *options,
                        struct publish_result *result)
{
    SCOPED_WRITER *writer = NULL;
    SCOPED_HASHED *previous = NULL;

    TRY(writer_open(to, &options->access, options->message, NULL, &writer));
    TRY(open_previous(writer, &options->access, &previous));
    TRY(writer_survey(writer, SIZE_MAX));

    /* A start-up profile goes with the numbers, so a copy of a base to a new ref keeps both. */
    struct hashed *numbering = previous ? previous : hashed_of(source);
    struct copy copy = {writer, source, options->excludes, numbering && !previous, previous};
    TRY(copy_tree(&copy));
    if (numbering)
        TRY(writer_copy_profile(writer, numbering));
    int rc = writer_commit(writer, NULL, result);
    if (rc == -EBUSY)
        return fail(EBUSY, "%s: publish again to replace that base; what was uploaded is reused",
                    error_text(rc));
    return rc;
}

int publish_tree(struct tree *source, const char *to, const struct publish_options *options,
                 struct publish_result *result)
{
    int rc = -ENOLCK;

    for (int attempt = 0; attempt < WRITER_ATTEMPTS && rc == -ENOLCK; attempt++)
        rc = publish_once(source, to, options, result);
    return rc;
}
