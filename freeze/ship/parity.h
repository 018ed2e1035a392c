/*
 * Reed-Solomon parity, with which the holder of a slightly different block can make it equal.
 * Symbols are 16 bits; the 32 parity symbols of a block repair any 16 of its symbols.
 */
#pragma once

#include "common/bytes.h"

enum {
    PARITY_SIZE = 64,
    PARITY_BLOCK_SIZE = 2 * 65535 - PARITY_SIZE,
};

/* All zeroes is ready for use. */
struct parity_codec {
    void *code;     /* libfec's, for blocks of `symbols` */
    size_t symbols; /* of data */
    unsigned *word; /* the data symbols, then the parity */
};

#define SCOPED_PARITY_CODEC SCOPED(parity_codec_free) struct parity_codec

void parity_codec_free(struct parity_codec *codec);
/* A block has 1 to PARITY_BLOCK_SIZE bytes. */
int parity_make(struct parity_codec *codec, struct span block, uint8_t parity[PARITY_SIZE]);
/*
 * Repairs a block in place; EBADMSG if it differs too much. In rare cases a block that differs too
 * much is changed into a wrong one, so check the result against a hash.
 */
int parity_repair(struct parity_codec *codec, uint8_t *block, size_t size,
                  const uint8_t parity[PARITY_SIZE]);
