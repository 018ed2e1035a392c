/*
 * The bytes of an archive, from a file or a pipe, as libarchive wants them. gzip is expanded here,
 * because libarchive does not check its checksum.
 */
#pragma once

#include <zlib.h>

#include "base/archive/library.h"

enum input_kind {
    INPUT_OTHER, /* tar, perhaps compressed */
    INPUT_GZIP,
    INPUT_ZIP,
    INPUT_ISO,
};

enum {
    INPUT_BLOCK = 128 * 1024
};

struct input {
    int fd;
    enum input_kind kind;
    bool in_place;      /* a regular file whose offsets are the archive's */
    uint64_t size;      /* if in place */
    struct error error; /* why a callback failed */
    size_t held;        /* bytes in `block` that are not handed on yet */
    z_stream gzip;
    bool between_members; /* of the gzip stream */
    uint8_t block[INPUT_BLOCK];
    uint8_t expanded[INPUT_BLOCK];
};

/* Duplicates the descriptor. A zip in a pipe is copied to a file, as its modes are at its end. */
int input_open(int fd, struct input **result);
void input_close(struct input *input);
DEFINE_SCOPED(struct input *, input_close)
#define SCOPED_INPUT SCOPED(input_close_scoped) struct input

int input_attach(struct input *input, struct archive *archive);
/* The cause of a failed libarchive call. */
int input_error(const struct input *input, struct archive *archive);

/* Writes to a temporary file, which it opens if `spool` is -1. */
int spool_write(int *spool, uint64_t offset, struct span data);
