/* Random filesystem calls, stated by path so that a volume and a directory can both run them. */
#pragma once

#include "common/text.h"
#include "delta/volume.h"
#include "tests/support/listing.h"
#include "tests/support/scratch.h"

enum operation_kind {
    OP_MAKE,
    OP_LINK,
    OP_UNLINK,
    OP_RMDIR,
    OP_RENAME,
    OP_CHMOD,
    OP_CHOWN,
    OP_UTIMES,
    OP_TRUNCATE,
    OP_SETXATTR,
    OP_REMOVEXATTR,
    OP_WRITE,
    OP_FALLOCATE,
    OP_COPY,
    OP_KINDS
};

struct operation {
    enum operation_kind kind;
    struct path path;   /* what changes, or the new name */
    struct path source; /* of a link, rename or copy */
    const char *xattr;
    struct attr values; /* the mode, owner, device, size or times to set */
    unsigned flags;     /* of the system call; for OP_MAKE, the umask */
    uint64_t offset;
    uint64_t source_offset;
    uint64_t length;
    struct buf data; /* to write; an xattr's value; a symlink's target with its NUL */
};

/* The generator steers the tree towards these. */
struct appetite {
    size_t paths;
    uint64_t bytes;
    uint64_t write_max;
};

#define SCOPED_OPERATION SCOPED(operation_free) struct operation

void operation_free(struct operation *operation);
/* Draws a call for the tree that `listing` shows. Some calls are meant to be refused. */
int operation_draw(struct tree *tree, const struct listing *listing,
                   const struct appetite *appetite, uint64_t *seed, struct operation *operation);
/* Draws the creation of a file, directory or link, or a write, to fill a tree quickly. */
int operation_draw_growth(const struct listing *listing, const struct appetite *appetite,
                          uint64_t *seed, struct operation *operation);
/* Noise, text that compresses, or zeroes. */
void operation_draw_data(uint64_t *seed, uint8_t *out, size_t size);
struct shown operation_shown(const struct operation *operation);

/* Both return what the system call would. */
int operation_on_volume(const struct operation *operation, struct volume *volume);
int operation_on_directory(const struct operation *operation, const char *root);
/* Whether the result is an answer about the tree, such as EEXIST, and not a fault. */
bool operation_is_refusal(int rc);

/* Writes a tree, as its listing shows it, into an empty directory. */
int directory_fill(const char *root, struct tree *tree, const struct listing *listing);
