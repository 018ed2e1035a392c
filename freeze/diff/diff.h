/* The changes between two trees, as people want to read them. */
#pragma once

#include "common/flow.h"
#include "freeze/diff/survey.h"

struct difference {
    /* 'A', 'D', 'R' or 'M'. A file that was replaced by another of its type counts as modified. */
    char status;
    uint32_t type;
    char *path;           /* "" for the root; for 'D', in the older tree */
    const char *old_path; /* for 'R'; it belongs to the survey */
    uint64_t bytes;       /* of file data that was written, or with 'D' removed */
};

struct differences {
    struct difference *items;
    size_t count;
    size_t capacity;
};

void differences_free(struct differences *list);
#define SCOPED_DIFFERENCES SCOPED(differences_free) struct differences

/*
 * What changed at or below `top`, sorted by path. A directory is modified only by a new mode, owner
 * or xattr.
 */
int diff_list(struct survey *survey, const char *top, struct differences *list);

#define PATCH_FILE_MAX (256 * MiB)

struct patch_options {
    const char *top;
    bool text; /* also compare files with NUL bytes line by line */
};

struct patch_result {
    uint64_t left_out; /* changes to binary or special files, and to those above PATCH_FILE_MAX */
    bool needs_git;    /* a file replaces a directory, or the reverse, which patch cannot do */
};

/* A unified diff with git's headers, for `patch -p1` or `git apply`. */
int diff_patch(struct survey *survey, const struct patch_options *options, struct sink *out,
               struct patch_result *result);

/* Whether a path is `top` or lies below it. All lies below "". */
bool diff_covers(const char *top, const char *path);
